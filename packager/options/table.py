"""The options of a run, and their checks."""

import os
from collections.abc import Awaitable, Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, Final, Literal, NamedTuple, TypedDict

from packager.codecs.splitting import SPLITS
from packager.errors import UsageError
from packager.options.documents import check_names
from packager.values import Number, as_seconds, as_words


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


def checked(values: Mapping[str, object]) -> dict[str, Any]:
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
