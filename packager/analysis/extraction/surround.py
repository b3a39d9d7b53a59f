"""Audio as DTS, AC-4 and MHAS streams."""

from packager.analysis.extraction.audio import Ac3Writer
from packager.analysis.extraction.streams import ClearFrame
from packager.analysis.extraction.writer import Writer
from packager.bitstream import Buffer
from packager.codecs.ac4.parser import sync_header
from packager.codecs.mpegh.parser import packets, plays_at_once
from packager.codecs.mpegh.syntax import CONFIG, FRAME, SYNC_PACKET, header, read_config
from packager.errors import InputError
from packager.isobmff.mpegh import MhaC
from packager.mp4.tracks import original_format


class DtsWriter(Ac3Writer):
    """The samples are whole frames, as in AC-3."""

    FORMATS = ("dts",)


class UhdWriter(Ac3Writer):
    """The samples are whole frames, as in AC-3."""

    FORMATS = ("dtsuhd",)


class Ac4Writer(Writer):
    """Each sample behind the header of a sync frame."""

    FORMATS = ("ac4",)

    def convert(self, frame: ClearFrame) -> list[Buffer]:
        self.count += 1
        return [sync_header(len(frame.data)), frame.data]


class MhasWriter(Writer):
    """MHAS packets, with a sync packet and the configuration wherever a decoder can start."""

    FORMATS = ("mhas",)
    _config = b""
    _label = 0

    def convert(self, frame: ClearFrame) -> list[Buffer]:
        self.count += 1
        data = memoryview(frame.data)
        if original_format(frame.entry) == "mhm1":
            lacks_sync = CONFIG in packets(data) and bytes(data[:3]) != SYNC_PACKET
            return [SYNC_PACKET, data] if lacks_sync else [data]
        record = frame.entry.find(MhaC)
        if record is None:
            raise InputError("the mha1 sample entry has no mhaC box")
        config, start = bytes(record.mpegh3da_config), b""
        if changed := config != self._config:  # which another label tells a decoder
            self._config, self._label = config, self._label % 16 + 1
        if changed or plays_at_once(data, read_config(config)):
            start = SYNC_PACKET + header(CONFIG, self._label, len(config)) + config
        return [start + header(FRAME, self._label, len(data)), data]
