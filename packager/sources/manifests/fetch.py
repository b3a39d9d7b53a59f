"""Reads local files and HTTP URLs, bounded in size and time. These calls block."""

import asyncio
import io
import re
from typing import TYPE_CHECKING, Final, NamedTuple, Self
from urllib.parse import unquote

from packager import limits
from packager.errors import InputError, UnsupportedError
from packager.mp4.files import MediaFile
from packager.sources.local_files import open_media
from packager.sources.manifests.model import Resource
from packager.sources.manifests.values import is_remote
from packager.urls import public_name, scheme_of

if TYPE_CHECKING:
    from aiohttp import ClientResponse, ClientSession

#: Seconds for one request, from connecting to its last byte.
TIMEOUT: Final = 30.0
MAX_DOCUMENT_BYTES: Final = 64 * limits.MIB
#: Bytes in the answer of a server that ignores ranges.
MAX_RESPONSE_BYTES: Final = 128 * limits.MIB
BLOCK_BYTES: Final = 2 * limits.MIB
_BLOCKS_KEPT: Final = 8
_CONTENT_RANGE: Final = re.compile(r"bytes ([0-9]{1,18})-[0-9]+/([0-9]{1,18}|\*)")


class UnreachableError(InputError):
    """The server did not answer, or said that the fault is its own."""


class Answer(NamedTuple):
    """What a request brought."""

    data: bytes
    start: int  # where the data lies in the resource
    total: int | None  # the resource's size, unless it is still growing
    location: str  # after redirects


class Fetcher:
    """Opens resources. Use it in a `with`, on one thread, which must have no event loop."""

    def __init__(self, timeout: float = TIMEOUT, ca_file: str = "") -> None:
        self._timeout = timeout
        self._ca_file = ca_file
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._session: ClientSession | None = None
        #: Folders that are read in place of some base URLs. Each ends in a slash.
        self.mirrors: dict[str, str] = {}
        #: The Date and Age headers of the latest answer.
        self.dated = "", ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._session is not None:
            self._runner.run(self._session.close())
        self._runner.close()

    def document(self, location: str) -> tuple[bytes, str]:
        """Return a manifest, and the location that its references are relative to."""
        if is_remote(self._mirrored(location)):
            answer = self.get(location, "", MAX_DOCUMENT_BYTES)
            return answer.data, answer.location
        with self.open(Resource(location)) as file:
            if file.size > MAX_DOCUMENT_BYTES:
                raise too_large(location, MAX_DOCUMENT_BYTES)
            return file.read(0, file.size), location

    def open(self, resource: Resource) -> MediaFile:
        """Open a file or a segment. Offsets in it count from the start of the whole resource."""
        location = self._mirrored(resource.location)
        if is_remote(location):
            remote = _Remote(self, resource)
            file = MediaFile(remote.read_at, remote.size, public_name(location), remote.close)
        elif scheme_of(location):
            raise UnsupportedError(f"{public_name(location)} is not a path or an HTTP(S) URL")
        else:
            file = open_media(location)
        try:
            file.narrow(resource.start, resource.end)
        except InputError:
            with file:
                raise
        return file

    def _mirrored(self, location: str) -> str:
        for base, folder in self.mirrors.items():
            for prefix in (base, unquote(base)):
                if location.startswith(prefix) and not location.startswith(folder):
                    return folder + location.removeprefix(prefix)
        return location

    def get(self, url: str, span: str, most: int) -> Answer:
        """Make one request, for a range such as "0-99" or for the whole, of at most some bytes."""
        import aiohttp

        from packager.sources.tls import distrust

        try:
            return self._runner.run(self._request(url, span, most))
        except TimeoutError:
            cause = f"no complete answer in {self._timeout:g} s"
        except aiohttp.ClientConnectorCertificateError as error:
            cause = distrust(error.certificate_error)
        except aiohttp.ClientConnectorError as error:
            cause = error.strerror or "no connection"
        except (aiohttp.ClientError, OSError, ValueError) as error:
            cause = type(error).__name__  # its text may hold the secrets of the URL
        raise UnreachableError(f"cannot read {public_name(url)}: {cause}")

    async def _request(self, url: str, span: str, most: int) -> Answer:
        import aiohttp

        from packager.sources.tls import context

        if self._session is None:
            connector = aiohttp.TCPConnector(ssl=context(self._ca_file))
            self._session = aiohttp.ClientSession(connector=connector)
        headers = {"Range": f"bytes={span}", "Accept-Encoding": "identity"} if span else {}
        # aiohttp follows redirects to HTTP and HTTPS only.
        async with asyncio.timeout(self._timeout), self._session.get(url, headers=headers) as got:
            if got.status not in (200, 206):
                kind = UnreachableError if got.status >= 500 else InputError
                raise kind(f"cannot read {public_name(url)}: HTTP status {got.status}")
            self.dated = got.headers.get("Date", ""), got.headers.get("Age", "")
            data = await _body(got, url, most)
            if got.status == 200:
                return Answer(data, 0, len(data), str(got.url) if got.history else url)
            match = _CONTENT_RANGE.fullmatch(got.headers.get("Content-Range", ""))
            if not match or not span.startswith(f"{match[1]}-") or not data:
                raise InputError(f"cannot read {public_name(url)}: the server sent another range")
            return Answer(data, int(match[1]), None if match[2] == "*" else int(match[2]), url)


async def _body(response: "ClientResponse", url: str, most: int) -> bytes:
    if (response.content_length or 0) > most:
        raise too_large(url, most)
    body = io.BytesIO()
    async for chunk in response.content.iter_chunked(1 << 16):
        if body.tell() + len(chunk) > most:
            raise too_large(url, most)
        body.write(chunk)
    return body.getvalue()


def too_large(location: str, most: int) -> InputError:
    """Return the error for a resource of over some bytes."""
    return InputError(f"{public_name(location)} is past the limit of {limits.in_mib(most)}")


class _Remote:
    """The bytes of a resource, fetched a block at a time."""

    def __init__(self, fetcher: Fetcher, resource: Resource) -> None:
        self._fetcher, self._resource = fetcher, resource
        self._blocks: list[Answer] = []
        first = self._block(resource.start)
        if first.total is None and resource.end is None:  # only the whole tells its size
            self._blocks = [first := fetcher.get(resource.location, "", MAX_RESPONSE_BYTES)]
        self.size = (resource.end or 0) if first.total is None else first.total

    def read_at(self, offset: int, size: int) -> bytes:
        block = self._block(offset)
        return block.data[offset - block.start : offset - block.start + size]

    def close(self) -> None:
        self._blocks = []

    def _block(self, offset: int) -> Answer:
        for block in self._blocks:
            if 0 <= offset - block.start < len(block.data):
                return block
        end = min(offset + BLOCK_BYTES, self._resource.end or offset + BLOCK_BYTES)
        span = f"{offset}-{end - 1}"
        block = self._fetcher.get(self._resource.location, span, MAX_RESPONSE_BYTES)
        small = [kept for kept in self._blocks if len(kept.data) <= BLOCK_BYTES]
        self._blocks = [block, *small[: _BLOCKS_KEPT - 1]]
        return block
