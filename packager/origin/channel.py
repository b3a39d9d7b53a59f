"""The answers to requests for one live channel, some of which wait for what they ask for."""

import asyncio
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Final

from packager.errors import PackagerError
from packager.manifests.dash import DIRECT_TIME
from packager.manifests.events import iso_time
from packager.manifests.hls import MediaPlaylist
from packager.manifests.listing import without_base
from packager.origin.files import file_response
from packager.origin.headers import headers_for, ranged
from packager.origin.manifest import Manifest
from packager.origin.messages import BLOCK, Blocks, Request, Response, refusal
from packager.origin.preview.page import LOCAL, page_response
from packager.origin.preview.players import PLAYER, player_response
from packager.origin.ranges import BOUNDS, RangeView
from packager.origin.turns import take_turn
from packager.pipeline.live_cache import Growing
from packager.pipeline.live_run import LiveRun
from packager.presentation.names import PLAYLIST_NAME
from packager.sinks.base import sink_errors
from packager.sinks.content import cache_control

_STATED_TIME: Final = re.compile(rb'(?<="%b" value=")[^"]*' % re.escape(DIRECT_TIME).encode())
#: Seconds for which an MPD is sent with the same stated time, and so is compressed only once.
_SAME_TIME: Final = 0.02
_NUMBER: Final = re.compile("[0-9]{1,20}")
_DIRECTIVES: Final = {"_HLS_msn": _NUMBER, "_HLS_part": _NUMBER, "_HLS_skip": re.compile("YES|v2")}
#: Reads from a sink at once. More would take the connections that the uploads need.
_SINK_READS: Final = 4
#: Seconds, at least, for which a response waits for the next chunk of its segment.
_NEXT_CHUNK: Final = 10


class Overloaded(Exception):
    """Too many requests are waiting."""


class Removed(Exception):
    """The channel was removed while a request waited. Another may have taken its name."""


class Waiting:
    """Counts the requests that wait, for all channels of an origin."""

    def __init__(self, limit: int) -> None:
        self.count = 0
        self.refused = 0
        self._limit = limit

    def check_room(self) -> None:
        """Raise Overloaded unless one more may wait."""
        if self.count >= self._limit:
            self.refused += 1
            raise Overloaded

    @contextmanager
    def place(self) -> Iterator[None]:
        """Hold a place while the block runs."""
        self.count += 1
        try:
            yield
        finally:
            self.count -= 1


