"""What the protocols share: bounds on strangers, a bounded log, and the queue of publishers."""

import asyncio
from collections import Counter
from collections.abc import Callable
from typing import Final

from packager.ingest.publisher import Line, Publisher
from packager.origin.logs import SparingLog

#: Seconds from connecting to showing a key, and from then to being read or refused.
HANDSHAKE = 10.0
ANSWER = 15.0
#: Seconds that a read waits for media. An encoder or its network may die without a word.
SILENCE = 60.0
#: Connections that have not yet shown a key, and publishers that wait for an answer.
MOST_STRANGERS: Final = 128
MOST_WAITING: Final = 128

Drop = Callable[[], None]


class Gate:
    """A protocol calls `admit` for a connection, and `forget` when it shows a key or is lost."""

    def __init__(self) -> None:
        self.log = SparingLog()
        self._strangers: dict[Drop, tuple[str, asyncio.TimerHandle]] = {}
        self._waiting: dict[Publisher, asyncio.TimerHandle] = {}
        self._unseen: list[Publisher] = []
        self._accepted: dict[Publisher, asyncio.TimerHandle] = {}
        self._arrived = asyncio.Event()
        self._closed = False

    def admit(self, drop: Drop, host: str) -> None:
        """Count a connection, which `drop` closes at once if it takes too long or must make room.

        The oldest of the host that has most makes room, so idle ones keep no encoder out.
        """
        if len(self._strangers) >= MOST_STRANGERS:
            counts = Counter(each for each, _ in self._strangers.values())
            oldest = max(self._strangers, key=lambda each: counts[self._strangers[each][0]])
            self._drop(oldest, f"{MOST_STRANGERS} were open that had shown no stream key")
        cause = f"it showed no stream key within {HANDSHAKE:g} s"
        timer = asyncio.get_running_loop().call_later(HANDSHAKE, self._drop, drop, cause)
        self._strangers[drop] = host, timer

    def forget(self, drop: Drop) -> None:
        """Stop counting a connection, if it is counted."""
        if entry := self._strangers.pop(drop, None):
            entry[1].cancel()

    def offer(self, name: str, key: str, protocol: str, client: str, line: Line) -> Publisher:
        """Queue a publisher for the service. Its line is closed in the end, perhaps at once."""
        publisher = Publisher(name, key, protocol, client, line, self._answered)
        if self._closed:
            publisher.refuse("the server is shutting down")
        elif len(self._waiting) >= MOST_WAITING:
            self.log.warning(f"a publisher was refused: {MOST_WAITING} wait for an answer")
            publisher.refuse("the server is busy")
        else:
            loop = asyncio.get_running_loop()
            self._waiting[publisher] = loop.call_later(ANSWER, self._give_up, publisher)
            self._unseen.append(publisher)
            self._arrived.set()
        return publisher

    async def take(self) -> Publisher | None:
        """Wait for the next publisher. There is none once it is closed."""
        while not (self._unseen or self._closed):
            self._arrived.clear()
            await self._arrived.wait()
        return self._unseen.pop(0) if self._unseen else None

    def close(self) -> None:
        """Close every connection."""
        self._closed = True
        self._arrived.set()
        for drop in list(self._strangers):
            self.forget(drop)
            drop()
        for publisher in list(self._waiting):
            publisher.refuse("the server is shutting down")
        for publisher in list(self._accepted):
            publisher.close()

    def _drop(self, drop: Drop, cause: str) -> None:
        self.log.warning(f"a connection was closed: {cause}")
        self.forget(drop)
        drop()

    def _give_up(self, publisher: Publisher) -> None:
        self.log.warning(f"a publisher was neither read nor refused within {ANSWER:g} s")
        publisher.refuse("the server gave no answer in time")

    def _answered(self, publisher: Publisher, accepted: bool) -> None:
        if timer := self._waiting.pop(publisher, None) or self._accepted.pop(publisher, None):
            timer.cancel()
        if publisher in self._unseen:
            self._unseen.remove(publisher)
        if accepted:
            self._watch(publisher)

    def _watch(self, publisher: Publisher) -> None:
        if (left := SILENCE - publisher._silence()) > 0:
            loop = asyncio.get_running_loop()
            self._accepted[publisher] = loop.call_later(left, self._watch, publisher)
        else:
            publisher.refuse(f"it sent no media for {SILENCE:g} s")
