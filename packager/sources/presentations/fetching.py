"""The manifests, keys and segments of an input, wherever they are. These calls block."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from itertools import islice
from tempfile import SpooledTemporaryFile
from typing import TYPE_CHECKING, Any, Final
from urllib.request import urlopen

from packager.errors import InputError, UnsupportedError, UntrustedError
from packager.limits import MIB
from packager.mp4.files import MediaFile
from packager.sources.base import Request
from packager.sources.manifests.fetch import Answer, Fetcher, too_large
from packager.sources.manifests.hls import read_attributes
from packager.sources.manifests.model import ListedSegment, ListedTrack, Resource
from packager.sources.manifests.values import is_remote, resolve
from packager.sources.sniff import MOVIE
from packager.urls import STORES, scheme_of

if TYPE_CHECKING:
    from packager.sources.http_client import HttpClient

_BLOCK: Final = 1 << 18
#: A larger segment waits in a temporary file.
_IN_MEMORY: Final = 32 * MIB
_CONTENT_RANGE: Final = re.compile(r"bytes ([0-9]{1,18})-[0-9]+/([0-9]{1,18})")
_TARGET: Final = re.compile(r"(?m)^(#EXT-X-TARGETDURATION:\s*\d+)\.\d*")


class LockedError(UnsupportedError):
    """A segment is encrypted whole, and its key cannot be had."""


class InputFetcher(Fetcher):
    """Adds what `validate` has no use for: stores, cookies, passwords, proxies and keys."""

    def __init__(self, request: Request, documents: Mapping[str, bytes]) -> None:
        """`documents` are the manifests that cannot be read again, by their location."""
        super().__init__()
        self._input, self._documents = request, documents
        self._http: HttpClient | None = None
        self._stores: dict[str, Any] = {}
        self._keys: dict[str, bytes] = {}

    def __exit__(self, *_: object) -> None:
        if self._http is not None:
            self._http.close()
        super().__exit__()

    def document(self, location: str) -> tuple[bytes, str]:
        """Return a manifest. A playlist is rid of slips that players let pass."""
        data = self._documents.get(location)
        if data is None:
            data, location = super().document(location)
        if data.removeprefix(b"\xef\xbb\xbf").startswith(b"#EXTM3U"):
            data = _TARGET.sub(r"\1", data.decode("utf-8-sig", "replace")).encode()
        return data, location

    def open(self, resource: Resource) -> MediaFile:
        location, request = resource.location, self._input
        if request.fetch:
            return MediaFile.of(request.fetch(location), location)
        if scheme_of(location) not in STORES:
            return super().open(resource)
        from packager.sources.objects import ObjectFile

        bucket = "/".join(location.split("/")[:3])
        try:
            found = ObjectFile(location, request.timeout, request.ca_file, self._stores.get(bucket))
        except InputError as error:
            raise InputError(f"{location}: {error}") from None
        self._stores[bucket] = found.store
        file = MediaFile(found.read_at, found.size, location)
        file.narrow(resource.start, resource.end)
        return file

    def get(self, url: str, span: str, most: int) -> Answer:
        client, data = self._client(), bytearray()
        with closing(client.get(url, {"Range": f"bytes={span}"} if span else {})) as response:
            for block in client.body(url, response):
                data += block
                if len(data) > most:
                    raise too_large(url, most)
        if response.status != 206:
            return Answer(bytes(data), 0, len(data), str(response.url) if response.history else url)
        match = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
        if not match or not span.startswith(f"{match[1]}-") or not data:
            raise InputError(f"cannot read {Resource(url)}: the server sent another range")
        return Answer(bytes(data), int(match[1]), int(match[2]), url)

    def segment(self, track: ListedTrack, segment: ListedSegment) -> MediaFile:
        """Open a media segment, with any encryption of the whole undone."""
        resource = segment.resource
        if is_remote(resource.location) and track.addressing != "base":
            file = _spooled(self._client().blocks(*resource), resource)
        else:
            file = self.open(resource)
        return self._unsealed(file, track, segment)

    def init(self, track: ListedTrack, segment: ListedSegment) -> MediaFile | None:
        """Read a segment's init segment. A key applies to it only if it is listed before it."""
        if segment.init is None:
            return None
        with self.open(segment.init) as file:
            data = file.read(file.start, file.size - file.start)
        file = MediaFile.of(data, str(segment.init))
        clear = len(data) % 16 or MOVIE.match(data) or data.startswith((b"G@\0", b"WEBVTT"))
        return file if clear else self._unsealed(file, track, segment)

    def key(self, track: ListedTrack, segment: ListedSegment) -> bytes:
        """Return the key that a playlist gives away for a segment, or nothing."""
        uri = _key_tag(segment).get("URI", "")
        with suppress(ValueError, OSError):
            if uri.startswith("data:"):
                with urlopen(uri) as given:
                    return bytes(given.read()).ljust(16)[:16]
        try:
            location = resolve(track.location, uri)
            if uri and location not in self._keys:
                self._keys = dict(islice(self._keys.items(), max(len(self._keys) - 64, 0), None))
                if len(key := super().document(location)[0]) >= 16:
                    self._keys[location] = key[:16]
        except UntrustedError:
            raise
        except InputError:
            return b""
        return self._keys.get(location, b"")

    def _unsealed(self, file: MediaFile, track: ListedTrack, segment: ListedSegment) -> MediaFile:
        """METHOD=AES-128 is CBC over a whole segment, with PKCS #7 padding (RFC 8216 4.3.2.4)."""
        tag = _key_tag(segment)
        if not segment.sealed and tag.get("METHOD") != "AES-128":
            return file
        with file:
            keys = [self.key(track, segment), *(key.secret for key in self._input.keys.values())]
            if not any(keys) or tag.get("METHOD", "AES-128") != "AES-128":
                raise LockedError(
                    f"{file.name} is encrypted, and its playlist leads to no key for AES-128"
                )
            if not re.fullmatch("0[xX][0-9a-fA-F]{1,32}", iv := tag.get("IV", hex(segment.number))):
                raise InputError(f"the IV of {file.name} is not a hexadecimal number of 128 bits")
            for key in filter(None, keys):
                with suppress(ValueError):
                    clear = _decrypted(blocks_of(file), key, int(iv, 16).to_bytes(16))
                    return _spooled(clear, segment.resource._replace(start=0, end=None))
        raise InputError(f"{file.name} is cut short, or the key does not fit it")

    def _client(self) -> "HttpClient":
        from packager.sources.http_client import HttpClient

        if self._http is None:
            request = self._input
            self._http = HttpClient(
                request.ca_file, request.timeout, request.options, request.location
            )
        return self._http


