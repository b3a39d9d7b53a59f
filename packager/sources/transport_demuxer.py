"""One programme of a transport stream, as tracks that last while its tables change.

PyAV cannot see a stream that appears after opening, so `TransportReader` demuxes. FFmpeg only
describes each new stream, from a sample of its packets.
"""

from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from typing import Any, Final

import av

from packager.cmaf.clock import Unwrapper
from packager.diagnostics import Diagnostics
from packager.errors import AbsentTrackError, InputError, UnsupportedError, UsageError
from packager.limits import MIB
from packager.media import Stamp
from packager.sources.base import CHANGE, ENCRYPTED, TELETEXT, Packet, Request, Source, SourceTrack
from packager.sources.input_io import InputIO
from packager.sources.losses import DAMAGED
from packager.sources.matching import changes_language, match_tracks
from packager.sources.naming import with_stream_entry
from packager.sources.programmes import (
    HARD_OF_HEARING,
    Association,
    Programme,
    sections_of,
    subtitle_pages,
)
from packager.sources.refusals import empty
from packager.sources.stream_reader import StreamReader
from packager.sources.tracks import describe_all, mpeg_layer
from packager.sources.transcode import AacEncoder, is_foreign, proves_foreign
from packager.sources.transport import NO_PID, Damage, Event, TransportReader, Unit, packetised

_CLOCK: Final = 90_000
_TIME_BASE: Final = Fraction(1, _CLOCK)
_BLOCK: Final = 1 << 18
#: Seconds to look ahead for what is needed, and for what is only wanted or holds up a channel.
_PATIENT, _BRIEF = 7, 2
_LOOK_AHEAD: Final = 16 * MIB
#: Bytes of input by which packets may precede the table that lists their PID.
_EARLY: Final = 4 * MIB
_MOST_HELD: Final = 100
_MOST_TRACKS: Final = 256
_MEDIA_IDS: Final = frozenset({0xBD, *range(0xC0, 0xF0)})


@dataclass(eq=False)
class _Track:
    """A track, and the elementary stream that it now comes from, or last came from."""

    described: SourceTrack
    pid: int
    entry: bytes  # in the PMT
    offered: SourceTrack  # as the engine knows it
    encoder: "_Transcoder | None" = None
    page: bytes = b""  # of teletext, as its descriptor lists it
    chosen: bool = False
    position: int = 0  # of its newest packet
    held: list[Packet] | None = None  # the first packets of audio that has appeared

    @property
    def id(self) -> int:
        """Its PID, and any magazine and page."""
        return self.pid | (int.from_bytes(self.page[3:]) & 0x7FF) << 13


