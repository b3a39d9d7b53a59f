"""Samples as the frames of an IVF file. That is all that VP9 needs."""

from typing import ClassVar

from packager.analysis.extraction.streams import ClearFrame
from packager.analysis.extraction.writer import Writer, refuse_absent
from packager.bitstream import Buffer
from packager.codecs.ivf import IVF_FRAME, IVF_HEADER, IVF_SIGNATURE
from packager.errors import UsageError


class IvfWriter(Writer):
    """The base of the codecs that IVF holds."""

    NAME: ClassVar[str]
    FOURCC: ClassVar[bytes]

    def __post_init__(self) -> None:
        if self.selection.tile is not None:
            raise UsageError(f"{self.NAME} track has no tile tracks to choose from")
        self._size = (0, 0)
        self._timescale = 0
        self._last_time: int | None = None

    def revised_start(self) -> bytes:
        return self._ivf_header(self.count) if self.format == "ivf" else b""

    def _ivf(self, frame: ClearFrame, parts: list[Buffer]) -> list[Buffer]:
        start = b""
        if not self._timescale:
            self._timescale = frame.sample.track.timescale
            self._size = (getattr(frame.entry, "width", 0), getattr(frame.entry, "height", 0))
            start = self._ivf_header(0)
        time = round(frame.time * self._timescale)
        if self._last_time is not None:
            time = max(time, self._last_time + 1)
        if abs(time) >> 63:
            raise frame.error("its time does not fit in an IVF file")
        self._last_time = time
        return [start, IVF_FRAME.pack(sum(map(len, parts)), time), *parts]

    def _ivf_header(self, count: int) -> bytes:
        fields = (*self._size, self._timescale, 1, count & 0xFFFFFFFF)
        return IVF_HEADER.pack(IVF_SIGNATURE, 0, IVF_HEADER.size, self.FOURCC, *fields)


class Vp9Writer(IvfWriter):
    """Writes each sample as it stands."""

    FORMATS = ("ivf",)
    NAME, FOURCC = "a VP9", b"VP90"

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_absent(self.selection.layers, {0})
        if self.selection.max_temporal_level is not None:
            raise UsageError("VP9 frames do not state a temporal level to choose by")

    def convert(self, frame: ClearFrame) -> list[Buffer]:
        if self.selection.key_frames and not frame.sample.is_sync:
            return []
        self.count += 1
        return self._ivf(frame, [frame.data])
