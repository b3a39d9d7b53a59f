"""What all audio codecs share: descriptions, and the way from a frame to a sample."""

from collections import deque
from functools import cache
from typing import ClassVar, Final

from mypy_extensions import mypyc_attr

from packager.bitstream import Buffer
from packager.codecs.base import Parser, ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import InputError
from packager.isobmff.audio import AudioSampleEntry
from packager.isobmff.box import Box
from packager.isobmff.groups import Roll
from packager.limits import ACCESS_UNIT_BYTES, LEAD_IN_BYTES, in_mib
from packager.media import (
    INDEPENDENT,
    NON_SYNC,
    AudioFormat,
    Description,
    Group,
    Property,
    Sample,
    Stamp,
)

ZEROED: Final = "zeros stand in the place of the frame"
CICP_SCHEME: Final = "urn:mpeg:mpegB:cicp:ChannelConfiguration"

#: ChannelConfiguration of ISO/IEC 23091-3, by the channels of the usual layouts up to 7.1.
USUAL_LAYOUTS: Final = {1: 1, 2: 2, 3: 3, 5: 5, 6: 6, 7: 11, 8: 12}


def channel_property(channels: int, layout: int = 0) -> Property:
    """Name a ChannelConfiguration for the MPD or, where none fits, the number of channels."""
    # Every player knows the scheme that counts, so it is also used where it says the same.
    if layout and layout != channels:
        scheme, value = CICP_SCHEME, layout
    else:
        scheme, value = "urn:mpeg:dash:23003:3:audio_channel_configuration:2011", channels
    return Property("AudioChannelConfiguration", scheme, str(value))


def audio_entry(kind: str, audio: AudioFormat, config: Box, bits: int = 16) -> AudioSampleEntry:
    """Build a sample entry. A rate past 16 bits is stated as a part of it (14496-12 12.2.3.1)."""
    rate = audio.sample_rate
    while rate > 0xFFFF and not rate & 1:
        rate >>= 1
    return AudioSampleEntry(
        kind=kind,
        channelcount=audio.channels,
        samplesize=bits,
        samplerate=min(rate, 0xFFFF),
        children=[config],
    )


@cache
def pre_roll(frames: int) -> tuple[Group, ...]:
    """Return the groups of a sample that is right only if some frames before it are decoded."""
    return (Group(Roll(roll_distance=-frames)),)


@mypyc_attr(allow_interpreted_subclasses=True)
class AudioParser(Parser):
    """A codec calls `_begin` with each frame's place, and then `_emit` or `_drop`."""

    NAME: ClassVar[str] = ""  # of the format, for messages

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._description: Description | None = None
        self._groups: tuple[Group, ...] = ()
        self._ready: list[Sample] = []
        self._started = False  # there has been a sample
        self._entered = -1  # the generation of the last sync sample
        self._received = 0  # bytes of input
        self._offset = 0  # of the current frame
        self._stamps: deque[tuple[int, int, Stamp]] = deque()  # with their packets' extents
        self._stamp: Stamp | None = None  # the last, until a sample takes it
        self._behind = 0  # frames dropped since the one that had that stamp
        self._lost = 0
        self._cause = ""  # why the first frame was dropped

    def flush(self) -> list[Sample]:
        if not self._started:
            raise InputError(f"no {self.NAME} audio was found{self._cause}")
        return self._release()

    def _release(self) -> list[Sample]:
        ready, self._ready = self._ready, []
        return ready

    def _generation(self, *, revision: bool = False) -> int:
        """Return the generation of the next description."""
        if self._description is None or not self._started:
            return 0
        return self._description.generation + (not revision)

    def _note_stamp(self, size: int, stamp: Stamp | None) -> None:
        """Keep the stamp of the packet that comes next, until a frame is found to begin in it."""
        if stamp is not None and size:
            self._stamps.append((self._received, self._received + size, stamp))

    def _stamp_at(self, offset: int) -> Stamp | None:
        """Use up the stamp of the packet that an offset is in."""
        stamps = self._stamps
        while stamps and stamps[0][0] <= offset:
            _, end, stamp = stamps.popleft()
            if offset < end:
                return stamp
        return None

    def _forget_stamps(self, offset: int) -> None:
        while self._stamps and self._stamps[0][1] <= offset:
            self._stamps.popleft()

    def _begin(self, offset: int, stamp: Stamp | None) -> None:
        self._offset = offset
        if stamp is not None:
            self._stamp, self._behind = stamp, 0

    def _emit(self, parts: list[Buffer], size: int, length: int, flags: int = INDEPENDENT) -> None:
        """Make a sample. With NON_SYNC in its `flags`, it cannot be the first of a generation."""
        description = self._description
        assert description is not None and description.audio is not None
        sample = Sample(description, parts, size, flags, length)
        if not flags & NON_SYNC:
            sample.sap, self._entered = 1, description.generation
        elif self._entered != description.generation:
            self._drop("no frame that a decoder can start with has come")
            return
        sample.groups = self._groups
        if self._lost:
            sample.lost = self._lost if self._started else 0
            self._lost = 0
        if self._stamp is not None:
            sample.stamp, self._stamp = self._stamp, None
            if self._behind:
                rate = description.audio.sample_rate
                sample.stamp = shifted(sample.stamp, self._behind * length, rate)
        self._started = True
        self._ready.append(sample)

    def _drop(self, cause: str, frames: int = 1) -> None:
        """Leave out the current frame."""
        self._lost += frames
        self._behind += frames
        self._report_drop(self._offset, cause, frames)

    def _report_drop(self, offset: int, cause: str, frames: int) -> None:
        self.diagnostics.damage("audio frames dropped", offset, count=frames, detail=cause)
        self._cause = self._cause or f": {cause}"
        self._check_lead_in(offset)

    def _report_junk(self, offset: int, size: int) -> None:
        self.diagnostics.damage("bytes skipped between audio frames", offset, count=size)

    def _check_lead_in(self, offset: int) -> None:
        if offset > LEAD_IN_BYTES and not self._started:
            raise InputError(
                f"no {self.NAME} audio was found in the first {in_mib(LEAD_IN_BYTES)}{self._cause}"
            )


def warn_of_browsers(diagnostics: Diagnostics, name: str) -> None:
    """Tell of a codec that is carried as it is, though viewers are likely to need another."""
    diagnostics.warn(
        f"the audio is {name}, which most browsers do not play; "
        "--encode-audio makes AAC-LC of it, if FFmpeg can decode it",
        kind="browsers",
    )


def check_size(packet: Buffer) -> None:
    """Refuse a packet that is past the limit for one frame."""
    if len(packet) > ACCESS_UNIT_BYTES:
        raise InputError(f"an audio frame is larger than {in_mib(ACCESS_UNIT_BYTES)}")


def begins_with_zeros(packet: Buffer) -> bool:
    """Say whether a packet is zeros for its first 16 bytes, or for all that it has."""
    return not packet[0] and not int.from_bytes(packet[:16])


def shifted(stamp: Stamp, samples: int, rate: int) -> Stamp:
    """Return the stamp of a point that is some audio samples later."""
    return stamp._replace(pts=stamp.pts + round(samples / (rate * stamp.time_base)), duration=0)
