"""Telling URLs from paths, and naming them without their secrets."""

import re
from typing import Final

_URL: Final = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://(.*)", re.DOTALL)
#: The schemes of object stores.
STORES: Final = ("s3", "gs", "az")
_PUSH: Final = re.compile(r"^((?:cmaf\+)?https?://.*?/[^/]+/ingest/)[^/]+", re.IGNORECASE)
_OBJECT: Final = re.compile(r"([\w.-]+)(?:/((?:(?!\?.*=).)*))?", re.ASCII)


def scheme_of(location: str) -> str:
    """Return the scheme of a URL in lower case, or "" for a path."""
    match = _URL.fullmatch(location)
    return match[1].lower() if match else ""


def bucket_and_key(location: str) -> tuple[str, str] | None:
    """Split a store's URL, unless it has a user or a query. As in `aws s3`, nothing is escaped."""
    match = _OBJECT.fullmatch(location.partition("://")[2])
    return (match[1], match[2] or "") if match and scheme_of(location) in STORES else None


def public_name(location: str) -> str:
    """Return what may be shown of a location: no user, password, query or stream key."""
    match = _URL.fullmatch(location)
    if not match or bucket_and_key(location):
        return location
    scheme, rest = match.groups()
    if scheme.lower() == "srt":  # all but the host and port is a stream id or a passphrase
        address = re.match(r"@?((?:\[[\w:.%-]+\]|[\w.-]*)(?::\d+)?)(?:[/?#]|$)", rest)
        return f"{scheme}://{address[1] if address else '***'}"
    # Passwords are often pasted in unescaped, so everything up to the last @ counts as one.
    rest = re.split(r"[?#\s]", rest.rpartition("@")[2])[0]
    if "@" in location and re.search(r"[?][^@]*=[^@]*@[^/]*$", location):
        rest = "***"  # the @ is in a query, and what follows it may be secret too
    if scheme.lower().startswith("rtmp") and rest.count("/") > 1:
        rest = rest.rpartition("/")[0] + "/***"
    return f"{scheme}://{re.sub(r'(?i)(pass|pwd|token|key)(word)?=[^&/;]*', '***', rest)}"


def public_output(location: str, live: bool = True) -> str:
    """The same for an output. A live one may push to /NAME/ingest/KEY."""
    shown = public_name(location)
    return _PUSH.sub(r"\1***", shown) if live else shown
