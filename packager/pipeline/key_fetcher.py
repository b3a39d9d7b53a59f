"""Asking a caller's callback for the keys of each period."""

import asyncio

from packager.cmaf.encryption.keys import Keyring
from packager.diagnostics import Diagnostics
from packager.engine.keys import KeyGate
from packager.errors import OutputError, UsageError
from packager.options.keys import KeyCallback, answered_keys
from packager.options.table import Settings


class KeyFetcher:
    """Supplies a gate with what it wants. A channel asks for the next period early."""

    def __init__(
        self, callback: KeyCallback, gate: KeyGate, settings: Settings, diagnostics: Diagnostics
    ) -> None:
        self._callback = callback
        self._gate = gate
        self._settings = settings
        self._diagnostics = diagnostics
        self._ahead: tuple[int, asyncio.Task[Keyring | None]] | None = None
        self._lock = asyncio.Lock()

    async def fetch(self) -> None:
        """Return when no chunk waits for keys."""
        async with self._lock:
            while (period := self._gate.wanted) is not None:
                ahead, ring = self._ahead, None
                if ahead is not None and ahead[0] == period:
                    ring = await asyncio.shield(ahead[1])
                ring = ring or await self._ask(period)
                if self._settings.live and self._settings.key_rotation:
                    await self.close()
                    self._ahead = (period + 1, asyncio.create_task(self._ask_early(period + 1)))
                self._gate.supply(period, ring)

    async def close(self) -> None:
        """End a call that is under way."""
        ahead, self._ahead = self._ahead, None
        if ahead is not None and ahead[1].cancel():
            await asyncio.wait([ahead[1]])

    async def _ask(self, period: int) -> Keyring:
        failure = f"there are no keys for period {period}: the callback"
        limit = asyncio.timeout(float(self._settings.input_timeout))
        try:
            async with limit:
                answer = await self._callback(period)
        except Exception as error:
            # Its message may quote a key server's answer.
            cause = "took too long" if limit.expired() else f"raised {type(error).__name__}"
            raise OutputError(f"{failure} {cause}") from None
        ring = answered_keys(answer, self._settings.encrypt)
        self._gate.policy.check(ring, for_one_period=True)
        return ring

    async def _ask_early(self, period: int) -> Keyring | None:
        """After a failure, the keys are asked for again when they are needed."""
        try:
            return await self._ask(period)
        except (OutputError, UsageError) as error:
            self._diagnostics.warn(f"{error}; it will be tried again", kind="early keys")
            return None
