"""Container against bitstream, for every video codec"""

from itertools import pairwise
from typing import Final

from packager.analysis.validation.bindings import AV1, AVC, NAL, VP9
from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.rules.timing import NOT_SHOWN
from packager.analysis.validation.subjects import Access, Coded, Damage, Gop, groups_of
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.groups import Rap, Roll
from packager.media import (
    DEPENDENT,
    DEPENDS_MASK,
    DISPOSABLE,
    INDEPENDENT,
    LEADING_DECODABLE,
    LEADING_MASK,
    LEADING_UNDECODABLE,
    NON_SYNC,
    NOT_LEADING,
    NOT_REDUNDANT,
    REDUNDANT,
    REFERENCED,
    REFERENCED_MASK,
)

BAD_START: Final = "Players that start or seek here show damaged pictures."
_LEADING: Final = (LEADING_DECODABLE, LEADING_UNDECODABLE)


@shall("14496-15 4.2.3; AV1 binding 2.4", "Decoders refuse the sample.")
def sample_framing(access: Access) -> Breaches:
    """A sample is a whole number of NAL units with lengths, or of OBUs."""
    if access.damage:
        yield access.damage
    elif any(unit.kind < 0 and not unit.data for unit in access.units):
        yield "a NAL unit has the length 0"


@should("the codec's own standard", "Pictures are damaged or missing until the next key frame.")
def bitstream_damaged(damage: Damage) -> Breaches:
    """The headers in the samples can be parsed, and no picture is missing."""
    yield f"at or shortly before this sample: {damage.cause}"


@shall("14496-15 4.2.1; AV1 binding 2.4", "Pictures are dropped, or shown at the wrong time.")
def one_access_unit(gop: Gop) -> Breaches:
    """A sample holds one access unit or temporal unit. Two fields may share a sample or not."""
    for picture in gop.pictures:
        if picture.extra:
            yield picture.sample, f"it holds {picture.extra + 1} pictures"


@shall("14496-15 4.6; 14496-12 8.6.1", "Pictures are shown out of order, so motion judders.", NAL)
def composition_order(gop: Gop) -> Breaches:
    """Composition times put the pictures in the output order of the bitstream."""
    pictures = [picture for picture in gop.pictures if picture.derived and not picture.hidden]
    if gop.sparse or any(derived.lost for _, derived in gop.parsed()):
        return
    pictures.sort(key=lambda picture: picture.rank)
    if gop.latest and pictures and gop.latest.rank < pictures[0].rank:
        pictures.insert(0, gop.latest)
    # A file may hide further pictures, such as those that cannot be decoded.
    shown = [p for p in pictures if p.sample.pts - p.sample.dts != NOT_SHOWN]
    for early, late in pairwise(shown):
        if early.rank < late.rank and early.sample.pts > late.sample.pts:
            times = f"{early.sample.pts} and {late.sample.pts}"
            yield early.sample, f"it is output before sample {late.sample.number}, at times {times}"


@shall("14496-15 8.4.9, 11.3.7", "Players wait for a picture that never comes.", NAL)
def non_output_shown(gop: Gop) -> Breaches:
    """A picture that is not for output has a composition time outside every edit."""
    track = gop.entry.header.track
    start = min((edit.media_time for edit in track.edits if edit.media_time >= 0), default=0)
    for picture in gop.pictures:
        if picture.hidden and picture.sample.pts >= start and len(track.edits) < 2:
            yield picture.sample, f"it is never output, and has the time {picture.sample.pts}"


@should("14496-15 5.4.5, 8.4.3", "Players cannot seek to it.", NAL)
def sync_unmarked(gop: Gop) -> Breaches:
    """A picture that meets the terms of a sync sample is marked as one."""
    first = gop.pictures[0]
    whole = all(picture.derived for picture in gop.pictures) and not gop.entry.layered
    if whole and first.derived and not first.derived.flags & NON_SYNC and not first.sample.is_sync:
        yield "decoding can start here, and it is not marked as sync"


@shall("14496-12 8.6.4.3", BAD_START)
def flag_independent(gop: Gop) -> Breaches:
    """A sample that is marked as depending on no other has no predicted picture."""
    for sample, derived in gop.parsed():
        if sample.flags & DEPENDS_MASK == INDEPENDENT and derived.flags & DEPENDS_MASK == DEPENDENT:
            yield sample, "sample_depends_on is 2, and it is predicted from other samples"


@should("14496-12 8.6.4.3", "Fast forward passes over a picture that it could show.", NAL)
def flag_dependent(gop: Gop) -> Breaches:
    """An intra picture is not marked as depending on others."""
    for sample, derived in gop.parsed() if not gop.entry.layered else ():
        if sample.flags & DEPENDS_MASK == DEPENDENT and derived.flags & DEPENDS_MASK == INDEPENDENT:
            yield sample, "sample_depends_on is 1, and it is an intra picture"


