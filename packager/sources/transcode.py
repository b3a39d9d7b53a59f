"""Audio that browsers cannot play, encoded to AAC."""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import chain
from typing import Any, Final

import av

from packager.codecs import lookup, require
from packager.codecs.audio.aac_family import is_family
from packager.codecs.base import ParserOptions
from packager.diagnostics import Unheard
from packager.errors import PackagerError, UnsupportedError
from packager.media import Stamp
from packager.sources.base import Packet, SourceTrack

_RATES: Final = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_LAYOUTS: Final = {1: "mono", 2: "stereo"}
_PROBE_BYTES: Final = 16 << 20


def is_foreign(track: SourceTrack) -> bool:
    """Say whether a track is audio in a codec that browsers do not play."""
    known = lookup(track.codec)
    if track.codec == "aac":
        return is_family(track.extradata)
    return track.kind == "audio" and not (known and known.in_browsers)


def proves_foreign(track: SourceTrack, packets: Iterator[Any], read: list[Any]) -> bool:
    """Say whether AAC's frames show what browsers do not play, such as a program config element.

    Its packets are looked for in `read`, and then in `packets`, which are added to `read`.
    """
    if track.codec not in ("aac", "aac_latm"):
        return False
    parser: Any = require(track.codec).parser()(ParserOptions(), Unheard())
    size = 0
    with suppress(PackagerError):  # the track's own parser will report it
        parser.configure(track.extradata)
        for index, packet in enumerate(chain(read[:], packets)):
            if index == len(read):
                read.append(packet)
            size += packet.size + 1000
            own = packet.stream_index == track.number
            if size > _PROBE_BYTES or (own and parser.feed_packet(bytes(packet), None)):
                break
    return bool(parser.is_foreign)


class AacEncoder:
    """Decodes one stream's packets and encodes them again, keeping their times."""

    def __init__(self, stream: Any) -> None:
        self._index: int = stream.index
        self._decoder = stream.codec_context
        if self._decoder.name == "aac":  # its priming has times, so it must not be trimmed
            self._decoder.options = {"flags2": "+skip_manual"}
        rate = self._decoder.sample_rate
        channels = self._decoder.layout.nb_channels or 2
        self._rate = rate if rate in _RATES else 48000
        self._time_base = Fraction(1, self._rate)
        self._layout = _LAYOUTS.get(channels, "5.1" if channels > 4 else "stereo")
        encoder = self._encoder = av.CodecContext.create("aac", "w")
        encoder.sample_rate = self._rate
        encoder.layout = self._layout
        encoder.format = "fltp"
        encoder.time_base = self._time_base
        encoder.bit_rate = min(64_000, 4 * self._rate) * encoder.layout.nb_channels
        try:
            encoder.open()
        except av.FFmpegError as error:
            raise UnsupportedError(f"cannot encode the audio to AAC: {error.strerror}") from None
        self.extradata = bytes(encoder.extradata or b"")
        self._failure = ""  # of the first packet that could not be decoded
        # FFmpeg lacks some tools of these, and every frame that used one would be silence.
        self._is_partial = self._decoder.name == "aac" and is_family(self._decoder.extradata or b"")
        self._resampler: Any = None
        self._shape: object = None
        self._count = 0  # samples given to the encoder
        self._heard = Fraction(0)  # samples decoded, at the encoder's rate
        self._marks: list[tuple[int, int]] = []  # from each count on, what to add to get a time

    def encode(self, packet: Any, stamp: Stamp | None) -> Iterator[Packet]:
        """Yield the AAC packets that one more packet of the source completes."""
        if stamp is not None:
            shift = round(stamp.pts * stamp.time_base * self._rate - self._heard)
            if not self._marks or abs(shift - self._marks[-1][1]) > self._rate // 100:
                self._marks.append((int(self._heard), shift))
        try:
            frames = self._decoder.decode(packet)
        except av.FFmpegError as error:  # the hole shows in the times, and is filled later
            self._failure = self._failure or str(error.strerror)
            if self._is_partial and isinstance(error, av.PatchWelcomeError):
                raise self._undecodable() from None
            return
        for frame in frames:
            shape = (frame.format.name, frame.layout.name, frame.sample_rate)
            if shape != self._shape:
                yield from self._resample(None)
                self._resampler = av.AudioResampler("fltp", self._layout, self._rate)
                self._shape = shape
            self._heard += Fraction(frame.samples * self._rate, frame.sample_rate)
            frame.pts = None
            yield from self._resample(frame)

    def flush(self) -> Iterator[Packet]:
        """Yield the rest."""
        yield from self.encode(None, None)
        yield from self._resample(None)
        if self._count:
            yield from self._packets(None)
        elif self._failure and self._decoder.name in ("aac", "aac_latm"):
            raise self._undecodable()

    def _undecodable(self) -> UnsupportedError:
        return UnsupportedError(
            f"FFmpeg cannot decode the audio ({self._failure}); "
            "without --encode-audio it is carried as it is"
        )

    def _resample(self, frame: Any) -> Iterator[Packet]:
        for resampled in self._resampler.resample(frame) if self._resampler else ():
            resampled.pts, resampled.time_base = self._count, self._time_base
            self._count += resampled.samples
            yield from self._packets(resampled)

    def _packets(self, frame: Any) -> Iterator[Packet]:
        for packet in self._encoder.encode(frame):
            count = packet.pts or 0
            while len(self._marks) > 1 and self._marks[1][0] <= count:
                del self._marks[0]
            time = count + (self._marks[0][1] if self._marks else 0)
            yield Packet(
                self._index, bytes(packet), Stamp(time, packet.duration or 0, self._time_base)
            )
