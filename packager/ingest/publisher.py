"""An encoder that has named a stream and shown a key, whatever its protocol."""

import hmac
from collections.abc import Callable
from hashlib import sha256
from time import monotonic
from typing import Protocol

from packager.errors import InputError
from packager.sources.base import Sender


class Line(Protocol):
    """A protocol's side of a publisher."""

    async def read(self, size: int) -> bytes:
        """Return up to so many bytes, or none at the end. The first call says "go on"."""

    def close(self, refusal: str | None) -> None:
        """Tell the encoder of any refusal, hang up, and end a `read`. It is called once."""


class Publisher(Sender):
    """A stream of container bytes. The first `read` accepts it, and its reader closes it."""

    def __init__(
        self,
        name: str,
        key: str,
        protocol: str,
        client: str,
        line: Line,
        changed: Callable[["Publisher", bool], None],
    ) -> None:
        self.name, self.protocol, self.client = name, protocol, client
        self._key, self._line, self._changed = key, line, changed
        self._accepted = self._closed = False
        self._refusal: str | None = None
        self._asked_at: float | None = None

    def __repr__(self) -> str:
        return f"<Publisher {self.name!r} by {self.protocol} from {self.client}>"

    @property
    def key(self) -> str:
        """The stream key that it showed, or "". Compare it with `has_key`."""
        return self._key

    def has_key(self, expected: str | None) -> bool:
        """Compare keys in constant time. An empty or missing one matches nothing."""
        shown, wanted = (
            sha256(text.encode(errors="surrogatepass")).digest()
            for text in (self._key, expected or "")
        )
        return hmac.compare_digest(shown, wanted) and bool(expected)

    async def read(self, size: int = 1 << 18, /) -> bytes:
        """Return the next bytes, or none at the end. The encoder is held back between calls."""
        if not (self._accepted or self._closed):
            self._accepted = True
            self._changed(self, True)
        self._asked_at = monotonic()
        try:
            data = b"" if self._closed else await self._line.read(size if size >= 0 else 1 << 18)
        finally:
            self._asked_at = None
        if not data and self._refusal is not None:
            raise InputError(f"the publisher was refused: {self._refusal}")
        return data

    def _silence(self) -> float:
        """Return the seconds for which a `read` has waited."""
        return 0 if self._asked_at is None else monotonic() - self._asked_at

    def refuse(self, reason: str = "not allowed") -> None:
        """Tell the encoder why, as far as its protocol can, and close the connection."""
        if not self._closed:
            self._refusal = reason
            self.close()

    def close(self) -> None:
        """Close the connection."""
        if not self._closed:
            self._closed = True
            self._changed(self, False)
            self._line.close(self._refusal)
