"""CMAF ingest. Clauses are those of the DASH-IF Live Media Ingest Protocol 1.2, Interface-1."""

import asyncio
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Final

from packager.bitstream import Buffer
from packager.errors import OutputError
from packager.isobmff.fragments import Mfra
from packager.sinks.base import Item, in_parallel
from packager.sinks.client import Body
from packager.sinks.delivery import Delivery
from packager.sinks.http import HttpSink, body_of

#: The receiver makes its own manifests, parts and WebVTT files.
_SENT: Final = re.compile(r"([^/]+)/(?:(init[^/]*\.mp4)|\d+\.m4s)")
_HANDLERS: Final = {b"vide": "video", b"soun": "audio", b"text": "text", b"subt": "text"}
_EXTENSIONS: Final = {"video": "cmfv", "audio": "cmfa", "text": "cmft"}
_TYPES: Final = {"video": "video/mp4", "audio": "audio/mp4"}


class _Stream:
    """One track."""

    def __init__(self, track: str) -> None:
        self._name = track
        self.header = b""
        self.has_header = False  # as far as we know, the receiver has it
        self.last_queued = ""
        self.caught_up: asyncio.Event | None = None  # is set when that has arrived

    @property
    def _kind(self) -> str:
        """As the handler_type of its header says."""
        handler = re.search(rb"hdlr\0{8}(....)", self.header, re.DOTALL)
        return _HANDLERS.get(handler[1] if handler else b"", "")

    @property
    def path(self) -> str:
        """6.2, item 9."""
        return f"Streams({self._name}.{_EXTENSIONS.get(self._kind, 'cmfm')})"

    @property
    def headers(self) -> dict[str, str]:
        """Those of each request."""
        return {"Content-Type": _TYPES.get(self._kind, "application/mp4")}


class IngestSink(HttpSink):
    """Posts each track's CMAF header and then its segments, in order, one to a request."""

    def __init__(self, url: str, delivery: Delivery, headers: Mapping[str, str]) -> None:
        super().__init__(url, delivery, {"DASH-IF-Ingest": "1.1", **headers})  # 5.1
        self._tracks: dict[str, _Stream] = {}

    def leave_open(self) -> None:
        self.delivery = self.delivery._replace(leave_open=True)

    async def get(self, name: str) -> bytes | None:
        return None

    async def delete(self, name: str) -> None:
        self._drop(name)

    def _track(self, name: str) -> _Stream:
        track = name.partition("/")[0]
        if track not in self._tracks:
            self._tracks[track] = _Stream(track)
        return self._tracks[track]

    def _lanes(self, items: Sequence[Item]) -> list[list[Item]]:
        lanes: dict[_Stream, list[Item]] = {}
        for item in items:
            if _SENT.fullmatch(item.name):
                lanes.setdefault(self._track(item.name), []).append(item)
        return list(lanes.values())

    def expect(self, name: str) -> None:
        if _SENT.fullmatch(name):
            track = self._track(name)
            if track.caught_up is not None and not track.caught_up.is_set():
                self._drop(name)  # its upload has not begun, and would wait in vain
            track.last_queued, track.caught_up = name, asyncio.Event()

    def _turn(self, name: str) -> asyncio.Event | None:
        return self._track(name).caught_up

    async def _send(self, name: str, parts: Sequence[Buffer]) -> None:
        track, match = self._track(name), _SENT.fullmatch(name)
        if match and match[2]:
            track.header, track.has_header = b"".join(parts), False
            await self._send_header(track)
        else:
            await super()._send(name, parts)
        if name == track.last_queued and track.caught_up is not None:
            track.caught_up.set()

    async def _send_header(self, track: _Stream) -> None:
        if not track.has_header:
            await self._order("POST", track.path, track.headers, body_of([track.header]))
            track.has_header = True

    async def _upload(self, name: str, body: Body) -> None:
        track = self._track(name)
        await self._send_header(track)
        track.has_header = False  # 6.2, items 5 and 6: after any failure it is sent again
        await self._order("POST", track.path, track.headers, body)
        track.has_header = True

    async def end(self) -> None:
        """6.2, item 7: an empty mfra ends a track. A receiver need not understand it."""

        async def end_track(track: _Stream) -> None:
            body = body_of([bytes(Mfra())])
            with suppress(OutputError):
                await self._try(
                    "end",
                    track.path,
                    lambda: self._order("POST", track.path, track.headers, body),
                    1,
                )

        if not self.delivery.leave_open:
            await in_parallel(end_track, list(self._tracks.values()), self.parallel)
