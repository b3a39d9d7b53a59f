"""The requests for a presentation that is an input.

All calls block, and belong to one thread with no event loop.
"""

import asyncio
import os
from base64 import b64encode
from collections.abc import Awaitable, Iterator, Mapping
from contextlib import closing
from typing import Final, TypeVar
from urllib.parse import quote
from urllib.request import proxy_bypass

import aiohttp
from yarl import URL

from packager.errors import InputError, UntrustedError
from packager.sources import tls
from packager.sources.interruption import is_interrupted
from packager.urls import public_name

_T = TypeVar("_T")
_BLOCK: Final = 1 << 18


class HttpClient:
    """Keeps the connections, cookies and passwords of one input."""

    def __init__(
        self, ca_file: str, timeout: float, options: Mapping[str, str] = {}, home: str = ""
    ) -> None:
        """`options` are FFmpeg's. Their headers and cookies go only to the origin of `home`."""
        verifies = options.get("tls_verify") not in ("0", "false")
        self._context = verifies and tls.context(options.get("ca_file", ca_file))
        self._proxy = options.get("http_proxy") or os.environ.get("http_proxy", "")
        named = {"User-Agent": options.get("user_agent"), "Referer": options.get("referer")}
        self._headers = {name: value for name, value in named.items() if value}
        self._home, self._private = home, _private_headers(options)
        self._timeout = aiohttp.ClientTimeout(sock_connect=timeout, sock_read=timeout)
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._session: aiohttp.ClientSession | None = None
        self._passwords: dict[URL, dict[str, str]] = {}  # as headers, by origin

    def close(self) -> None:
        """Close the connections."""
        if self._session is not None:
            self._runner.run(self._session.close())
        self._runner.close()

    def get(self, url: str, headers: Mapping[str, str]) -> aiohttp.ClientResponse:
        """Return a response whose body is yet to be read."""
        return self._wait(url, self._get(url, headers))

    def body(self, url: str, response: aiohttp.ClientResponse) -> Iterator[bytes]:
        """Yield the body of a response as it comes."""
        return iter(lambda: self._wait(url, response.content.read(_BLOCK)), b"")

    def blocks(self, url: str, start: int, end: int | None) -> Iterator[bytes]:
        """Yield a resource, or a range of it."""
        headers = {"Range": f"bytes={start}-{end - 1 if end else ''}"} if start or end else {}
        with closing(self.get(url, headers)) as response:
            blocks = self.body(url, response)
            ignored = headers and response.status == 200
            yield from _between(blocks, start, end or 1 << 62) if ignored else blocks

    async def _get(self, url: str, headers: Mapping[str, str]) -> aiohttp.ClientResponse:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(ssl=self._context, limit=0),
                cookie_jar=aiohttp.CookieJar(unsafe=True, quote_cookie=False),  # of addresses too
                headers={"Accept-Encoding": "identity", **self._headers},
                middlewares=[self._add_private] if self._private else [],
                timeout=self._timeout,
                requote_redirect_url=False,
            )
        # A signature covers the path and the query as they were written.
        parsed = URL(quote(url, safe="%/?#:@!$&'()*+,;=[]"), encoded=True)
        if parsed.user or parsed.password:
            secret = b64encode(f"{parsed.user or ''}:{parsed.password or ''}".encode()).decode()
            self._passwords[parsed.origin()] = {"Authorization": f"Basic {secret}"}
        proxy = self._proxy  # FFmpeg uses it for HTTPS too
        direct = not proxy.startswith("http://") or proxy_bypass(parsed.host or "")
        return await self._session.get(
            parsed.with_user(None),
            headers={**headers, **self._passwords.get(parsed.origin(), {})},
            proxy=None if direct else proxy,
            raise_for_status=True,
        )

    async def _add_private(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        """This sees each request of a redirect too."""
        home = URL(self._home)
        if (request.url.scheme, request.url.host, request.url.port) == (
            home.scheme,
            home.host,
            home.port,
        ):
            request.headers.update(self._private)
        return await send(request)

    def _wait(self, url: str, step: Awaitable[_T]) -> _T:
        try:
            return self._runner.get_loop().run_until_complete(_unless_interrupted(step))
        except aiohttp.ClientConnectorCertificateError as error:
            why = tls.distrust(error.certificate_error)
            raise UntrustedError(f"{error.host}:{error.port}: {why}") from None
        except aiohttp.ClientResponseError as error:
            why = f"HTTP status {error.status}"
        except TimeoutError:
            why = "no data came in time"
        except aiohttp.ClientPayloadError:
            why = "it is cut short"
        except (aiohttp.ClientError, OSError, ValueError) as error:
            why = getattr(error, "strerror", None) or type(error).__name__  # its text has the URL
        raise InputError(f"cannot read {public_name(url)}: {why}")


async def _unless_interrupted(step: Awaitable[_T]) -> _T:
    task = asyncio.ensure_future(step)
    while not (await asyncio.wait([task], timeout=0.1))[0]:
        if is_interrupted():
            task.cancel()
    if task.cancelled():
        raise TimeoutError
    return task.result()


def _private_headers(options: Mapping[str, str]) -> dict[str, str]:
    """FFmpeg takes `headers` as lines of a request, and `cookies` as values of Set-Cookie."""
    lines = (line.partition(":") for line in options.get("headers", "").splitlines())
    cookies = "; ".join(line.partition(";")[0] for line in options.get("cookies", "").splitlines())
    headers = {name.strip(): value.strip() for name, colon, value in lines if colon}
    return {"Cookie": cookies, **headers} if cookies else headers


def find_distrust(url: str, ca_file: str, timeout: float) -> str:
    """Follow a URL's redirects, and say what is wrong with a certificate on the way."""
    with closing(HttpClient(ca_file, timeout)) as client:
        try:
            client.get(url, {}).close()
        except InputError as error:
            return str(error) if isinstance(error, UntrustedError) else ""
    return ""


def _between(blocks: Iterator[bytes], start: int, end: int) -> Iterator[bytes]:
    for block in blocks:
        yield block[max(start, 0) : end]
        start, end = start - len(block), end - len(block)
        if end <= 0:
            return
