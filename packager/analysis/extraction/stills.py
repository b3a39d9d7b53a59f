"""One key frame as an image file: an item of AVIF or HEIF (23008-12), or decoded to JPEG."""

from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from itertools import islice
from math import floor
from typing import Final, NamedTuple

from packager.analysis.extraction.streams import ClearFrame, Stream, related
from packager.analysis.extraction.writer import Writer
from packager.codecs import by_sample_entry
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import InputError, UnsupportedError, UsageError
from packager.isobmff.av1 import Av1C
from packager.isobmff.box import Box, header
from packager.isobmff.entries import Colr, Pasp
from packager.isobmff.hevc import HvcC
from packager.isobmff.images import Imir, Irot, Ispe, Pixi
from packager.isobmff.items import (
    Association,
    Iinf,
    Iloc,
    Infe,
    Ipco,
    Ipma,
    Iprp,
    ItemAssociations,
    ItemExtent,
    ItemLocation,
    Meta,
    Pitm,
)
from packager.isobmff.movie import Ftyp, Hdlr, Tkhd
from packager.isobmff.picture import Clap
from packager.isobmff.reader import spell
from packager.media import Colour, Sample, VideoFormat
from packager.mp4.tree import child, children, needed

#: The format that holds a codec's pictures as they are.
_HOLDERS: Final = {"av1": "avif", "hevc": "heic"}
#: Boxes of a sample entry that are item properties too.
_LIGHT: Final = ("mdcv", "clli", "cclv", "amve")
_ESSENTIAL: Final = ("av1C", "hvcC", "clap", "irot", "imir")
#: What a parser removes at no cost to the picture.
_HARMLESS: Final = ("trailing zero", "no picture", "delimiters")
_UNSPECIFIED: Final = 2
_HDR_TRANSFERS: Final = (16, 18)


def holds(format: str, stream: Stream) -> bool:
    """Say whether a format of stills can have a track's pictures."""
    codec, _ = by_sample_entry(stream.format)
    return bool(codec and codec.kind == "video" and format in ("jpeg", _HOLDERS.get(codec.name)))


class _Instant(Stream):
    """The sample that a track has for one access unit."""

    def __init__(self, whole: Stream, key: ClearFrame) -> None:
        super().__init__(whole.name, whole.movie, whole.track, start=whole.start)
        self.needs, self._whole, self._key = whole.needs, whole, key

    def frames(self, wanted: Callable[[ClearFrame], bool] | None = None) -> Iterator[ClearFrame]:
        key = self._key

        def is_with_key(frame: ClearFrame) -> bool:
            return frame.time == key.time or frame.decode_time == key.decode_time

        found = [key] if key.stream is self._whole else self._whole.frames(is_with_key)
        return (frame._replace(stream=self) for frame in islice(filter(is_with_key, found), 1))


class _Picture(NamedTuple):
    """A key frame, parsed anew, and how its track shows it."""

    sample: Sample
    entry: Box  # as stored, with what the container adds to the bitstream
    matrix: tuple[int, ...]

    @property
    def video(self) -> VideoFormat:
        assert self.sample.description.video is not None
        return self.sample.description.video

    @property
    def aspect(self) -> Fraction:
        pasp = child(self.entry, Pasp)
        if pasp and pasp.h_spacing and pasp.v_spacing:
            return Fraction(pasp.h_spacing, pasp.v_spacing)
        return self.video.pixel_aspect

    @property
    def colour(self) -> Colour:
        """Viewers take an unstated matrix for BT.601, and video players go by the size."""
        colour = self.video.colour or Colour()
        for box in children(self.entry, Colr):
            if box.colour_type in ("nclx", "nclc"):
                stated = (
                    box.colour_primaries,
                    box.transfer_characteristics,
                    box.matrix_coefficients,
                )
                primaries, transfer, matrix = (
                    own if code == _UNSPECIFIED else code
                    for code, own in zip(stated, colour[:3], strict=True)
                )
                full = box.full_range_flag if box.colour_type == "nclx" else colour.full_range
                colour = Colour(primaries, transfer, matrix, bool(full))
        if colour.matrix == _UNSPECIFIED:
            is_large = self.video.width >= 1280 or self.video.height > 576
            return colour._replace(matrix=1 if is_large else 6)
        return colour

    @property
    def crop(self) -> tuple[int, int, int, int] | None:
        """The aperture's width, height, left and top, in whole chroma samples as MIAF asks."""
        clap, video = child(self.entry, Clap), self.video
        if clap is None:
            return None
        width, left = _span(
            video.width,
            Fraction(clap.clean_aperture_width_n, clap.clean_aperture_width_d or 1),
            Fraction(clap.horiz_off_n, clap.horiz_off_d or 1),
            step=1 + (video.chroma_format in (1, 2)),
        )
        height, top = _span(
            video.height,
            Fraction(clap.clean_aperture_height_n, clap.clean_aperture_height_d or 1),
            Fraction(clap.vert_off_n, clap.vert_off_d or 1),
            step=1 + (video.chroma_format == 1),
        )
        return None if (width, height) == video[:2] else (width, height, left, top)


