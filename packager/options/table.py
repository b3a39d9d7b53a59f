"""The options of a run.

Each field of `Settings` declares one. Its flag, its key in profiles and job files, its keyword, its
check and its part in a batch's receipts all follow from that. tests/options/test_table.py holds
`Options` and profiles/default.toml to the declarations.
"""

import os
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field, fields
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import Any, Final, Literal, NamedTuple, TypedDict

from packager.codecs.splitting import SPLITS
from packager.errors import UsageError
from packager.presentation.names import (
    Naming,
    as_base_urls,
    as_manifest_name,
    as_manifests,
    as_template,
)
from packager.values import Number, as_choice, as_seconds, as_text, as_time, as_words, check_names


class Group(NamedTuple):
    """A heading of `--help`, and the commands that have its flags."""

    heading: str
    commands: tuple[str, ...] = ("package", "live")


EACH_INPUT: Final = Group("input options, each after the input that it is about")
ALL_INPUTS: Final = Group("for all inputs if given once, or else after each input")
READING: Final = Group("reading")
PACKAGING: Final = Group("packaging")
STATIC: Final = Group("packaging", ("package",))
NAMES: Final = Group("names and manifests", ("package", "live", "edit"))
ENCRYPTION: Final = Group("encryption")
UPLOAD: Final = Group("an output that is a URL", NAMES.commands)
LIVE: Final = Group("live", ("live",))
GROUPS: Final = (
    EACH_INPUT,
    ALL_INPUTS,
    READING,
    PACKAGING,
    STATIC,
    NAMES,
    ENCRYPTION,
    UPLOAD,
    LIVE,
)


class Option(NamedTuple):
    """All that is known of an option. Its name is that of the dataclass field that holds it."""

    check: Callable[[Any, str], object]  # converts a user's value, given with the option's name
    metavar: str = ""  # with none, the flag takes no value
    default: object = None
    repeat: Literal["replace", "join", "append"] = "replace"  # what a second flag does
    names_file: bool = False  # so a path in a TOML file starts from that file's folder
    in_receipt: bool = True  # a batch does a job again when it changes
    secret: bool = False  # no repr shows it
    group: Group | None = None  # with none, there is no flag
    help: str = ""  # `{}` stands for the default
    flag: str = ""  # if it is not named as the field is

    def __call__(self, group: Group | None = None, help: str = "", **changes: Any) -> Any:
        """Declare an option of this kind: return the dataclass field that holds it."""
        option = self._replace(group=group, help=help, **changes)
        return field(default=option.default, repr=not option.secret, metadata={"option": option})


def options_of(holder: Any) -> dict[str, Option]:
    """Return the options that a dataclass declares."""
    return {each.name: each.metadata["option"] for each in fields(holder) if each.metadata}


class Secret:
    """Keeps the value of an option out of any repr. It is None if the option is not given."""

    def __init__(self, value: object = None, _key: str = "") -> None:
        self.value = None if value == [] else value


#: These need all the samples of one .mp4 file.
MEASURED_BOXES: Final = ("btrt", "pdin", "rash", "cinf")
_BOXES: Final = (
    "subs",
    "ssix",
    "trep",
    "stz2",
    "alst",
    "chnl",
    "trgr",
    "fdsm",
    "strk",
    "scnm",
    "aSEI",
    "opeg",
    "swtk",
    "srat",
    *MEASURED_BOXES,
)


_HINTS: Final = ("rtp", "srtp", "ts", "flute", "received")


def _as_path(value: object, key: str) -> str:
    return as_text(os.fspath(value) if isinstance(value, os.PathLike) else value, key)


def _as_paths(value: object, key: str) -> tuple[str, ...]:
    return tuple(filter(None, (_as_path(each, key) for each in listed(value))))


def listed(value: object) -> Sequence[Any]:
    """Return the value of an option that takes one thing or several, as several."""
    return value if isinstance(value, list | tuple) else [value]


def _as_bool(value: object, key: str) -> bool:
    if not isinstance(value, bool):
        raise UsageError(f"{key} must be true or false, not {value!r}")
    return value


def _as_segment_duration(value: object, key: str) -> Fraction:
    if not Fraction(1, 1000) <= (seconds := as_seconds(value, key)) <= 3600:
        raise UsageError(f"{key} must be from 0.001 to 3600 seconds, not {value!r}")
    return seconds


