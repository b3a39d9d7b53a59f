"""DTS, DTS-HD and DTS Express in ISO base media files (ETSI TS 102 114 Annex E)."""

import re
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.audio.base import audio_entry
from packager.codecs.audio.measured import MeasuredParser
from packager.codecs.audio.tags import padding_end
from packager.codecs.base import ParserOptions
from packager.codecs.dts.syntax import (
    CORE,
    CORE_FORMS,
    CORE_SYNC,
    CORE_X96,
    CORE_XCH,
    CORE_XXCH,
    EXTENSION_CORE,
    EXTENSION_SYNC,
    HEADER_BYTES,
    LBR,
    LFE,
    X96,
    XBR,
    XLL,
    XXCH,
    Core,
    Extension,
    added_speakers,
    channel_count,
    extension_sizes,
    plain,
    read_core,
    read_extension,
)
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError
from packager.isobmff.dts import Ddts
from packager.media import DEPENDENT, INDEPENDENT, NON_SYNC, AudioFormat, Description, Property

_CHANNEL_SCHEME: Final = "tag:dts.com,2014:dash:audio_channel_configuration:2012"
#: The components for each StreamConstruction. Any other mixture has the value 0.
_CONSTRUCTIONS: Final = (
    0,
    *(CORE | more for more in (0, CORE_XCH, CORE_XXCH, CORE_X96, XXCH)),
    *(CORE | XBR | more for more in (0, CORE_XCH, CORE_XXCH, XXCH)),
    *(CORE | X96 | more for more in (0, CORE_XCH, CORE_XXCH, XXCH)),
    *(CORE | XLL | more for more in (0, CORE_XCH, CORE_X96)),
    XLL,
    LBR,
    *(EXTENSION_CORE | more for more in (0, XXCH, XLL)),
)
_ENTRIES: Final = {1: "dtsc", 2: "dtsc", 4: "dtsc", 17: "dtsl", 18: "dtse"}  # otherwise dtsh
#: How an asset with no core begins if a decoder can start with it. Low bit rate audio may leave
#: out its parameters, and a lossless frame may have begun in an earlier one to smooth the rate.
_ACCESS: Final = {LBR: b"\x0a\x80\x19\x21\x02", XLL: b"\x41\xa2\x95\x47"}
#: So many cores without their extensions are taken for a loss, and not for a change of format.
_MOST_BARE: Final = 4
_NO_CORE: Final = Core(0, 0, 0, 31, 0, 0, 0)


def _substreams(sample: Buffer) -> tuple[Core, list[memoryview]]:
    """Return the header of a sample's core, and its extension substreams."""
    data = memoryview(sample)
    core = read_core(bytes(data[:15])) if bytes(data[:4]) == CORE_SYNC else _NO_CORE
    at, found = core.size, []
    while bytes(data[(start := padding_end(data[: at + 3], at)) : start + 4]) == EXTENSION_SYNC:
        at = start + extension_sizes(data[start:])[2]
        found.append(data[start:at])
    if not 0 < at <= len(data):
        raise BitstreamError("the frame is cut short" if at else "the frame has no sync word")
    return core, found


def _starts(substream: memoryview, components: int) -> bool:
    start, expected = extension_sizes(substream)[1], _ACCESS.get(components, b"")
    return substream[start : start + len(expected)] == expected


def _record(core: Core, extensions: list[Extension], frame: Buffer) -> tuple[Ddts, int, int]:
    """Return the box without its bit rates, the number of channels, and the frame's length."""
    components, speakers = core.components, core.speakers
    rate, depth = core.rate * (2 if components & CORE_X96 else 1), core.depth
    periods, clock = core.length, core.rate
    box = Ddts(core_lfe_present=int(bool(speakers & LFE)), core_layout=core.amode)
    if not extensions:
        speakers |= added_speakers(core, bytes(frame))
    channels = channel_count(speakers)
    if extensions:
        first = extensions[0]
        box.multi_asset_flag = int(sum(each.assets for each in extensions) > 1)
        if first.components & CORE or not core.size:
            rate, depth, channels, speakers = (
                first.rate,
                first.depth,
                first.channels,
                first.speakers,
            )
            box.stereo_downmix = int(first.stereo_downmix)
            box.representation_type = first.representation
            components |= first.components
        else:  # the core is an asset of its own
            box.multi_asset_flag = 1
        if not core.size:
            periods, clock = first.periods, first.clock
    box.dts_sampling_frequency, box.pcm_sample_depth, box.channel_layout = rate, depth, speakers
    if components in _CONSTRUCTIONS and not box.multi_asset_flag:
        box.stream_construction = _CONSTRUCTIONS.index(components)
    box.lbr_duration_mod = int(components == LBR and periods % 3 == 0)
    box.frame_duration = min(max(periods.bit_length() - 10, 0), 3)
    box.core_size = min(core.size, 0x3FFF)
    return box, channels, periods * rate // clock


