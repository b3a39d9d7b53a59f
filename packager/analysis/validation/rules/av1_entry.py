"""AV1 files and sample entries"""

from contextlib import suppress
from fractions import Fraction
from typing import Final

from packager.analysis.validation.bindings import AV1
from packager.analysis.validation.rule import Breaches, shall, should, unequal
from packager.analysis.validation.subjects import Coded, File, MovieTrack, StoredEntry
from packager.bitstream import obu
from packager.codecs.av1.sequence import SequenceHeader
from packager.errors import BitstreamError
from packager.isobmff.av1 import Av1C
from packager.isobmff.box import Box
from packager.isobmff.entries import Clli, Colr, Mdcv, Pasp, VisualSampleEntry
from packager.isobmff.movie import Tkhd, Tsel, Udta
from packager.mp4.tree import child, children

_HARMLESS: Final = "Harmless to most players."
_WRONG_COLOURS: Final = "Players differ in which they obey, so some show wrong colours."
_WRONG_SHAPE: Final = "Players stretch the picture."
_HDR_TRANSFERS: Final = (16, 18)


def nclx(entry: StoredEntry) -> Colr | None:
    """Return the entry's colour code points."""
    return next((box for box in children(entry.box, Colr) if box.colour_type == "nclx"), None)


def configured(entry: StoredEntry) -> list[SequenceHeader]:
    """Return the sequence headers of the configOBUs."""
    record, found = entry.find(Av1C), []
    with suppress(BitstreamError):
        for kind, _, _, payload, end in obu.split_obus(record.config_obus) if record else ():
            if record and kind == obu.SEQUENCE_HEADER:
                found.append(SequenceHeader(bytes(record.config_obus[payload:end])))
    return found


def sequences(coded: Coded) -> list[SequenceHeader]:
    """Return the sequence headers of an entry and of its samples."""
    found = [header for header in coded.sets.values() if isinstance(header, SequenceHeader)]
    return found or configured(coded.entry)


def _av1_entries(header: MovieTrack) -> list[StoredEntry]:
    entries = (StoredEntry(header, box) for box in header.track.entries)
    return [entry for entry in entries if entry.format in AV1]


@shall("AV1 binding 2.1", "Players that go by brands refuse the file.", ("av01",))
def av1_brand(entry: StoredEntry) -> Breaches:
    """A file with an AV1 track has av01 among its compatible brands."""
    if "av01" not in entry.header.brands:
        yield "the ftyp does not have the brand av01"


@shall("AV1 binding 2.1", "Players that go by brands find nothing to play.")
def av1_track(seen: File) -> Breaches:
    """A movie with the brand av01 has an AV1 track."""
    headers = [MovieTrack(track, seen.movie, seen.brands) for track in seen.movie.tracks.values()]
    if "av01" in seen.brands and seen.role != "segment" and not any(map(_av1_entries, headers)):
        yield "the ftyp has the brand av01, and no track is AV1"


@should("AV1 binding 2.1, 3", _HARMLESS, AV1)
def av1_structural_brand(entry: StoredEntry) -> Breaches:
    """An AV1 file has a structural brand, and cmfc beside cmf2."""
    brands = entry.header.brands
    if not any(brand.startswith("iso") for brand in brands):
        yield "the ftyp has no structural brand, such as iso6"
    if "cmf2" in brands and "cmfc" not in brands:
        yield "the ftyp has cmf2 without cmfc"


@shall("AV1 binding 2.2.4", _WRONG_SHAPE, AV1)
def av1_entry_size(coded: Coded) -> Breaches:
    """The entry's size is the sequence header's maximum frame size."""
    if isinstance(box := coded.entry.box, VisualSampleEntry):
        for size in sorted({f"{header.width}x{header.height}" for header in sequences(coded)}):
            yield from unequal([("the size", f"{box.width}x{box.height}", size)], "the stream")


def _render_size(coded: Coded) -> tuple[int, int] | None:
    """Return MaxRenderWidth and MaxRenderHeight, if every frame of the track was seen."""
    if not coded.whole or len(coded.entry.header.track.entries) > 1:
        return None
    sizes = [d.display_size or d.video[:2] for d in coded.descriptions[-1:] if d.video]
    return sizes[0] if sizes else None