class TransportDemuxer:
    """Yields the packets of the chosen tracks, and `CHANGE` for each of `Source.changes`."""

    def __init__(
        self, request: Request, input_io: InputIO, source: Source, stopping: Callable[[], bool]
    ) -> None:
        assert isinstance(input_io.target, StreamReader)
        self._request, self._input, self._source = request, input_io, source
        self._read, self._stopping = input_io.target.read, stopping
        self._diagnostics = request.diagnostics or Diagnostics()
        self._reader = TransportReader(request.live)
        self._queue: deque[Event] = deque()
        self._ended = False
        self._tracks: list[_Track] = []
        self._routes: dict[int, list[_Track]] = {}  # by PID
        self._programme = Programme(0, 0, b"", {})
        self._associated: tuple[int, ...] = ()
        self._successors: list[int] = []  # programmes that came when ours went
        self._others: dict[int, Programme] = {}
        self._strays: deque[Unit] = deque()  # of PIDs that no table lists yet
        self._unwrapper = Unwrapper()
        self._page_unwrapper = Unwrapper()
        self._stamp: Stamp | None = None
        self._packets: Iterator[Packet] = iter(())

    def open(self) -> None:
        """Choose the programme, and tell the source its tracks."""
        programme = self._programme = self._choose_programme()
        self._tracks = self._describe(programme, programme.streams)
        for number, track in enumerate(self._tracks):
            track.offered = track.offered._replace(number=number)
            self._routes.setdefault(track.pid, []).append(track)
        found = [track.offered for track in self._tracks]
        if not any(track.kind in ("video", "audio", "text") for track in found):
            locked = self._input.encrypted
            raise UnsupportedError(f"it is {ENCRYPTED}") if locked else empty(self._input)
        self._source.take(found, self._request.choose_present(found))
        for chosen in self._source.tracks:
            self._tracks[chosen.number].chosen = True
        kinds = {track.kind for track in self._source.tracks}
        if kinds - {"data"} == {"text"} and not self._request.live:
            self._source.start = self._find_start()
        self._packets = self._all_packets()
        try:
            self._request.choose(found)
        except AbsentTrackError as error:
            if self._request.live:  # a title finds out at its end
                self._diagnostics.warn(f"{error}; the channel waits for one to appear")
            self._await_track()

    def _await_track(self) -> None:
        while not any(track.kind != "data" for track in self._source.tracks):
            if (packet := next(self._packets, None)) is None:
                raise InputError("it ended before any of the chosen tracks appeared")
            if packet is CHANGE:
                self._source.next_change()

    def packets(self) -> Iterator[Packet]:
        """Yield packets until the input ends."""
        return self._packets

    def _all_packets(self) -> Iterator[Packet]:
        queue = self._queue
        while queue or self._fill():
            event = queue.popleft()
            if isinstance(event, Unit):
                if event.pid in self._routes:
                    yield from self._route(event)
                elif not any(event.pid in other.streams for other in self._others.values()):
                    self._strays.append(event)
                if self._strays:
                    self._drop_strays(event.position - _EARLY)
            elif isinstance(event, Damage) and event.pid == NO_PID:
                self._diagnostics.damage("stretches that are not MPEG-TS", event.position)
            elif isinstance(event, Damage):
                matters = self._input.has_end and not self._stopping() if event.at_end else True
                if matters and any(track.chosen for track in self._routes.get(event.pid, ())):
                    self._diagnostics.damage(DAMAGED, event.position)
            elif isinstance(event, Association):
                self._associate(event)
            elif event.number == self._programme.number or event.number in self._successors:
                yield from self._follow(event)
            else:
                if event.number not in self._others and self._request.program is None:
                    self._warn_of_others([event.number])
                self._others[event.number] = event
        self._drop_strays(self._reader.received)
        for track in self._tracks:
            yield from self._flush(track)
        if not self._stopping() and not self._request.live:  # refuse a choice that never matched
            self._request.choose([track.offered for track in self._tracks])

    def start_of(self, packet: Packet) -> Stamp | None:
        """Return the time of one of the first packets, without the priming of our own encoder."""
        encoder = self._tracks[packet.track].encoder
        return encoder.first if encoder else packet.stamp

    def _fill(self) -> bool:
        """Read until there are more events, or to the end. Say whether there are."""
        before = len(self._queue)
        while len(self._queue) == before and self._read_block():
            pass
        return len(self._queue) > before

    def _read_block(self) -> bool:
        if self._ended:
            return False
        try:
            block = b"" if self._stopping() else self._read(_BLOCK)
        except OSError as error:
            raise InputError(f"cannot read on: {error.strerror}") from None
        self._ended = not block
        reader = self._reader
        self._queue += reader.feed(block) if block else reader.flush(self._input.has_end)
        if self._reader.encrypted:
            self._input.encrypted |= self._reader.encrypted
            routes = (self._routes.get(int(pid), ()) for pid in self._reader.encrypted)
            if any(track.chosen for track in chain(*routes)):
                raise UnsupportedError(f"it is {ENCRYPTED}")
        return True

    def _ahead(self, seconds: int) -> Iterator[Event]:
        """Yield the coming events and leave them in the queue, until a PID has run so long."""
        index, limit = 0, self._reader.received + _LOOK_AHEAD
        times: dict[int, int] = {}
        lengths: Counter[int] = Counter()
        while True:
            while index == len(self._queue):
                if self._reader.received > limit or not self._read_block():
                    return
            event, index = self._queue[index], index + 1
            yield event
            if isinstance(event, Unit) and event.pts is not None:
                step = (event.pts - times.setdefault(event.pid, event.pts)) % (1 << 33)
                if step < (1 << 33) - _CLOCK:  # or it is a reordered picture
                    times[event.pid] = event.pts
                    lengths[event.pid] += min(step, _CLOCK)
                if lengths[event.pid] > seconds * _CLOCK:
                    return

    def _choose_programme(self) -> Programme:
        """A recording of one service often keeps the tables of others, but not their packets."""
        wanted, names = self._request.program, self._reader.tables.names
        listed: tuple[int, ...] = ()
        maps: dict[int, Programme] = {}
        pids: set[int] = set()
        present = matching = list[int]()
        for seconds in (_BRIEF, _PATIENT):
            for event in self._ahead(seconds):
                if isinstance(event, Association) and present:
                    break
                if isinstance(event, Association):
                    listed = event.numbers
                elif isinstance(event, Programme):
                    maps.setdefault(event.number, event)
                elif event.pid in pids:
                    continue
                else:
                    pids.add(event.pid)
                seen = pids | self._reader.encrypted
                present = [n for n in listed if n in maps and not seen.isdisjoint(maps[n].streams)]
                matching = [n for n in present if self._is_wanted(n)]
                if matching and (len(listed) == 1 or names.keys() >= {*present} == {*listed}):
                    break
            if matching := [n for n in present if self._is_wanted(n)]:
                break
        matching = matching or [n for n in maps if self._is_wanted(n)]
        if wanted is not None and not matching:
            there = f"there are {self._listed(list(maps))}" if maps else "it has no tables"
            raise UsageError(f"no programme matches {wanted!r}; {there}")
        chosen = self._programme = maps[matching[0]] if matching else self._programme
        if matching:
            self._others = {
                n: each for n, each in maps.items() if n != chosen.number and n in listed
            }
        if wanted is None and len(present) > 1:
            self._warn_of_others(present[1:])
        return chosen

    def _is_wanted(self, number: int) -> bool:
        wanted = str(self._request.program).strip().casefold()
        name = self._reader.tables.names.get(number, "").casefold()
        by_number = wanted.isdecimal() and wanted.lstrip("0") == str(number)
        return self._request.program is None or by_number or wanted == name

    def _listed(self, numbers: list[int]) -> str:
        names = self._reader.tables.names
        return ", ".join(f"{n} ({names[n]})" if names.get(n) else str(n) for n in numbers)

    def _warn_of_others(self, numbers: list[int]) -> None:
        self._diagnostics.warn(
            f"it has several programmes: {self._listed([self._programme.number])} is taken, and "
            f"not {self._listed(numbers)}; choose with --program"
        )

    def _describe(self, programme: Programme, streams: dict[int, bytes]) -> list[_Track]:
        """Have FFmpeg say what some streams are. In an input with no tables, it guesses."""
        if programme.number and not streams:
            return []
        hurried = self._request.live or not self._request.encode_audio
        options = {"fpsprobesize": "0"} if hurried else {}
        if not self._request.encode_audio:  # a decoder needs whole frames
            options["fflags"] = "+noparse+nofillin"
        if self._request.live:
            options["analyzeduration"] = "1500000"
        sample = self._sample(programme._replace(streams=streams), programme)
        reader = StreamReader(lambda _: next(sample, b""))
        try:
            container = av.open(reader, format="mpegts", container_options=options)
        except av.FFmpegError:
            raise InputError("its container's header is damaged, or cut short") from None
        with container:
            types = {pid: entry[0] for pid, entry in streams.items()}
            pairs = zip(container.streams, describe_all(container, self._input, types), strict=True)
            tracks = [
                self._track(s, found, streams.get(s.id, b""), programme) for s, found in pairs
            ]
        pages = [_pages(track) or [track] for track in tracks]
        # A stream's further pages come last, so that they change the number of no other track.
        return [own[0] for own in pages] + [page for own in pages for page in own[1:]]

    def _units(self, programme: Programme) -> Iterator[Unit]:
        """Look ahead at PES packets for as long as a table holds."""
        for event in self._ahead(_BRIEF if self._request.live else _PATIENT):
            if isinstance(event, Unit) and event.start:
                yield event
            ours = isinstance(event, Programme) and event.number == programme.number
            if ours and event.position > programme.position:
                return

    def _sample(self, shown: Programme, programme: Programme) -> Iterator[bytes]:
        """Yield a transport stream that has only some streams of a programme."""
        head = packetised(0x1FFF, bytes(184 * 44), 0)  # from which FFmpeg tells the packet size
        free = next(pid for pid in range(0x20, 0x1FFF) if pid not in shown.streams)
        for pid, section in sections_of(shown, free) if shown.number else ():
            head += packetised(pid, b"\0" + section, 0)
        yield b"".join(head)
        counters: Counter[int] = Counter()
        for unit in self._units(programme):
            if unit.pid in shown.streams or not shown.number:
                packets = packetised(unit.pid, unit.data, counters[unit.pid])
                counters[unit.pid] += len(packets)
                yield b"".join(packets)

    def _track(self, stream: Any, found: SourceTrack, entry: bytes, programme: Programme) -> _Track:
        payloads = (u.data[u.start :] for u in self._units(programme) if u.pid == stream.id)
        found = with_stream_entry(found, entry)
        if found.codec == "mp3":
            found = found._replace(codec=next(filter(None, map(mpeg_layer, payloads)), "mp3"))
        found = found._replace(encrypted=stream.id in self._input.encrypted)
        track, foreign = _Track(found, stream.id, entry, found), is_foreign(found)
        if self._request.encode_audio and not foreign:  # a packet made so is of stream 0
            foreign = proves_foreign(found._replace(number=0), map(av.Packet, payloads), [])
        if self._request.encode_audio and foreign and found.decodable:
            track.encoder = _Transcoder(stream)
            track.offered = found._replace(codec="aac", extradata=track.encoder.extradata)
        return track

    def _associate(self, association: Association) -> None:
        before, numbers = self._associated, association.numbers
        self._associated = numbers
        self._others = {n: each for n, each in self._others.items() if n in numbers}
        if self._programme.number in numbers or association.position < self._programme.position:
            return
        new = [n for n in numbers if n not in before or n in self._successors]
        self._successors = [number for number in new if self._is_wanted(number)]
        if self._programme.number:
            self._routes = {}  # its PIDs may now be another programme's
            if not self._successors:
                self._warn(f"programme {self._programme.number} leaves", association.position)

    def _follow(self, programme: Programme) -> Iterator[Packet]:
        """Give the streams of a new PMT to the tracks that they carry on, or to new ones."""
        streams, before = programme.streams, [*chain(*self._routes.values())]
        self._programme, self._successors = programme, []
        for track in self._tracks:
            yield from self._release(track)
        self._queue.extendleft(reversed(self._strays))
        self._strays.clear()
        routed = [track for track in before if streams.get(track.pid) == track.entry]
        changed = {p: entry for p, entry in streams.items() if all(t.pid != p for t in routed)}
        arrivals = self._describe(programme, changed)
        vacant = [track for track in self._tracks if track not in routed]
        pairs = _match(vacant, arrivals, routed)
        for new in arrivals:
            old = pairs.get(new)
            if old or len(self._tracks) < _MOST_TRACKS:
                routed.append((yield from self._take_up(new, old, programme.position)))
            else:
                self._warn("a stream too many is skipped", programme.position)
        self._routes = {}
        for track in routed:
            self._routes.setdefault(track.pid, []).append(track)
        for track in before:
            gone = all(track.offered.number != each.offered.number for each in routed)
            if gone and track.chosen and track.offered.kind != "data":
                name = f"track {track.offered.number} ({track.offered.kind})"
                self._warn(f"{name} leaves the programme", programme.position)

    def _take_up(
        self, new: _Track, old: _Track | None, position: int
    ) -> Generator[Packet, None, _Track]:
        number = old.offered.number if old else len(self._tracks)
        new.offered = new.offered._replace(number=number)
        if old is None:
            self._tracks.append(new)
            if new.offered.kind == "audio" and (not self._request.live or self._jumps(new.pid)):
                new.held = []
        else:
            was, now = old.described, new.described
            if changes_language(was, now):
                change = f"changes its language from {was.language} to {now.language}"
                self._warn(f"track {number} {change}", position)
            same = was.codec == now.codec and old.offered.codec == new.offered.codec
            # Audio has extradata only where its frames lack the configuration.
            if same and (now.kind != "audio" or old.offered.extradata == new.offered.extradata):
                old.pid, old.entry, old.page = new.pid, new.entry, new.page
                return old
            yield from self._flush(old)
            new.described = now._replace(language=was.language)
            new.offered = new.offered._replace(language=was.language)
            self._tracks[number] = new
        chosen = self._request.choose_present([track.offered for track in self._tracks])
        new.chosen = any(track.number == number for track in chosen)
        if new.chosen:
            self._source.changes.append(new.offered)
            yield CHANGE
        return new

    def _route(self, unit: Unit) -> Iterator[Packet]:
        position, pid, data, start, pts = unit
        tracks = self._routes[pid]  # on Blu-ray, TrueHD shares its PID with AC-3
        if tracks[0].page:
            yield from self._route_pages(unit, tracks)
            return
        track = tracks[-1] if data.startswith(b"\x0b\x77", start) else tracks[0]
        if not track.chosen or position < track.position:
            return
        track.position, number, codec = position, track.offered.number, track.offered.codec
        if not start:  # a section is as late as the media before it
            if codec == "scte_35":
                yield Packet(number, data, self._stamp)
            return
        stamp = None
        if pts is not None:
            stamp = self._stamp = Stamp(self._unwrapper.unwrap(pts), 0, _TIME_BASE)
        if codec == "klv" and data[3] == 0xFC and track.entry[:1] == b"\x15":
            start += 5  # 13818-1 2.12.4: the header of a metadata AU cell
        packets: Iterable[Packet] = (Packet(number, memoryview(data)[start:], stamp),)
        if track.encoder:
            packets = track.encoder.encode(number, data[start:], stamp)
        if track.held is None:
            yield from packets
            return
        # If the clock has jumped, the pictures must first get through reordering and set it.
        track.held += packets
        first = track.held[0].stamp if track.held else None
        waited = stamp and first and abs(stamp.pts - first.pts * first.time_base * _CLOCK) > _CLOCK
        if waited or len(track.held) > _MOST_HELD:
            yield from self._release(track)

    def _route_pages(self, unit: Unit, tracks: list[_Track]) -> Iterator[Packet]:
        """The timestamps of teletext are often wrong, so they must not move the others' wraps."""
        stamp = None
        if unit.pts is not None:
            if self._stamp:
                self._page_unwrapper = copy(self._unwrapper)
            stamp = Stamp(self._page_unwrapper.unwrap(unit.pts), 1, _TIME_BASE)
        for track in tracks:
            if track.chosen and unit.start and unit.position >= track.position:
                track.position = unit.position
                yield Packet(track.offered.number, unit.data[unit.start :], stamp, track.page)

    def _find_start(self) -> Fraction | None:
        """Return the earliest time of the programme's audio and video, or else of any stream."""
        media = {track.pid for track in self._tracks if track.offered.kind in ("video", "audio")}
        units = [unit for unit in self._units(self._programme) if unit.pid in self._routes]
        units = [unit for unit in units if unit.pid in media] or units
        times = [self._page_unwrapper.unwrap(u.pts) for u in units if u.pts is not None]
        return min(times) * _TIME_BASE if times else None

    def _jumps(self, pid: int) -> bool:
        """Say whether a new stream begins over a second from the media before it."""
        times = (unit.pts for unit in self._units(self._programme) if unit.pid == pid)
        time = next(times, None)
        if time is None or self._stamp is None:
            return False
        return (time - self._stamp.pts + _CLOCK) % (1 << 33) > 2 * _CLOCK

    def _release(self, track: _Track) -> list[Packet]:
        held, track.held = track.held, None
        return held or []

    def _flush(self, track: _Track) -> Iterator[Packet]:
        yield from self._release(track)
        if track.encoder and track.chosen:
            yield from track.encoder.encode(track.offered.number, None, None)

    def _drop_strays(self, before: int) -> None:
        while self._strays and self._strays[0].position < before:
            unit = self._strays.popleft()
            if unit.start and unit.data[3] in _MEDIA_IDS and len(self._associated) < 2:
                self._diagnostics.warn(f"no table lists PID {unit.pid:#x}, so its media is skipped")

    def _warn(self, message: str, position: int) -> None:
        self._diagnostics.warn(f"{message} at byte {position}", kind=message)


