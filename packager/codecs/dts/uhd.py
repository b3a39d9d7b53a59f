"""DTS-UHD, which is sold as DTS:X Profile 2, in ISO base media files (ETSI TS 103 491 Annex B)."""

import re
from typing import Final

from packager.codecs.audio.base import audio_entry
from packager.codecs.audio.measured import MeasuredParser
from packager.codecs.base import ParserOptions
from packager.codecs.dts.uhd_syntax import (
    NON_SYNC_WORD,
    SIZE_BYTES,
    SYNC_WORD,
    Setup,
    Toc,
    read_speakers,
    read_toc,
    toc_size,
)
from packager.diagnostics import Diagnostics
from packager.errors import BitstreamError
from packager.isobmff.dts import Udts
from packager.media import DEPENDENT, INDEPENDENT, NON_SYNC, AudioFormat, Description, Property

_CHANNEL_SCHEME: Final = "tag:dts.com,2018:uhd:audio_channel_configuration"


class UhdParser(MeasuredParser):
    """A sample is a frame, and the sync frames are the sync samples."""

    NAME = "DTS-UHD"
    SYNC = START = re.compile(re.escape(SYNC_WORD) + b"|" + re.escape(NON_SYNC_WORD))

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        super().__init__(options, diagnostics)
        self._measured: Toc | None = None  # the last that `_measure` has read
        self._toc: Toc | None = None
        self._format: tuple[object, ...] = ()
        self._box = Udts()

    def _measure(self, data: memoryview) -> int:
        if len(data) < SIZE_BYTES or len(data) < toc_size(data):
            return len(data) + 1
        self._measured = read_toc(data, self._measured)
        return self._measured.size

    def _frame(self, frame: memoryview) -> None:
        toc = read_toc(frame, self._toc)
        if toc.size > len(frame):
            raise BitstreamError("the frame is cut short")
        setup, sync = toc.setup, bytes(frame[:4]) == SYNC_WORD
        if sync:
            speakers = read_speakers(frame, toc)
            found = (*setup[1:5], len(setup.lists), speakers)
            if found != self._format or self._fresh:
                self._format, self._box = found, self._record(setup, *speakers)
                self._describe(setup.rate, revision=False)
        self._toc, code = toc, (len(frame) - 1 >> 11).bit_length()
        if self._box.max_payload_code < code < 7:
            self._box = self._box.replace(max_payload_code=code)
            self._describe(setup.rate, revision=True)
        # Some kinds of audio chunk last only a part of the metadata's frame (6.3.6.9).
        ids = toc.chunk_ids.values()
        length = setup.periods * setup.rate // setup.clock // (4 if 4 in ids else 1 + (3 in ids))
        self._emit([frame], len(frame), length, INDEPENDENT if sync else DEPENDENT | NON_SYNC)

    def _record(self, setup: Setup, representation: int, mask: int) -> Udts:
        stored, self._fresh = self._stored_box("udts"), False
        if isinstance(stored, Udts):
            return stored
        return Udts(
            decoder_profile_code=setup.profile - 2,
            frame_duration_code=min(max(setup.periods.bit_length() - 10, 0), 3),
            max_payload_code=1,
            num_presentations_code=len(setup.lists) - 1,
            channel_mask=mask,
            base_sampling_frequency_code=int(setup.clock == 48000),
            sample_rate_mod=(setup.rate // setup.clock).bit_length() - 1,
            representation_type=representation,
            id_tag_present=[0] * len(setup.lists),
        )

    def _describe(self, rate: int, revision: bool) -> None:
        mask = self._box.channel_mask
        kind = "dtsy" if self._box.decoder_profile_code else "dtsx"
        audio = AudioFormat(rate, mask.bit_count() or 2, all_sync=False)
        self._description = Description(
            kind="audio",
            codec="dtsuhd",
            codecs=kind,
            entry=audio_entry(kind, audio, self._box),
            generation=self._generation(revision=revision),
            properties=(Property("AudioChannelConfiguration", _CHANNEL_SCHEME, f"{mask:08X}"),),
            audio=audio,
        )
