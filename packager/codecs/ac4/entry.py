"""What the sample entry and the manifests say of AC-4 (ETSI TS 103 190-2 Annexes E and G)."""

from typing import Final

from packager.codecs.ac4.substreams import TOP_FOUR, TOP_TWO
from packager.codecs.ac4.toc import IMMERSIVE_STEREO
from packager.codecs.audio.base import CICP_SCHEME, audio_entry
from packager.errors import BitstreamError
from packager.isobmff.ac4 import Dac4, PresentationDsi
from packager.media import AudioFormat, Description, Property

_MASK_SCHEME: Final = "tag:dolby.com,2015:dash:audio_channel_configuration:2015"
_VIRTUALIZED: Final = "tag:dolby.com,2016:dash:virtualized_content:2016"
_OBJECTS: Final = 0x800000
_PAIRS: Final = 0x721BD  # the speaker groups of two channels
_HIGH_FRONT, _TOP_FRONT = 0x40000, 0x10  # a ChannelConfiguration does not tell them apart
#: ChannelConfiguration by speaker groups (Table G.1).
_LAYOUTS: Final = {
    0x2: 1,
    0x1: 2,
    0x3: 3,
    0x8003: 4,
    0x7: 5,
    0x47: 6,
    0x20047: 7,
    0x8001: 9,
    0x5: 10,
    0x8047: 11,
    0x4F: 12,
    0x2FF7F: 13,
    0x57: 14,
    0x145F: 15,
    0x77: 16,
    0xA77: 17,
    0xA7F: 18,
    0x7F: 19,
    0x1007F: 20,
}


def _default(box: Dac4) -> tuple[int, PresentationDsi]:
    """Return the first presentation that has sound, after its version."""
    for stored in box.presentations:
        if stored.presentation_version in (1, IMMERSIVE_STEREO):
            presentation = PresentationDsi.parse(stored.data)
            if presentation.groups:
                return stored.presentation_version, presentation
    raise BitstreamError("no presentation of version 1 or 2 has sound")


def parameters(box: Dac4) -> str:
    """Return the codecs string after its type (E.13)."""
    version, presentation = _default(box)
    return f"{box.bitstream_version:02X}.{version:02X}.{presentation.mdcompat:02X}"


def describe(box: Dac4, generation: int) -> Description:
    """Describe a stream by its box."""
    version, presentation = _default(box)
    mask = presentation.presentation_channel_mask_v1
    channels, hls = mask.bit_count() + (mask & _PAIRS).bit_count() or 2, ""
    joint = [s for group in presentation.groups for s in group.substreams if s.b_ajoc]
    if version == IMMERSIVE_STEREO:
        atmos = presentation.indicators and presentation.indicators.dolby_atmos_indicator
        hls = "2/IMSA,ATMOS" if atmos else "2/IMSA"
    elif mask & (TOP_FOUR | TOP_TWO):
        hls = f"{channels}/IMSA"
    elif joint:
        hls = f"{joint[0].n_umx_objects_minus1 + 2}/JOC"  # with the LFE
    layout = _LAYOUTS.get(mask ^ _HIGH_FRONT | _TOP_FRONT if mask & _HIGH_FRONT else mask)
    scheme, value = (CICP_SCHEME, layout) if layout else (_MASK_SCHEME, f"{mask or _OBJECTS:06X}")
    properties = [Property("AudioChannelConfiguration", scheme, str(value))]
    if presentation.b_pre_virtualized:
        properties.append(Property("SupplementalProperty", _VIRTUALIZED, "1"))
    audio = AudioFormat(48000 if box.fs_index else 44100, channels, hls, all_sync=False)
    return Description(
        kind="audio",
        codec="ac4",
        codecs=f"ac-4.{parameters(box)}",
        entry=audio_entry("ac-4", audio, box),
        generation=generation,
        properties=tuple(properties),
        audio=audio,
    )
