"""A live channel in an object store, which one process owns at a time.

The state file names the owner, and a process takes over by rewriting it. Every write is
conditional: on the version that this process last wrote, or on there being no such file. If the
condition fails, the process notes the version that is there, *then* checks that it is still the
owner, and only then overwrites that version. So whatever a new owner wrote is either seen to be
its own, or fails the condition.
"""

import asyncio
import logging
import os
import re
from collections.abc import Sequence
from time import monotonic
from typing import Any, Final

from packager.bitstream import Buffer
from packager.presentation.names import INIT_FILE, STATE_NAME
from packager.sinks.base import TakenOver
from packager.sinks.delivery import Delivery
from packager.sinks.remote import TRIES, Refusal
from packager.sinks.store import StoreSink, explained, version_of
from packager.sources import stores

logger = logging.getLogger("packager")

_STAMP: Final = re.compile(rb'\{"owner":"([0-9a-f]+)",?')
_REWRITTEN: Final = re.compile(rf".*\.(?:mpd|m3u8)|{INIT_FILE.pattern}|{STATE_NAME}")
#: Seconds for which ownership is taken on trust. Deleting cannot be made conditional.
TRUST = 1.0
_ROUNDS: Final = 8
#: Seconds between two writes to one name, in a store that limits them, as Google's does.
REST = 1.0


def _unstamped(data: bytes) -> bytes | None:
    """Return the state as it was given. A channel that has just been claimed has none."""
    stamp = _STAMP.match(data)
    state = b"{" + data[stamp.end() :] if stamp else data
    return None if stamp and state == b"{}" else state


class OwnedStoreSink(StoreSink):
    """Raises `TakenOver` rather than overwrite what a later process has written."""

    def __init__(self, url: str, delivery: Delivery) -> None:
        super().__init__(url, delivery)
        self._owner = os.urandom(8).hex().encode()
        self._versions: dict[str, Any] = {}  # of the files that are written again and again
        self._state: bytes | None = None
        self._checked_at = 0.0
        self._checking = asyncio.Lock()  # also held while the state is written
        self._conditional = True
        self._limited = url.startswith("gs:")  # or it has answered 429
        self._changed_at: dict[str, float] = {}  # of the files that are written again and again

    async def put(self, name: str, parts: Sequence[Buffer]) -> None:
        """While this waits, newer versions of the files take the place of those that are queued."""
        if self._limited and name in self._changed_at:
            await asyncio.sleep(self._changed_at[name] + REST - monotonic())
        await super().put(name, parts)

    async def claim(self, name: str) -> bytes | None:
        await self._try("claim", name, self._take_over, TRIES, 4 << 20)
        return self._state

    async def _take_over(self) -> None:
        for _ in range(_ROUNDS):
            found = await self._read(STATE_NAME)
            self._state = _unstamped(found[0]) if found else None
            if await self._write_if(STATE_NAME, self._stamped(), found and found[1]):
                if await self._read(STATE_NAME):
                    return
                break
        raise Refusal("a live channel must be allowed to read its state", final=True)

    def _stamped(self) -> bytes:
        rest = b"," + self._state[1:] if self._state else b"}"
        return b'{"owner":"%b"%b' % (self._owner, rest)

    async def _write_if(self, name: str, data: bytes, version: Any) -> bool:
        """Replace a version of a file, or with None create it. Say whether the condition held."""
        mode = (version or "create") if self._conditional else None
        with explained():
            try:
                written = await self._write(name, data, mode)
            except stores.CHANGED:
                return False
            except (NotImplementedError, *stores.FAILURES) as error:
                self._limited |= stores.status_of(error) == 429
                lacking = isinstance(error, NotImplementedError) or stores.status_of(error) == 501
                if not (lacking and self._conditional):
                    raise
                logger.warning("the store has no conditional writes, so run one packager at most")
                self._conditional = False
                return await self._write_if(name, data, None)
        if _REWRITTEN.fullmatch(name):
            self._versions[name], self._changed_at[name] = version_of(written), monotonic()
        return True

    async def _check(self) -> None:
        """Raise unless this process is the owner."""
        began = monotonic()
        found = await self._read(STATE_NAME)
        if found is None:  # someone has emptied the bucket
            if not await self._write_if(STATE_NAME, self._stamped(), None):
                raise Refusal(f"{STATE_NAME} cannot be read")
        elif (stamp := _STAMP.match(found[0])) and stamp[1] == self._owner:
            self._versions[STATE_NAME] = found[1]
        else:
            raise TakenOver(f"another cmafpack has taken over the channel in {self._shown}")
        self._checked_at = began

    async def _check_if_due(self, since: float) -> None:
        """Check, unless a check that began after some moment has passed."""
        async with self._checking:
            if self._checked_at <= since:
                await self._check()

    async def _send(self, name: str, parts: Sequence[Buffer]) -> None:
        data = b"".join(parts)
        if name == STATE_NAME:
            await self._send_state(data)
            return
        await self._check_if_due(monotonic() - TRUST)
        version = self._versions.get(name)
        for _ in range(_ROUNDS):
            if await self._write_if(name, data, version):
                return
            facts = await self._head(name)
            version = facts and version_of(facts)
            await self._check_if_due(monotonic())
        raise Refusal("something else keeps writing it")

    async def _send_state(self, data: bytes) -> None:
        async with self._checking:
            self._state = data
            if not self._conditional:
                await self._check()
            for _ in range(_ROUNDS):
                began = monotonic()
                if await self._write_if(STATE_NAME, self._stamped(), self._versions[STATE_NAME]):
                    self._checked_at = began
                    return
                await self._check()  # a write of ours may have arrived with its answer lost
        raise Refusal("something else keeps writing it")

    async def _fetch(self, name: str, extent: tuple[int, int] | None = None) -> bytes | None:
        data = await super()._fetch(name, extent)
        return _unstamped(data) if data and name == STATE_NAME else data

    async def _remove(self, name: str) -> None:
        await self._check_if_due(monotonic() - TRUST)
        await super()._remove(name)
        self._versions.pop(name, None)
        if _REWRITTEN.fullmatch(name):
            self._changed_at[name] = monotonic()
