"""The timed metadata that a caller writes to a session."""

from collections.abc import Callable

from packager.bitstream import Buffer, frozen
from packager.cmaf.metadata import MetadataTrack
from packager.pipeline.run import Run
from packager.values import Number, as_seconds


class MetadataWriter:
    """One metadata track of a `Session`."""

    def __init__(self, track: MetadataTrack, run: Run, check_open: Callable[[], None]) -> None:
        self._track = track
        self._run = run
        self._check_open = check_open

    @property
    def name(self) -> str:
        """The name of its folder, and its id in the MPD."""
        return self._track.name

    async def write(
        self, data: Buffer | str, *, time: Number, duration: Number | None = None
    ) -> None:
        """Write one sample. Times are in seconds, on the clock of the tracks' timestamps.

        Text is stored as UTF-8. With no duration, a sample lasts until the next, or the end of its
        segment.
        """
        self._check_open()
        start = as_seconds(time, "time", zero=True)
        length = None if duration is None else as_seconds(duration, "duration")
        stored = data.encode(errors="replace") if isinstance(data, str) else bytes(frozen(data))
        self._track.add(stored, start, length)
        await self._run.breathe()