def blocks_of(file: MediaFile) -> Iterator[bytes]:
    """Yield all the bytes of a segment."""
    for at in range(file.start, file.size, _BLOCK):
        yield file.read(at, min(_BLOCK, file.size - at))


def _key_tag(segment: ListedSegment) -> dict[str, str]:
    tags = map(read_attributes, segment.keys)
    return next((tag for tag in tags if tag.get("KEYFORMAT", "identity") == "identity"), {})


def _spooled(blocks: Iterable[bytes], resource: Resource) -> MediaFile:
    with ExitStack() as stack:
        spool = stack.enter_context(SpooledTemporaryFile(_IN_MEMORY))
        for block in blocks:
            spool.write(block)

        def read_at(offset: int, size: int) -> bytes:
            spool.seek(offset - resource.start)
            return spool.read(size)

        file = MediaFile(read_at, resource.start + spool.tell(), str(resource), spool.close)
        file.narrow(resource.start, resource.end)
        stack.pop_all()
    return file


def _decrypted(blocks: Iterator[bytes], key: bytes, iv: bytes) -> Iterator[bytes]:
    from cryptography.hazmat.primitives import ciphers, padding

    cipher: Any = ciphers.Cipher(ciphers.algorithms.AES(key), ciphers.modes.CBC(iv)).decryptor()
    unpadder = padding.PKCS7(128).unpadder()
    for block in blocks:
        yield unpadder.update(cipher.update(block))
    yield unpadder.update(cipher.finalize()) + unpadder.finalize()
