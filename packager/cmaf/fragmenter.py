"""One stream to CMAF, with no I/O and no asyncio."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction

from packager import codecs
from packager.bitstream import Buffer, frozen
from packager.cmaf.clock import Clock
from packager.cmaf.fragment import media_segment, times_of
from packager.cmaf.segmenter import Chunk, Cutting
from packager.cmaf.track import StreamTrack, TrackSetup
from packager.cmaf.writer import TrackWriter
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import UsageError
from packager.values import Number, as_frame_rate, as_seconds, as_words


@dataclass(frozen=True)
class InitSegment:
    """What a player needs before the fragments that follow. `bytes()` gives its contents."""

    codecs: str  # RFC 6381
    mime_type: str  # with the codecs parameter, as MediaSource.addSourceBuffer takes it
    timescale: int
    _data: bytes = field(repr=False)

    def __bytes__(self) -> bytes:
        return self._data


@dataclass(frozen=True)
class Fragment:
    """One media segment. `bytes()` gives its contents, and `parts` the same without a copy."""

    number: int  # from 1
    start: int  # times are in ticks of the timescale
    duration: int
    timescale: int
    sap_type: int  # of the access point that it starts with, or 0 if there is none
    size: int
    parts: list[Buffer] = field(repr=False)

    def __bytes__(self) -> bytes:
        return b"".join(self.parts)


class Fragmenter:
    """Turns a raw stream into an init segment and fragments.

    Another `InitSegment` comes first whenever the next fragment needs a different one.
    """

    def __init__(
        self,
        codec: str,
        *,
        frame_rate: Number | None = None,
        segment_duration: Number = 2,
        in_band_parameter_sets: bool = False,
        open_gop_sync: bool = False,
        strict: bool = False,
        encrypt: str = "none",
        key: str | Sequence[str] | None = None,
        clear_lead: Number = 0,
        key_rotation: Number = 0,
        drm: str | Sequence[str] = (),
    ) -> None:
        rate = None if frame_rate is None else as_frame_rate(frame_rate)
        found, diagnostics = codecs.require(codec), Diagnostics(strict=strict)
        cutting = Cutting(as_seconds(segment_duration, "segment_duration"))
        setup = TrackSetup(name=f"{found.kind}1")
        if encrypt != "none" or key is not None or clear_lead or key_rotation or drm:
            from packager.cmaf.encryption.encryptor import Encryptor
            from packager.cmaf.encryption.keys import Keyring, parse_keys
            from packager.cmaf.encryption.policy import Policy

            lead = as_seconds(clear_lead, "clear_lead", zero=True)
            rotation = as_seconds(key_rotation, "key_rotation", zero=True)
            policy = Policy(encrypt, lead, rotation, as_words(drm, "drm"))
            self._ring = Keyring(parse_keys(as_words(key or (), "key")))
            policy.check(self._ring)
            self._ring.is_sure_of(setup.name, found.kind)
            setup = setup._replace(encryptor=Encryptor(setup.name, found, diagnostics, policy))
        options = ParserOptions(rate, in_band_parameter_sets, open_gop_sync)
        self._track = StreamTrack(found, options, cutting, Clock(), diagnostics, setup)
        self._writer = TrackWriter(self._track)
        self._flushed = False

    def feed(self, data: Buffer) -> list[InitSegment | Fragment]:
        """Take any slice of the stream, and return the pieces that it completes."""
        if self._flushed:
            raise UsageError("the fragmenter has been flushed; make another for another stream")
        return self._pieces(self._track.feed(frozen(data)))

    def flush(self) -> list[InitSegment | Fragment]:
        """End the stream, and return the rest."""
        if self._flushed:
            return []
        self._flushed = True
        try:
            return self._pieces(self._track.end_input() + self._track.end_segments())
        finally:
            self._track.diagnostics.report()

    def _pieces(self, chunks: list[Chunk]) -> list[InitSegment | Fragment]:
        pieces: list[InitSegment | Fragment] = []
        writer = self._writer
        for chunk in chunks:
            if encryptor := self._track.encryptor:
                start = Fraction(chunk.samples[0].dts, self._track.timescale)
                encryptor.begin(chunk.samples[0], start, self._ring)
            changed = writer.update(chunk.samples)
            header = writer.header
            assert header is not None
            if changed:
                names = header.description.codecs
                mime_type = f'{self._track.kind}/mp4; codecs="{names}"'
                pieces.append(InitSegment(names, mime_type, header.timescale, writer.init))
            times = times_of(chunk.samples)
            parts, size = media_segment(header, writer.fragment(chunk.samples), times)
            place = (times.start, times.end - times.start, header.timescale)
            pieces.append(Fragment(writer.fragments, *place, times.sap, size, parts))
        return pieces