def _as_interval(value: object, key: str) -> Fraction:
    if not Fraction(1, 10) <= (seconds := as_seconds(value, key)) <= 3600:
        raise UsageError(f"{key} must be from 0.1 to 3600 seconds, not {value!r}")
    return round(seconds, 3)


def _as_width(value: object, key: str) -> int:
    if str(value) not in map(str, range(16, 641, 2)):
        raise UsageError(f"{key} must be an even number from 16 to 640, not {value!r}")
    return int(str(value))


def _as_list(value: object, key: str) -> tuple[str, ...]:
    return tuple(item.strip() for word in as_words(value, key) for item in word.split(","))


def _as_boxes(value: object, key: str) -> tuple[str, ...]:
    boxes = _as_list(value, key)
    check_names(boxes, _BOXES, "box")
    return boxes


def _as_hints(value: object, key: str) -> tuple[str, ...]:
    hints = _as_list(value, key)
    check_names(hints, _HINTS, "hint")
    return hints


def _as_cues(value: object, key: str) -> tuple[tuple[Fraction, Fraction], ...]:
    """Return the start and the length of each break, in order."""
    cues = {}
    for word in (word for item in listed(value) for word in str(item).split(",") if word.strip()):
        at, plus, lasts = word.partition("+")
        cues[as_time(at, key)] = as_time(lasts, key) if plus else Fraction(0)
    for (time, length), (later, _) in pairwise(ordered := sorted(cues.items())):
        if time + length > later:
            raise UsageError(
                f"{key} has a break at {float(later):g} s, inside the one at {float(time):g} s"
            )
    return tuple(ordered)


def _as_url(value: object, key: str) -> object:
    if not as_text(value, key).isprintable():
        raise UsageError(f"{key} must be a URL with no control character, not {value!r}")
    return value


def _choice(metavar: str, *words: str) -> Option:
    """Return the kind of option that takes one of some words. The first is its default."""
    return Option(partial(as_choice, words=words), metavar, words[0])


_SWITCH: Final = Option(_as_bool, default=False)
_SECONDS: Final = Option(partial(as_seconds, zero=True), "SECONDS", Fraction(0))
_TEXT: Final = Option(as_text, "TEXT", "")
_FILE: Final = Option(_as_path, "FILE", "", names_file=True)


