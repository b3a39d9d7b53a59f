"""H.264"""

from typing import Final

from packager.analysis.validation.bindings import AVC
from packager.analysis.validation.rule import Breaches, shall, should, unequal
from packager.analysis.validation.rules.nal import WRONG_DECODER, message_types
from packager.analysis.validation.rules.pictures import BAD_START
from packager.analysis.validation.subjects import Access, Coded, Gop, StoredEntry
from packager.codecs.avc.pps import Pps
from packager.codecs.avc.slices import IDR
from packager.codecs.avc.sps import Sps
from packager.errors import BitstreamError
from packager.isobmff.avc import PLAIN_PROFILES, AvcC

_SLICES: Final = (1, 2, IDR)
#: The constraint flag by which a stream of another profile conforms to these.
_CONFORMS: Final = {66: 0x80, 77: 0x40, 88: 0x20}
#: Each of these profiles holds those before it.
_LADDER: Final = (77, 100, 110, 122, 244)


@shall("14496-15 5.4.5", BAD_START, AVC)
def avc_sync(access: Access) -> Breaches:
    """A sync sample is an IDR picture, and not merely an intra picture or a recovery point."""
    kinds = {unit.kind for unit in access.units}
    if access.sample.is_sync and IDR not in kinds and kinds & {1, 2}:
        yield "it is marked as sync, and is not an IDR picture"


@shall("14496-15 5.3.1", "Decoders put out nothing for it, and some stall.", AVC)
def avc_no_picture(access: Access) -> Breaches:
    """Each sample has a slice of a primary picture."""
    if not access.damage and not any(unit.kind in (*_SLICES, 20, 21) for unit in access.units):
        yield f"it holds only {', '.join(unit.name for unit in access.units[:8])}"


@shall("14496-15 5.3.1", "Decoders without arbitrary slice order show damage.", AVC)
def avc_slice_order(gop: Gop) -> Breaches:
    """Slices are in order of redundant picture count, slice group and first macroblock."""
    for picture in gop.pictures:
        # The parser also moves parameter sets to the front.
        if picture.reordered and picture.kinds.isdisjoint((7, 8, 13, 15)):
            yield picture.sample, "its slices are not in the canonical order"


@shall("14496-15 5.4.2.1.1", "Decoders get units that only a file reader knows.", ("avc1", "avc3"))
def avc_extractors(access: Access) -> Breaches:
    """The samples of avc1 and avc3 hold no aggregators or extractors."""
    if any(unit.kind in (30, 31) for unit in access.units):
        yield "it holds an aggregator or an extractor"


@should("14496-15 5.2, 5.3.1", "Harmless to players, but wrong once the track is edited.", AVC)
def avc_sub_sequence_sei(access: Access) -> Breaches:
    """Samples hold no sub-sequence or layering SEI messages."""
    if found := message_types(access) & {10, 11, 12}:
        yield f"it holds an SEI message of type {min(found)}"


@shall("14496-15 5.2", "Players differ in which sets they use.", ("avc3", "avc4"))
def avc_set_track(entry: StoredEntry) -> Breaches:
    """A track with parameter sets in band has no parameter set track."""
    if "avcp" in entry.header.track.references:
        yield "the track has an avcp reference"


@shall("14496-15 5.3.2.1.1", WRONG_DECODER, AVC)
def avcc_profile(coded: Coded) -> Breaches:
    """The profile, compatibility flags and level of an avcC hold for every SPS."""
    record = coded.entry.find(AvcC)
    for sps in _sequences(coded) if record else ():
        assert record is not None
        stated = record.profile_indication
        own = 77 if sps.constraints & _CONFORMS[77] else sps.profile_idc
        above = own in _LADDER and stated in _LADDER[_LADDER.index(own) :]
        if stated != sps.profile_idc and not (above or sps.constraints & _CONFORMS.get(stated, 0)):
            yield record, f"the profile is {stated}, and an SPS has {sps.profile_idc}"
        elif record.level_indication < sps.level_idc:
            yield record, f"the level is {record.level_indication}, and an SPS has {sps.level_idc}"
        elif record.profile_compatibility & ~sps.constraints:
            flags = f"{record.profile_compatibility:#04x}, and an SPS has {sps.constraints:#04x}"
            yield record, f"the compatibility flags are {flags}"


@shall("14496-15 5.3.2.1.1", WRONG_DECODER, AVC)
def avcc_format(coded: Coded) -> Breaches:
    """The chroma format and bit depths of an avcC are those of every SPS."""
    record = coded.entry.find(AvcC)
    if record and (stated := record.format):
        for sps in _sequences(coded):
            fields = [
                ("chroma_format", stated.chroma_format, sps.chroma_format_idc),
                ("the luma depth", stated.bit_depth_luma_minus8 + 8, sps.luma_depth),
                ("the chroma depth", stated.bit_depth_chroma_minus8 + 8, sps.chroma_depth),
            ]
            yield from ((record, message) for message in unequal(fields, "an SPS"))


def _sequences(coded: Coded) -> list[Sps]:
    """In a layered entry, the record is only about the sets that the base layer uses."""
    used = [description.video for description in coded.descriptions]
    found = [sps for sps in coded.sets.values() if isinstance(sps, Sps)]
    return [sps for sps in found if sps.video in used] if coded.entry.layered else found


@shall("14496-15 5.3.2.1.2", "Strict players refuse the track.")
def avcc_syntax(record: AvcC) -> Breaches:
    """An avcC has version 1, and its chroma format and depths outside profiles 66, 77 and 88."""
    if record.configuration_version != 1:
        yield f"configurationVersion is {record.configuration_version}"
    elif record.profile_indication not in PLAIN_PROFILES and record.format is None:
        yield f"the profile is {record.profile_indication}, and the record ends after its PPS"


@shall("14496-15 5.3.2.1.3", "Harmless to most players.")
def avcc_order(record: AvcC) -> Breaches:
    """The parameter sets of an avcC are in ascending order of their ids."""
    lists = ((Sps, 7, record.sequence_parameter_sets), (Pps, 8, record.picture_parameter_sets))
    for parse, kind, units in lists:
        try:
            ids = [parse(bytes(nal)).key[1] for nal in units if nal and nal[0] & 0x1F == kind]
        except BitstreamError:  # the codec's parser reports it
            continue
        if ids != sorted(ids):
            yield f"the {parse.__name__.upper()} ids are {ids[:8]}"
