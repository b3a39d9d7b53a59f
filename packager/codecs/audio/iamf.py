"""IAMF as one track (IAMF 1.1, section 6), from its samples or from a standalone IA Sequence."""

import re
from dataclasses import replace
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.audio.base import AudioParser, channel_property, check_size, pre_roll
from packager.codecs.audio.iamf_syntax import (
    AUDIO_FRAMES,
    MIX_PRESENTATION,
    RESERVED,
    SEQUENCE_HEADER,
    TEMPORAL_DELIMITER,
    Descriptors,
    Obu,
    read_descriptors,
    read_obu,
    read_obus,
)
from packager.codecs.base import Match, ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError
from packager.isobmff.audio import AudioSampleEntry, Iacb
from packager.limits import ACCESS_UNIT_BYTES
from packager.media import AudioFormat, Description, Sample, Stamp

#: An IA sequence header, which is all that can be found again in a stream after damage.
_START: Final = re.compile(rb"[\xf8-\xff].{1,16}?iamf", re.DOTALL)
_RESTART: Final = re.compile(rb"[\xf8\xfc][\x06-\x7f]iamf")
_MOST_OBUS: Final = 4096  # in one temporal unit, or one set of descriptors
_MOST_TRIMMED: Final = 256  # temporal units at the start that are priming and nothing else


class IamfParser(AudioParser):
    """Each temporal unit is a sample, less its delimiter and any descriptors."""

    NAME = "IAMF"

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._config = b""
        self._descriptors: Descriptors | None = None
        self._gathered: list[Buffer] = []  # descriptors, or else the OBUs of a temporal unit
        self._size = 0
        self._describing = False
        self._frames: dict[int, Obu] = {}  # of that unit, by substream
        self._priming: int | None = None  # so far, until a unit has something to be heard
        self._held = 0  # samples at the end of `_ready` that wait for that
        self._rest = b""  # of a raw stream
        self._junk_start = -1

    @staticmethod
    def probe(head: bytes) -> Match:
        try:
            obu = read_obu(memoryview(head), 0) if _START.match(head) else None
        except BitstreamError:
            return Match.NO
        return Match.CERTAIN if obu and bytes(obu.payload[:4]) == b"iamf" else Match.NO

    def configure(self, extradata: bytes) -> None:
        try:
            if extradata:
                self._use(extradata)
        except BitstreamError as error:
            raise InputError(f"the IAMF configuration is damaged: {error}") from None

    def feed_packet(self, data: Buffer, stamp: Stamp | None) -> list[Sample]:
        check_size(data)
        if data:
            self._begin(self._received, stamp)
            self._received += len(data)
            try:
                for obu in list(read_obus(data)):
                    self._take(obu)
                self._end_descriptors()
                self._end_unit(whole=True)
            except BitstreamError as error:
                self._abandon(str(error))
        return self._release()

    def feed(self, data: Buffer) -> list[Sample]:
        self._received += len(data)
        view, at = memoryview(self._rest + data if self._rest else data), 0
        base = self._received - len(view)
        while at < len(view):
            if self._junk_start >= 0:
                found = _RESTART.search(view, at)
                at = found.start() if found else max(at, len(view) - 5)
                self._check_lead_in(base + at)
                if not found:
                    break
                self._end_junk(base + at)
            try:
                if (obu := read_obu(view, at)) is None:
                    break
                self._begin(base + at, None)
                self._take(obu)
                at += len(obu.data)
            except BitstreamError as error:
                self._cause = self._cause or f": {error}"
                self._end_unit()
                self._junk_start, at = base + at, at + 1
        self._rest = bytes(view[at:])
        return self._release()

    def flush(self) -> list[Sample]:
        if self._rest and self._junk_start < 0:
            self._junk_start = self._received - len(self._rest)
        self._end_unit()
        self._end_junk(self._received)
        self._end_priming()
        return super().flush()

    def _release(self) -> list[Sample]:
        return [] if self._held else super()._release()

    def _end_junk(self, offset: int) -> None:
        if self._junk_start >= 0:
            self._report_junk(self._junk_start, offset - self._junk_start)
            self._junk_start = -1

    def _take(self, obu: Obu) -> None:
        if obu.type == SEQUENCE_HEADER or obu.type <= MIX_PRESENTATION:
            if obu.redundant and self._descriptors and not self._describing:
                return
            if obu.type == SEQUENCE_HEADER:
                self._end_unit()
                self._describing = True
            elif not self._describing:
                raise BitstreamError("a descriptor has no IA sequence header before it")
        elif obu.type not in RESERVED:
            self._end_descriptors()
            if self._descriptors is None:
                raise BitstreamError("no descriptors have come")
            substream = obu.substream if obu.type in AUDIO_FRAMES else None
            ended = obu.type == TEMPORAL_DELIMITER or substream in self._frames
            if self._frames and (ended or self._is_whole()):
                self._end_unit()
            if substream is not None:
                self._frames[substream] = obu
            elif obu.type == TEMPORAL_DELIMITER:
                return
        self._gathered.append(obu.data)
        self._size += len(obu.data)
        if self._size > ACCESS_UNIT_BYTES or len(self._gathered) > _MOST_OBUS:
            raise BitstreamError("a temporal unit does not end")

    def _is_whole(self) -> bool:
        return self._descriptors is not None and self._frames.keys() >= self._descriptors.substreams

    def _clear(self) -> None:
        self._gathered, self._frames, self._size, self._describing = [], {}, 0, False

    def _abandon(self, cause: str) -> None:
        self._clear()
        self._drop(cause)

    def _end_descriptors(self) -> None:
        if self._describing:
            config = b"".join(self._gathered)
            self._clear()
            try:
                self._use(config)
            except BitstreamError:  # the units that follow are not those of the old descriptors
                self._config, self._descriptors = b"", None
                raise

    def _use(self, config: bytes) -> None:
        if config == self._config:
            return
        found = read_descriptors(config)
        self._end_priming()
        self._config, self._descriptors, self._priming = config, found, 0
        self._groups = pre_roll(-found.roll) if found.roll else ()
        box = Iacb(config_obus=config)
        self._description = Description(
            kind="audio",
            codec="iamf",
            codecs=found.codecs,
            entry=AudioSampleEntry(kind="iamf", channelcount=0, samplerate=0, children=[box]),
            generation=self._generation(),
            brands=("iamf",),
            properties=(channel_property(found.channels, found.layout),),
            audio=AudioFormat(found.sample_rate, found.channels),
        )

    def _end_unit(self, *, whole: bool = False) -> None:
        """Make a sample of what has gathered. A container's word is taken that it is `whole`."""
        if not self._frames or self._descriptors is None:
            if whole and self._gathered:
                raise BitstreamError("the sample has no audio frame")
            self._clear()
            return
        frame, length = next(iter(self._frames.values())), self._descriptors.length
        if not (whole or self._is_whole()):
            self._abandon("a temporal unit lacks some substreams")
            return
        if frame.trim_start + frame.trim_end > length:
            self._abandon("more samples are trimmed than a frame has")
            return
        if frame.trim_end < length:  # 6.2.2: a duration leaves out what is trimmed at the end
            self._emit(self._gathered, self._size, length - frame.trim_end)
            if self._priming is not None:
                self._priming += frame.trim_start
                self._held += 1
                if frame.trim_start < length or self._held >= _MOST_TRIMMED:
                    self._end_priming()
        self._clear()

    def _end_priming(self) -> None:
        if self._held and self._priming and self._description:
            self._description = replace(self._description, priming=self._priming)
            for sample in self._ready[-self._held :]:
                sample.description = self._description
        self._priming, self._held = None, 0
