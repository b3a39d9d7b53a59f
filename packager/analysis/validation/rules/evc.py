"""EVC and LCEVC"""

from contextlib import suppress

from packager.analysis.validation.rule import Breaches, shall, unequal
from packager.analysis.validation.rules.nal import WRONG_DECODER
from packager.analysis.validation.rules.pictures import BAD_START
from packager.analysis.validation.subjects import Access, Coded, StoredEntry, groups_of
from packager.codecs.evc import nal_types as types
from packager.codecs.evc.sps import Sps
from packager.codecs.lcevc import syntax as lcevc
from packager.codecs.lcevc.reader import lcevc_blocks
from packager.errors import BitstreamError
from packager.isobmff.evc import EvcC, EvsC, LvcC, Pss1
from packager.mp4.tracks import original_format


@shall("14496-15 12.4.3", BAD_START, ("evc1", "evm1", "evs1", "evs2"))
def evc_sync(access: Access) -> Breaches:
    """Every slice of a sync sample is of an IDR picture."""
    if access.sample.is_sync and any(unit.kind == types.NON_IDR for unit in access.units):
        yield "it is marked as sync, and is not an IDR picture"


@shall("14496-15 12.4.2", "Players that skip samples miss parameter sets.", ("evc1",))
def evc_sets_group(access: Access) -> Breaches:
    """A sample with parameter sets is in `pss1`, whose entry says which kinds it has."""
    kinds = {unit.kind for unit in access.units}
    true = [int(kind in kinds) for kind in (types.SPS, types.PPS, types.APS)]
    entries = groups_of(access.sample, Pss1)
    if any(true) and not entries:
        yield "it holds parameter sets, and is not in `pss1`"
    for entry in entries:
        stated = (entry.sps_present, entry.pps_present, entry.aps_present)
        names = ("sps_present", "pps_present", "aps_present")
        yield from unequal(zip(names, stated, true, strict=True), "the sample")


@shall("14496-15 12.4.2.1", "Players cannot set up a decoder.")
def evcc_sets(record: EvcC) -> Breaches:
    """An evcC has an SPS and a PPS."""
    held = {array.nal_unit_type for array in record.arrays if array.nal_units}
    for name, kind in (("SPS", types.SPS), ("PPS", types.PPS)):
        if kind not in held:
            yield f"there is no {name}"


@shall("14496-15 12.3.3", WRONG_DECODER, ("evc1", "evm1"))
def evcc_fields(coded: Coded) -> Breaches:
    """The level, chroma format, bit depths and size of an evcC hold for every SPS."""
    record = coded.entry.find(EvcC)
    for sps in coded.sets.values():
        if record and isinstance(sps, Sps):
            sizes = (sps.coded_width, sps.coded_height)
            depths = (sps.video.bit_depth, sps.chroma_depth)
            levels = (record.level_idc, sps.level_idc)
            yield from _compare(record, levels, sps.video.chroma_format, depths, sizes)


@shall("14496-15 12.5.3", "Players cannot join the slices.", ("evs1", "evs2"))
def evc_slice_track(entry: StoredEntry) -> Breaches:
    """A slice component track has an evsC, and an `evcr` reference to an evm1 track."""
    tracks = entry.header.movie.tracks
    if not entry.find(EvsC):
        yield "there is no evsC"
    if not entry.references.get("evcr"):
        yield "there is no evcr reference"
    numbers = entry.references.get("evcr", ())
    for base in (tracks[number] for number in numbers if number in tracks):
        if any(original_format(other) != "evm1" for other in base.entries):
            yield f"its base, track {base.track_id}, is not evm1"


def _compare(
    record: EvcC | LvcC,
    levels: tuple[int, int],
    chroma_format: int,
    depths: tuple[int, int],
    size: tuple[int, int],
) -> Breaches:
    """The two records have the same fields. A size of 0 is one that is not stated."""
    width, height = record.pic_width_in_luma_samples, record.pic_height_in_luma_samples
    fields = [
        ("the level", levels[0], max(levels)),
        ("chroma_format_idc", record.chroma_format_idc, chroma_format),
        ("the luma depth", record.bit_depth_luma_minus8 + 8, min(depths[0], 15)),
        ("the chroma depth", record.bit_depth_chroma_minus8 + 8, min(depths[1], 15)),
        ("the width", width, width and max(width, size[0])),
        ("the height", height, height and max(height, size[1])),
    ]
    yield from unequal(fields, "the stream")


@shall("14496-15 13.4.4", BAD_START, ("lvc1",))
def lcevc_sync(access: Access) -> Breaches:
    """A sync sample is an IDR picture."""
    if access.sample.is_sync and any(unit.kind == lcevc.NON_IDR for unit in access.units):
        yield "it is marked as sync, and is not an IDR picture"


@shall("14496-15 13.3.2, 13.4.3", BAD_START, ("lvc1",))
def lcevc_configuration(access: Access) -> Breaches:
    """A sequence or global configuration that travels in the samples opens each sync sample."""
    for name in access.lacking:
        yield f"it is marked as sync, and does not begin with the {name} configuration"


@shall("14496-15 13.3.2, 13.4.3", "Players cannot set up a decoder.", ("lvc1",))
def lvcc_configurations(entry: StoredEntry) -> Breaches:
    """An lvcC has a sequence configuration and a global configuration."""
    if record := entry.find(LvcC):
        units = [nal for array in record.arrays for nal in array.nal_units]
        # The standard does not say how to wrap them, and some muxers list bare payloads.
        if all(lcevc.type_of(nal) >= 0 for nal in units):
            kinds = {block.kind for nal in units for block in lcevc_blocks(nal)}
            if not kinds >= {lcevc.SEQUENCE, lcevc.GLOBAL}:
                yield record, "it lacks the sequence configuration or the global one"


@shall("14496-15 13.3.3", WRONG_DECODER, ("lvc1",))
def lvcc_fields(access: Access) -> Breaches:
    """The level, chroma format, bit depths and size of an lvcC hold for every configuration."""
    record = access.entry.find(LvcC)
    for unit in access.units if access.sample.is_sync else ():
        with suppress(BitstreamError):
            if record and (own := lcevc.configuration(lcevc_blocks(unit.data))):
                levels, depths = (record.level_indication, own.level), (own.video.bit_depth,) * 2
                yield from _compare(record, levels, own.video.chroma_format, depths, own.coded_size)