@should("AV1 binding 2.2.4", _WRONG_SHAPE, AV1)
def av1_track_size(coded: Coded) -> Breaches:
    """The tkhd's size is the largest render size."""
    tkhd, size = child(coded.entry.header.track.trak, Tkhd), _render_size(coded)
    if tkhd and size and (stated := (tkhd.width >> 16, tkhd.height >> 16)) != size:
        yield tkhd, "the size is {}x{}, and frames are rendered at {}x{}".format(*stated, *size)


@shall("AV1 binding 2.2.4", _WRONG_SHAPE, AV1)
def av1_pasp(coded: Coded) -> Breaches:
    """Where the render size is not the frame size, a pasp gives their ratio."""
    size, pasp = _render_size(coded), coded.entry.find(Pasp)
    for header in sequences(coded)[:1]:
        if size and size != (header.width, header.height):
            ratio = Fraction(size[0] * header.height, header.width * size[1])
            if not pasp or pasp.h_spacing != ratio * pasp.v_spacing:
                yield f"there is no pasp with the ratio {ratio}"


@should("AV1 binding 2.2.4", _HARMLESS, AV1)
def av1_compressor_name(entry: StoredEntry) -> Breaches:
    """The compressorname is "AOM Coding"."""
    if bytes(getattr(entry.box, "compressorname", b"")[:11]) != b"\x0aAOM Coding":
        yield 'the compressorname is not "AOM Coding"'


@shall("AV1 binding 2.3.4", "Players refuse the track.")
def av1c_version(record: Av1C) -> Breaches:
    """The marker and the version of an av1C are 1."""
    if record.marker != 1 or record.version != 1:
        yield f"the marker is {record.marker}, and the version {record.version}"


@shall("AV1 binding 2.3.2, 2.3.4", "Players choose a decoder that cannot decode the stream.", AV1)
def av1c_fields(coded: Coded) -> Breaches:
    """The fields of an av1C equal those of every sequence header."""
    record = coded.entry.find(Av1C)
    for header in sequences(coded) if record else ():
        true = {
            "seq_profile": header.profile,
            "seq_level_idx_0": header.level,
            "seq_tier_0": header.tier,
            "high_bitdepth": header.bit_depth > 8,
            "twelve_bit": header.bit_depth == 12,
            "monochrome": header.monochrome,
            "chroma_subsampling_x": header.subsampling_x,
            "chroma_subsampling_y": header.subsampling_y,
            "chroma_sample_position": header.chroma_sample_position,
        }
        fields = [(name, getattr(record, name), int(value)) for name, value in true.items()]
        yield from ((record, message) for message in unequal(fields, "a sequence header"))


@shall("AV1 binding 2.3.4", "Decoders refuse the configuration.")
def av1c_obus(record: Av1C) -> Breaches:
    """configOBUs are whole OBUs with sizes, no frames, and a sequence header only as the first."""
    try:
        obus = obu.split_obus(record.config_obus)
    except BitstreamError as error:
        yield str(error)
        return
    if any(not record.config_obus[start] & obu.HAS_SIZE for _, _, start, _, _ in obus):
        yield "an OBU has no size field"
    if any(kind == obu.SEQUENCE_HEADER for kind, *_ in obus[1:]):
        yield "a sequence header is not the first OBU"
    if any(kind in (obu.FRAME, obu.FRAME_HEADER, obu.TILE_GROUP) for kind, *_ in obus):
        yield "an OBU holds part of a frame"


@shall("AV1 binding 2.3.4", "Players cannot start decoding.", AV1)
def av1c_header_missing(coded: Coded) -> Breaches:
    """An entry with no sync sample has a sequence header in its configOBUs."""
    if coded.first and coded.whole and not coded.has_sync and not configured(coded.entry):
        yield "there is neither a sync sample nor a sequence header in configOBUs"


@should("AV1 binding 2.3.4", "Harmless: players take times from the file.", AV1)
def av1_timing_info(coded: Coded) -> Breaches:
    """timing_info_present_flag is 0."""
    if any(not header.reduced and header.payload[0] & 4 for header in sequences(coded)):
        yield "a sequence header has timing_info"


@should("AV1 binding 2.3.4", "Players that do not parse the stream guess its colours.", AV1)
def av1_colr_advised(entry: StoredEntry) -> Breaches:
    """The entry has a colr of type nclx."""
    if configured(entry) and not nclx(entry):
        yield "there is no colr of type nclx"


