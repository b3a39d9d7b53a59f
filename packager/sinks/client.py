"""Requests to one HTTP server. No header, password or query ever reaches a message."""

import logging
import os
import re
import ssl
from base64 import b64encode
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from http.client import responses
from typing import Any, Final
from urllib.parse import quote

import aiohttp
from yarl import URL

from packager.errors import UsageError
from packager.sinks.base import Blocks
from packager.sinks.delivery import Delivery
from packager.sinks.remote import Refusal
from packager.urls import public_output
from packager.values import as_words
from packager.version import VERSION
from packager.worker import Worker

logger = logging.getLogger("packager")

#: RFC 9110 5.1 and 5.5.
_FIELD: Final = re.compile(r"([\w!#$%&'*+.^`|~-]+):[ \t]*([^\x00-\x08\x0a-\x1f\x7f]*)", re.ASCII)
_FRAMING: Final = ("Content-Length", "Transfer-Encoding")
_REDIRECTS: Final = (301, 302, 307, 308)
_MOST_REDIRECTS: Final = 4


class Body(aiohttp.Payload):
    """Starts again whenever a request is repeated. With no size, it is sent in chunks."""

    def __init__(self, blocks: Blocks, size: int | None) -> None:
        super().__init__(blocks)
        self._size = size
        self.sent = False

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        raise TypeError("media is not text")

    async def write(self, writer: Any) -> None:
        self.sent = False
        async for block in self._value():
            await writer.write(block)
        self.sent = True


def parse_headers(given: object) -> dict[str, str]:
    """Return the headers of the environment, and over them those of the option."""
    lines = [*os.environ.get("CMAFPACK_HEADERS", "").splitlines(), *as_words(given or (), "header")]
    headers: dict[str, str] = {}
    for number, line in enumerate(filter(str.strip, lines), 1):
        field = _FIELD.fullmatch(line.strip())
        if not field or field[1].title() in _FRAMING:
            raise UsageError(f"header {number} must be like 'Name: value', and not set the length")
        name = field[1].title()
        if headers.get(name, field[2]) != field[2]:
            logger.warning("the header %s is repeated, and only the last one counts", name)
        headers[name] = field[2]
    return headers


class Client:
    """Sends requests for the files below a URL, each with that URL's query."""

    def __init__(self, url: str, delivery: Delivery, headers: Mapping[str, str]) -> None:
        try:
            parsed = URL(url)
            origin = parsed.origin()
        except ValueError:
            advice = "is not a valid URL; percent-encode any password in it"
            raise UsageError(f"{public_output(url, delivery.live)} {advice}") from None
        # A signature covers the path and the query as they were written.
        rest = re.sub(r"^[^/]*//[^/?#]*", "", url).partition("#")[0]
        path, mark, query = quote(rest, safe="%/?:@!$&'()*+,;=[]").partition("?")
        self._before, self._after = f"{origin}{path.rstrip('/')}/", mark + query
        self._headers = {"User-Agent": f"cmafpack/{VERSION}"}
        if parsed.user or parsed.password:
            secret = b64encode(f"{parsed.user or ''}:{parsed.password or ''}".encode()).decode()
            self._headers["Authorization"] = f"Basic {secret}"
        self._headers |= headers
        self._secure = origin.scheme == "https"
        self._delivery = delivery
        self._session: aiohttp.ClientSession | None = None

    async def open(self) -> None:
        """Load the certificates."""
        async with Worker("tls") as worker:
            context = await worker.run(self._context) if self._secure else True
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=context, limit=0),
            timeout=aiohttp.ClientTimeout(sock_connect=self._delivery.timeout),
        )

    async def close(self) -> None:
        """Close the connections."""
        if self._session is not None:
            await self._session.close()

    @asynccontextmanager
    async def request(
        self, method: str, name: str, headers: Mapping[str, str], body: Body | None = None
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Give a response that reports success, or raise `Refusal`."""
        assert self._session is not None
        url = URL(self._before + quote(name, safe="/()") + self._after, encoded=True)
        headers = {**headers, **self._headers}
        try:
            for _ in range(_MOST_REDIRECTS):
                # aiohttp would turn a POST into a GET, and show the headers to any host.
                async with self._session.request(
                    method, url, headers=headers, data=body, allow_redirects=False
                ) as response:
                    status = response.status
                    if 200 <= status < 300:
                        yield response
                        return
                    if status not in _REDIRECTS or "Location" not in response.headers:
                        raise Refusal(f"HTTP status {status} ({responses.get(status)})", status)
                    moved = url.join(URL(response.headers["Location"]))
                if moved.origin() != url.origin():
                    raise Refusal("it is redirected to another server; name that one", status)
                url = moved
            raise Refusal("it is redirected too often", status)
        except aiohttp.ClientConnectorCertificateError as error:
            why = getattr(error.certificate_error, "verify_message", "")
            reason = f"its certificate is not trusted ({why}); name a private CA with --ca-file"
            raise Refusal(reason, final=True) from None
        except TimeoutError:
            raise TimeoutError from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise Refusal(_reason(error)) from None

    def _context(self) -> ssl.SSLContext:
        ca_file, client_cert = self._delivery.ca_file, self._delivery.client_cert
        what = f"the CA file {ca_file}"
        try:
            context = ssl.create_default_context(cafile=ca_file or None)
            what = f"a certificate and its key from {client_cert}"
            if client_cert:
                context.load_cert_chain(client_cert, password="")
        except OSError as error:
            why = "it is not such a PEM file" if isinstance(error, ssl.SSLError) else error.strerror
            raise UsageError(f"cannot read {what}: {why}") from None
        return context


def _reason(error: Exception) -> str:
    """aiohttp's own messages repeat the URL."""
    if isinstance(error, ssl.SSLError | aiohttp.ClientSSLError):
        return "TLS failed"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno) if error.errno > 0 else "the host was not found"
    if isinstance(error, aiohttp.ClientConnectionError):
        return "the connection was lost"
    return "the answer is not valid HTTP"
