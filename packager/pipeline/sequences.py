"""Reading inputs that are cut or joined. Of a sequence, only the part that is due is open."""

import os
from collections import deque
from contextlib import AbstractContextManager, nullcontext
from fractions import Fraction
from typing import Final

from packager.cmaf.clock import Clock
from packager.cmaf.header import Labels
from packager.engine.sequences import Clip, Range, Sequence
from packager.errors import UsageError
from packager.options.inputs import Input, is_cut, labels_of, url_of
from packager.pipeline.reader import InputReader, open_input, origin_of
from packager.pipeline.run import BATCH, Run
from packager.sources.base import Packet, Source, SourceTrack
from packager.urls import STORES, scheme_of
from packager.values import as_time
from packager.worker import all_of

#: Bytes of a raw stream that are parsed at once, and so may be parsed beyond the end of a range.
_SLICE: Final = 1 << 14


class _ClipReader(InputReader):
    """An input whose feed goes to a clip."""

    clip: Clip

    def __init__(self, spec: Input, run: Run) -> None:
        super().__init__(spec, run)
        self.unread: deque[Packet] = deque()
        self._rests = False

    @property
    def delay(self) -> Fraction:
        """Its feed keeps the input's own time. The sequence moves the clip."""
        return Fraction(0)

    @property
    def kind(self) -> str:
        """The foremost among the kinds of its tracks."""
        kinds = {track.kind for track in self.source.tracks}
        return next(kind for kind in ("video", "audio", "text") if kind in kinds)

    @property
    def likeness(self) -> tuple[str, ...]:
        """What the pieces of one track have in common."""
        labels = labels_of(self._spec, self.source.tracks[0], self.source.tracks)
        return self.kind, labels.language, labels.role, labels.label, *self.track_names

    def make_clip(self, others: list[Source]) -> Clip:
        """Add its tracks to a new clip. It may share its clock with `others`."""
        spec, engine, source = self._spec, self._run.engine, self.source
        start, end = (
            None if time is None else as_time(time, "") for time in (spec.start, spec.end)
        )
        self.clip = Clip(engine, Range(start, end, self._delay), source.size, self.diagnostics)
        clock = engine.clock(origin_of(source, [source, *others]), source.may_jump)
        self.add_tracks(clock, self.clip)
        return self.clip

    async def rest(self) -> None:
        """Close the input until its turn, if it can be opened again. Its tracks stay known."""
        source, url = self.source, url_of(self._spec)
        again = scheme_of(url) in ("http", "https", *STORES) or await self._run.worker.run(
            os.path.isfile, url.removeprefix("file://")
        )
        if again and url != "-":
            await self.close()
            self._is_open, self._rests = False, self._subtitles is None
            self.source = _Known(source)

    async def wake(self) -> None:
        """Open it again."""
        if self._rests:
            await self.open(await open_input(self._spec, self._run, self.diagnostics))

    async def read(self) -> list[Packet]:
        """Return the next packets, or none at the end."""
        if not self.unread and self._subtitles is None:
            packets = await self.source.read()
            if not packets or not self.feed.is_raw(packets[0].track):
                return packets
            view = memoryview(packets[0].data)
            size = _SLICE * (4 if self.kind == "video" else 1)
            self.unread += (Packet(0, view[at : at + size]) for at in range(0, len(view), size))
        return [self.unread.popleft()] if self.unread else []


class SequenceReader(InputReader):
    """Reads parts in turn, and the inputs of each part side by side."""

    def __init__(self, parts: list[list[_ClipReader]], run: Run, others: list[Source]) -> None:
        """An input that is only cut may share its clock with the `others`."""
        super().__init__(parts[0][0]._spec, run)
        sources = [reader.source for part in parts for reader in part]
        self.source = _Whole(self, sources[0] if others else Source(), sources)
        self._parts, self._others = deque(parts), others
        self._reading: list[_ClipReader] = []
        self._passed = False  # the input that was read last has no more in its range
        self._read_bytes = 0  # of the inputs that have ended

    @property
    def position(self) -> int:
        """Bytes that have been read."""
        return self._read_bytes + sum(reader.source.position for reader in self._reading)

    def add_tracks(self, clock: Clock, clip: Clip | None = None) -> None:
        parts = [[reader.make_clip(self._others) for reader in part] for part in self._parts]
        self._sequence = Sequence(self._run.engine, parts)
        self.feed = self._sequence.feed
        if any(reader.feed.has_splices for part in self._parts for reader in part):
            self.feed.add_data(SourceTrack(-1, "data", "scte_35"), None, Labels())

    def named_errors(self) -> AbstractContextManager[None]:
        return nullcontext()  # each input names its own

    async def read(self) -> list[Packet]:
        """Return packets of the input that is furthest behind. They must be taken next."""
        while self._reading or self._parts:
            if not self._reading:
                self._reading = self._parts.popleft()
                await all_of([reader.wake() for reader in self._reading])
                self._sequence.begin([reader.clip for reader in self._reading])
            self._reading.sort(key=_reached)
            with (reader := self._reading[0]).named_errors():
                if not self._passed and (packets := await reader.read()):
                    return packets
                await self._end_clip(reader)
        return []

    async def take(self, packets: list[Packet]) -> None:
        with (reader := self._reading[0]).named_errors():
            for at in range(0, len(packets), BATCH):
                if not self._passed:
                    await reader.take(packets[at : at + BATCH])
                    self._run.step(self._advance, reader.clip)
            await self._run.pause()

    def end(self) -> None:
        self._run.step(self._sequence.finish)

    async def close(self) -> None:
        readers = [*self._reading, *(reader for part in self._parts for reader in part)]
        await all_of([reader.close() for reader in readers])

    def _advance(self, clip: Clip, ended: bool = False) -> None:
        self._passed = self._sequence.advance(clip, ended)

    async def _end_clip(self, reader: _ClipReader) -> None:
        if not self._passed:
            reader.end()
        else:  # the rest is not read, so nothing is known of how it ends
            unfinished = self._sequence.unfinished(reader.clip)
            for number in [n for n, track in reader.feed.streams.items() if track in unfinished]:
                reader.feed.end(number)
        self._run.step(self._advance, reader.clip, True)
        self._sequence.check(reader.clip)
        await reader.close()
        self._passed, self._read_bytes = False, self._read_bytes + reader.source.size
        self._reading.remove(reader)
        if not self._reading:
            self._run.step(self._sequence.close)
        await self._run.pause()


