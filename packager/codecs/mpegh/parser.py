"""MPEG-H 3D Audio in ISO base media files (ISO/IEC 23008-3 clause 20)."""

import re
from typing import Final

from packager.codecs.audio.base import CICP_SCHEME, audio_entry
from packager.codecs.audio.measured import MeasuredParser
from packager.codecs.base import ParserOptions
from packager.codecs.mpegh.syntax import (
    CONFIG,
    FRAME,
    SYNC_PACKET,
    TRUNCATION,
    Config,
    read_config,
    read_header,
    truncated,
)
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError, InputError
from packager.isobmff.mpegh import MhaC, MhaP
from packager.media import DEPENDENT, INDEPENDENT, NON_SYNC, AudioFormat, Description, Property

_LAST_LABEL: Final = 16  # of a main stream
_MOST_PACKETS: Final = 256  # in one access unit
_LONGEST_PACKET: Final = 1 << 18
#: Boxes that describe the scene, and that a sample entry passes on.
_KEPT: Final = ("mhaD", "maeI", "maeM")


def packets(sample: memoryview) -> dict[int, memoryview]:
    """Return the payloads of an access unit's packets, by their type."""
    found, end = {}, 0
    for _ in range(_MOST_PACKETS):
        if end < len(sample):
            kind, _, start, end = read_header(sample, end)
            found[kind] = sample[start:end]
    if end != len(sample) or FRAME not in found:
        raise BitstreamError("the packets are not those of one whole frame")
    return found


def plays_at_once(frame: memoryview, config: Config) -> bool:
    """Say whether a frame is independent, and has the pre-roll that its configuration allows."""
    wanted = 0xC0 if config.pre_roll else 0x80  # usacIndependencyFlag, usacExtElementPresent
    return bool(frame) and frame[0] & wanted == wanted


class MpeghParser(MeasuredParser):
    """An mhm1 sample is the MHAS packets up to a frame, and an mha1 sample is the bare frame."""

    NAME = "MPEG-H"
    SYNC = re.compile(re.escape(SYNC_PACKET))
    # A sync packet, or one of the first types with a label, or one of the types from 7 to 22.
    START = re.compile(rb"\xc0\x01\xa5|[\x00-\x1f\x28-\x3f\x48-\x5f\x68-\x7f\xe0\xe1]")

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._config: Config | None = None
        self._config_bytes = b""
        self._kind = ""
        self._varies = False  # the configuration has changed within this generation

    def _measure(self, data: memoryview) -> int:
        end = 0
        for _ in range(_MOST_PACKETS):
            at = end
            kind, label, start, end = read_header(data, at)
            if start > len(data):
                return len(data) + 1
            unlabelled = kind in (CONFIG, FRAME) and not label
            if label > _LAST_LABEL or end - start > _LONGEST_PACKET or unlabelled:
                break
            if kind == FRAME:
                return end
        raise BitstreamError("the packets are not valid")

    def _intact(self, frame: memoryview) -> bool:
        return False  # sync packets are too rare to show that a frame was cut short

    def _frame(self, frame: memoryview) -> None:
        cut = 0
        if self._stored and self._stored.kind == "mha1":
            if self._fresh or not self._config:
                record = self._stored_box("mhaC")
                if not isinstance(record, MhaC):
                    raise InputError("the mha1 sample entry has no mhaC box")
                self._take_config("mha1", bytes(record.mpegh3da_config))
            assert self._config and self._description
            first = self._entered != self._description.generation
            sync = plays_at_once(frame, self._config) or (first and frame[0] >= 0x80)
        else:
            found = packets(frame)
            cut = truncated(found.get(TRUNCATION, b""))
            sync = CONFIG in found and found[FRAME][:1].tobytes() >= b"\x80"
            if sync:
                self._take_config("mhm1", bytes(found[CONFIG]))
        if self._config is None:
            raise BitstreamError("no frame with a configuration has come")
        length = max(self._config.length - cut, 1)
        self._emit([frame], len(frame), length, INDEPENDENT if sync else DEPENDENT | NON_SYNC)

    def _take_config(self, kind: str, data: bytes) -> None:
        if (kind, data) == (self._kind, self._config_bytes) and not self._fresh:
            return
        config = read_config(data)
        if len(data) > 0xFFFF:
            raise BitstreamError("the configuration is too long")
        # A decoder follows the samples of mhm1. So what no manifest states needs no new init
        # segment, but the entry then cannot have one configuration for them all.
        revision = kind == self._kind == "mhm1" and config[:-1] == (self._config or ())[:-1]
        self._varies = revision and (self._varies or data != self._config_bytes)
        scene = [] if self._varies else map(self._stored_box, _KEPT)
        sets = MhaP(compatible_set_indication=config.compatible) if config.compatible else None
        record = MhaC(
            mpegh3da_profile_level_indication=config.profile_level,
            reference_channel_layout=config.layout,
            mpegh3da_config=data,
        )
        boxes = [None if self._varies else record, sets or self._stored_box("mhaP"), *scene]
        audio = AudioFormat(config.rate, config.channels, all_sync=False)
        entry = audio_entry(kind, audio, record)
        self._description = Description(
            kind="audio",
            codec="mpegh_3d_audio",
            codecs=f"{kind}.0x{config.profile_level:02X}",
            entry=entry.replace(channelcount=0, children=list(filter(None, boxes))),
            generation=self._generation(revision=revision),
            properties=(Property("AudioChannelConfiguration", CICP_SCHEME, str(config.layout)),),
            audio=audio,
        )
        self._kind, self._config, self._config_bytes, self._fresh = kind, config, data, False
