"""The description of a VP9 track: its sample entry, level and codecs string."""

from dataclasses import replace
from fractions import Fraction
from typing import Final

from packager.codecs.video import visual_entry
from packager.codecs.vp9.frames import EXISTING, ColourConfig, Frame, Size
from packager.errors import UnsupportedError
from packager.isobmff.box import Box
from packager.isobmff.entries import Clli, Mdcv, VisualSampleEntry
from packager.isobmff.vp9 import CoLL, SmDm, VpcC
from packager.media import Colour, Description, Stamp, VideoFormat

#: Each level, with its most luma samples in a second, in a picture, and along one side.
LEVELS: Final = (
    (10, 829_440, 36_864, 512),
    (11, 2_764_800, 73_728, 768),
    (20, 4_608_000, 122_880, 960),
    (21, 9_216_000, 245_760, 1344),
    (30, 20_736_000, 552_960, 2048),
    (31, 36_864_000, 983_040, 2752),
    (40, 83_558_400, 2_228_224, 4160),
    (41, 160_432_128, 2_228_224, 4160),
    (50, 311_951_360, 8_912_896, 8384),
    (51, 588_251_136, 8_912_896, 8384),
    (52, 1_176_502_272, 8_912_896, 8384),
    (60, 1_176_502_272, 35_651_584, 16832),
    (61, 2_353_004_544, 35_651_584, 16832),
    (62, 4_706_009_088, 35_651_584, 16832),
)
_LARGEST: Final = 0xFFFF  # sample entries and track headers have 16 bits for a size
#: A first picture that is shorter than this says nothing of the rate.
_SHORTEST: Final = Fraction(1, 250)
_COLOCATED: Final = 1


def level_for(size: Size, sample_rate: Fraction | int = 0) -> int:
    """Return the lowest level that allows pictures of a size, and so many luma samples a second."""
    area, side = size[0] * size[1], max(size)
    fitting = (n for n, *most in LEVELS if all(map(_within, (sample_rate, area, side), most)))
    return next(fitting, LEVELS[-1][0])


def _within(value: Fraction | int, most: int) -> bool:
    return value <= most


