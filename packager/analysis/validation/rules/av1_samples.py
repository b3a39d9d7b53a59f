"""AV1 samples"""

from typing import Final

from packager.analysis.validation.bindings import AV1
from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.rules.pictures import BAD_START
from packager.analysis.validation.subjects import Access, Gop, Late, StoredTable, Timed, groups_of
from packager.bitstream import obu
from packager.isobmff.av1 import ForwardKeyFrame
from packager.isobmff.fragments import Trun
from packager.isobmff.groups import Sbgp
from packager.isobmff.tables import Ctts
from packager.media import DEPENDS_MASK, INDEPENDENT, LEADING_MASK, NON_SYNC, NOT_LEADING
from packager.mp4.tree import child, children

_FRAMES: Final = (obu.FRAME, obu.FRAME_HEADER)
_UNWANTED: Final = (obu.TEMPORAL_DELIMITER, obu.PADDING, obu.REDUNDANT_FRAME_HEADER)
_T35: Final = 4


@shall("AV1 binding 2.4", BAD_START, AV1)
def av1_sync(access: Access) -> Breaches:
    """A sync sample has a sequence header, and then a first frame that is a shown key frame."""
    units = [u for u in access.units if u.kind in (obu.SEQUENCE_HEADER, *_FRAMES) and u.data]
    frame = next((unit for unit in units if unit.kind in _FRAMES), None)
    if not access.sample.is_sync or frame is None:
        return
    still = units[0].kind == obu.SEQUENCE_HEADER and units[0].data[0] & 0x08
    # show_existing_frame, frame_type and show_frame.
    if not still and frame.data[0] >> 4 != 1:
        yield "it is marked as sync, and its first frame is not a shown key frame"
    elif units[0] is frame:
        yield "it is marked as sync, and has no sequence header before its first frame"


@shall("AV1 binding 2.3.4", "Decoders that only just meet the level show frames late.", AV1)
def av1_presentation_delay(late: Late) -> Breaches:
    """After initial_presentation_delay samples, the decoder model has every frame in time."""
    delay = late.record.initial_presentation_delay_minus_one
    yield (
        f"initial_presentation_delay_minus_one is {delay}, "
        f"and this sample is then decoded {float(1000 * late.seconds):.3g} ms late"
    )


@shall("AV1 binding 2.4", "Decoders put out nothing for it, and some stall.", AV1)
def av1_no_frame(access: Access) -> Breaches:
    """Each sample has a frame."""
    if not access.damage and not any(unit.kind in _FRAMES for unit in access.units):
        yield "it has no frame header"


@shall("AV1 binding 2.4", "Decoders refuse the sample.", AV1)
def av1_tile_list(access: Access) -> Breaches:
    """Samples hold no tile list OBUs."""
    if any(unit.kind == obu.TILE_LIST for unit in access.units):
        yield "it holds a tile list"


@should("AV1 binding 2.4", "It wastes bandwidth, and some decoders refuse delimiters.", AV1)
def av1_needless_obus(access: Access) -> Breaches:
    """Samples hold no temporal delimiters, padding or redundant frame headers."""
    if found := {unit.name for unit in access.units if unit.kind in _UNWANTED}:
        yield f"it holds {', '.join(sorted(found))}"


@should("AV1 binding 2.4", "It wastes bandwidth.", AV1)
def av1_trailing_bits(access: Access) -> Breaches:
    """Trailing bits only fill the last byte of an OBU."""
    for unit in access.units:
        ends_in_bits = unit.kind in (obu.SEQUENCE_HEADER, obu.FRAME_HEADER, obu.METADATA)
        if ends_in_bits and unit.data and not unit.data[-1]:
            yield f"its {unit.name} is padded with zeros"


@shall("AV1 binding 2.4", "Players reorder pictures that are already in order.", AV1)
def av1_composition_offsets(table: StoredTable) -> Breaches:
    """An AV1 track has no ctts, and no composition offsets in its fragments."""
    if ctts := child(table.box, Ctts):
        yield ctts, "the track has a ctts"
    for trun in children(table.box, Trun):
        if trun.sample_composition_time_offset is not None:
            yield trun, "it has composition offsets"


@shall("AV1 binding 2.4", "After a seek, players drop a picture that they need.", AV1)
def av1_leading(timed: Timed) -> Breaches:
    """is_leading is 0 or 2."""
    if (leading := timed.sample.flags & LEADING_MASK) not in (0, NOT_LEADING):
        yield f"is_leading is {leading >> 26}"


@should("AV1 binding 2.4", "Fast forward passes over a picture that it could show.", AV1)
def av1_intra_only(gop: Gop) -> Breaches:
    """A sample of intra-only frames has sample_depends_on 2."""
    for sample, derived in gop.parsed():
        intra = derived.flags & (DEPENDS_MASK | NON_SYNC) == INDEPENDENT | NON_SYNC
        if intra and sample.flags & DEPENDS_MASK != INDEPENDENT:
            yield sample, "it needs no other sample, and sample_depends_on is not 2"


@should("AV1 binding 2.4", "Players cannot find these samples without parsing them.", AV1)
def av1_group_advised(gop: Gop) -> Breaches:
    """Forward key frames, switch frames and metadata are in av1f, av1s and av1M."""
    for sample, derived in gop.parsed():
        true = {group.entry.kind for group in derived.groups} - {"av1m"}
        if "cdm4" in gop.entry.header.brands:  # HDR10+ forbids av1M
            true.discard("av1M")
        for kind in sorted(true - {member.grouping_type for member in sample.groups}):
            yield sample, f"it is not in the group {kind}"


@shall("AV1 binding 2.5 to 2.8", "Players switch or start at a sample that does not allow it.", AV1)
def av1_group_member(gop: Gop) -> Breaches:
    """The members of av1f, av1m, av1s and av1M are what those groups describe."""
    for picture in gop.pictures:
        sample, derived = picture.sample, picture.derived
        if derived is None or not sample.groups or gop.sparse:
            continue
        true = {(group.entry.kind, group.parameter) for group in derived.groups}
        for kind, parameter, *_ in sample.groups:
            if kind in ("av1m", "av1s") and (kind, None) not in true:
                yield sample, f"it is in {kind}, and is not such a sample"
            elif kind == "av1M" and obu.METADATA not in picture.kinds:
                yield sample, "it is in av1M, and has no metadata OBU"
            elif kind == "av1M" and parameter:
                named = parameter if parameter >> 24 == _T35 else parameter & 0xFF000000
                if (kind, named) not in true:
                    yield sample, f"it has no metadata for the av1M parameter {parameter:#010x}"
        keys = [g.entry for g in derived.groups if isinstance(g.entry, ForwardKeyFrame)]
        for stated in groups_of(sample, ForwardKeyFrame):
            # Where the samples end before the frame is shown, nothing is known.
            later = gop.pictures[-1].sample.number > sample.number + stated.fwd_distance
            if stated not in keys and (keys or later):
                yield sample, f"no key frame of it is shown at fwd_distance {stated.fwd_distance}"


@should("AV1 binding 2.8.4", "Players do not recognise the group.", AV1)
def av1_metadata_parameter(table: StoredTable) -> Breaches:
    """metadata_specific_parameters is 0, except for ITU-T T.35."""
    for sbgp in children(table.box, Sbgp):
        parameter = sbgp.grouping_type_parameter
        if sbgp.grouping_type == "av1M" and parameter >> 24 != _T35 and parameter & 0xFFFFFF:
            yield sbgp, f"the parameter is {parameter:#010x}"
