"""What a response says of itself, and what a request's headers make of it (RFC 9110)."""

import re
from collections.abc import Callable
from email.utils import mktime_tz, parsedate_tz
from typing import Final

from packager.bitstream import Buffer
from packager.origin.messages import Blocks, Request, Response, refusal
from packager.sinks.content import HAS_HEADER, header_type, media_type

_MANIFESTS: Final = (".m3u8", ".mpd")
_GZIP: Final = re.compile(r"(^|,)gzip(?!;q=0(\.0*)?(,|$))")
_RANGE: Final = re.compile(r"bytes=(?:([0-9]{1,20})-([0-9]{0,20})|-([0-9]{1,20}))")


def headers_for(name: str, cache: str = "no-cache", head: Buffer = b"") -> dict[str, str]:
    """Return the headers of a response that carries the named file, which begins with `head`."""
    return {
        "Content-Type": header_type(name, head) if HAS_HEADER.fullmatch(name) else media_type(name),
        "Cache-Control": cache,
        "X-Content-Type-Options": "nosniff",
        **({"Vary": "Accept-Encoding"} if name.endswith(_MANIFESTS) else {}),
    }


def wants_gzip(request: Request, name: str) -> bool:
    """Only manifests shrink. A range is of the plain bytes."""
    if not name.endswith(_MANIFESTS) or "Range" in request.headers:
        return False
    return bool(_GZIP.search(request.headers.get("Accept-Encoding", "").lower().replace(" ", "")))


def unmet_condition(request: Request, headers: dict[str, str]) -> Response | None:
    """Return the 304 or 412 that takes the place of a response with these headers (13.2.2)."""
    asked, tag = request.headers, headers["ETag"]

    def is_newer(field: str) -> bool | None:
        if field not in asked:
            return None
        theirs, ours = parsedate_tz(asked[field]), parsedate_tz(headers.get("Last-Modified", ""))
        if theirs and ours and theirs[0] <= 9999:
            return mktime_tz(ours) > mktime_tz(theirs)
        return None

    if "If-Match" in asked:
        tags = asked["If-Match"].replace(",", " ").split()
        failed = "*" not in tags and (tag not in tags or tag.startswith("W/"))
    else:
        failed = bool(is_newer("If-Unmodified-Since"))
    if failed:
        return refusal(412, "the file has changed")
    if "If-None-Match" in asked:
        same = asked["If-None-Match"] == "*" or tag.removeprefix("W/") in asked["If-None-Match"]
    else:
        same = is_newer("If-Modified-Since") is False
    return Response(304, headers) if same else None


def ranged(
    request: Request, headers: dict[str, str], size: int, read: Callable[[int, int], bytes | Blocks]
) -> Response:
    """Return the bytes that are asked for. A range that makes no sense is ignored (14.2)."""
    headers["Accept-Ranges"] = "bytes"
    match = _RANGE.fullmatch(request.headers.get("Range", ""))
    validators = (None, headers.get("ETag"), headers.get("Last-Modified"))
    status, start, stop = 200, 0, size
    if match and request.headers.get("If-Range") in validators:
        first, last, suffix = match.groups()
        if not last or int(first) <= int(last):
            status, start = 206, max(0, size - int(suffix)) if suffix else int(first)
            stop = min(size, int(last) + 1) if last else size
            if start >= stop:
                return refusal(416, "no such range", **{"Content-Range": f"bytes */{size}"})
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
    headers["Content-Length"] = str(stop - start)
    return Response(status, headers, read(start, stop))