class _Known(Source):
    """What was found in an input, without its buffers."""

    def __init__(self, source: Source) -> None:
        super().__init__()
        self.tracks, self.size, self.tags = source.tracks, source.size, source.tags
        self.start, self.video_start = source.start, source.video_start
        self.may_jump = source.may_jump


class _Whole(_Known):
    """A sequence as one source."""

    def __init__(self, reader: SequenceReader, like: Source, sources: list[Source]) -> None:
        super().__init__(like)
        sizes = [source.size for source in sources]
        self.tags = next((s.tags for s in sources if s.tags and s.tags.chapters), None)
        self._reader, self.size = reader, sum(sizes) * all(sizes)

    async def read(self) -> list[Packet]:
        packets = await self._reader.read()
        self.position = self._reader.position
        return packets


async def open_edited(specs: list[Input], readers: list[InputReader], run: Run) -> None:
    """Open the inputs, and put readers of sequences in the place of those that are edited."""
    joins = run.settings.join and len(specs) > 1
    if run.settings.split != "none":
        raise UsageError("a stream cannot be split and cut or joined in one run; do one first")
    for index, spec in enumerate(specs):
        if joins or is_cut(spec):
            readers[index] = _ClipReader(spec, run)
    if not joins:
        await all_of([reader.open() for reader in readers])
        sources = [reader.source for reader in readers]
        for index, reader in enumerate(readers):
            if isinstance(reader, _ClipReader):
                readers[index] = SequenceReader([[reader]], run, sources)
        return
    clips = [reader for reader in readers if isinstance(reader, _ClipReader)]
    for clip in clips:
        await clip.open()
        await clip.rest()
    readers[:] = [SequenceReader(parts, run, []) for parts in _arranged(clips)]


def _arranged(clips: list[_ClipReader]) -> list[list[list[_ClipReader]]]:
    """Return the parts of each sequence. Each input with video, or else with audio, is a part."""
    kind = min((clip.kind for clip in clips), key=("video", "audio", "text").index)
    parts: list[list[_ClipReader]] = []
    others: dict[tuple[str, ...], list[tuple[_ClipReader, int]]] = {}  # with the parts before each
    for clip in clips:
        if clip.kind == kind:
            parts.append([clip])
        else:
            others.setdefault(clip.likeness, []).append((clip, len(parts)))
    among = [clip for group in others.values() for clip, count in group if count < len(parts)]
    sequences = [parts]
    for group in others.values():
        own = group[0][0].kind
        lacking = [part for part in parts if all(t.kind != own for t in part[0].source.tracks)]
        paired = parts if len(group) == len(parts) else lacking
        if len(group) == len(paired) and (not among or not group[0][1]):
            for part, (clip, _) in zip(paired, group, strict=True):
                part.append(clip)
        elif not among and own == "text":
            sequences += [[[clip]] for clip, _ in group]
        elif not among:
            sequences.append([[clip] for clip, _ in group])
        elif group[0][1]:
            for clip, count in group:
                parts[count - 1].append(clip)
        else:
            raise UsageError(
                f"{group[0][0].name} has no {kind}, so --join cannot play it in turn; give it "
                f"after the {kind} that it goes with, or after all inputs to play beside them"
            )
    return sequences


def _reached(reader: _ClipReader) -> Fraction:
    clip = reader.clip
    return clip.reached + clip.placing.shift if clip.placing else Fraction(-1)
