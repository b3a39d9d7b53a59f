"""A log that viewers cannot fill."""

import time
from typing import Final

from packager.diagnostics import logger

_INTERVAL: Final = 60  # seconds


class SparingLog:
    """Logs each text at most once a minute. No text may hold what a client has sent."""

    def __init__(self) -> None:
        self._next: dict[str, float] = {}

    def warning(self, text: str) -> None:
        """Log a warning, if it is due."""
        if self._is_due(text):
            logger.warning("%s", text)

    def error(self, text: str, cause: BaseException | None) -> None:
        """Log an error with its traceback, if it is due."""
        if self._is_due(text):
            logger.error("%s: %s", text, type(cause).__name__, exc_info=cause)

    def _is_due(self, text: str) -> bool:
        now = time.monotonic()
        if due := now >= self._next.get(text, now):
            self._next[text] = now + _INTERVAL
        return due