@should(
    "14496-12 8.6.4.3", "Players that drop it to catch up may damage later pictures.", AVC + AV1
)
def flag_disposable(gop: Gop) -> Breaches:
    """A sample that is marked as disposable is not kept for reference."""
    # In HEVC and VVC, a picture of a reference type may be in no reference picture set.
    for sample, derived in gop.parsed():
        marks = (sample.flags & REFERENCED_MASK, derived.flags & REFERENCED_MASK)
        if marks == (DISPOSABLE, REFERENCED) and not gop.sparse:
            yield sample, "sample_is_depended_on is 2, and other pictures may refer to it"


@shall("14496-12 8.6.4.3", "Players conceal a loss that they could repair.", NAL)
def flag_redundant(gop: Gop) -> Breaches:
    """A sample that is marked as having no redundant coding has none."""
    for sample, derived in gop.parsed():
        if (
            sample.flags & (REDUNDANT | NOT_REDUNDANT) == NOT_REDUNDANT
            and derived.flags & REDUNDANT
        ):
            yield sample, "sample_has_redundancy is 2, and it has redundant slices"


@shall("14496-12 8.6.4.3; 14496-15 8.4.3", "After a seek, the wrong pictures are dropped.", NAL)
def flag_leading(gop: Gop) -> Breaches:
    """is_leading, where it is given, agrees with the order of the pictures."""
    reference = None  # the latest sample that is marked independent
    for picture in gop.pictures:
        sample, stated = picture.sample, picture.sample.flags & LEADING_MASK
        if not picture.derived or picture.hidden:
            continue
        if sample.flags & DEPENDS_MASK == INDEPENDENT:
            reference = picture
        elif reference is not None and stated in _LEADING and picture.rank > reference.rank:
            yield sample, "it is marked as leading, and is shown after its key frame"
        elif stated == NOT_LEADING and picture.derived.flags & LEADING_MASK in _LEADING:
            yield sample, "it is marked as not leading, and is shown before its key frame"


@shall("14496-12 10.4", BAD_START, NAL)
def rap_member(gop: Gop) -> Breaches:
    """A member of `rap ` is a random access point."""
    for sample, derived in gop.parsed():
        predicted = derived.flags & DEPENDS_MASK == DEPENDENT
        if groups_of(sample, Rap) and predicted and derived.sap not in (1, 2, 3):
            yield sample, "it is predicted, and is not a recovery point"


@should("14496-15 4.7", "After a seek, pictures are shown before they are whole.", NAL)
def roll_distance(gop: Gop) -> Breaches:
    """A `roll` group reaches the recovery point that the bitstream gives, counted in samples."""
    for sample, derived in gop.parsed()[:1]:
        true = [group.entry for group in derived.groups if isinstance(group.entry, Roll)]
        for stated in groups_of(sample, Roll):
            if true and 0 < stated.roll_distance < true[0].roll_distance:
                distances = f"{stated.roll_distance}, and recovery takes {true[0].roll_distance}"
                yield sample, f"roll_distance is {distances} samples"


@shall("14496-15 4.5", "Players set up the wrong size, and crop or stretch the picture.", NAL)
def entry_size(coded: Coded) -> Breaches:
    """A sample entry gives the largest cropped frame size of its samples."""
    box, sizes = coded.entry.box, [d.video for d in coded.descriptions if d.video]
    if sizes and isinstance(box, VisualSampleEntry):
        width, height = max(v.width for v in sizes), max(v.height for v in sizes)
        exact = coded.whole and not coded.entry.layered
        if (
            box.width < width
            or box.height < height
            or (exact and (box.width, box.height) != (width, height))
        ):
            yield f"the size is {box.width}x{box.height}, and the pictures' is {width}x{height}"


@shall("14496-15 5.3.2.1.1, 8.3.2.1.1, 11.2.4", "Players show wrong colours, or stop.", NAL)
def entry_format_changes(coded: Coded) -> Breaches:
    """Chroma format, bit depth and colour space do not change under one sample entry."""
    videos = [description.video for description in coded.descriptions if description.video]
    for name in ("chroma_format", "bit_depth"):
        if len({getattr(video, name) for video in videos}) > 1:
            yield f"the {name.replace('_', ' ')} changes"
    # An SEI message may replace the transfer characteristics at any time.
    if len({video.colour._replace(transfer=0) for video in videos if video.colour}) > 1:
        yield "the colour space changes"


@should(
    "14496-15 4.9", "Players show nothing, or damage, until the first key frame.", NAL + AV1 + VP9
)
def entry_start(coded: Coded) -> Breaches:
    """The first sample of a sample entry is a sync sample or another access point."""
    first = coded.first
    if first and coded.whole and not first.is_sync:
        kinds = {member.grouping_type for member in first.groups}
        if not kinds & {"rap ", "roll", "sap ", "av1f"}:
            yield first, "it is the first of its sample entry, and is not marked as an access point"