class _Transcoder:
    """Finds the audio frames in PES packets, and has them encoded."""

    def __init__(self, stream: Any) -> None:
        self._parse: Callable[[bytes | None], list[Any]] = stream.codec_context.parse
        self._encoder = AacEncoder(stream)
        self.extradata = self._encoder.extradata
        self._stamps: deque[tuple[int, Stamp]] = deque(maxlen=64)  # by where their payloads begin
        self._given = self._parsed = 0
        self.first: Stamp | None = None

    def encode(self, number: int, data: bytes | None, stamp: Stamp | None) -> Iterator[Packet]:
        """Take a payload, whose time is that of the first frame to begin in it. None is the end."""
        if stamp is not None:
            self._stamps.append((self._given, stamp))
        self.first = self.first or stamp
        self._given += len(data or b"")
        frames = [av.Packet(data)] if data else []
        with suppress(ValueError, av.FFmpegError):  # PCM has no parser
            frames = self._parse(data)
        for frame in frames:
            stamp = None
            while self._stamps and self._stamps[0][0] <= self._parsed:
                stamp = self._stamps.popleft()[1]
            self._parsed += frame.size
            yield from (each._replace(track=number) for each in self._encoder.encode(frame, stamp))
        if data is None:
            yield from (each._replace(track=number) for each in self._encoder.flush())


def _pages(track: _Track) -> list[_Track]:
    """Return a track for each subtitle page, if the stream is teletext."""
    tracks = []
    for page in subtitle_pages(track.entry) if track.described.kind in ("text", "data") else ():
        found = track.described._replace(
            kind="text",
            codec=TELETEXT,
            language=page[:3].decode().lower() if page[:3].isalpha() else "",
            role="caption" if page[3] >> 3 == HARD_OF_HEARING else "",
        )
        tracks.append(_Track(found, track.pid, track.entry, found, page=page))
    return tracks


def _match(
    vacant: list[_Track], arrivals: list[_Track], kept: list[_Track]
) -> dict[_Track, _Track]:
    """Say which track each new stream carries on. Of equals, that is a chosen one."""
    vacant = sorted(vacant, key=lambda track: not track.chosen)
    described = ([t.described._replace(id=t.id) for t in own] for own in (vacant, arrivals, kept))
    return {arrivals[new]: vacant[old] for new, old in match_tracks(*described).items()}
