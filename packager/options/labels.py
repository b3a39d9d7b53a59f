"""What users and containers say of a track: language, role, label, and how it is rendered."""

import re
from collections.abc import Mapping
from fractions import Fraction
from pathlib import PurePath
from typing import Final
from unicodedata import normalize

from packager.cmaf.header import Labels
from packager.errors import UsageError
from packager.values import as_bitrate, as_choice, as_text, check_names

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
_AMBIGUOUS_CODES: Final = frozenset(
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
    return match[1] if match and match[2] not in _AMBIGUOUS_CODES else ""


def as_label(text: str) -> str:
    """Return text that every manifest can hold. RFC 8216 4.1 asks for the normal form NFC."""
    return normalize("NFC", re.sub(_UNWRITABLE, " ", text).strip()) if text else ""


def with_rendering(
    labels: Labels, kind: str, loudness: object, aperture: object, stereo: object
) -> Labels:
    """Add what the user says of how a track of some kind is to be rendered."""
    measures = () if loudness is None else as_loudness(loudness)
    area = () if aperture is None else as_aperture(aperture)
    packing = "" if stereo is None else as_packing(stereo)
    if kind == "video":
        return labels._replace(aperture=area, stereo=packing)
    return labels._replace(loudness=measures) if kind == "audio" else labels


def user_labels(
    base: Labels, language: str | None, role: str | None, label: str | None, bitrate: object
) -> Labels:
    """Put what the user says over what was found."""
    if language is not None:
        found = as_language(language)
        base = base._replace(language=found.language, language_code=found.language_code)
    if role is not None:
        base = base._replace(role=as_role(role))
    if label is not None:
        base = base._replace(label=as_label(as_text(label, "the label")))
    return base if bitrate is None else base._replace(bitrate=as_bitrate(bitrate))


def as_language(given: object) -> Labels:
    """Return labels with only a language."""
    if (found := with_language(Labels(), as_text(given, "the language"))) is None:
        raise UsageError(f"the language must be a tag such as en or pt-BR, not {given!r}")
    return found


def as_role(given: object) -> str:
    """Return one of the roles of DASH."""
    return as_choice(as_text(given, "the role"), "role", ROLES)


def as_packing(given: object) -> str:
    """Return the name of a stereo packing."""
    from packager.cmaf.rendering import PACKINGS

    return as_choice(str(given), "stereo packing", PACKINGS)


def as_loudness(given: object) -> tuple[tuple[str, int], ...]:
    """Return each measure with its code. A bare number is the programme's loudness."""
    from packager.cmaf.rendering import METHODS, PEAKS, loudness_code

    if isinstance(given, Mapping):
        values = {str(name): str(value) for name, value in given.items()}
    else:
        pairs = (word.rpartition("=") for word in str(given).split(","))
        values = {name.strip() or "program": value for name, _, value in pairs}
    check_names(values, (*METHODS, *PEAKS), "loudness value")
    if not values or not all(
        re.fullmatch(r"\s*[-+]?\d{1,3}(\.\d{0,20})?\s*", v) for v in values.values()
    ):
        raise UsageError(f'the loudness must be like -23 or "program=-23,range=7", not {given!r}')
    return tuple((name, loudness_code(name, Fraction(value))) for name, value in values.items())


def as_aperture(given: object) -> tuple[int, ...]:
    """Return width and height, and left and top if they are given."""
    match = re.fullmatch(r"([1-9]\d{0,4})x([1-9]\d{0,4})(?:\+(\d{1,5})\+(\d{1,5}))?", str(given))
    if match is None:
        raise UsageError(f"the aperture must be like 1920x800 or 1920x800+0+140, not {given!r}")
    return tuple(int(number) for number in match.groups() if number is not None)
