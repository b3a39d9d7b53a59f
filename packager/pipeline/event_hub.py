"""Hands a channel's events to any number of consumers, and never waits for one."""

import asyncio
from collections import Counter, deque
from typing import Final, Self
from weakref import WeakSet

from packager.events import Event, Missed

#: Events that may wait for one consumer. Beyond that the oldest are dropped.
BACKLOG: Final = 1000


class Subscription:
    """The events from one moment on. A wait for the next may be cancelled, and loses none."""

    def __init__(self) -> None:
        self._queue: deque[Event] = deque()
        self._missed: Counter[str] = Counter()
        self._arrived = asyncio.Event()
        self._ended = False

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        while not self._queue:
            if self._ended:
                raise StopAsyncIteration
            self._arrived.clear()
            await self._arrived.wait()
        if missed := self._missed:
            self._missed = Counter()
            return Missed(count=missed.total(), kinds=tuple(missed.items()))
        return self._queue.popleft()

    def _put(self, event: Event) -> None:
        if len(self._queue) == BACKLOG:
            self._missed[type(self._queue.popleft()).__name__] += 1
        self._queue.append(event)
        self._arrived.set()

    def _end(self) -> None:
        self._ended = True
        self._arrived.set()


class EventHub:
    """Keeps nothing for a consumer that has let go of its subscription."""

    def __init__(self) -> None:
        self._subscriptions: WeakSet[Subscription] = WeakSet()
        self._closed = False

    def subscribe(self) -> Subscription:
        """Return the events from now on."""
        self._subscriptions.add(subscription := Subscription())
        if self._closed:
            subscription._end()
        return subscription

    def put(self, event: Event) -> None:
        """Tell every consumer."""
        for subscription in self._subscriptions:
            subscription._put(event)

    def close(self) -> None:
        """Hear that there will be no more."""
        self._closed = True
        for subscription in self._subscriptions:
            subscription._end()
