"""The answers to requests for one live channel, some of which wait for what they ask for."""

import asyncio
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Final

from aiohttp import web

from packager.manifests.dash import DIRECT_TIME
from packager.manifests.events import iso_time
from packager.manifests.hls import MediaPlaylist
from packager.origin.files import file_response
from packager.origin.headers import headers_for, manifest_response, refusal
from packager.pipeline.live_cache import Growing
from packager.pipeline.live_run import LiveRun
from packager.presentation.names import MASTER_NAME, MPD_NAME, PLAYLIST_NAME, TRACK_FILE
from packager.sinks.content import cache_control

_STATED_TIME: Final = re.compile(rb'(?<="%b" value=")[^"]*' % re.escape(DIRECT_TIME).encode())
#: Seconds for which a client may leave a chunk unread before it is cut off.
_SLOW_CLIENT: Final = 10
#: Seconds from its start in which a channel with no segment yet is not unwell.
_STARTING: Final = 30


class Overloaded(Exception):
    """Too many requests are waiting."""


class Waiting:
    """Counts the requests that wait, for all channels of an origin."""

    def __init__(self, limit: int) -> None:
        self.count = 0
        self.refused = 0
        self._limit = limit

    @contextmanager
    def place(self) -> Iterator[None]:
        """Hold a place while the block runs."""
        if self.count >= self._limit:
            self.refused += 1
            raise Overloaded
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
        self._began = self._now()
        self._removed = False
        self._joined: dict[tuple[str, bool], tuple[MediaPlaylist, bytes]] = {}

    @property
    def ended(self) -> bool:
        """Whether nothing more will come."""
        return self._live.closed or self._removed

    @property
    def health(self) -> str:
        """One of starting, ok, stalled, outage and ended."""
        layout, now = self.run.engine.layout, self._now()
        if self.ended:
            return "ended"
        if self.run.publisher.outage:
            return "outage"
        if not layout.last_segment_at:
            return "starting" if now - self._began < _STARTING else "stalled"
        return "ok" if now - layout.last_segment_at < self.patience else "stalled"

    @property
    def patience(self) -> float:
        """RFC 8216bis 6.2.5.2: a request waits for three target durations at most."""
        return 3.0 * (self.run.engine.layout.presentation.target or 3)

    def close(self) -> None:
        """Let waiting requests go."""
        self._removed = True
        self._live.unwatch()

    async def respond(self, request: web.Request, name: str) -> web.StreamResponse:
        """Answer a request for a file of the presentation."""
        try:
            if name in (MPD_NAME, MASTER_NAME):
                return self._manifest(request, name)
            if not TRACK_FILE.fullmatch(name):
                return refusal(404, "not found")
            if name.endswith(PLAYLIST_NAME):
                return await self._playlist(request, name)
            return await self._media(request, name)
        except Overloaded:
            return refusal(503, "too many requests are waiting")
        except TimeoutError:
            return refusal(503, "the channel has not got that far in time")

    def _manifest(self, request: web.Request, name: str) -> web.Response:
        body = self._live.manifests.get(name)
        if body is None:
            return refusal(404, "the channel has no segment yet")
        if name == MPD_NAME:
            body = _STATED_TIME.sub(iso_time(self.run.engine.layout.time.date()).encode(), body)
        return manifest_response(request, name, body)

    async def _until(self, name: str, done: Callable[[], object]) -> None:
        if done() or self.ended:
            return
        signal = self._live.signal(name.partition("/")[0])
        with self._waiting.place():
            async with asyncio.timeout(self.patience):
                while not done() and not self.ended:
                    await signal.wait()

    async def _playlist(self, request: web.Request, name: str) -> web.Response:
        playlists, query = self._live.playlists, request.query
        if name not in playlists:
            return refusal(404, "the channel has no such playlist yet")
        cache = cache_control()
        if "_HLS_msn" in query or "_HLS_part" in query:
            number, part = query.get("_HLS_msn", ""), query.get("_HLS_part")
            if not all(re.fullmatch("[0-9]{1,20}", text) for text in (number, part or "0")):
                return refusal(400, "_HLS_msn and _HLS_part must be numbers, the first a given one")
            newest = playlists[name]
            if int(number) > newest.position[0] + 1 + bool(newest.position[1]) and not newest.ended:
                return refusal(400, "_HLS_msn is too far ahead")
            # A part past the end of a segment stands for the first of the next.
            wanted = (int(number), 1 << 64 if part is None else int(part))
            await self._until(name, lambda: _has(playlists.get(name), wanted, part is not None))
            cache = cache_control(2 * round(self.patience) * (not self.ended))
        version = playlists.get(name)
        if version is None:
            return refusal(404, "the playlist is gone")
        key = (name, query.get("_HLS_skip") in ("YES", "v2"))
        if key not in self._joined or self._joined[key][0] is not version:
            self._joined[key] = (version, b"".join(version.delta if key[1] else version.full))
        return manifest_response(request, name, self._joined[key][1], cache)

    async def _media(self, request: web.Request, name: str) -> web.StreamResponse:
        live = self._live
        folder, _, base = name.partition("/")
        playlist = f"{folder}/{PLAYLIST_NAME}"
        newest = live.playlists.get(playlist)
        if newest is not None and newest.hint == base and name not in live.recent:
            await self._until(name, lambda: live.playlists.get(playlist, newest).hint != base)
        # A name is never given to other bytes while the channel lives, but a new one may reuse it.
        cache = cache_control(max(60, round(self.run.settings.window)))
        if name in live.growing and request.method == "GET":
            return await self._stream(request, live.growing[name], headers_for(name, cache))
        sink, body = self.run.target.sink, live.recent.get(name)
        if body is None and sink.folder:
            return await file_response(request, sink.folder, name, cache=cache)
        if body is None:
            body = await sink.get(name)
        if body is None:
            return refusal(404, "not found")
        return _ranged(request, body, headers_for(name, cache))

    async def _stream(
        self, request: web.Request, growing: Growing, headers: dict[str, str]
    ) -> web.StreamResponse:
        response = web.StreamResponse(headers=headers)
        sent = 0
        with self._waiting.place():
            try:
                await response.prepare(request)
                while not growing.abandoned and (
                    sent < len(growing.chunks) or not growing.complete
                ):
                    async with asyncio.timeout(max(_SLOW_CLIENT, self.patience)):
                        if sent == len(growing.chunks):
                            await growing.changed.wait()
                        chunks, sent = growing.chunks[sent:], len(growing.chunks)
                        if chunks:
                            await response.write(b"".join(chunks))
                if not growing.abandoned:
                    return response
            except (TimeoutError, ConnectionError):
                pass
        # Ending it properly would let a cache keep half a segment as the whole.
        if request.transport is not None:
            request.transport.abort()
        return response


def _has(version: MediaPlaylist | None, wanted: tuple[int, int], by_part: bool) -> bool:
    if version is None or version.ended:
        return True
    if by_part and version.hint and version.position == (wanted[0] + 1, 0):
        return wanted[1] < version.last_parts
    return version.position > wanted


def _ranged(request: web.Request, body: bytes, headers: dict[str, str]) -> web.Response:
    headers["Accept-Ranges"] = "bytes"
    try:
        wanted = request.http_range
    except ValueError:  # RFC 9110 14.2: a range that makes no sense is ignored
        wanted = slice(None)
    if wanted.start is None:
        return web.Response(body=body, headers=headers)
    start, stop, _ = wanted.indices(len(body))
    if start >= stop:
        return web.Response(status=416, headers=headers | {"Content-Range": f"bytes */{len(body)}"})
    headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(body)}"
    return web.Response(status=206, body=body[start:stop], headers=headers)
