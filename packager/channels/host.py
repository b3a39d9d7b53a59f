"""The channels of one process, on one origin."""

import asyncio
from functools import partial
from typing import NamedTuple

from packager.channels.file import ChannelSpec
from packager.channels.memory import Reclaimer
from packager.channels.slot import NOT_RUNNING, ChannelState, Slot
from packager.errors import InputError
from packager.origin.live import Origin, responder_of, waiting_of
from packager.origin.messages import Request, Response, refusal
from packager.sources.base import Stream


class Survey(NamedTuple):
    """A host at one moment."""

    channels: dict[str, ChannelState]
    waiting_requests: int = 0
    refused_requests: int = 0


class Host:
    """Checks no key or token. `WorkerProcess` has the same methods, for one in another process."""

    def __init__(self) -> None:
        self._origin = Origin()
        self._slots: dict[str, Slot] = {}
        self._leaving: set[Slot] = set()
        self._reclaimer = Reclaimer()

    def apply(self, specs: dict[str, ChannelSpec]) -> None:
        """Run these channels from now on. Those that are the same are not touched."""
        for name, slot in list(self._slots.items()):
            if slot.spec != specs.get(name):
                output = slot.spec.output
                heirs = (each for each in specs.values() if output or each.name == name)
                slot.stop(for_good=all(each.output != output for each in heirs))
                self._leaving.add(self._slots.pop(name))
                slot.task.add_done_callback(partial(self._forget, slot))
        for name, spec in specs.items():
            if name not in self._slots:
                same = (name, spec.output or name)
                after = [s for s in self._leaving if s.spec.name == name or s.spec.output in same]
                self._slots[name] = Slot(spec, self._origin, after)

    async def feed(self, name: str, stream: Stream) -> None:
        """Give a channel a publisher, and return when that has left."""
        if name not in self._slots:
            raise InputError(NOT_RUNNING)
        try:
            await self._slots[name].feed(stream)
        finally:
            self._reclaimer.soon()

    async def respond(self, request: Request) -> Response:
        """Answer a request for a channel's page or file."""
        slot = self._slots.get(request.path.partition("/")[0])
        if slot is None or not await slot.is_served():
            return refusal(503, NOT_RUNNING)
        return await responder_of(self._origin)(request)

    async def survey(self) -> Survey:
        """Say how the channels are."""
        waiting = waiting_of(self._origin)
        states = {name: slot.state() for name, slot in self._slots.items()}
        return Survey(states, waiting.count, waiting.refused)

    async def close(self) -> bool:
        """Stop the channels so that they can be resumed. Say whether all stored what they had."""
        for slot in self._slots.values():
            slot.stop(for_good=False)
        if slots := [*self._slots.values(), *self._leaving]:
            await asyncio.wait([slot.task for slot in slots])
        return not any(slot.ended_badly for slot in slots)

    def _forget(self, slot: Slot, _: object) -> None:
        self._leaving.discard(slot)
        if slot.spec.name not in self._slots:
            self._origin.remove(slot.spec.name)
