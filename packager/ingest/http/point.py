"""A publishing point of DASH-IF Live Media Ingest 1.2: many requests, one publisher."""

import asyncio
from collections.abc import Callable
from itertools import count
from time import monotonic
from typing import Final

from packager.errors import InputError
from packager.ingest.http import paths
from packager.ingest.http.answers import Rejected
from packager.ingest.http.fragments import Body, Fragment, Header
from packager.ingest.http.merging import MOST_TRACKS, Fit, Merger
from packager.ingest.publisher import Line
from packager.limits import MIB
from packager.mp4.files import MediaFile
from packager.origin.connections import Upload
from packager.origin.logs import SparingLog

#: Seconds with no request, beyond the merger's patience, after which a publisher has ended; the
#: same once it has said that it ends; and seconds for which a request may be silent.
IDLE = 7.0
LAST = 0.5
SILENT = 30.0
#: Seconds for which a fragment waits for its header.
OVERTAKEN = 2.0
#: Requests that are open at once, and bytes in all of them and in the merger.
MOST_REQUESTS = 256
MOST_BYTES = 256 * MIB
_BLOCK: Final = 1 << 16
_TICK: Final = 0.1
_TURN: Final = 0.005  # seconds of work after which other tasks get theirs
#: Seconds between signs of life. A channel gives up on a silence that is shorter than a segment.
_BEAT: Final = 0.5
_SECOND: Final = "another publisher is sending"


