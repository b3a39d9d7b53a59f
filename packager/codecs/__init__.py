"""The table of codecs. Each is a module with a `Parser` subclass, imported when first needed."""

from importlib import import_module
from typing import TYPE_CHECKING, Final, NamedTuple

from packager.codecs.base import Match, Parser
from packager.diagnostics import Diagnostics
from packager.errors import UnsupportedError
from packager.media import Kind

if TYPE_CHECKING:
    from packager.codecs.clear_ranges import ClearRanges


class Codec(NamedTuple):
    """One line of the table."""

    name: str  # FFmpeg's name for it
    kind: Kind
    location: str  # module:class, below this package
    aliases: tuple[str, ...] = ()
    enhances: bool = False  # it has a sample for each picture of the video input before it

    def parser(self) -> type[Parser]:
        """Import the codec."""
        module, name = self.location.split(":")
        parser: type[Parser] = getattr(import_module(f"{__name__}.{module}"), name)
        return parser

    def clear_ranges(self, diagnostics: Diagnostics) -> "ClearRanges":
        """Return what finds the bytes of a video track that encryption leaves clear."""
        if self.name not in _CLEAR_RANGES:
            raise UnsupportedError(
                f"{self.name} cannot be encrypted; {', '.join(_CLEAR_RANGES)} and all audio can"
            )
        module, name = _CLEAR_RANGES[self.name].split(":")
        finder: ClearRanges = getattr(import_module(f"{__name__}.{module}"), name)(diagnostics)
        return finder


CODECS: Final = (
    Codec("h264", "video", "avc.parser:AvcParser", ("avc", "h.264", "264", "libx264")),
    Codec("hevc", "video", "hevc.parser:HevcParser", ("h265", "h.265", "265", "libx265")),
    Codec("av1", "video", "av1.parser:Av1Parser", ("obu", "ivf", "libsvtav1", "libdav1d")),
    Codec("vvc", "video", "vvc.parser:VvcParser", ("h266", "h.266", "266", "libvvenc")),
    Codec("aac", "audio", "audio.aac:AacParser", ("adts",)),
    Codec("aac_latm", "audio", "audio.latm:LatmParser", ("latm", "loas")),
    Codec("ac3", "audio", "audio.ac3:Ac3Parser", ("ac-3", "eac3", "ec-3", "e-ac-3")),
    Codec("mp3", "audio", "audio.mp3:Mp3Parser", ("mp3float", "libmp3lame")),
    Codec("opus", "audio", "audio.opus:OpusParser", ("libopus",)),
    Codec("flac", "audio", "audio.flac:FlacParser"),
    Codec("evc", "video", "evc.parser:EvcParser", ("evc1", "libxeve", "libxevd")),
    Codec("lcevc", "video", "lcevc.parser:LcevcParser", ("lvc1", "lvc"), enhances=True),
)
_CLEAR_RANGES: Final = {
    "h264": "avc.clear_ranges:AvcRanges",
    "hevc": "hevc.clear_ranges:HevcRanges",
    "av1": "av1.clear_ranges:Av1Ranges",
    "vvc": "vvc.clear_ranges:VvcRanges",
}


def lookup(name: str) -> Codec | None:
    """Find a codec by its name or an alias."""
    name = name.lower()
    return next((codec for codec in CODECS if name == codec.name or name in codec.aliases), None)


def require(name: str) -> Codec:
    """Find a codec, or say which there are."""
    codec = lookup(name)
    if codec is None:
        known = ", ".join(codec.name for codec in CODECS)
        raise UnsupportedError(f"the codec {name!r} is not supported; choose from {known}")
    return codec


def load_all() -> None:
    """Import every codec now, so that none has to be imported on an event loop."""
    for codec in CODECS:
        codec.parser()


def recognise(head: bytes) -> tuple[Codec | None, Match]:
    """Find the codec that best fits the first bytes of a raw stream."""
    best: tuple[Codec | None, Match] = (None, Match.NO)
    for codec in CODECS:
        match = codec.parser().probe(head)
        if match > best[1]:
            best = (codec, match)
        if match is Match.CERTAIN:
            break
    return best
