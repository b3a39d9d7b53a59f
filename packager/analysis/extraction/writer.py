"""What every kind of output has in common."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Final

from packager.analysis.extraction.streams import ClearFrame, Stream, SubstreamSelection
from packager.analysis.extraction.sub_tracks import SubTrackFilter
from packager.bitstream import Buffer
from packager.codecs import by_sample_entry, load
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, UnsupportedError, UsageError
from packager.isobmff.reader import spell

#: The sample entry types of subtitles, with FFmpeg's names for their packets.
TEXT_CODECS: Final = {
    "wvtt": "webvtt",
    "stpp": "stpp",
    "tx3g": "mov_text",
    "stxt": "plain_text",
    "sbtt": "plain_text",
}


@dataclass(eq=False)
class Writer:
    """Turns a track into the bytes of one elementary stream. It does no output itself."""

    #: The formats that it can write. The first is the default.
    FORMATS: ClassVar[tuple[str, ...]] = ()

    format: str
    selection: SubstreamSelection
    diagnostics: Diagnostics
    count: int = 0  # access units, frames or cues written
    srtp_key: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        """Set up what is kept from one sample to the next."""

    @classmethod
    def formats(cls, stream: Stream) -> tuple[str, ...]:
        """Return the formats that fit a track."""
        return cls.FORMATS

    def period(self, stream: Stream) -> Iterator[list[Buffer]]:
        """Yield the output for each sample of the track in one file or Period, even if none."""
        part = self.sub_track(stream)
        for frame in stream.frames():
            try:
                yield self.convert(frame) if part is None or part.has(frame) else []
            except BitstreamError as error:
                raise frame.error(error) from None

    def sub_track(self, stream: Stream) -> SubTrackFilter | None:
        """Return the sub-track that is wanted, if it is not the whole track."""
        number = self.selection.sub_track
        return None if number is None else SubTrackFilter(stream, number)

    def convert(self, frame: ClearFrame) -> list[Buffer]:
        """Return the output for one sample."""
        raise NotImplementedError

    def finish(self) -> list[Buffer]:
        """Return what ends the stream."""
        return []

    def revised_start(self) -> bytes:
        """Return bytes to replace the first ones with, where the output can be rewound."""
        return b""


def extractor_for(stream: Stream) -> Any:
    """Return the `Writer` class of a track, or the `Reconstruction` class of its NAL codec."""
    if stream.format in TEXT_CODECS:
        return load("text:TextTrackWriter", __package__)
    if stream.kind == "hint":
        return load("hints:HintWriter", __package__)
    codec, _ = by_sample_entry(stream.format)
    if codec is None or stream.format == "avcp":  # which holds parameter sets and no pictures
        raise UnsupportedError(
            f"track {stream.name} holds {spell(stream.format)}, which cannot be extracted"
        )
    return load(codec.extractor, __package__)


def refuse_absent(wanted: frozenset[int] | None, present: set[int]) -> None:
    """Raise if a layer was asked for that the stream turned out not to have."""
    if absent := sorted((wanted or frozenset()) - present):
        known = ", ".join(map(str, sorted(present)))
        raise UsageError(f"the stream has no layer {absent[0]}; its layers are {known}")
