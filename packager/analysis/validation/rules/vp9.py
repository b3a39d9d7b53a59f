"""VP9"""

from itertools import accumulate

from packager.analysis.validation.bindings import VP9
from packager.analysis.validation.rule import Breaches, shall, should, unequal
from packager.analysis.validation.rules.pictures import BAD_START
from packager.analysis.validation.rules.protection import spanning_ranges
from packager.analysis.validation.subjects import Access, Coded, Protected, StoredEntry
from packager.codecs.vp9.entry import LEVELS, level_for
from packager.codecs.vp9.frames import KEY, FrameReader, is_placeholder, split_superframe
from packager.codecs.vp9.reader import HIDDEN, OTHER
from packager.errors import BitstreamError
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.vp9 import VpcC
from packager.mp4.files import MAX_BOX_BYTES
from packager.mp4.protection import scheme_of

_RECORD = "VP binding, vpcC"


@shall(_RECORD, "Players refuse the track, or show wrong colours.", VP9)
def vpcc_values(entry: StoredEntry) -> Breaches:
    """A vpcC has version 1, values that the binding defines, and no initialization data."""
    if (record := entry.find(VpcC)) is None:
        return
    if record.version != 1:
        yield record, f"its version is {record.version}"
    elif record.chroma_subsampling > 3:
        yield record, f"chromaSubsampling is {record.chroma_subsampling}"
    elif not record.matrix_coefficients and record.chroma_subsampling != 3:
        yield record, "it states RGB, and chroma that is subsampled"
    if record.codec_initialization_data:
        yield record, "it has codecInitializationData"


@shall(_RECORD, "Players choose a decoder that cannot decode the stream.", VP9)
def vpcc_fields(coded: Coded) -> Breaches:
    """The profile, bit depth, chroma format and range of a vpcC are those of the key frames."""
    record = coded.entry.find(VpcC)
    for description in coded.descriptions:
        true = description.entry.find(VpcC)
        if record and record.version and true:
            chroma = (max(record.chroma_subsampling, 1), max(true.chroma_subsampling, 1))
            fields = [
                ("profile", record.profile, true.profile),
                ("bitDepth", record.bit_depth, true.bit_depth),
                ("chromaSubsampling", *chroma),
                ("videoFullRangeFlag", record.video_full_range_flag, true.video_full_range_flag),
            ]
            yield from ((record, message) for message in unequal(fields, "a key frame"))


@should(_RECORD, "Players may choose a decoder that is too small for the stream.", VP9)
def vpcc_level(coded: Coded) -> Breaches:
    """The level of a vpcC is one that is defined, and allows the size of the pictures."""
    if (record := coded.entry.find(VpcC)) is None:
        return
    # The widest picture and the tallest need not be the same one, so only a side is certain.
    sizes = [description.video[:2] for description in coded.descriptions if description.video]
    least = max(map(level_for, [*sizes[:1], *((max(size), 1) for size in sizes)]), default=0)
    if record.level not in (level for level, *_ in LEVELS):
        yield record, f"the level is {record.level}"
    elif record.level < least:
        yield record, f"the level is {record.level}, and the pictures need {least}"


@shall("VP binding, sample entry", "Players set up too small a picture.", VP9)
def vp9_entry_size(coded: Coded) -> Breaches:
    """The entry's width and height are at least those of every picture."""
    box = coded.entry.box
    for video in (description.video for description in coded.descriptions):
        if (
            video
            and isinstance(box, VisualSampleEntry)
            and (box.width < video.width or box.height < video.height)
        ):
            sizes = f"{box.width}x{box.height}, and pictures reach {video.width}x{video.height}"
            yield f"the size is {sizes}"


@shall("14496-12 8.6.2", BAD_START, VP9)
def vp9_sync(access: Access) -> Breaches:
    """A sync sample starts with a key frame."""
    if (
        access.sample.is_sync
        and access.units
        and access.units[0].kind & ~HIDDEN not in (KEY, OTHER)
    ):
        yield f"it is a sync sample, and starts with {access.units[0].name}"


@shall("VP binding, video samples", "Players wait for a picture that never comes.", VP9)
def vp9_hidden_alone(access: Access) -> Breaches:
    """A hidden frame is in a superframe with one that is shown."""
    kinds = [unit.kind for unit in access.units if unit.kind != OTHER]
    if kinds and all(kind & HIDDEN for kind in kinds):
        yield "it has no frame that is shown"


@shall("VP binding, sample encryption", "Decoders that read the headers fail to decrypt.", VP9)
def vp9_protected_ranges(subject: Protected) -> Breaches:
    """Uncompressed headers and the superframe index are clear, and cenc protects whole blocks."""
    sample = subject.sample
    ranges = spanning_ranges(subject)
    if ranges == []:
        yield "it is protected whole, and not by subsamples"
    if not ranges or sample.size > MAX_BOX_BYTES:
        return
    data = sample.read()
    try:  # ciphertext at the end may look like an index
        frames, index = ([data], b"") if ranges[-1][1] else split_superframe(data)
        heads = [1 if is_placeholder(f) else FrameReader().read(f).header_size for f in frames]
    except BitstreamError as error:
        yield f"its headers are not clear: {error}"
        return
    if index and scheme_of(subject.entry.box)[0] == "cenc" and any(n % 16 for _, n in ranges):
        yield "BytesOfProtectedData is not a multiple of 16"
    ends = accumulate(map(len, frames))
    bodies = [(end - len(f) + head, end) for f, head, end in zip(frames, heads, ends, strict=True)]
    for (_, size), end in zip(ranges, accumulate(map(sum, ranges)), strict=True):
        if size and not any(first <= end - size and end <= last for first, last in bodies):
            yield f"bytes {end - size} to {end} of it are protected, and hold a header or the index"
            return