class DtsParser(MeasuredParser):
    """A sample is a frame of the core, if there is one, and of each extension substream."""

    NAME = "DTS"
    SYNC = START = re.compile(b"|".join(map(re.escape, (*CORE_FORMS, EXTENSION_SYNC))))

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._padded: bool | None = None  # zeros bring each frame to the size of stereo PCM
        self._core = _NO_CORE
        self._extensions: list[Extension] = []
        self._bare = 0  # frames in a row that have lacked them
        self._box = Ddts()
        self._channels = self._length = 0
        self._peak = 0  # the largest frame of this generation

    def _measure(self, data: memoryview) -> int:
        return self._extent(data, self._final)

    def _extent(self, data: memoryview, whole: bool) -> int:
        """Measure a frame in some bytes, which are `whole` if no more of them will come."""
        if len(data) < HEADER_BYTES and not whole:
            return HEADER_BYTES
        size, index, period = 0, -1, 0
        if form := CORE_FORMS.get(bytes(data[:4])):
            core = read_core(bytes(plain(data[:HEADER_BYTES], *form)[:15]))
            size, period = core.size, 4 * core.length
            if form != (False, 16):
                size = 2 * -(-8 * size // form[1])
        while True:
            at = padding_end(data[: size + 3], size) if size else 0
            if len(data) < at + 4 and not whole:
                return at + 4
            if bytes(data[at : at + 4]) != EXTENSION_SYNC:
                break
            if len(data) < at + 12:
                return at + 12
            before, (index, _, more) = index, extension_sizes(data[at:])
            if index <= before:
                return at
            size = at + more
        if not size:
            raise BitstreamError("the frame has no sync word")
        if size < at and (self.START.match(data, at) or at == len(data)):
            return at
        if size < period and index < 0 and self._padded is not False and at == size + 3:
            if len(data) < period and not whole:
                return period
            if padding_end(data[:period], size) == period:
                return period
        return size

    def _sample(self, sample: memoryview) -> None:
        """Some muxers put several frames in a sample."""
        while True:
            try:
                size = self._extent(sample, whole=True)
            except BitstreamError:
                size = len(sample)
            more = self.START.match(sample, size)
            self._frame(sample[:size] if more else sample)
            if not more:
                return
            sample = sample[size:]

    def _frame(self, frame: memoryview) -> None:
        data = plain(frame, *CORE_FORMS.get(bytes(frame[:4]), (False, 16)))
        core, substreams = _substreams(data)
        if self._stored is None and not substreams:
            self._padded = self._padded or len(data) > core.size + 6
            data = data[: core.size]
        extensions = self._read_extensions(substreams)
        if not core.size and (not extensions or extensions[0].components & CORE):
            raise BitstreamError("the core is missing")
        sync = bool(core.size) or _starts(substreams[0], extensions[0].components)
        # A core's size may vary, and its last frame may be short.
        changed = core[2:] != self._core[2:] or extensions != self._extensions
        bare = core.size and core[2:] == self._core[2:] and self._extensions and not extensions
        self._bare = self._bare + 1 if bare else 0
        changed = changed and not 0 < self._bare <= _MOST_BARE
        if changed or self._fresh or core.length > self._core.length:
            self._box, self._channels, self._length = _record(core, extensions, data)
            self._core, self._extensions, self._peak = core, extensions, 0
        if len(data) > self._peak + 4:
            self._describe(len(data))
        length = self._length * core.length // self._core.length if core.size else self._length
        self._emit([data], len(data), length, INDEPENDENT if sync else DEPENDENT | NON_SYNC)

    def _read_extensions(self, substreams: list[memoryview]) -> list[Extension]:
        """Return each one's static fields, which hold until it has them again."""
        found = map(read_extension, substreams)
        before = [*self._extensions, *[None] * len(substreams)]
        return [known for new, old in zip(found, before, strict=False) if (known := new or old)]

    def _describe(self, size: int) -> None:
        """Describe a new format or, as the box states the highest bit rate, revise that."""
        box, revision = self._box, self._peak > 0
        rate, self._peak = box.dts_sampling_frequency, size
        kind = _ENTRIES.get(box.stream_construction, "dtsh")
        if box.multi_asset_flag and not self._core.size:
            kind = {LBR: "dtse", XLL: "dtsl"}.get(self._extensions[0].components, kind)
        config = self._stored_box("ddts")
        if config and self._stored and self._stored.kind.startswith("dts"):
            kind, self._peak = self._stored.kind, 1 << 32
        else:
            bitrate = min(8 * size * rate // self._length, 0xFFFFFFFF)
            varies = revision or any(each.components & XLL for each in self._extensions)
            config = box.replace(max_bitrate=bitrate, avg_bitrate=0 if varies else bitrate)
        self._fresh = False
        audio = AudioFormat(rate, self._channels, all_sync=bool(self._core.size))
        self._description = Description(
            kind="audio",
            codec="dts",
            codecs=kind,
            entry=audio_entry(kind, audio, config),
            generation=self._generation(revision=revision),
            properties=(
                Property("AudioChannelConfiguration", _CHANNEL_SCHEME, str(audio.channels)),
            ),
            audio=audio,
        )
