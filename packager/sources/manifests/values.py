"""Numbers, times and references as manifests spell them. A wrong one is an InputError."""

import os
import posixpath
import re
from datetime import UTC, datetime
from fractions import Fraction
from functools import lru_cache
from typing import Final
from urllib.parse import unquote, urljoin, urlsplit

from packager.errors import InputError
from packager.urls import STORES, public_name, scheme_of

_LONGEST_LOCATION: Final = 8192
_DECIMAL: Final = r"[0-9]{1,20}(?:\.[0-9]{0,40})?|\.[0-9]{1,40}"
_AMOUNT: Final = f"({_DECIMAL})"
_DURATION: Final = re.compile(
    f"P(?=.)(?:{_AMOUNT}Y)?(?:{_AMOUNT}M)?(?:{_AMOUNT}D)?"
    f"(?:T(?=.)(?:{_AMOUNT}H)?(?:{_AMOUNT}M)?(?:{_AMOUNT}S)?)?"
)
_UNITS: Final = (365 * 86400, 30 * 86400, 86400, 3600, 60, 1)


def wrong(name: str, text: str, expected: str) -> InputError:
    """Return the error for a value that is not what it should be."""
    return InputError(f"{name} is {text[:60]!r}, which is not {expected}")


def integer(text: str, name: str, least: int = 0) -> int:
    """Read a whole number."""
    if not re.fullmatch(r"[-+]?[0-9]{1,20}", text.strip()) or int(text) < least:
        raise wrong(name, text, f"a whole number from {least} up")
    return int(text)


@lru_cache(maxsize=256)  # playlists repeat a few durations
def decimal(text: str, name: str) -> Fraction:
    """Read a number such as 29.97 or 30000/1001."""
    if not re.fullmatch(f"{_DECIMAL}|[0-9]{{1,20}}/[1-9][0-9]{{0,19}}", text.strip()):
        raise wrong(name, text, "a number")
    return Fraction(text)


def duration(text: str, name: str) -> Fraction:
    """Read an xs:duration."""
    match = _DURATION.fullmatch(text.strip())
    if not match:
        raise wrong(name, text, "a duration such as PT2.5S")
    pairs = zip(match.groups(), _UNITS, strict=True)
    return sum((Fraction(value) * unit for value, unit in pairs if value), Fraction(0))


def moment(text: str, name: str) -> Fraction:
    """Read an xs:dateTime, as seconds since 1970."""
    try:
        found = datetime.fromisoformat(text.strip())
        since = found.replace(tzinfo=found.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
    except (ValueError, OverflowError):
        raise wrong(name, text, "a date and time") from None
    return since.days * 86400 + since.seconds + Fraction(since.microseconds, 10**6)


def is_remote(location: str) -> bool:
    """Say whether a location is an HTTP URL."""
    return scheme_of(location) in ("http", "https")


def resolve(base: str, reference: str) -> str:
    """Return the location that a document at `base` refers to.

    Every reference passes through here, so that nothing remote ever leads to a local file.
    """
    reference = reference.strip()
    if len(base) + len(reference) > _LONGEST_LOCATION:
        raise InputError(f"a URL is past the limit of {_LONGEST_LOCATION} characters")
    return _joined(base, reference)


@lru_cache(maxsize=1024)  # each reload of a live playlist repeats most of the last
def _joined(base: str, reference: str) -> str:
    try:
        if is_remote(base) or is_remote(reference):
            if is_remote(joined := urljoin(base if is_remote(base) else "", reference)):
                return joined
        elif scheme_of(base):  # an object may name others in its bucket, and a pipe none
            bucket, parts = "/".join(base.split("/")[:3]) + "/", urlsplit(reference)
            if scheme_of(base) in STORES and reference.startswith(bucket):
                return reference
            if scheme_of(base) in STORES and not parts.scheme and not parts.netloc:
                folder = "/" + posixpath.dirname(base.removeprefix(bucket))
                key = posixpath.normpath(posixpath.join(folder, unquote(parts.path))).lstrip("/")
                return bucket + key + "/" * parts.path.endswith("/") if parts.path else base
        elif (parts := urlsplit(reference)).scheme in ("", "file") and not parts.netloc:
            if not parts.path:
                return base
            path = os.path.join(os.path.dirname(base), unquote(parts.path))
            return os.path.join(os.curdir, path) if scheme_of(path) else path
    except ValueError:
        raise wrong("a reference", public_name(reference), "a URL") from None
    allowed = "a remote manifest may name only" if scheme_of(base) else "it is not a path or"
    raise InputError(f"{public_name(reference)[:200]} is not read: {allowed} an HTTP or HTTPS URL")