class Generation:
    """The frames that share one sample entry. Its size and level rise to cover them all."""

    def __init__(self, number: int, config: ColourConfig, stated: VpcC | None) -> None:
        """`stated` is the source's own record, which knows what the frames cannot say."""
        self.number, self.config = number, config
        self._stated = stated
        self._size = self._last_size = (0, 0)
        self._level = 0
        self._description: Description | None = None
        self._since: Stamp | None = None  # the start of the second that is being measured
        self._second = 0  # in its ticks
        self._decoded = 0  # luma samples since then

    def accepts(self, config: ColourConfig, size: Size) -> bool:
        """Say whether a key frame goes on as the pictures before it."""
        return config == self.config and size in (self._size, self._last_size)

    def add(self, frames: list[Frame], stamp: Stamp | None, rate: Fraction | None) -> Description:
        """Note the frames of a sample, and describe all samples so far."""
        before = (self._size, self._level)
        if stamp is not None:
            self._measure(stamp)
        for frame in frames:
            size = frame.size
            if frame.kind != EXISTING:
                self._decoded += size[0] * size[1]
            if size != self._last_size:
                self._resize(frame, rate or _nominal_rate(stamp, not self._description))
        if self._description is None or before != (self._size, self._level):
            self._description = self._describe(rate)
        return self._description

    def _resize(self, frame: Frame, rate: Fraction | int) -> None:
        width, height = frame.size
        if max(width, height) > _LARGEST:
            raise UnsupportedError(f"MP4 cannot hold a {width}x{height} picture")
        self._last_size = frame.size
        self._size = (max(self._size[0], width), max(self._size[1], height))
        self._level = max(self._level, level_for(frame.size, width * height * rate))

    def _measure(self, stamp: Stamp) -> None:
        since = self._since
        same_clock = since and (
            since.time_base is stamp.time_base or since.time_base == stamp.time_base
        )
        if since and same_clock and stamp.pts >= since.pts:
            if stamp.pts - since.pts < self._second:
                return
            rate = self._decoded / ((stamp.pts - since.pts) * stamp.time_base)
            self._level = max(self._level, level_for((0, 0), rate))
        self._since, self._second, self._decoded = stamp, -(-1 // stamp.time_base), 0

    def _describe(self, frame_rate: Fraction | None) -> Description:
        config, stated = self.config, self._stated
        colour = Colour(matrix=config.matrix, full_range=config.full_range)
        siting = _COLOCATED
        if stated:
            matrix = stated.matrix_coefficients if config.matrix == 2 else config.matrix
            points = (stated.colour_primaries or 2, stated.transfer_characteristics or 2, matrix)
            colour, siting = Colour(*points, config.full_range), min(stated.chroma_subsampling, 1)
        chroma = 3 - config.subsampling_x * (1 + config.subsampling_y)
        video = VideoFormat(
            *self._size, colour=colour, bit_depth=config.bit_depth, chroma_format=chroma
        )
        record = VpcC(
            version=1,
            profile=config.profile,
            level=self._level,
            bit_depth=config.bit_depth,
            chroma_subsampling=siting if chroma == 1 else chroma,
        )
        description = Description(
            kind="video",
            codec="vp9",
            codecs="",
            entry=visual_entry("vp09", "VPC Coding", video, [record]),
            generation=self.number,
            video=video,
            frame_rate=frame_rate,
        )
        return restate(description)


def _nominal_rate(stamp: Stamp | None, is_first: bool) -> Fraction | int:
    """Until a second has been measured, the first picture's duration stands for the rate."""
    seconds = stamp.duration * stamp.time_base if stamp and is_first else 0
    return 1 / Fraction(seconds) if seconds >= _SHORTEST else 0


def restate(description: Description) -> Description:
    """Put a track's colour in vpcC and the codecs string, and its HDR in the binding's boxes."""
    entry, video = description.entry, description.video
    assert isinstance(entry, VisualSampleEntry) and video and video.colour
    record, *others = entry.children
    assert isinstance(record, VpcC)
    primaries, transfer, matrix = (point if point < 100 else 2 for point in video.colour[:3])
    record = record.replace(
        colour_primaries=primaries,
        transfer_characteristics=transfer,
        matrix_coefficients=2 if not matrix and video.chroma_format != 3 else matrix,
        video_full_range_flag=int(video.colour.full_range),
    )
    entry = entry.replace(children=[record, *others, *filter(None, map(_hdr_box, others))])
    return replace(description, entry=entry, codecs=f"vp09.{parameters(record)}")


def parameters(record: VpcC) -> str:
    """Return all the fields of a codecs string."""
    fields = (
        *(record.profile, record.level, record.bit_depth, record.chroma_subsampling),
        *(record.colour_primaries, record.transfer_characteristics, record.matrix_coefficients),
        record.video_full_range_flag,
    )
    return ".".join(f"{field:02}" for field in fields)


def _hdr_box(box: Box) -> Box | None:
    if isinstance(box, Clli):
        return CoLL(max_cll=box.max_content_light_level, max_fall=box.max_pic_average_light_level)
    if not isinstance(box, Mdcv):
        return None
    points = (*box.display_primaries, *box.white_point)
    scaled = [min(round(Fraction(point << 16, 50000)), 0xFFFF) for point in points]
    return SmDm(
        primaries=[*scaled[4:6], *scaled[:4]],
        white_point=scaled[6:],
        luminance_max=round(Fraction(box.max_display_mastering_luminance << 8, 10000)),
        luminance_min=min(
            round(Fraction(box.min_display_mastering_luminance << 14, 10000)), 0xFFFFFFFF
        ),
    )
