"""The settings of a run: a profile, with the caller's options over it."""

import os
from collections.abc import Awaitable, Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Any, Final, Literal, NamedTuple, TypedDict

from packager.codecs.splitting import SPLITS
from packager.errors import UsageError
from packager.pipeline.documents import check_names, read_toml
from packager.values import Number, as_seconds, as_words

Profile = str | os.PathLike[str]

_PACKAGE: Final = Path(__file__).parents[1]
#: The build puts profiles/ inside the package. In a checkout it is beside it.
_BUILT_IN: Final = (_PACKAGE if (_PACKAGE / "profiles").is_dir() else _PACKAGE.parent) / "profiles"


class Options(TypedDict, total=False):
    """The keys of a profile, which calls take as keyword arguments. See profiles/default.toml."""

    segment_duration: Number
    layout: Literal["segments", "indexed"]
    single_file: bool
    fragmented: bool
    in_band_parameter_sets: bool
    open_gop_sync: bool
    split: Literal["none", "layers", "tiles", "parameter-sets", "switching"]
    sidx: Literal["flat", "hierarchical", "daisy-chain"]
    boxes: str | Sequence[str]
    title: str
    copyright: str
    cover: str | os.PathLike[str]
    trick_play: bool
    subtitle_format: Literal["auto", "wvtt", "stpp"]
    encode_audio: bool
    strict: bool
    durable: bool
    input_timeout: Number
    output_timeout: Number
    header: str | Sequence[str]
    ca_file: str | os.PathLike[str]
    client_cert: str | os.PathLike[str]
    encrypt: Literal["none", "cenc", "cbcs"]
    key: str | Sequence[str] | Callable[[int], Awaitable[str | bytes | Sequence[str]]]
    key_file: str | os.PathLike[str]
    clear_lead: Number
    key_rotation: Number
    drm: str | Sequence[str]
    live: bool
    window: Number
    grace: Number
    target_duration: Number
    part_duration: Number
    chunk_duration: Number
    latency: Number
    utc_timing: str
    timing: Literal["source", "arrival", "epoch"]
    leave_open: bool


class Secret:
    """Keeps the value of an option out of any repr. It is None if the option is not given."""

    def __init__(self, value: object) -> None:
        self.value = None if value == [] else value


class Settings(NamedTuple):
    """Every option, checked."""

    segment_duration: Fraction
    layout: str
    single_file: bool
    fragmented: bool
    in_band_parameter_sets: bool
    open_gop_sync: bool
    split: str
    sidx: str
    boxes: tuple[str, ...]
    title: str
    copyright: str
    cover: str
    trick_play: bool
    subtitle_format: str
    encode_audio: bool
    strict: bool
    durable: bool
    input_timeout: Fraction
    output_timeout: Fraction
    header: Secret
    ca_file: str
    client_cert: str
    encrypt: str
    key: Secret
    key_file: str
    clear_lead: Fraction
    key_rotation: Fraction
    drm: tuple[str, ...]
    live: bool
    window: Fraction
    grace: Fraction
    target_duration: Fraction
    part_duration: Fraction
    chunk_duration: Fraction
    latency: Fraction
    utc_timing: str
    timing: str
    leave_open: bool


_CHOICES: Final = {
    "layout": ("segments", "indexed"),
    "subtitle_format": ("auto", "wvtt", "stpp"),
    "encrypt": ("none", "cenc", "cbcs"),
    "split": ("none", *SPLITS),
    "sidx": ("flat", "hierarchical", "daisy-chain"),
    "timing": ("source", "arrival", "epoch"),
}
BOXES: Final = ("subs", "ssix", "trep", "stz2", "alst", "chnl", "trgr")
_POSITIVE: Final = ("segment_duration", "input_timeout")
#: The keys that name files.
FILE_KEYS: Final = ("key_file", "ca_file", "client_cert", "cover")


def built_in_profiles() -> list[str]:
    """Return the names of the profiles that come with cmafpack."""
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load_settings(profile: Profile, options: Mapping[str, object]) -> Settings:
    """Combine a profile and options. An option of None is one that was not given."""
    given = {key: value for key, value in options.items() if value is not None}
    check_names(options, Settings._fields, "option")
    settings = Settings(**_built_in("default") | _profile(profile) | _checked(given))
    if settings.live and settings.layout != "segments":
        raise UsageError("a live channel cannot use the indexed layout of the on-demand profile")
    keys = settings.key.value is not None or settings.key_file
    if settings.encrypt == "none" and (
        keys or settings.clear_lead or settings.key_rotation or settings.drm
    ):
        raise UsageError("keys and the other options of encryption need --encrypt cenc or cbcs")
    boxes = [box.strip() for word in settings.boxes for box in word.split(",")]
    check_names(boxes, BOXES, "box")
    settings = settings._replace(boxes=tuple(boxes))
    if settings.sidx != "flat" and settings.layout != "indexed":
        raise UsageError(f"a {settings.sidx} sidx needs the on-demand profile")
    if settings.part_duration > settings.segment_duration:
        settings = settings._replace(part_duration=settings.segment_duration)
    if settings.live and settings.part_duration:
        # A segment's start leaves before its end is known, so its init segment cannot be revised.
        settings = settings._replace(in_band_parameter_sets=True)
    return settings


@cache
def _built_in(name: str) -> dict[str, Any]:
    return _read(_BUILT_IN / f"{name}.toml")


def _profile(profile: Profile) -> dict[str, Any]:
    name = os.fspath(profile)
    if isinstance(profile, str) and "." not in name and os.sep not in name:
        if (_BUILT_IN / f"{name}.toml").exists():
            return _built_in(name)
        if not os.path.isfile(name):
            check_names([name], built_in_profiles(), "profile")
    return _read(Path(name))


def _read(path: Path) -> dict[str, Any]:
    values = read_toml(path, "profile")
    try:
        check_names(values, ("extends", *Settings._fields), "key")
        for key in FILE_KEYS:
            if values.get(key) and isinstance(values[key], str):
                values[key] = path.parent / os.path.expanduser(values[key])
        if "extends" not in values:
            return _checked(values)
        base = str(values.pop("extends"))
        check_names([base], built_in_profiles(), "profile")
        return _built_in(base) | _checked(values)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def _checked(values: Mapping[str, object]) -> dict[str, Any]:
    kinds: dict[type, Callable[[str, object], object]] = {Fraction: _time, bool: _flag, str: _word}
    kinds[Secret] = lambda _, value: Secret(value)
    kinds[tuple[str, ...]] = lambda key, value: as_words(value, key)
    return {key: kinds[Settings.__annotations__[key]](key, value) for key, value in values.items()}


def _time(key: str, value: object) -> Fraction:
    seconds = as_seconds(value, key, zero=key not in _POSITIVE)
    if key == "segment_duration" and not Fraction(1, 1000) <= seconds <= 3600:
        raise UsageError(f"segment_duration must be from 0.001 to 3600 seconds, not {value!r}")
    return seconds


def _flag(key: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise UsageError(f"{key} must be true or false, not {value!r}")
    return value


def _word(key: str, value: object) -> str:
    if key in FILE_KEYS and isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, str):
        raise UsageError(f"{key} must be a string, not {value!r}")
    if key == "utc_timing" and not value.isprintable():
        raise UsageError(f"utc_timing must be a URL with no control character, not {value!r}")
    check_names([value], _CHOICES.get(key, [value]), key)
    return value