@shall("AV1 binding 2.3.4", _WRONG_COLOURS, AV1)
def av1_colr(coded: Coded) -> Breaches:
    """A colr agrees with the sequence header, and is there if configOBUs has no such header."""
    colr = nclx(coded.entry)
    if colr is None:
        if not configured(coded.entry):
            yield "there is neither a colr of type nclx nor a sequence header in configOBUs"
        return
    names = ("colour_primaries", "transfer_characteristics", "matrix_coefficients")
    for colour in dict.fromkeys(header.colour for header in sequences(coded)):
        fields = [(n, getattr(colr, n), v) for n, v in zip(names, colour, strict=False) if v != 2]
        fields.append(("full_range_flag", colr.full_range_flag, int(colour.full_range)))
        yield from ((colr, message) for message in unequal(fields, "a sequence header"))


def _stream_boxes(coded: Coded) -> list[Box]:
    """Return the HDR boxes that the metadata OBUs amount to, where those never vary."""
    entries = [description.entry for description in coded.descriptions[-1:]]
    return [box for e in entries for box in (*children(e, Clli), *children(e, Mdcv))]


def _points(mdcv: Mdcv) -> list[int]:
    """Green, blue and red is only the advised order of the primaries, so sort them."""
    values = mdcv.display_primaries
    pairs = sorted(zip(values[::2], values[1::2], strict=True))
    return [*(value for pair in pairs for value in pair), *mdcv.white_point]


@should("AV1 binding 2.3.4", "Displays tone-map without knowing the content's range.", AV1)
def av1_hdr_boxes(coded: Coded) -> Breaches:
    """The entry of HDR content has a clli and an mdcv."""
    wanted = {box.kind for box in _stream_boxes(coded)}
    if any(header.colour.transfer in _HDR_TRANSFERS for header in sequences(coded)):
        wanted = {"clli", "mdcv"}
    for kind in sorted(wanted - {box.kind for box in coded.entry.boxes}):
        yield f"there is no {kind}"


@shall("AV1 binding 2.3.4", _WRONG_COLOURS, AV1)
def av1_hdr_values(coded: Coded) -> Breaches:
    """A clli or an mdcv has the values of the metadata OBUs, but for precision."""
    for true in _stream_boxes(coded):
        stated = coded.entry.find(type(true))
        if isinstance(stated, Mdcv) and isinstance(true, Mdcv):
            points = [_points(stated), _points(true)]
            most = stated.max_display_mastering_luminance - true.max_display_mastering_luminance
            least = stated.min_display_mastering_luminance - true.min_display_mastering_luminance
            # One step of the OBU's 24.8 luminance is 39 of the box's.
            same = all(abs(a - b) < 2 for a, b in zip(*points, strict=True))
            if not same or abs(most) > 40 or abs(least) > 1:
                yield stated, "its values are not those of the metadata OBU"
        elif stated is not None and stated != true:
            yield stated, "its values are not those of the metadata OBU"


@should("AV1 binding 2.4", "Players learn of the metadata only from the first sample.", AV1)
def av1_static_metadata(coded: Coded) -> Breaches:
    """HDR metadata OBUs that never vary are in configOBUs too."""
    record = coded.entry.find(Av1C)
    with suppress(BitstreamError):
        if record and coded.whole and _stream_boxes(coded):  # noqa: SIM102
            if not any(kind == obu.METADATA for kind, *_ in obu.split_obus(record.config_obus)):
                yield record, "configOBUs lacks the static metadata of the samples"


@should("AV1 binding 2.4", "Players may play the alternatives all at once.")
def av1_alternatives(header: MovieTrack) -> Breaches:
    """AV1 tracks with switch frames share an alternate group, and have a tsel."""
    switching = [t for t in header.movie.tracks.values() if "av1s" in t.group_descriptions]
    if len(switching) > 1 and header.track in switching:
        tkhd = child(header.track.trak, Tkhd)
        if not (tkhd and tkhd.alternate_group and child(child(header.track.trak, Udta), Tsel)):
            yield "the track lacks an alternate group or a tsel"


@shall("AV1 binding 3", "Players must set up a new decoder in the middle of the track.")
def av1_cmaf_entries(header: MovieTrack) -> Breaches:
    """The entries of a CMAF track agree in profile, level, tier, colour and delay."""
    entries = _av1_entries(header) if header.brands & {"cmfc", "cmf2"} else []
    records = {record.body()[:4] for entry in entries if (record := entry.find(Av1C))}
    headers = {(h.still_picture, h.colour) for entry in entries for h in configured(entry)}
    if len(records) > 1 or len(headers) > 1:
        yield "its sample entries differ in more than a CMAF track allows"
