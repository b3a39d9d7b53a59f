"""Tells a file that a sink will never take from a sink that is away."""

from collections.abc import Callable
from contextlib import suppress
from typing import Final

from packager.engine.operations import MEDIA, Put
from packager.errors import PackagerError
from packager.presentation.names import INIT_FILE
from packager.sinks.base import Backend, Congested, Item, Refused, sink_errors

#: In segment durations: how long a refused file is tried, and then others like it are not.
_PATIENCE: Final = 3
_MEMORY: Final = 10
#: Seconds for which it is tried at most, once the channel has ended.
_LAST_PATIENCE: Final = 4.0


def track_of(name: str) -> str:
    """Return the folder of a file."""
    return name.rpartition("/")[0]


def is_init(operation: Put) -> bool:
    """Say whether it stores an init segment."""
    return bool(INIT_FILE.fullmatch(operation.name))


class Refusals:
    """A file is refused if the answer says so, or if it fails while the sink takes another."""

    def __init__(self, sink: Backend, now: Callable[[], float], segment: float) -> None:
        self.now = now
        self.inits: dict[str, Put] = {}  # one of each track, which can safely be sent again
        self._sink = sink
        self._segment = segment
        self._patience = _PATIENCE * segment
        self._given_up: dict[str, float] = {}  # when that last happened to each sort of file

    @property
    def recent(self) -> bool:
        """Whether the newest files have been refused."""
        return any(self.now() - at < 2 * self._segment for at in self._given_up.values())

    def hurry(self) -> None:
        """Hear that the channel has ended, and that its manifests wait to be closed."""
        self._patience = min(self._patience, _LAST_PATIENCE)

    def patience(self, operation: Put) -> float:
        """Return for how many seconds to try it. If each had its turn, they would pile up."""
        last = self._given_up.get(_sort_of(operation))
        known = last is not None and self.now() - last < _MEMORY * self._segment
        return 0 if known else self._patience

    def give_up(self, operation: Put) -> None:
        """Hear that a file is tried no more."""
        self._given_up[_sort_of(operation)] = self.now()

    async def is_refusal(self, operation: Put, failure: PackagerError) -> bool:
        """Say whether a failure is about this file alone."""
        if isinstance(failure, Refused | Congested):
            return isinstance(failure, Refused)
        for other in [init for init in self.inits.values() if init.name != operation.name][:2]:
            with suppress(PackagerError), sink_errors():
                await self._sink.put_all([Item(other.name, other.parts, True)])
                return True
        return False


def _sort_of(operation: Put) -> str:
    return track_of(operation.name) if operation.rank == MEDIA else operation.name