def _span(whole: int, length: Fraction, offset: Fraction, step: int) -> tuple[int, int]:
    if not step <= length < whole:
        return whole, 0
    start = min(max(offset + (whole - length) / 2, Fraction(0)), whole - length)
    return floor(length / step) * step, floor(start / step) * step


def still(
    periods: Iterable[Stream],
    format: str,
    at: Fraction,
    writer_for: Callable[[Stream], Writer],
    check: Callable[[], None],
    diagnostics: Diagnostics,
) -> bytes:
    """Return the image of the last key frame up to a time, or else of the first that is shown.

    `writer_for` gives what makes an elementary stream of a track. `check` raises to cancel.
    """
    picture: _Picture | None = None
    origin: Fraction | None = None
    end, is_shown, passed = Fraction(0), False, False
    for stream in periods:
        key, track = None, stream.track
        for frame in stream.frames(lambda frame: frame.is_key):
            check()
            if origin is None:  # a recording's clock may start anywhere
                skipped = Fraction(min(track.edit_offset, 0), track.timescale)
                origin = max(stream.start + frame.decode_time + skipped, Fraction(0))
            time = frame.time - origin
            end = max(end, time + Fraction(frame.sample.duration, track.timescale))
            if frame.is_key and not (is_shown and time > at):
                key, is_shown = frame, time >= 0
            elif passed := is_shown and time > at + (0 if frame.is_key else 2):
                break  # pictures are not reordered by as much as that
        if key:
            picture = _parsed(key, format, writer_for)
        if passed:
            break
    if picture is None:
        raise InputError("the video has no key frame")
    if at > end:
        raise UsageError(f"the video ends at {float(end):g} s, before {float(at):g} s")
    return _jpeg(picture, diagnostics) if format == "jpeg" else _image_file(picture)


def _parsed(key: ClearFrame, format: str, writer_for: Callable[[Stream], Writer]) -> _Picture:
    """Go by way of an elementary stream, which joins tiles and gathers the parameter sets."""
    stream = key.stream
    codec, _ = by_sample_entry(stream.format)
    instants = related([_Instant(sibling, key) for sibling in stream.siblings])
    instant = instants[list(stream.siblings).index(stream)]
    writer = writer_for(instant)
    assert codec is not None
    if not holds(format, stream):
        holder = _HOLDERS.get(codec.name)
        other = f".{holder} to keep it as it is, or " if holder else ""
        raise UsageError(
            f"track {stream.name} holds {spell(stream.format)}, which cannot be written as "
            f"{format} without encoding; name the output {other}.jpg to decode it"
        )
    data = b"".join(part for parts in writer.period(instant) for part in parts)
    parser = codec.parser()(ParserOptions(frame_rate=Fraction(25)), _Strict())
    try:
        sample = (parser.feed(data) + parser.flush())[0]
    except InputError as error:
        raise key.error(error) from None
    tkhd = child(stream.track.trak, Tkhd)
    assert tkhd is not None
    entry = key.entry
    part = writer.sub_track(stream)
    if writer.selection.tile is not None or (part and part.is_region):  # clap is of the whole
        entry = entry.replace(children=[b for b in children(entry, Box) if b.kind != "clap"])
    return _Picture(sample, entry, tuple(tkhd.matrix))


class _Strict(Diagnostics):
    """Stops at a parser's damage. Its advice is about packaging, and is dropped."""

    def warn(self, message: str, *, kind: str = "") -> None:
        pass

    def damage(self, kind: str, offset: int, *, count: int = 1, detail: str = "") -> None:
        if not any(words in kind for words in _HARMLESS):
            raise InputError(detail or kind)


