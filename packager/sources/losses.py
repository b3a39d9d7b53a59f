"""What a demuxer did not deliver, or delivered damaged."""

from typing import Any, Final

from packager.diagnostics import Diagnostics
from packager.sources.base import cut_short
from packager.sources.input_io import InputIO
from packager.sources.mp4 import fragments_duration

#: FFmpeg marks sound packets as corrupt too: where HLS segments meet, and the last of any stream
#: that is read in blocks, such as WAV from a pipe.
_MARKING: Final = frozenset({"mov", "matroska", "flv", "live_flv", "mpeg", "avi", "ivf"})
DAMAGED: Final = "packets that the container shows to be damaged"
#: Seconds by which a stated duration may be off.
_SLACK: Final = 1.0


class LossDetector:
    """Follows the packets of one input, and reports to its diagnostics."""

    def __init__(self, container: Any, input_io: InputIO, diagnostics: Diagnostics) -> None:
        self.last: dict[int, Any] = {}  # the newest packet of each stream
        self.suspects: dict[int, int] = {}  # by stream, the offset of a packet marked as corrupt
        self._container, self._input, self._diagnostics = container, input_io, diagnostics
        self._format: str = container.format.name.partition(",")[0]

    def is_cut(self, packet: Any) -> bool:
        """Take a packet that is marked as corrupt, or may follow one. Say if the end cut it."""
        index = packet.stream_index
        offset = self.suspects.pop(index, None)
        if offset is not None:
            self._corrupt(offset)
        if packet.is_corrupt and self._format in _MARKING:
            self.suspects[index] = packet.pos or 0
        return index in self.suspects and self._format in ("mov", "flv")

    def skipped(self, cause: str) -> None:
        """Note an error after which the demuxer went on."""
        offset = max((packet.pos or 0 for packet in self.last.values()), default=0)
        self._diagnostics.damage("unreadable parts of the container skipped", offset, detail=cause)

    def missed_stream(self) -> None:
        """Note a stream that FFmpeg found after opening, which PyAV cannot deliver."""
        self._diagnostics.loss("a stream that begins after the others is skipped")

    def end(self, streams: list[Any], all_read: bool) -> None:
        """Compare what is stated with what came. `all_read` says that no track was left out."""
        sizes, size = self._input.measure()
        size = size or (self._container.size or 0 if self._format == "mov" else 0)
        needed = max([sizes.stated, *map(self._table_end, streams)])
        start, end = self._times()
        duration = (self._container.duration or 0) / 1e6
        movie = self._input.movie
        promised = fragments_duration(movie) if movie else sizes.seconds
        if sizes.broken is not None:
            self._diagnostics.loss(
                f"its container is broken at byte {sizes.broken} of {size}, and media is lost "
                f"there (it states {duration:.2f} s, and was read as far as {end:.2f} s)"
                if duration
                else f"its container is broken at byte {sizes.broken}, and media is lost there"
            )
        elif 0 < size < needed:
            stated, read = f"{needed} bytes", f"{size} bytes"
            duration = promised or duration
            if duration > end - start + 0.2:
                stated, read = f"{duration:.2f} s ({stated})", f"{end - start:.2f} s ({read})"
            self._diagnostics.loss(cut_short(stated, read))
        elif all_read and self.last and promised > end + _SLACK:
            self._diagnostics.loss(cut_short(f"{promised:.2f} s", f"{end - start:.2f} s"))
        else:
            for offset in self.suspects.values():
                self._corrupt(offset)

    def _corrupt(self, offset: int) -> None:
        self._diagnostics.damage(DAMAGED, offset)

    def _times(self) -> tuple[float, float]:
        """Return about where the packets began and ended, in seconds."""
        ends = [
            float((packet.pts + (packet.duration or 0)) * packet.time_base)
            for packet in self.last.values()
            if packet.pts is not None and packet.time_base
        ]
        end = max(ends, default=0.0)
        return min(max((self._container.start_time or 0) / 1e6, 0.0), end), end

    def _table_end(self, stream: Any) -> int:
        """Return where the last sample of an MP4 track ends."""
        entries = stream.index_entries if self._format == "mov" else ()
        last = entries[len(entries) - 1] if len(entries) else None
        return last.pos + last.size if last is not None and last.size else 0
