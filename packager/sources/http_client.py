"""The requests of FFmpeg's HLS demuxer, made here.

That demuxer passes no TLS option on, so by itself it takes any certificate for the playlists, keys
and segments that it follows. All calls block, and belong to one thread with no event loop.
"""

import asyncio
import logging
import os
import re
from base64 import b64encode
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import closing
from typing import Any, Final, TypeVar
from urllib.parse import quote, urljoin
from urllib.request import proxy_bypass

import aiohttp
from yarl import URL

from packager.errors import InputError
from packager.sources import tls
from packager.sources.playlists import MAX_PLAYLIST_BYTES
from packager.sources.stream_reader import StreamReader
from packager.urls import public_name, scheme_of

logger = logging.getLogger("packager")

_T = TypeVar("_T")
_BLOCK: Final = 1 << 15
_REFERENCE: Final = re.compile(r'(?<=URI=")[^"\n]+|^[^#\s][^\r\n]*', re.MULTILINE)


class Untrusted(InputError):
    """A server's certificate was refused."""


class HttpClient:
    """Keeps the connections, cookies and passwords of one input."""

    def __init__(self, ca_file: str, timeout: float, live: bool = False) -> None:
        self._context = tls.context(ca_file)
        self._timeout = aiohttp.ClientTimeout(sock_connect=timeout, sock_read=timeout)
        self._live = live
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._session: aiohttp.ClientSession | None = None
        self._passwords: dict[URL, dict[str, str]] = {}  # as headers, by origin
        self._missing: set[str] = set()  # what `fetch` could not get
        self._ignored: set[str] = set()
        self._failed = False

    def close(self) -> None:
        """Close the connections."""
        if self._session is not None:
            self._runner.run(self._session.close())
        self._runner.close()

    def get(self, url: str, headers: Mapping[str, str]) -> aiohttp.ClientResponse:
        """Return a response whose body is yet to be read."""
        return self._wait(url, self._get(url, headers))

    def fetch(self, url: str) -> bytes:
        """Return a playlist or a key, or nothing if it cannot be had."""
        try:
            with closing(self._open(url, {})) as body:
                return body.peek(MAX_PLAYLIST_BYTES)
        except Untrusted:
            raise
        except InputError:
            self._missing.add(url)
            return b""

    def ignore_missing(self) -> None:
        """Give the demuxer what `fetch` could not get as empty files, rather than fail."""
        self._ignored = self._missing

    def io_open(self, url: str, _flags: int, options: Mapping[str, str]) -> StreamReader:
        """Open what the demuxer asks for. This is the argument of that name of `av.open`."""
        if url in self._ignored:
            return StreamReader(lambda _: b"")
        return self._open(url, options, self._guarded)

    def _open(
        self,
        url: str,
        options: Mapping[str, str],
        guard: Callable[[Iterator[bytes]], Iterator[bytes]] = iter,
    ) -> StreamReader:
        responses: list[aiohttp.ClientResponse] = []
        if "key" in options:
            blocks = self._blocks(re.sub("^crypto[+:]", "", url), options, responses)
            blocks = _decrypted(blocks, bytes.fromhex(options["key"]), bytes.fromhex(options["iv"]))
        else:
            blocks = self._blocks(url, options, responses)
        blocks = filter(None, guard(blocks))
        return StreamReader(lambda _: next(blocks, b""), lambda: [r.release() for r in responses])

    def _guarded(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """PyAV raises an error when FFmpeg returns, and prints any that comes before then."""
        try:
            yield from () if self._failed else blocks
        except InputError as error:
            if self._live and not isinstance(error, Untrusted):  # a channel goes on without it
                logger.warning("%s", error)
            elif not self._failed:
                self._failed = True
                raise

    def _blocks(
        self, url: str, options: Mapping[str, str], opened: list[aiohttp.ClientResponse]
    ) -> Iterator[bytes]:
        if scheme_of(url) not in ("http", "https"):
            raise InputError("a playlist from the network may name only HTTP and HTTPS URLs")
        start, end = int(options.get("offset", 0)), int(options.get("end_offset", 0))
        response = self.get(url, {"Range": f"bytes={start}-{end - 1}"} if end else {})
        opened.append(response)
        blocks = iter(lambda: self._wait(url, response.content.read(_BLOCK)), b"")
        if end and response.status == 200:  # the server ignores ranges
            blocks = _between(blocks, start, end)
        yield from _relocated(blocks, str(response.url)) if response.history else blocks

    async def _get(self, url: str, headers: Mapping[str, str]) -> aiohttp.ClientResponse:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(ssl=self._context, limit=0),
                cookie_jar=aiohttp.CookieJar(unsafe=True, quote_cookie=False),  # of addresses too
                headers={"Accept-Encoding": "identity"},
                timeout=self._timeout,
                requote_redirect_url=False,
            )
        # A signature covers the path and the query as they were written.
        parsed = URL(quote(url, safe="%/?#:@!$&'()*+,;=[]"), encoded=True)
        if parsed.user or parsed.password:
            secret = b64encode(f"{parsed.user or ''}:{parsed.password or ''}".encode()).decode()
            self._passwords[parsed.origin()] = {"Authorization": f"Basic {secret}"}
        proxy = os.environ.get("http_proxy", "")  # FFmpeg reads this for HTTPS too
        direct = not proxy.startswith("http://") or proxy_bypass(parsed.host or "")
        return await self._session.get(
            parsed.with_user(None),
            headers={**headers, **self._passwords.get(parsed.origin(), {})},
            proxy=None if direct else proxy,
            raise_for_status=True,
        )

    def _wait(self, url: str, step: Awaitable[_T]) -> _T:
        try:
            return self._runner.get_loop().run_until_complete(step)
        except aiohttp.ClientConnectorCertificateError as error:
            why = tls.distrust(error.certificate_error)
            raise Untrusted(f"{error.host}:{error.port}: {why}") from None
        except aiohttp.ClientResponseError as error:
            why = f"HTTP status {error.status}"
        except TimeoutError:
            why = "no data came in time"
        except aiohttp.ClientPayloadError:
            why = "it is cut short"
        except (aiohttp.ClientError, OSError, ValueError) as error:
            why = getattr(error, "strerror", None) or type(error).__name__  # its text has the URL
        raise InputError(f"cannot read {public_name(url)}: {why}")