class ChannelView:
    """Serves the newest of a channel from memory, and the rest from its sink."""

    def __init__(self, run: LiveRun, waiting: Waiting) -> None:
        self.run = run
        self._live = run.publisher.cache
        self._live.watch()
        self._now = run.engine.layout.time.now
        self._waiting = waiting
        self._removed = False
        self._manifests: dict[tuple[str, bool], tuple[object, float, Manifest]] = {}
        self._ranges = RangeView(run, self._dated)
        self._sink_reads = asyncio.Semaphore(_SINK_READS)

    @property
    def ended(self) -> bool:
        """Whether nothing more will come."""
        return self._live.closed or self._removed

    @property
    def health(self) -> str:
        """One of starting, ok, stalled, outage and ended."""
        return "ended" if self._removed else self.run.health

    @property
    def patience(self) -> float:
        """RFC 8216bis 6.2.5.2: a request waits for three target durations at most."""
        return 3.0 * (self.run.engine.layout.presentation.target or 3)

    def close(self) -> None:
        """Let waiting requests go."""
        self._removed = True
        self._live.unwatch()

    async def respond(self, request: Request, name: str) -> Response:
        """Answer a request for a file of the presentation, or raise Removed."""
        try:
            if name:  # players take a 404 as final, and they are still there from before a restart
                await self._until("", lambda: not self._live.resuming)
            presentation = self.run.engine.layout.presentation
            naming, tracks = presentation.naming, [*presentation.order, *presentation.declared]
            if not name:
                wants_player = PLAYER in request.query
                return await player_response(request) if wants_player else page_response(naming)
            if name in naming.at_the_top:
                return await self._manifest(request, name)
            if "/" not in name or name.endswith(".json") or not naming.owns(name, tracks):
                return refusal(404, "not found")
            if name.endswith(PLAYLIST_NAME):
                return await self._playlist(request, name)
            return await self._media(request, name)
        except Overloaded:
            return refusal(503, "too many requests are waiting")
        except TimeoutError:
            return refusal(503, "the channel has not got that far in time")
        except PackagerError:
            return refusal(503, "the channel's output cannot be read now")

    def _dated(self, mpd: bytes) -> bytes:
        return _STATED_TIME.sub(iso_time(self.run.engine.layout.time.date()).encode(), mpd)

    async def _manifest(self, request: Request, name: str) -> Response:
        if any(key in request.query for key in BOUNDS):
            return await self._ranges.respond(request, name)
        body, now = self._live.manifests.get(name), self.run.engine.layout.time.date()
        if body is None:
            return refusal(404, "the channel has no segment yet")
        if LOCAL in request.query:
            naming = self.run.engine.layout.presentation.naming
            return await Manifest(name, without_base(self._dated(body), naming)).response(request)
        known = self._manifests.get((name, False))
        if not known or known[0] is not body or abs(now - known[1]) > _SAME_TIME:
            known = self._manifests[name, False] = (body, now, Manifest(name, self._dated(body)))
        return await known[2].response(request)

    async def _until(self, name: str, done: Callable[[], object]) -> None:
        """A channel that has stopped with its playlists open is waited for like any other."""
        if done():
            return
        signal = self._live.signal(name.partition("/")[0])
        self._waiting.check_room()
        with self._waiting.place():
            async with asyncio.timeout(self.patience):
                while not done():
                    if self._removed:
                        raise Removed
                    await signal.wait()
        await take_turn()

    async def _playlist(self, request: Request, name: str) -> Response:
        if any(key in request.query for key in BOUNDS):
            return await self._ranges.respond(request, name)
        playlists, query, cache = self._live.playlists, request.query, cache_control()
        for directive, form in _DIRECTIVES.items():
            if directive in query and not form.fullmatch(",".join(set(query.getall(directive)))):
                wanted_form = "YES or v2" if directive == "_HLS_skip" else "one whole number"
                return refusal(400, f"{directive} must be {wanted_form}")
        if "_HLS_msn" in query:
            number, part = int(query["_HLS_msn"]), query.get("_HLS_part")
            # A channel that has just begun has no playlists for a moment.
            if not playlists:
                await self._until(name, lambda: playlists or self._live.closed)
            newest = playlists.get(name)
            if newest and not newest.ended:
                if number > newest.position[0] + 1 + bool(newest.position[1]):
                    return refusal(400, "_HLS_msn is too far ahead")
                # A part past the end of a segment stands for the first of the next.
                wanted = (number, 1 << 64 if part is None else int(part))
                await self._until(name, lambda: _has(playlists.get(name), wanted, part is not None))
                cache = cache_control(2 * round(self.patience))
        elif "_HLS_part" in query:
            return refusal(400, "_HLS_part needs _HLS_msn")
        version = playlists.get(name)
        if version is None:
            return refusal(404, "the channel has no such playlist")
        key = (name, "_HLS_skip" in query)
        known = self._manifests.get(key)
        if not known or known[0] is not version:
            body = b"".join(version.delta if key[1] else version.full)
            known = self._manifests[key] = (version, 0, Manifest(name, body))
        return await known[2].response(request, cache_control() if version.ended else cache)

    async def _media(self, request: Request, name: str) -> Response:
        live = self._live
        folder, _, base = name.partition("/")
        playlist = f"{folder}/{PLAYLIST_NAME}"
        newest = live.playlists.get(playlist)
        if newest is not None and newest.hint == base and name not in live.recent:
            await self._until(name, lambda: live.playlists.get(playlist, newest).hint != base)
        # A name is never given to other bytes while the channel lives, but a new one may reuse it.
        cache = cache_control(max(60, round(self.run.settings.window)))
        if name in live.growing:
            self._waiting.check_room()
            return Response(200, headers_for(name, cache), self._chunks(live.growing[name]))
        sink, body = self.run.target.sink, live.recent.get(name)
        if body is None and sink.folder:
            return await file_response(request, sink.folder, name, cache=cache)
        if body is None:
            async with asyncio.timeout(self.patience), self._sink_reads:
                with sink_errors():
                    body = await sink.get(name)
        if body is None:
            return refusal(404, "not found")
        return ranged(request, headers_for(name, cache, body), len(body), partial(_slice, body))

    async def _chunks(self, growing: Growing) -> Blocks:
        sent = 0
        with self._waiting.place():
            while not growing.abandoned:
                if sent < len(growing.chunks):
                    chunks, sent = growing.chunks[sent:], len(growing.chunks)
                    yield b"".join(chunks)
                elif growing.complete:
                    return
                else:
                    async with asyncio.timeout(max(_NEXT_CHUNK, self.patience)):
                        await growing.changed.wait()
                    await take_turn()
        raise ConnectionAbortedError


def _slice(body: bytes, start: int, stop: int) -> bytes | Blocks:
    async def blocks() -> Blocks:
        for at in range(start, stop, BLOCK):
            yield body[at : min(at + BLOCK, stop)]
            await take_turn()

    # Most parts are under two blocks, and cost least in one write.
    return blocks() if stop - start > 2 * BLOCK else body[start:stop]


def _has(version: MediaPlaylist | None, wanted: tuple[int, int], by_part: bool) -> bool:
    if version is None or version.ended:
        return True
    if by_part and version.hint and version.position == (wanted[0] + 1, 0):
        return wanted[1] < version.last_parts
    return version.position > wanted
