"""Which sites' pages may read the responses (the Fetch standard's CORS protocol)."""

import re
from collections.abc import Iterable
from typing import Final

from packager.errors import UsageError
from packager.origin.messages import METHODS, Request, Responder, Response, refusal

#: Players on other sites read `Date` and `Age` to set their clocks, and the rest to seek.
_EXPOSED: Final = "Accept-Ranges, Age, Content-Length, Content-Range, Date, ETag, Server"
_SITE: Final = re.compile(r"([a-z][a-z0-9+.-]*)://([a-z0-9_.-]+|\[[0-9a-f:.]+\])(:[0-9]+)?/?")
_ALLOW: Final = ", ".join(METHODS)


def with_cors(respond: Responder, sites: Iterable[str] = ("*",)) -> Responder:
    """Add the headers to each response, errors too, and answer all methods but GET and HEAD."""
    allowed = {_as_browsers_spell(site) for site in sites}

    async def answer(request: Request) -> Response:
        if request.method == "OPTIONS":
            response = _preflight(request)
        elif request.method in METHODS:
            response = await respond(request)
        else:
            response = refusal(405, "method not allowed", Allow=_ALLOW)
        headers = response.headers
        site = "*" if "*" in allowed else request.headers.get("Origin", "")
        if allowed and "*" not in allowed:
            headers["Vary"] = f"{headers['Vary']}, Origin" if "Vary" in headers else "Origin"
        if site in allowed and request.path != "metrics":  # which are not for any site's pages
            headers["Access-Control-Allow-Origin"] = headers["Timing-Allow-Origin"] = site
            headers["Access-Control-Expose-Headers"] = _EXPOSED
            if "*" not in allowed:
                headers["Access-Control-Allow-Credentials"] = "true"
        return response

    return answer


def _as_browsers_spell(site: str) -> str:
    if site == "*":
        return site
    if not (match := _SITE.fullmatch(site.lower())):
        raise UsageError(f"cors takes '*', or sites such as 'https://example.com', not {site!r}")
    scheme, host, port = match.groups("")
    is_default = (scheme, port) in (("http", ":80"), ("https", ":443"))
    return f"{scheme}://{host}{'' if is_default else port}"


def _preflight(request: Request) -> Response:
    """Any request header is allowed, as players add their own, such as CMCD.

    Those that are asked for are named, since `*` covers neither Authorization nor, with cookies,
    any other.
    """
    asked = request.headers.get("Access-Control-Request-Headers", "")
    headers = {
        "Allow": _ALLOW,
        "Access-Control-Allow-Methods": _ALLOW,
        "Access-Control-Allow-Headers": asked if re.fullmatch("[ -~]+", asked) else "*",
        "Access-Control-Max-Age": "86400",
    }
    return Response(204, headers)
