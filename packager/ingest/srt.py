"""Publishers by SRT, whose stream id holds their name and key."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from time import monotonic
from typing import Final

from packager.diagnostics import logger
from packager.errors import InputError, OutputError, UsageError
from packager.ingest.gate import Gate
from packager.origin.listen import Address
from packager.sources.srt import sockets
from packager.sources.srt.connection import ADVICE, DROPPED, Connection
from packager.sources.srt.library import Reject
from packager.sources.srt.sockets import RejectionError, as_passphrase

#: Seconds from one warning of a publisher's dropped packets to the next.
_INTERVAL: Final = 10


def name_and_key(stream_id: bytes) -> tuple[str, str]:
    """Read NAME/KEY, or the syntax of SRT's access control guidelines."""
    text, key = stream_id.decode(errors="replace"), None
    if text.startswith("#!::"):
        fields = dict(field.partition("=")[::2] for field in text[4:].split(","))
        if fields.get("m", "publish") != "publish":
            raise RejectionError(Reject.BAD_MODE, "the mode in its stream id is not publish")
        text, key = fields.get("r", ""), fields.get("s")
    name, _, rest = text.removeprefix("/").partition("/")
    if not name:
        raise RejectionError(Reject.BAD_REQUEST, "its stream id is not of the form NAME/KEY")
    return name, rest if key is None else key


class _Line:
    """SRT has no way to give the cause of a refusal after its handshake."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._dropped = 0
        self._due = 0.0

    async def read(self, size: int) -> bytes:
        data = await self._connection.read(size, self._count)
        if self._dropped and monotonic() >= self._due:
            self._tell()
        return data

    def close(self, refusal: str | None) -> None:
        self._connection.close()
        if self._dropped:
            self._tell()

    def _count(self, offset: int, count: int) -> None:
        self._dropped += count

    def _tell(self) -> None:
        client = Address(*self._connection.peer)
        logger.warning("%s: %s: %d (%s)", client, DROPPED, self._dropped, ADVICE)
        self._dropped, self._due = 0, monotonic() + _INTERVAL


@asynccontextmanager
async def listening(
    address: Address, gate: Gate, passphrase: str | Callable[[str], str | None] | None
) -> AsyncIterator[Address]:
    """Offer callers to the gate while the block runs.

    The gate counts no strangers here: libsrt keeps nothing of a caller before its stream id.
    """
    for_all = b"" if passphrase is None or callable(passphrase) else as_passphrase(passphrase)

    def screen(stream_id: bytes) -> bytes:
        name, _ = name_and_key(stream_id)
        try:
            return as_passphrase(passphrase(name) or "") if callable(passphrase) else for_all
        except UsageError as error:
            raise RejectionError(Reject.ISE, str(error)) from None

    def offer(connection: Connection) -> None:
        try:
            name, key = name_and_key(connection.stream_id)
        except RejectionError:  # it has gone, and its stream id with it
            connection.close()
        else:
            gate.offer(name, key, "srt", str(Address(*connection.peer)), _Line(connection))

    async with AsyncExitStack() as stack:
        try:
            opening = sockets.listening(*address, {}, screen, gate.log.warning)
            listener = await stack.enter_async_context(opening)
        except InputError as error:
            raise OutputError(str(error).replace(":", f" on {address}:", 1)) from None
        await stack.enter_async_context(sockets.accepting(listener, offer))
        yield Address(*listener.address)