@dataclass(frozen=True, eq=False)
class Settings:
    """Every option, checked."""

    segment_duration: Fraction = Option(_as_segment_duration, "SECONDS", Fraction(2))(
        PACKAGING, "the length to aim for (default: {})"
    )
    layout: str = _choice("", "segments", "indexed")()
    add: bool = _SWITCH(STATIC, "add the tracks to the title in OUT, or replace those so named")
    join: bool = _SWITCH(STATIC, "play the inputs one after another")
    single_file: bool = _SWITCH(STATIC, "write one MP4 file, whatever OUT ends in")
    segment_template: str = Option(as_template, "TEMPLATE", "")(
        NAMES._replace(commands=PACKAGING.commands),
        "a segment's name in its track's folder, such as 'seg-$Number%%05d$.m4s' or '$Time$.m4s'",
    )
    base_url: tuple[str, ...] = Option(as_base_urls, "URL", (), "append")(
        NAMES, "where players get the tracks' folders; may be repeated, and HLS takes the first"
    )
    manifests: tuple[str, ...] = Option(as_manifests, "LIST", Naming().manifests, "join")(
        NAMES, "which to write: dash, hls, or dash,hls (default)"
    )
    mpd_name: str = Option(partial(as_manifest_name, ending=".mpd"), "NAME", Naming().mpd)(
        NAMES, "the MPD's file name (default: {})"
    )
    master_name: str = Option(partial(as_manifest_name, ending=".m3u8"), "NAME", Naming().master)(
        NAMES, "the multivariant playlist's file name (default: {})"
    )
    session_keys: bool = _SWITCH(NAMES, "list all keys in the multivariant playlist too")
    fragmented: bool = _SWITCH(STATIC, "write a single file as fragments")
    in_band_parameter_sets: bool = _SWITCH(PACKAGING, "write avc3 and hev1, not avc1 and hvc1")
    open_gop_sync: bool = _SWITCH(PACKAGING, "mark the start of an open GOP as a sync sample")
    edit_lists: bool = _SWITCH(PACKAGING, "time reordered video by an edit list, as FFmpeg needs")
    split: str = _choice("HOW", "none", *SPLITS)(
        PACKAGING, f"store a video as several tracks: {', '.join(SPLITS)}"
    )
    sidx: str = _choice("FORM", "flat", "hierarchical", "daisy-chain")(
        STATIC, "the index of an on-demand file: flat (default), hierarchical or daisy-chain"
    )
    boxes: tuple[str, ...] = Option(_as_boxes, "LIST", (), "join")(
        PACKAGING, f"optional boxes to write: any of {','.join(_BOXES)}"
    )
    hint: tuple[str, ...] = Option(_as_hints, "LIST", (), "join")(
        STATIC, f"hint tracks for one .mp4 file: any of {','.join(_HINTS)}"
    )
    title: str = _TEXT(PACKAGING, "the title tag (default for one .mp4 file: the inputs')")
    copyright: str = _TEXT(PACKAGING, "the copyright notice (default: as for the title)")
    cover: str = _FILE(PACKAGING, "a JPEG or PNG picture (default: as for the title)")
    attach: tuple[str, ...] = Option(_as_paths, "FILE", (), "append", names_file=True)(
        STATIC, "store a file in one .mp4 file, as an item; may be repeated"
    )
    chapters: str = _FILE(STATIC, "a file of chapters, such as 01:30 Title (default: the inputs')")
    thumbnails: bool = _SWITCH(STATIC, "add JPEG sprites for the seek bar")
    thumbnail_interval: Fraction = Option(_as_interval, "SECONDS", Fraction(5))(
        STATIC, "the time that each thumbnail stands for (default: {})"
    )
    thumbnail_width: int = Option(_as_width, "PIXELS", 160)(
        STATIC, "the width of a thumbnail (default: {})"
    )
    trick_play: bool = _SWITCH(STATIC, "add a DASH track of key frames for each video")
    ad_cues: tuple[tuple[Fraction, Fraction], ...] = Option(_as_cues, "TIMES", (), "join")(
        STATIC, "ad breaks, each as TIME or TIME+LENGTH, such as 90,12:30.5+30"
    )
    ad_markers: str = _choice("STYLE", "daterange", "cue-out", "periods")(
        PACKAGING, "how ad breaks are signalled: daterange (default), cue-out or periods"
    )
    subtitle_format: str = _choice("FORMAT", "auto", "wvtt", "stpp", "tx3g", "stxt", "sbtt")(
        PACKAGING,
        "wvtt, stpp, tx3g, stxt or sbtt (default: tx3g in one file, else stpp for TTML only)",
    )
    dash_subtitles: str = _choice("FORM", "segments", "side-loaded")(
        STATIC, "segments (default), or side-loaded: one WebVTT file for each track"
    )
    hls_subtitles: str = _choice("FORM", "webvtt", "imsc")(PACKAGING, "webvtt (default) or imsc")
    encode_audio: bool = _SWITCH(READING, "encode audio that browsers cannot play to AAC")
    carry_unknown: bool = _SWITCH(READING, "carry MP4 tracks in unknown codecs as they stand")
    strict: bool = _SWITCH(READING, "stop at damage in an input, rather than warn")
    durable: bool = _SWITCH(
        PACKAGING._replace(commands=NAMES.commands),
        "sync every file to the disk before reporting success",
        in_receipt=False,
    )
    input_timeout: Fraction = Option(as_seconds, "SECONDS", Fraction(30))(
        READING, "how long a network input may send nothing", in_receipt=False
    )
    output_timeout: Fraction = _SECONDS(UPLOAD, "how long a request may hang", in_receipt=False)
    header: Secret = Option(Secret, "'NAME: VALUE'", Secret(), "append", in_receipt=False)(
        UPLOAD, "send it with each HTTP request; may be repeated (also from CMAFPACK_HEADERS)"
    )
    ca_file: str = _FILE(UPLOAD, "the authorities to trust, for inputs too", in_receipt=False)
    client_cert: str = _FILE(UPLOAD, "a certificate and its key, for mutual TLS", in_receipt=False)
    encrypt: str = _choice("SCHEME", "none", "cenc", "cbcs")(ENCRYPTION, "cenc or cbcs")
    key: Secret = Option(Secret, "KID:KEY", Secret(), "append")(
        ENCRYPTION,
        "32 hex digits each; repeat it as video=KID:KEY and so on (default: CMAFPACK_KEYS)",
    )
    key_file: str = _FILE(ENCRYPTION, "a file of such keys, or a CPIX document")
    clear_lead: Fraction = _SECONDS(ENCRYPTION, "how much to leave clear at the start")
    clear_tracks: tuple[str, ...] = Option(_as_list, "LIST", (), "join")(
        ENCRYPTION, "what to leave clear: audio, video, or tracks by their names"
    )
    key_rotation: Fraction = _SECONDS(ENCRYPTION, "how long to use each of a track's keys")
    drm: tuple[str, ...] = Option(as_words, "SYSTEM[=URL]", (), "append")(
        ENCRYPTION, "clearkey (default), widevine, playready or fairplay; may be repeated"
    )
    live: bool = _SWITCH()
    window: Fraction = _SECONDS._replace(default=Fraction(60))(
        LIVE, "how much the manifests list, or 0 for all (default: {}, or 30 with low-latency)"
    )
    retain: Fraction = _SECONDS(LIVE, "keep media for longer than the window, to be played again")
    grace: Fraction = _SECONDS()
    target_duration: Fraction = _SECONDS()
    part_duration: Fraction = _SECONDS()
    chunk_duration: Fraction = _SECONDS()
    latency: Fraction = _SECONDS(LIVE, "how far behind the encoder players should stay")
    utc_timing: str = Option(_as_url, "URL", "")(LIVE, "a time server for players (default: none)")
    timing: str = _choice("BY", "source", "arrival", "epoch")(
        LIVE, "source (default), arrival, or epoch for redundancy"
    )
    leave_open: bool = _SWITCH(LIVE, "at the end, keep the manifests live for a restart")

    def leaves_clear(self, name: str, kind: str) -> bool:
        """Say whether a track is not to be encrypted."""
        return any(word.lower() in (name.lower(), kind) for word in self.clear_tracks)

    @property
    def naming(self) -> Naming:
        """The options that say where files are."""
        return Naming(*(getattr(self, key) for key in Naming._fields))


