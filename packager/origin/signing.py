"""Playback tokens: `EXPIRY.SIGNATURE`, where the signature is an HMAC of `CHANNEL:EXPIRY`."""

import hmac
import math
import re
import time
from typing import TYPE_CHECKING, Final

from packager.errors import UsageError

if TYPE_CHECKING:
    from packager.origin.live import OriginRequest

_TOKEN: Final = re.compile(r"([0-9]{1,12})\.([0-9a-f]{64})")
#: Bytes. Each viewer holds a signature, against which a short secret could be guessed.
_SHORTEST_SECRET: Final = 16
_LONGEST_LIFE: Final = 10**10  # seconds


class TokenSigner:
    """Mints and checks tokens that let a viewer play one channel until they expire.

    Tokens of the `former` secrets still hold, so that a secret can be changed under viewers.
    """

    def __init__(self, secret: str | bytes, *former: str | bytes) -> None:
        self._secrets = [_bytes(s) if isinstance(s, str) else s for s in (secret, *former)]
        if not all(isinstance(s, bytes) and len(s) >= _SHORTEST_SECRET for s in self._secrets):
            raise UsageError(
                f"a secret for tokens needs at least {_SHORTEST_SECRET} characters; "
                "make one with `openssl rand -hex 32`"
            )

    def mint(self, channel: str, seconds: float = 3600) -> str:
        """Return a token for so many seconds from now, to be put in a URL as `?token=`."""
        if not (isinstance(seconds, int | float) and 0 < seconds <= _LONGEST_LIFE):
            raise UsageError(f"a token lasts for a positive number of seconds, not {seconds!r}")
        expiry = str(math.ceil(time.time() + seconds))
        return f"{expiry}.{_signature(self._secrets[0], channel, expiry)}"

    def check(self, channel: str, token: str | None) -> bool:
        """Say whether a token is for this channel, and has not expired."""
        if not (match := _TOKEN.fullmatch(token or "")):
            return False
        expiry, given = match.groups()
        return time.time() < int(expiry) and any(
            hmac.compare_digest(given, _signature(secret, channel, expiry))
            for secret in self._secrets
        )

    def admit(self, request: "OriginRequest") -> bool:
        """The hook for an `Origin`. Its own healthz, metrics and time need no token."""
        return request.channel is None or self.check(request.channel, request.query.get("token"))


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _signature(secret: bytes, channel: str, expiry: str) -> str:
    return hmac.digest(secret, _bytes(f"{channel}:{expiry}"), "sha256").hex()
