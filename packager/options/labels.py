"""What users and containers say of a track: language, role, label, and how it is rendered."""

import re
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction
from pathlib import PurePath
from typing import Final
from unicodedata import normalize

from packager.cmaf.header import Labels
from packager.errors import UsageError
from packager.values import as_bitrate, as_choice, as_text, as_words, check_names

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
#: Of several roles, the first of these decides how a track is offered, and the last say least.
_TELLING: Final = ("description", "forced-subtitle", "caption", "commentary")
_VAGUE: Final = ("alternate", "supplementary", "subtitle", "main")
HDCP_LEVELS: Final = ("none", "type-0", "type-1")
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
    labels: Labels, kind: str, loudness: object, aperture: object, stereo: object, inset: object
) -> Labels:
    """Add what the user says of how a track of some kind is to be rendered."""
    measures = () if loudness is None else as_loudness(loudness)
    area = () if aperture is None else as_aperture(aperture)
    packing = "" if stereo is None else as_packing(stereo)
    place = () if inset is None else as_place(inset)
    if kind == "video":
        return labels._replace(aperture=area, stereo=packing, inset=place)
    return labels._replace(loudness=measures) if kind == "audio" else labels


def user_labels(
    base: Labels, language: str | None, role: object, label: str | None, bitrate: object
) -> Labels:
    """Put what the user says over what was found."""
    if language is not None:
        found = as_language(language)
        base = base._replace(language=found.language, language_code=found.language_code)
    if role is not None:
        base = with_roles(base, as_roles(role))
    if label is not None:
        base = base._replace(label=as_label(as_text(label, "the label")))
    return base if bitrate is None else base._replace(bitrate=as_bitrate(bitrate))


def as_language(given: object) -> Labels:
    """Return labels with only a language."""
    if (found := with_language(Labels(), as_text(given, "the language"))) is None:
        raise UsageError(f"the language must be a tag such as en or pt-BR, not {given!r}")
    return found


def _listed(given: object, what: str) -> list[str]:
    """Return the words of a list, or of text with commas."""
    words = [word.strip() for item in as_words(given, what) for word in item.split(",")]
    return list(dict.fromkeys(words)) or [""]


def as_roles(given: object) -> list[str]:
    """Return some of the roles of DASH."""
    return [as_choice(word, "role", ROLES) for word in _listed(given, "the role")]


def with_roles(labels: Labels, roles: Iterable[str]) -> Labels:
    """Replace the roles. The order in which they are given means nothing."""
    ranks = {role: rank for rank, role in enumerate((*_TELLING, "", *_VAGUE))}
    first, *others = sorted(set(roles), key=lambda r: (ranks.get(r, ranks[""]), r)) or [""]
    return labels._replace(role=first, other_roles=tuple(others))


def as_audio_groups(given: object) -> tuple[str, ...]:
    """Return values for GROUP-ID."""
    groups = _listed(given, "the audio group")
    if not all(re.fullmatch(r"[\w.-]{1,64}", group, re.A) for group in groups):
        raise UsageError(
            f"an audio group's id has up to 64 ASCII letters, digits, _, . and -, unlike {given!r}"
        )
    return tuple(groups)


def as_captions(given: object) -> tuple[tuple[str, str], ...]:
    """Return each channel as INSTREAM-ID spells it, with its language."""
    if isinstance(given, Mapping):
        given = [f"{channel}={language}" for channel, language in given.items()]
    found: dict[str, str] = {}
    for word in _listed(given, "the captions"):
        channel, _, tag = (part.strip() for part in word.partition("="))
        if not (tag and re.fullmatch("CC[1-4]|SERVICE([1-9]|[1-5][0-9]|6[0-3])", channel.upper())):
            raise UsageError(
                "captions must be like CC1=en,SERVICE2=es, with the channels CC1 to CC4 and "
                f"SERVICE1 to SERVICE63, not {word!r}"
            )
        language = as_language(tag).language or "und"
        if found.setdefault(channel.upper(), language) != language:
            raise UsageError(f"the captions {channel.upper()} are given two languages")
    return tuple(found.items())


def as_caption_channels(given: object) -> tuple[str, ...]:
    """Return CEA-608 channels, each once."""
    channels = [word.upper() for word in _listed(given, "the caption tracks")]
    if not channels or not all(re.fullmatch("CC[1-4]", channel) for channel in channels):
        raise UsageError(f"caption tracks must be among CC1, CC2, CC3 and CC4, not {given!r}")
    return tuple(dict.fromkeys(channels))


def as_hdcp_level(given: object) -> str:
    """Return a value for HDCP-LEVEL."""
    return as_choice(as_text(given, "the hdcp level").lower(), "hdcp level", HDCP_LEVELS).upper()


def with_offering(
    labels: Labels, kind: str, audio_group: object, captions: object, hdcp_level: object
) -> Labels:
    """Add what the user says of how manifests are to offer a track of some kind."""
    if audio_group is not None and kind in ("video", "audio"):
        labels = labels._replace(audio_groups=as_audio_groups(audio_group))
    if captions is not None and kind == "video":
        labels = labels._replace(captions=as_captions(captions))
    if hdcp_level is not None and kind == "video":
        labels = labels._replace(hdcp_level=as_hdcp_level(hdcp_level))
    return labels


def misplaced(
    kinds: Collection[str], audio_group: object, captions: object, hdcp_level: object
) -> str:
    """Say which of those options is about none of some kinds of track, if any."""
    if "video" in kinds:
        return ""
    if audio_group is not None and "audio" not in kinds:
        return "an audio group is for audio or video, and it has neither"
    about = "captions are" if captions is not None else "an HDCP level is"
    return "" if captions is None and hdcp_level is None else f"{about} for video, and it has none"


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


def as_place(given: object) -> tuple[int, ...]:
    """Return the left and the top of an inset."""
    match = re.fullmatch(r"(\d{1,4}), ?(\d{1,4})", str(given))
    if match is None:
        raise UsageError(f"the place of an inset must be like 1280,720, not {given!r}")
    return tuple(map(int, match.groups()))


def as_aperture(given: object) -> tuple[int, ...]:
    """Return width and height, and left and top if they are given."""
    match = re.fullmatch(r"([1-9]\d{0,4})x([1-9]\d{0,4})(?:\+(\d{1,5})\+(\d{1,5}))?", str(given))
    if match is None:
        raise UsageError(f"the aperture must be like 1920x800 or 1920x800+0+140, not {given!r}")
    return tuple(int(number) for number in match.groups() if number is not None)