OPTIONS: Final = options_of(Settings)
FILE_KEYS: Final = tuple(key for key, option in OPTIONS.items() if option.names_file)


class Options(TypedDict, total=False):
    """What each option takes as a keyword. Only type checkers use it; they cannot derive it."""

    segment_duration: Number
    layout: Literal["segments", "indexed"]
    add: bool
    join: bool
    single_file: bool
    segment_template: str
    base_url: str | Sequence[str]
    manifests: str | Sequence[str]
    mpd_name: str
    master_name: str
    session_keys: bool
    fragmented: bool
    in_band_parameter_sets: bool
    open_gop_sync: bool
    edit_lists: bool
    split: Literal["none", "layers", "tiles", "parameter-sets", "switching", "extractors"]
    sidx: Literal["flat", "hierarchical", "daisy-chain"]
    boxes: str | Sequence[str]
    hint: str | Sequence[str]
    title: str
    copyright: str
    cover: str | os.PathLike[str]
    attach: str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
    chapters: str | os.PathLike[str]
    thumbnails: bool
    thumbnail_interval: Number
    thumbnail_width: int
    trick_play: bool
    ad_cues: str | Sequence[Number]
    ad_markers: Literal["daterange", "cue-out", "periods"]
    subtitle_format: Literal["auto", "wvtt", "stpp", "tx3g", "stxt", "sbtt"]
    dash_subtitles: Literal["segments", "side-loaded"]
    hls_subtitles: Literal["webvtt", "imsc"]
    encode_audio: bool
    carry_unknown: bool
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
    clear_tracks: str | Sequence[str]
    key_rotation: Number
    drm: str | Sequence[str]
    live: bool
    window: Number
    retain: Number
    grace: Number
    target_duration: Number
    part_duration: Number
    chunk_duration: Number
    latency: Number
    utc_timing: str
    timing: Literal["source", "arrival", "epoch"]
    leave_open: bool