def find_distrust(url: str, ca_file: str, timeout: float) -> str:
    """Follow a URL's redirects, and say what is wrong with a certificate on the way."""
    with closing(HttpClient(ca_file, timeout)) as client:
        try:
            client.get(url, {}).close()
        except InputError as error:
            return str(error) if isinstance(error, Untrusted) else ""
    return ""


def _between(blocks: Iterator[bytes], start: int, end: int) -> Iterator[bytes]:
    for block in blocks:
        yield block[max(start, 0) : end]
        start, end = start - len(block), end - len(block)
        if end <= 0:
            return


def _relocated(blocks: Iterator[bytes], url: str) -> Iterator[bytes]:
    """FFmpeg cannot learn of our redirects, so a playlist that has moved gets absolute URLs."""
    data = bytearray()
    for block in blocks:
        data += block
        if not b"#EXTM3U".startswith(data[:7]):
            yield bytes(data)
            yield from blocks
            return
        if len(data) > MAX_PLAYLIST_BYTES:
            raise InputError(f"the playlist {public_name(url)} is too long")
    try:
        text = _REFERENCE.sub(lambda found: urljoin(url, found[0]), data.decode("latin-1"))
    except ValueError:
        raise InputError(f"the playlist {public_name(url)} has a malformed URL") from None
    yield text.encode("latin-1", "replace")


def _decrypted(blocks: Iterator[bytes], key: bytes, iv: bytes) -> Iterator[bytes]:
    """METHOD=AES-128 is CBC over a whole segment, with PKCS #7 padding (RFC 8216 4.3.2.4)."""
    from cryptography.hazmat.primitives import ciphers, padding

    cipher: Any = ciphers.Cipher(ciphers.algorithms.AES(key), ciphers.modes.CBC(iv)).decryptor()
    unpadder = padding.PKCS7(128).unpadder()
    for block in blocks:
        yield unpadder.update(cipher.update(block))
    try:
        yield unpadder.update(cipher.finalize()) + unpadder.finalize()
    except ValueError:
        raise InputError("a segment is cut short, or the playlist's key does not fit it") from None
