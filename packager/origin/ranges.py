"""The manifests of `?start=` and `?end=`: start-over while a range grows, and then catch-up."""

import asyncio
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from fractions import Fraction
from typing import Final
from urllib.parse import quote, unquote_plus

from packager.manifests.dash import mpd
from packager.manifests.hls import PlaylistCache, media_playlist
from packager.manifests.hls_master import master_playlist
from packager.origin.manifest import Manifest
from packager.origin.messages import Request, Response, refusal
from packager.origin.turns import in_thread
from packager.pipeline.live_run import LiveRun
from packager.pipeline.recorder import clock_of, dates, now_of, reading
from packager.presentation.names import PLAYLIST_NAME
from packager.presentation.ranges import NotRetainedError, Range, Retained
from packager.worker import to_the_end

BOUNDS: Final = ("start", "end")
_SECONDS: Final = re.compile(r"-?[0-9]{1,11}(?:\.[0-9]{1,9})?")
_PLAYLIST: Final = re.compile(rb'/%b(?="|$)' % re.escape(PLAYLIST_NAME).encode(), re.M)
#: The ranges that are kept ready, and the segments that they may list in all.
_MOST_RANGES: Final = 256
_MOST_SEGMENTS: Final = 200_000


class _Served:
    """A range, and the manifests that have been made of it since it last changed."""

    def __init__(self, found: Range, query: str) -> None:
        self.range, self._query = found, query
        self._basis: object = None
        self.manifests: dict[str, tuple[bytes, Manifest]] = {}
        self._caches: dict[str, PlaylistCache] = {}

    @property
    def size(self) -> int:
        return sum(rendition.count for rendition in self.range.presentation.renditions)

    async def update(self, retained: Retained, clock: Fraction) -> None:
        """Catch up with the channel. A range that is whole changes only as its start expires."""
        found = self.range
        basis = (retained, found.is_overdue(clock))
        if basis != self._basis and not (found.presentation.ended and retained.since < found.start):
            await in_thread(found.update, retained, clock)
            self._basis, self.manifests = basis, {}

    def write(self, name: str) -> bytes | None:
        presentation = self.range.presentation
        if name.endswith(".mpd"):
            return mpd(presentation)
        if "/" not in name:
            master = master_playlist(presentation)
            return master and _PLAYLIST.sub(rb"\g<0>?" + self._query.encode(), master)
        rendition = presentation.declared.get(name.removesuffix(f"/{PLAYLIST_NAME}"))
        if rendition is None or not rendition.in_hls:
            return None
        cache = self._caches.setdefault(name, PlaylistCache())
        return b"".join(media_playlist(presentation, rendition, cache).full)


class RangeView:
    """Answers for one channel. The work is done beside the event loop, for one range at a time."""

    def __init__(self, run: LiveRun, dated: Callable[[bytes], bytes]) -> None:
        """`dated` puts the present time into an MPD."""
        self._run, self._dated = run, dated
        self._lock = asyncio.Lock()
        self._retained: tuple[object, Retained] | None = None
        self._served: dict[str, _Served] = {}  # the last that was asked for is last

    async def respond(self, request: Request, name: str) -> Response:
        """Answer a request for a manifest that has either parameter."""
        try:
            bounds = {key: _time(request, key) for key in BOUNDS if key in request.query}
        except ValueError as error:
            return refusal(400, str(error))
        if "start" not in bounds:
            return refusal(400, "end needs start")
        try:
            async with self._lock:
                found = await to_the_end(self._find(request, name, bounds))
        except NotRetainedError as error:
            return refusal(404, str(error))
        return await found.response(request) if isinstance(found, Manifest) else found

    async def _find(
        self, request: Request, name: str, bounds: dict[str, Fraction]
    ) -> Manifest | Response:
        run, cache = self._run, self._run.publisher.cache
        version = (cache.state, cache.closed)
        if self._retained is None or self._retained[0] != version:
            self._retained = (version, await in_thread(reading(run)))
        retained = self._retained[1]
        zero, now = retained.window.start_time or 0, now_of(run, retained)
        fixed = {key: time if time > 0 else zero + now + time for key, time in bounds.items()}
        fixed = {key: Fraction(round(1000 * time), 1000) for key, time in fixed.items()}
        query = "&".join(f"{key}={float(time):.3f}" for key, time in fixed.items())
        start, end = fixed["start"] - zero, fixed["end"] - zero if "end" in fixed else None
        if end is not None and end <= start:
            return refusal(400, "start must be before end")
        if min(bounds.values()) <= 0:  # a player reloads this URL, which must then mean the same
            return refusal(302, "found", Location=_with(request, name, query))
        served = self._served.pop(query, None)
        try:
            served = served or _Served(await in_thread(Range, retained, start, end), query)
            await served.update(retained, clock_of(run))
        except NotRetainedError:
            has = dates(retained, retained.start, retained.edge)
            return refusal(404, f"nothing of that range is retained; the recording runs {has}")
        self._served[query] = served
        while len(self._served) > 1 and (
            len(self._served) > _MOST_RANGES
            or sum(each.size for each in self._served.values()) > _MOST_SEGMENTS
        ):
            del self._served[next(iter(self._served))]
        if name not in served.manifests:
            if (body := await in_thread(served.write, name)) is None:
                return refusal(404, "that range has no such playlist")
            served.manifests[name] = (body, await in_thread(Manifest, name, body))
        body, manifest = served.manifests[name]
        if name.endswith(".mpd") and not served.range.presentation.ended:
            return await in_thread(lambda: Manifest(name, self._dated(body)))
        return manifest


def _time(request: Request, key: str) -> Fraction:
    """Return seconds since 1970 or, if they are not positive, from now."""
    text = ",".join(set(request.query.getall(key)))
    if _SECONDS.fullmatch(text):
        return Fraction(text)
    with suppress(ValueError, OverflowError):
        # The + of a zone is a space, if it was not escaped.
        date = datetime.fromisoformat(re.sub(r"(?<=:\d\d)([.\d]*) (?=\d)", r"\1+", text))
        if date.tzinfo and date.timestamp() > 0:
            return Fraction(date.timestamp())
    raise ValueError(
        f"{key} must be one time: like 2030-01-31T20:15:00Z, seconds since 1970, "
        "or seconds before now such as -300"
    )


def _with(request: Request, name: str, query: str) -> str:
    """Return the URL of a request, relative to itself, with other bounds."""
    pairs = request.query_string.split("&")
    others = [pair for pair in pairs if unquote_plus(pair.partition("=")[0]) not in BOUNDS]
    rest = quote("&".join([query, *others]), "%&=+/:,*!@", errors="surrogateescape")
    return f"./{name.rpartition('/')[2]}?{rest}"
