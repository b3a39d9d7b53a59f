"""What every audio and video codec offers to the rest of the packager."""

from enum import IntEnum
from fractions import Fraction
from typing import ClassVar, NamedTuple

from mypy_extensions import mypyc_attr

from packager.bitstream import Buffer
from packager.codecs.splitting import Splitter
from packager.diagnostics import Diagnostics
from packager.media import Sample, Stamp


class Match(IntEnum):
    """How well the first bytes of a file fit a codec."""

    NO = 0
    POSSIBLE = 1  # the framing fits, but nothing confirms it; reading on will say what is wrong
    LIKELY = 2  # valid headers after other bytes, which may be junk or may be a container
    CERTAIN = 3  # valid headers, and the framing starts at the first byte


class ParserOptions(NamedTuple):
    """The user's choices that reach into a codec."""

    frame_rate: Fraction | None = None  # overrides the timing of a raw stream
    in_band: bool = False  # keep parameter sets in the samples
    open_gop_sync: bool = False  # mark the start of an open GOP as a sync sample
    split: str = ""  # how to divide a stream into tracks: one of SPLITS
    excerpt: bool = False  # its samples are cut or joined, so the stream's totals do not hold


@mypyc_attr(allow_interpreted_subclasses=True)
class Parser:
    """Turns one stream into samples in decode order. It does no I/O.

    A stream comes either through `feed` or through `feed_packet`. The samples are the same however
    it is cut. Buffers never change after the call, so samples may hold views of them. A sample is
    final once returned. Damage goes to `diagnostics`, and the only exceptions are PackagerErrors.
    """

    #: Decoders can start a track at an open GOP, and go into one from another stream.
    starts_open: ClassVar[bool] = True
    splices_open: ClassVar[bool] = False

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        self.options = options
        self.diagnostics = diagnostics

    @staticmethod
    def probe(head: bytes) -> Match:
        """Say whether a raw stream that begins with these bytes is of this codec."""
        return Match.NO

    def splitter(self) -> Splitter | None:
        """Return what divides the stream as `options.split` asks, or None if it stays whole."""
        return None

    def configure(self, extradata: bytes) -> None:
        """Take a container's or encoder's configuration, in FFmpeg's form. It may come again."""
        raise NotImplementedError

    def carry_on(self, earlier: "Parser") -> bool:
        """Go on with another's sample entry and generations, if it can. This precedes any input."""
        return False

    def spliced(self, point: Sample) -> Sample:
        """Return the first picture of an open GOP as it must be after another stream."""
        return point

    def silence(self) -> bytes:
        """Return a silent packet, if the configuration alone tells what that is like."""
        return b""

    def feed(self, data: Buffer) -> list[Sample]:
        """Take any slice of a raw stream."""
        raise NotImplementedError

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        """Take a packet. The stamp goes to the first sample that begins in it."""
        raise NotImplementedError

    def hasten(self, whole: bool) -> list[Sample]:
        """Return what is held only in case of something rare. If `whole`, a frame has ended."""
        return []

    def flush(self) -> list[Sample]:
        """Return the rest. Raise an InputError that names the cause if there never was a sample."""
        raise NotImplementedError