class _Session:
    """The line of one publisher.

    Its clock counts only the ticks in which the reader waits. So no sender is taken for late
    because it was held back, or because this process stalled.
    """

    def __init__(self, is_busy: Callable[[], bool], warn: Callable[[str], None]) -> None:
        self.merger = Merger(warn)
        self.hosts: dict[str, str] = {}  # that send each track
        self.accepted = False
        self.rejection: Rejected | None = None
        self._is_busy, self._warn = is_busy, warn
        self._changed = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._unread = memoryview(b"")
        self._closed = self._waiting = self._said_end = False
        #: For each track, the number of the latest request that had media, and if that broke off.
        self._latest: dict[str, tuple[int, bool]] = {}
        self._used_at = self._given_at = 0.0
        self._doubts = 0  # foreign fragments that wait for their verdict

    @property
    def is_ending(self) -> bool:
        return self._said_end or self.merger.has_ended

    @property
    def _is_alive(self) -> bool:
        """Whether the sender is between two fragments, or is making its first."""
        merger = self.merger
        if merger.fragments:
            return merger.now - merger.heard_at < merger.patience
        return merger.now < SILENT and (self._is_busy() or bool(self.hosts))

    async def read(self, size: int) -> bytes:
        merger = self.merger
        if not (self.accepted or self._closed):
            self.accepted = True
            self._tick()
        while not (self._unread or self._closed):
            data = merger.take()
            due = not merger.is_finished and merger.now - self._given_at > _BEAT
            if not data and due and self._is_alive:
                data = merger.filler()
            if data:
                self._unread, self._given_at = memoryview(data), merger.now
                self.wake()
            elif not merger.is_finished:
                self._waiting = True
                await self.change()
                self._waiting = False
            elif any(broke_off for _, broke_off in self._latest.values()):
                raise InputError("the last request of a track broke off")
            else:
                break
        data, self._unread = bytes(self._unread[:size]), self._unread[size:]
        return data

    def close(self, refusal: str | None) -> None:
        if self.accepted and not self._is_alive:
            pass  # it was given up for its silence, and may come back as another publisher
        elif refusal is not None:
            self.rejection = Rejected.of(refusal, self.accepted)
        elif not self.merger.is_finished:
            self.rejection = Rejected(503, "the server has stopped reading")
        if self._timer:
            self._timer.cancel()
        self._closed, self._unread = True, memoryview(b"")
        self.merger = Merger(self._warn)  # which frees what was queued
        self.finish()

    def finish(self) -> None:
        """End after what has come."""
        self.merger.finish()
        self.wake()

    def note(self, said_end: bool = False) -> None:
        """Hear of a request that has ended."""
        self._used_at = self.merger.now
        self._said_end |= said_end
        self.wake()

    def note_media(self, name: str, request: int, broke_off: bool) -> None:
        """Hear of a fragment. If it broke off, a later request may have sent it again."""
        if name in self.hosts:
            self._latest[name] = max((request, broke_off), self._latest.get(name, (0, False)))

    async def put(self, name: str, fragment: Fragment) -> bool:
        """Wait for room for a fragment. Return False if it belongs to the next publisher."""
        seen = self.merger.fragments
        while not (merger := self.merger).is_finished:
            fit = merger.fit(name, fragment)
            if fit is Fit.NEW:
                merger.add(name, fragment)
                self.wake()
                return True
            if fit is Fit.REPEATED and not self._doubts:
                return True
            if fit is Fit.FOREIGN and merger.fragments > seen:
                raise Rejected(409, _SECOND)
            if fit is Fit.FOREIGN and merger.now - merger.heard_at >= merger.patience:
                self.finish()
                break
            self._doubts += fit is Fit.FOREIGN
            try:
                await self.change()
            finally:
                self._doubts -= fit is Fit.FOREIGN
        if self.rejection:
            raise Rejected(self.rejection.status, str(self.rejection))
        return False

    async def change(self) -> None:
        await self._changed.wait()

    def wake(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    def _tick(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(_TICK, self._tick)
        merger = self.merger
        merger.pass_time(_TICK * self._waiting)
        allowed = LAST if self.is_ending else IDLE + merger.patience
        if not self._is_busy() and merger.now - self._used_at > allowed:
            merger.finish()
        self.wake()


class Point:
    """Takes the requests that have one name and key. Its headers outlive a publisher, as FFmpeg
    never sends them again."""

    def __init__(self, name: str) -> None:
        self.is_known = False  # its last publisher was accepted
        self._name = name
        self._headers: dict[str, Header] = {}
        self._standby: dict[str, tuple[str, Header]] = {}  # from a second host, which was refused
        self._session: _Session | None = None
        self._requests: dict[Upload, int] = {}  # each with the bytes that it holds
        self._log = SparingLog()
        self._gave_way_at = 0.0
        self._numbers = count(1)  # of requests

    @property
    def is_in_use(self) -> bool:
        """Whether it has a request or a publisher."""
        return bool(self._requests or self._live)

    @property
    def _live(self) -> _Session | None:
        return self._session if self._session and not self._session.merger.is_finished else None

    async def take(
        self, upload: Upload, path: str, host: str, offer: Callable[[Line], object]
    ) -> None:
        """Read a request to its end, or raise `Rejected`. `offer` makes a publisher of a line."""
        try:
            if len(self._requests) >= MOST_REQUESTS:
                raise Rejected(503, f"{MOST_REQUESTS} requests are open, which is the limit")
            self._requests[upload] = 0
            if not self.is_known:
                await self._accepted(offer)
            if not path or paths.IGNORED.fullmatch(path):
                await self._pass_over(upload, path)
            else:
                await self._take_media(upload, path, host, offer)
        except Rejected as rejected:
            if self.is_known and not (self._session and self._session.rejection):
                self._warn(f"a request got status {rejected.status}: {rejected}")
            raise
        finally:
            self._requests.pop(upload, None)
            if session := self._live:
                session.note()

    async def _accepted(self, offer: Callable[[Line], object]) -> _Session:
        """Return the publisher's line, which may be a new one, once it is being read."""
        session, last = self._live, self._session
        if last and last.accepted and last.rejection and last.rejection.status == 400:
            self._session = None  # no request may have been open to hear of it
            raise Rejected(400, str(last.rejection))
        if session is None:
            session = self._session = _Session(lambda: bool(self._requests), self._warn)
            offer(session)
        while not (session.accepted or session.rejection):
            await session.change()
        if session.rejection:
            self.is_known &= session.rejection.status != 403
            raise Rejected(session.rejection.status, str(session.rejection))
        self.is_known = True
        return session

    async def _read(self, upload: Upload) -> bytes:
        try:
            async with asyncio.timeout(SILENT):
                return await upload.read(_BLOCK)
        except TimeoutError:
            raise Rejected(408, f"it was silent for {SILENT:g} s") from None
        except ConnectionError as error:
            raise Rejected(400, str(error)) from None

    async def _give_way(self) -> None:
        """Bytes that have piled up must not stall the event loop."""
        if monotonic() - self._gave_way_at > _TURN:
            await asyncio.sleep(0)
            self._gave_way_at = monotonic()

    async def _pass_over(self, upload: Upload, path: str) -> None:
        """FFmpeg's only sign of the end is that its MPD becomes static."""
        start = b""
        while data := await self._read(upload):
            start += data[: 2048 - len(start)]
            await self._give_way()
        if path.endswith(".vtt") and not paths.track_of_segment(path, self._headers):
            self._warn("WebVTT files are passed over; only subtitles in CMAF tracks are taken")
        if session := self._live:
            session.note(path.endswith(".mpd") and b'type="static"' in start)

    async def _take_media(
        self, upload: Upload, path: str, host: str, offer: Callable[[Line], object]
    ) -> None:
        body, name, number = Body(), None, next(self._numbers)
        try:
            while data := await self._read(upload):
                self._hold(upload, len(body) + len(data))
                for unit in body.feed(data):
                    if isinstance(unit, bytes):
                        name = paths.track_of_header(path, self._headers)
                        await self._take_header(name, unit, host, offer)
                    else:
                        name = name or await self._track_of(path)
                        await self._take_fragment(upload, name, unit, host, offer)
                        if name and (session := self._live):
                            session.note_media(name, number, broke_off=False)
                    await self._give_way()
                self._hold(upload, len(body))
                await self._give_way()
            if len(body):
                raise Rejected(400, "it ends inside a box")
        except Rejected as rejected:
            name = name or paths.track_of_segment(path, self._headers)
            if len(body) and name and rejected.status != 409 and (session := self._live):
                session.note_media(name, number, broke_off=True)
            raise
        if body.has_events:
            self._warn("emsg boxes are left out")
        name = name or paths.track_of_segment(path, self._headers)
        if body.is_last and name and (session := self._live) and session.hosts.get(name) == host:
            session.merger.end(name)

    async def _track_of(self, path: str) -> str | None:
        """Where a header has a path of its own, its request may have been overtaken."""
        for _ in range(0 if "Streams(" in path else round(OVERTAKEN / _TICK)):
            if paths.track_of_segment(path, self._headers):
                break
            await asyncio.sleep(_TICK)
        return paths.track_of_segment(path, self._headers)

    async def _take_header(
        self, name: str, moov: bytes, host: str, offer: Callable[[Line], object]
    ) -> None:
        header = self._headers.get(name)
        if header is None or header.moov != moov:
            header = Header(moov)
        if (last := self._live) and last.is_ending and last.merger.has_media(name):
            last.finish()
        session = await self._accepted(offer)
        if session.hosts.get(name, host) != host:
            self._standby[name] = host, header
        self._claim(session, name, host, header)
        session.merger.announce(name, header)

    async def _take_fragment(
        self,
        upload: Upload,
        name: str | None,
        file: MediaFile,
        host: str,
        offer: Callable[[Line], object],
    ) -> None:
        if name is None or (header := self._headers.get(name)) is None:
            raise Rejected(412, "a fragment came before the CMAF header of its track")
        if (standby := self._standby.get(name)) and standby[0] == host:
            header = standby[1]
        fragments = header.fragments(file)
        size = sum(run.size for fragment in fragments for run in fragment.runs)
        before = self._requests[upload]
        self._hold(upload, before + size)
        for fragment in fragments:
            while True:
                session = await self._accepted(offer)
                if not session.hosts:  # it carries on, with the tracks that it had
                    for each in self._headers.items():
                        session.merger.announce(*each)
                self._claim(session, name, host, header)
                if await session.put(name, fragment):
                    break
        self._requests[upload] = before

    def _claim(self, session: _Session, name: str, host: str, header: Header) -> None:
        """A track is one host's for as long as the publisher is alive."""
        merger = session.merger
        if session.hosts.get(name, host) != host and merger.now - merger.heard_at < merger.patience:
            raise Rejected(409, _SECOND)
        if name not in session.hosts and len(session.hosts) >= MOST_TRACKS:
            raise Rejected(400, f"a publisher has {MOST_TRACKS} tracks at most")
        session.hosts[name], self._headers[name] = host, header
        if name in self._standby and self._standby[name][0] == host:
            del self._standby[name]
        if len(self._headers) > MOST_TRACKS:
            old = next(old for old in self._headers if old not in session.hosts)
            del self._headers[old]
            self._standby.pop(old, None)

    def _hold(self, upload: Upload, size: int) -> None:
        self._requests[upload] = size
        queued = self._session.merger.size if self._session else 0
        if queued + sum(self._requests.values()) > MOST_BYTES:
            raise Rejected(503, f"{MOST_BYTES >> 20} MiB wait to be read, which is the limit")

    def _warn(self, text: str) -> None:
        self._log.warning(f"CMAF ingest to {self._name[:128]!r}: {text}")
