"""How a track is to be rendered: its loudness, its clean aperture and its stereo packing."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Final

from packager.errors import UsageError
from packager.isobmff.audio import AudioSampleEntry, Srat
from packager.isobmff.box import Box
from packager.isobmff.entries import Pasp
from packager.isobmff.picture import Clap
from packager.isobmff.protection import Frma, Schi, Schm, Sinf, Stvi
from packager.isobmff.sound import Loudness, LoudnessInfo, Ludt, Measurement
from packager.media import Description, Property

#: methodDefinition of ISO/IEC 23003-4.
METHODS: Final = {"program": 1, "anchor": 2, "momentary": 4, "short-term": 5, "range": 6}
PEAKS: Final = ("true-peak", "sample-peak")
#: frame_packing_arrangement_type (H.264 Table D-8), and whether each view is squeezed to half.
PACKINGS: Final = {
    "side-by-side": (3, True),
    "top-bottom": (4, True),
    "full-side-by-side": (3, False),
    "full-top-bottom": (4, False),
}

_R128: Final = 1  # measurementSystem
_BS1770: Final = 2
_UNVERIFIED: Final = 1  # reliability (14496-12 12.2.7.3)
_SIDE_BY_SIDE: Final = 3
_PACKING_SCHEME: Final = "urn:mpeg:mpegB:cicp:VideoFramePackingType"


def loudness_code(name: str, value: Fraction) -> int:
    """Code a value in LUFS, LU or dB as ISO/IEC 23003-4 does."""
    if name in PEAKS:
        code, low, high = round((20 - value) * 32), -107, 19.97
    elif name == "range":
        steps = 4 * value if value <= 32 else 2 * value + 64 if value <= 70 else value + 134
        code, low, high = round(steps), 0, 121
    else:
        code, low, high = round(4 * value + 231), -57.75, 6  # type: ignore[assignment]
    if not low <= value <= high:
        raise UsageError(f"the loudness value {name} must be from {low} to {high}")
    return code


def loudness_box(codes: Sequence[tuple[str, int]]) -> Ludt:
    """Return the box for coded values (12.2.7). A peak of 0 is one that is not known."""
    true, sample = (dict(codes).get(name, 0) for name in PEAKS)
    entry = Loudness(
        # The box takes the 12 bits of a code as signed.
        bs_sample_peak_level=(sample ^ 0x800) - 0x800,
        bs_true_peak_level=(true ^ 0x800) - 0x800,
        measurement_system_for_tp=_BS1770 if true else 0,
        reliability_for_tp=_UNVERIFIED if true else 0,
        measurements=[
            Measurement(
                method_definition=METHODS[name],
                method_value=code,
                measurement_system=_BS1770 if METHODS[name] <= 2 else _R128,
                reliability=_UNVERIFIED,
            )
            for name, code in codes
            if name in METHODS
        ],
    )
    return Ludt(children=[LoudnessInfo(entries=[entry])])


def with_boxes(description: Description, *boxes: Box) -> Description:
    """Put boxes in the sample entry, in place of any of their types. The codec's stay first."""
    entry = description.entry
    kinds = {box.kind for box in boxes}
    kept = [box for box in getattr(entry, "children", ()) if box.kind not in kinds]
    # 12.1.4.1: clap and pasp follow the boxes of the codec, in that order.
    children = sorted([*kept, *boxes], key=lambda box: {"clap": 1, "pasp": 2}.get(box.kind, 0))
    return replace(description, entry=entry.replace(children=children))


def with_sampling_rate(description: Description, rate: int) -> Description:
    """State a rate of more than 16 bits in an entry of version 1 (12.2.3.1)."""
    description = with_boxes(description, Srat(sampling_rate=rate))
    entry = description.entry
    assert isinstance(entry, AudioSampleEntry)
    if entry.samplerate and rate % entry.samplerate:  # it is to be a whole part of the rate
        entry.samplerate = next(part for part in range(0xFFFF, 0, -1) if not rate % part)
    entry.entry_version, entry.quicktime = 1, None
    return description


def with_aperture(description: Description, aperture: Sequence[int]) -> Description:
    """Show a part of the picture: width, height and, unless it is centred, left and top."""
    video = description.video
    assert video is not None
    width, height, *corner = aperture
    spare = (video.width - width, video.height - height)
    margins = [2 * edge for edge in corner] or spare  # doubled, as the centre may fall on a half
    if any(not 0 <= margin <= 2 * room for margin, room in zip(margins, spare, strict=True)):
        raise UsageError(
            f"the aperture of {width}x{height} does not lie inside "
            f"the picture of {video.width}x{video.height}"
        )
    across, down = (Fraction(m - room, 2) for m, room in zip(margins, spare, strict=True))
    clap = Clap(
        clean_aperture_width_n=width,
        clean_aperture_height_n=height,
        horiz_off_n=across.numerator,
        horiz_off_d=across.denominator,
        vert_off_n=down.numerator,
        vert_off_d=down.denominator,
    )
    return with_boxes(description, clap)


def as_stereo(description: Description, packing: str) -> Description:
    """Restrict a track to players that unpack its two views (8.15)."""
    video = description.video
    assert video is not None
    arrangement, squeezed = PACKINGS[packing]
    stretch = Fraction(2 if arrangement == _SIDE_BY_SIDE else "1/2")
    aspect = video.pixel_aspect * (stretch if squeezed else 1)  # 8.15.4.2.3: that of each view
    stvi = Stvi(
        single_view_allowed=3, stereo_scheme=1, stereo_indication_type=arrangement.to_bytes(4)
    )
    pasp = Pasp(h_spacing=aspect.numerator, v_spacing=aspect.denominator)
    description = restricted(with_boxes(description, pasp), "stvi", stvi)
    announced = Property("FramePacking", _PACKING_SCHEME, str(arrangement))
    return replace(description, properties=(*description.properties, announced))


def restricted(description: Description, scheme: str, information: Box) -> Description:
    """Hide a sample entry from players that do not know a scheme (8.15.2)."""
    original = Frma(data_format=description.entry.kind)
    boxes = [original, Schm(scheme_type=scheme), Schi(children=[information])]
    description = with_boxes(description, Sinf(kind="rinf", children=boxes))
    description.entry.kind = "resv"
    return replace(
        description,
        codecs=f"resv.{scheme}.{description.codecs}",
        brands=tuple(brand for brand in description.brands if not brand.startswith("c")),
    )


def shown_size(
    description: Description, aperture: Sequence[int], packing: str
) -> tuple[Fraction, Fraction]:
    """Return the size for the track header: that of the aperture, and of one view."""
    video = description.video
    assert video is not None
    width = (aperture or video)[0] * video.pixel_aspect
    height = Fraction((aperture or video)[1])
    if packing and not PACKINGS[packing][1]:
        return (width / 2, height) if PACKINGS[packing][0] == _SIDE_BY_SIDE else (width, height / 2)
    return width, height