def _orientation(matrix: tuple[int, ...]) -> list[Box]:
    """Return a track's matrix as turns anticlockwise, and then an exchange of left and right."""
    a, b, _, c, d = matrix[:5]  # 14496-12 6.2.2: (x, y) is shown at (ax + cy, bx + dy)
    mirrored = a * d < b * c
    a = -a if mirrored else a
    angle = (3 if b > 0 else 1) if abs(b) > abs(a) else 2 * (a < 0)
    return [*[Irot(angle=angle)] * bool(angle), *[Imir(axis=1)] * mirrored]


def _properties(picture: _Picture) -> Iterator[Box]:
    """Yield those that describe the image, and then those that transform it, in their order."""
    video, colour, aspect = picture.video, picture.colour, picture.aspect
    yield Ispe(image_width=video.width, image_height=video.height)
    yield Pixi(bits_per_channel=[video.bit_depth] * (3 if video.chroma_format else 1))
    yield Colr(
        colour_primaries=colour.primaries,
        transfer_characteristics=colour.transfer,
        matrix_coefficients=colour.matrix,
        full_range_flag=colour.full_range,
    )
    yield from [box for box in children(picture.entry, Colr) if box.icc_profile][:1]
    boxes = (*children(picture.sample.description.entry, Box), *children(picture.entry, Box))
    yield from {box.kind: box for box in boxes if box.kind in _LIGHT}.values()
    if aspect != 1:
        yield Pasp(h_spacing=aspect.numerator, v_spacing=aspect.denominator)
    if picture.crop:
        width, height, left, top = picture.crop
        yield Clap(
            clean_aperture_width_n=width,
            clean_aperture_height_n=height,
            horiz_off_n=2 * left + width - video.width,
            horiz_off_d=2,
            vert_off_n=2 * top + height - video.height,
            vert_off_d=2,
        )
    yield from _orientation(picture.matrix)


def _image_file(picture: _Picture) -> bytes:
    entry = picture.sample.description.entry
    record: Box
    if av1 := child(entry, Av1C):  # AVIF 2.2.1: the sequence header is in the item alone
        item_type, brand = "av01", "avif"
        record = av1.replace(config_obus=b"", initial_presentation_delay_present=0)
    else:
        record = hevc = needed(entry, HvcC)
        item_type, brand = "hvc1", "heic" if hevc.general_profile_idc in (1, 3) else "heix"
    properties = [record, *_properties(picture)]
    associations = [
        Association(essential=box.kind in _ESSENTIAL, property_index=index)
        for index, box in enumerate(properties, 1)
    ]
    data = b"".join(picture.sample.parts)

    def head(offset: int) -> bytes:
        extent = ItemExtent(extent_offset=offset, extent_length=len(data))
        ipma = Ipma(entries=[ItemAssociations(item_id=1, associations=associations)])
        boxes = [
            Hdlr(handler_type="pict"),
            Pitm(item_id=1),
            Iloc(items=[ItemLocation(item_id=1, extents=[extent])]),
            Iinf(children=[Infe(version=2, item_id=1, item_type=item_type)]),
            Iprp(children=[Ipco(children=properties), ipma]),
        ]
        ftyp = Ftyp(major_brand=brand, compatible_brands=[brand, "mif1", "miaf"])
        return bytes(ftyp) + bytes(Meta(children=boxes)) + header("mdat", len(data))

    return head(len(head(0))) + data


def _jpeg(picture: _Picture, diagnostics: Diagnostics) -> bytes:
    """Return the picture as players show it: cropped, with square pixels, and upright."""
    from packager.sources import stills

    description, colour = picture.sample.description, picture.colour
    frame = stills.decode([picture.sample])
    if frame is None:
        raise UnsupportedError(f"FFmpeg cannot decode the {description.codec} key frame")
    if colour.transfer in _HDR_TRANSFERS:
        diagnostics.warn("the video is HDR and is not tone-mapped, so the JPEG looks dull")
    crop = picture.crop or (frame.width, frame.height, 0, 0)
    width = min(max(round(crop[0] * picture.aspect), 1), 8 * crop[0])
    matrix = {1: "bt709", 4: "fcc", 7: "smpte240m", 9: "bt2020"}.get(colour.matrix, "bt601")
    levels = "full" if colour.full_range else "limited"
    filters = [
        "crop={}:{}:{}:{}:exact=1".format(*crop),
        f"scale={width}:{crop[1]}:in_color_matrix={matrix}:in_range={levels}",
        "format=rgb24",
        *stills.upright(frame, description, picture.matrix)[0],
        "scale=out_color_matrix=bt601:out_range=full",
        "format=yuvj420p",
        "setsar=1",
    ]
    return stills.jpeg(stills.filtered([frame], filters), quantizer=2)
