"""Languages, roles and labels, from users and from containers."""

import re
from pathlib import PurePath
from typing import Final
from unicodedata import normalize

from packager.cmaf.header import Labels
from packager.errors import UsageError
from packager.options.documents import check_names
from packager.values import as_bitrate

#: ISO/IEC 23009-1 5.8.5.5.
ROLES: Final = (
    "main",
    "alternate",
    "supplementary",
    "commentary",
    "dub",
    "description",
    "caption",
    "subtitle",
    "forced-subtitle",
    "sign",
    "emergency",
    "enhanced-audio-intelligibility",
    "easyreader",
    "karaoke",
)
# Codes of languages that, in the name of a media file, nearly always mean something else.
_FALSE_FRIENDS: Final = frozenset(
    {"in", "io", "to", "my", "an", "na", "ii"}  # words, as in `in.wav` and `part-ii.mp3`
    | {"hi", "lo", "sd", "st", "mo", "ch", "hz", "vo", "dv"}  # qualities, as in `mix_6_ch.ac3`
    | {"ts", "av", "rm", "ps", "ff"}  # formats and tools
)
# XML cannot hold these at all, and a playlist's lines end at some of them.
_UNWRITABLE: Final = "[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+"


def with_language(labels: Labels, tag: str) -> Labels | None:
    """Set the language from a BCP 47 tag or an ISO 639 code. Return None if it is neither."""
    if tag.strip().lower() in ("", "und"):
        return labels._replace(language="", language_code="und")
    import langcodes

    try:
        standard = langcodes.standardize_tag(tag.strip())
        language = langcodes.Language.get(standard)
        if not language.is_valid():
            return None
        return labels._replace(language=standard, language_code=language.to_alpha3())
    except (ValueError, LookupError):
        return None


def language_in_name(location: str) -> str:
    """Return the language that a name such as `de.aac` or `film.pt-BR.srt` gives, or ""."""
    match = re.search(r"(?:^|[._-])(([a-z]{2})(?:-[A-Z]{2})?)$", PurePath(location).stem)
    return match[1] if match and match[2] not in _FALSE_FRIENDS else ""


def as_label(text: str) -> str:
    """Return text that every manifest can hold. RFC 8216 4.1 asks for the normal form NFC."""
    return normalize("NFC", re.sub(_UNWRITABLE, " ", text).strip()) if text else ""


def with_rendering(
    labels: Labels, kind: str, loudness: object, aperture: object, stereo: object
) -> Labels:
    """Add what the user says of how a track of some kind is to be rendered."""
    if loudness is None and aperture is None and stereo is None:
        return labels
    from packager.options.rendering import checked_rendering

    given = checked_rendering(loudness, aperture, stereo)
    if kind == "video":
        return labels._replace(aperture=given.aperture, stereo=given.stereo)
    return labels._replace(loudness=given.loudness) if kind == "audio" else labels


def user_labels(
    base: Labels, language: str | None, role: str | None, label: str | None, bitrate: object
) -> Labels:
    """Put what the user says over what was found."""
    for name, value in (("language", language), ("role", role), ("label", label)):
        if not isinstance(value, str | None):
            raise UsageError(f"the {name} must be a string, not {value!r}")
    if language is not None:
        found = with_language(base, language)
        if found is None:
            raise UsageError(f"the language must be a tag such as en or pt-BR, not {language!r}")
        base = found
    if role is not None:
        check_names([role], ROLES, "role")
        base = base._replace(role=role)
    if label is not None:
        base = base._replace(label=as_label(label))
    return base if bitrate is None else base._replace(bitrate=as_bitrate(bitrate))
