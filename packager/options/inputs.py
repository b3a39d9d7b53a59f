"""An input as the user describes it, and the choice of its tracks."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Final

from packager import codecs
from packager.cmaf.header import Labels
from packager.diagnostics import Diagnostics
from packager.errors import AbsentTrackError, UnsupportedError, UsageError
from packager.options.labels import (
    as_aperture,
    as_audio_groups,
    as_caption_channels,
    as_captions,
    as_hdcp_level,
    as_label,
    as_language,
    as_loudness,
    as_packing,
    as_place,
    as_roles,
    language_in_name,
    user_labels,
    with_language,
    with_offering,
    with_rendering,
    with_roles,
)
from packager.options.protocols import protocol_options
from packager.options.table import ALL_INPUTS, EACH_INPUT, Option, options_of
from packager.presentation.names import as_track_name
from packager.sources.base import (
    ENCRYPTED,
    TELETEXT,
    Connections,
    SourceTrack,
    Stream,
    is_stream,
    needs_key,
)
from packager.urls import STORES, public_name, scheme_of
from packager.values import Number, as_bitrate, as_delay, as_frame_rate, as_text, as_time, as_words

if TYPE_CHECKING:
    from packager.cmaf.encryption.keys import ContentKey

#: The data that becomes a track of timed metadata, by FFmpeg's names and by sample entry types.
METADATA_CODECS: Final = ("timed_id3", "klv", "mett", "metx", "urim")
_TRACK_WORD: Final = re.compile(r"(?i)\d+|(?:video|audio|text|subtitles?|data)(?::[\w-]+)?")


Location = str | os.PathLike[str] | Stream | Connections


def _check_location(value: object, what: str = "an input") -> None:
    if isinstance(value, str | os.PathLike):
        if os.fspath(value):
            return
    elif is_stream(value) or isinstance(value, Connections):
        return
    elif isinstance(value, bytes | bytearray | memoryview):
        raise UsageError(f"{what} cannot be bare bytes; wrap them in io.BytesIO")
    raise UsageError(f"{what} must be a path, a URL, a stream of bytes or an Input, not {value!r}")


def _check_backup(value: object) -> None:
    if not isinstance(value, Input):
        _check_location(value, "the backup")
    elif value.backup is not None:
        raise UsageError("a backup cannot have a backup of its own")


def _check_tracks(value: object) -> None:
    words = value if isinstance(value, list | tuple) else [value]
    if any(type(word) not in (str, int) for word in words):
        raise UsageError(f'tracks must be like "video,audio:de,3", not {value!r}')


def _check_program(value: object) -> None:
    if type(value) not in (str, int) or not str(value).strip():
        raise UsageError(f"the program must be a number or a service's name, not {value!r}")


def _as_keys(value: object) -> "dict[bytes, ContentKey]":
    from packager.cmaf.encryption.keys import Keyring, parse_keys

    return Keyring(parse_keys(as_words(value, "the decrypt key"))).by_id


def _check_timestamps(value: object) -> None:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise UsageError(f"the timestamps must be the path of a file, not {value!r}")


def _as_names(value: object) -> list[str]:
    items = as_words(value, "the name") or [""]
    return [as_track_name(word.strip()) for item in items for word in item.split(",")]


def _check_format(value: object) -> None:
    if codecs.lookup(as_text(value, "the format")) is None:
        known = ", ".join(codec.name for codec in codecs.CODECS)
        raise UsageError(f"unknown format {value!r}; choose from {known}")


def _option(check: Callable[[object], object], metavar: str, **more: Any) -> Option:
    return Option(lambda value, _: check(value), metavar, **more)


_EACH_FILE: Final = EACH_INPUT._replace(commands=("package",))
_TEXT: Final = Option(lambda value, key: as_text(value, f"the {key}"), "TEXT")


@dataclass(frozen=True)
class Input:
    """A path, a URL, `-` or a stream of bytes, with what is to be said of its tracks."""

    # Each keyword declares an input option. Its value is checked, and kept as it was given.
    location: Location = field(repr=False)  # a URL may hold a password
    _: KW_ONLY
    tracks: str | Sequence[str | int] | None = _option(_check_tracks, "LIST", repeat="join")(
        EACH_INPUT, "which tracks to take, such as video,audio:de,3 (default: all)"
    )
    program: int | str | None = _option(_check_program, "N|NAME")(
        EACH_INPUT, "which programme of a transport stream to take (default: the first)"
    )
    decrypt_key: str | Sequence[str] | None = _option(
        _as_keys, "KID:KEY", repeat="append", in_receipt=False, secret=True
    )(EACH_INPUT, "a key that decrypts it, as 32 hex digits each; may be repeated")
    name: str | Sequence[str] | None = _option(_as_names, "NAME", repeat="join")(
        EACH_INPUT, "its track's folder, id and key selector; a list names several, video first"
    )
    language: str | None = _option(as_language, "TAG")(
        EACH_INPUT, "such as en or pt-BR (default: from the container, or a name like de.aac)"
    )
    role: str | Sequence[str] | None = _option(as_roles, "ROLE", repeat="join")(
        EACH_INPUT, "one or more, such as main, commentary, description or forced-subtitle"
    )
    label: str | None = _TEXT(EACH_INPUT, "the name that players show")
    bitrate: int | str | None = _option(as_bitrate, "BITS")(
        EACH_INPUT, "what manifests state in place of the measured peak, such as 4.5M"
    )
    audio_group: str | Sequence[str] | None = _option(as_audio_groups, "ID", repeat="join")(
        EACH_INPUT, "the HLS groups that its audio is in, and that its video pairs with"
    )
    captions: str | Sequence[str] | Mapping[str, str] | None = _option(
        as_captions, "LIST", repeat="join"
    )(EACH_INPUT, "the languages of its CEA-608 and 708 captions, such as CC1=en,SERVICE2=es")
    caption_tracks: str | Sequence[str] | None = _option(
        as_caption_channels, "LIST", repeat="join"
    )(EACH_INPUT, "the CEA-608 channels to make subtitle tracks of, such as CC1,CC3")
    hdcp_level: str | None = _option(as_hdcp_level, "LEVEL")(
        EACH_INPUT, "the output protection that its video needs: none, type-0 or type-1"
    )
    format: str | None = _option(_check_format, "CODEC")(
        ALL_INPUTS, "the codec of a raw stream (default: told by content)"
    )
    frame_rate: Number | None = _option(as_frame_rate, "N[/D]")(
        ALL_INPUTS, "the rate of raw video (default: its own, else 25)"
    )
    timestamps: str | os.PathLike[str] | None = _option(_check_timestamps, "FILE", names_file=True)(
        _EACH_FILE, "the time of each picture of raw video, as a v2 timestamp file"
    )
    start: Number | None = Option(as_time, "TIME")(
        _EACH_FILE, "leave out what comes before this time, such as 90 or 1:30.5"
    )
    end: Number | None = Option(as_time, "TIME")(_EACH_FILE, "leave out all from this time on")
    delay: Number | None = _option(as_delay, "SECONDS")(
        _EACH_FILE, "play it later or, if negative, earlier, as for the priming of raw AAC"
    )
    encoding: str | None = _TEXT(
        ALL_INPUTS, "that of subtitles, such as cp1251 (default: detected)", metavar="NAME"
    )
    loudness: Number | Mapping[str, Number] | None = _option(as_loudness, "LUFS")(
        EACH_INPUT, "the loudness to state, such as -23 or program=-23,range=7"
    )
    aperture: str | None = _option(as_aperture, "WxH[+X+Y]")(
        EACH_INPUT, "the part of its pictures to show"
    )
    stereo: str | None = _option(as_packing, "PACKING")(
        EACH_INPUT, "its pictures hold two views: [full-]side-by-side or [full-]top-bottom"
    )
    inset: str | None = _option(as_place, "X,Y")(
        _EACH_FILE, "in an .mp4 file, show it at this place over the video before it"
    )
    options: Mapping[str, str | int | float] | Sequence[str] | None = _option(
        protocol_options,
        "KEY=VALUE",
        repeat="append",
        in_receipt=False,
        secret=True,
        flag="--input-option",
    )(EACH_INPUT, "an option of FFmpeg's protocol, such as rtsp_transport=tcp; may be repeated")
    backup: "Location | Input | None" = _option(
        _check_backup, "URL", names_file=True, in_receipt=False, secret=True
    )(EACH_INPUT._replace(commands=("live",)), "what the channel shows while the input is lost")

    def __post_init__(self) -> None:
        _check_location(self.location)
        for key, option in INPUT_OPTIONS.items():
            if (value := getattr(self, key)) is not None:
                option.check(value, key)
        if self.end is not None and as_time(self.end, "") <= as_time(self.start or 0, ""):
            raise UsageError(f"the end, {self.end}, must be after the start, {self.start or 0}")
        if self.options:
            places = (self.location, self.backup)
            schemes = {scheme_of(place) for place in places if isinstance(place, str)}
            if schemes <= {"", "file", *STORES}:
                raise UsageError("input options are for the URLs of FFmpeg's network protocols")


Inputs = Location | Input | Iterable[Location | Input]
INPUT_OPTIONS: Final = options_of(Input)
#: A call or a job may give these once, for each input that does not have its own.
SHARED_KEYS: Final = tuple(key for key, each in INPUT_OPTIONS.items() if each.group == ALL_INPUTS)


def is_cut(spec: Input) -> bool:
    """Say whether only a range of an input is wanted."""
    return spec.start is not None or spec.end is not None


def keys_of(spec: Input) -> "dict[bytes, ContentKey]":
    """Return the keys that decrypt an input, by their IDs."""
    return {} if spec.decrypt_key is None else _as_keys(spec.decrypt_key)


def as_inputs(
    inputs: Inputs,
    frame_rate: Number | None,
    format: str | None,
    encoding: str | None,
) -> list[Input]:
    """Check the inputs of a call, and fill in what holds for all of them."""
    alone = isinstance(inputs, str | bytes | bytearray | memoryview) or is_stream(inputs)
    listed: Iterable[Any] = inputs if isinstance(inputs, Iterable) and not alone else [inputs]
    specs = [item if isinstance(item, Input) else Input(item) for item in listed]
    if not specs:
        raise UsageError("give at least one input")
    places = [each.location for spec in specs for each in (spec, backup_of(spec)) if each]
    if places.count("-") > 1:
        raise UsageError("standard input can be read only once")
    streams = [id(place) for place in places if not isinstance(place, str | os.PathLike)]
    if len(set(streams)) < len(streams):
        raise UsageError("a stream of bytes can be read only once")
    return [
        replace(
            spec,
            frame_rate=frame_rate if spec.frame_rate is None else spec.frame_rate,
            format=spec.format or format,
            encoding=spec.encoding or encoding,
        )
        for spec in specs
    ]


def url_of(spec: Input) -> str:
    """Return the path or the URL, which a stream of bytes lacks."""
    return os.fspath(spec.location) if isinstance(spec.location, str | os.PathLike) else ""


def path_of(spec: Input) -> str:
    """The same, but a file object gives the name that it was opened by."""
    name = getattr(spec.location, "name", "") if hasattr(spec.location, "fileno") else ""
    return url_of(spec) or (os.fspath(name) if isinstance(name, str | os.PathLike) else "")


def name_of(spec: Input, backup: bool = False) -> str:
    """Return how messages refer to an input."""
    location = path_of(spec)
    kind = "publisher" if isinstance(spec.location, Connections) else "stream"
    unnamed = f"the backup {kind}" if backup else f"the {kind}"
    return "standard input" if location == "-" else public_name(location) or unnamed


def options_for(spec: Input) -> dict[str, str]:
    """Return the options for FFmpeg's protocols."""
    return protocol_options(spec.options or {})


def backup_of(spec: Input) -> Input | None:
    """Return the backup. A URL is read as the main input is, and a file has a format of its own."""
    backup = spec.backup
    if backup is None or isinstance(backup, Input):
        return backup
    if isinstance(backup, str) and scheme_of(backup) not in ("", "file", *STORES):
        return replace(spec, location=backup, backup=None)
    return replace(spec, location=backup, backup=None, options=None, format=None, program=None)


def names_of(spec: Input) -> list[str]:
    """Return the names that an input's tracks are given."""
    return [] if spec.name is None else _as_names(spec.name)


def track_name(spec: Input, track: SourceTrack, among: list[SourceTrack]) -> str:
    """Return the name of one of them, or "". Those beyond the list are named after the first."""
    if not (names := names_of(spec)):
        return ""
    kinds = ("video", "audio", "text", "data")
    known = {each.number: each for each in (*among, track) if each.codec != "scte_35"}
    ordered = sorted(known.values(), key=lambda each: kinds.index(each.kind))
    if len(names) > len(ordered):
        raise UsageError(f"it has {len(ordered)} tracks to name, and {len(names)} names")
    if (place := ordered.index(track)) < len(names):
        return names[place]
    number = sum(each.kind == track.kind for each in ordered[: place + 1])
    return f"{names[0]}_{track.kind.replace('data', 'metadata')}{number}"


def labels_of(spec: Input, track: SourceTrack, among: list[SourceTrack]) -> Labels:
    """Combine what the container, the file's name and the user say of a track."""
    labels = Labels(label=as_label(track.label), matrix=track.matrix)
    labels = with_roles(labels, track.role.split(","))
    labels = with_offering(labels, track.kind, spec.audio_group, spec.captions, spec.hdcp_level)
    labels = with_rendering(
        labels, track.kind, spec.loudness, spec.aperture, spec.stereo, spec.inset
    )
    if sum(other.kind == track.kind for other in among) > 1:
        labels = labels._replace(default=track.default)
    alone = len(among) == 1 and track.kind != "video"
    found = track.language if track.language != "und" else ""
    found = found or (language_in_name(path_of(spec)) if alone else "")
    labels = with_language(labels, found) or labels
    # Of a file with video and more, the bitrate is the video's, and the rest is not about it.
    kinds = {other.kind for other in among} - {"data"}
    if len(kinds) == 1:
        return user_labels(labels, spec.language, spec.role, spec.label, spec.bitrate)
    if track.kind == "video":
        return user_labels(labels, None, None, None, spec.bitrate)
    bitrate = None if "video" in kinds or track.kind == "text" else spec.bitrate
    return user_labels(labels, spec.language, spec.role, spec.label, bitrate)


def caption_labels(spec: Input, video: Labels) -> dict[str, Labels]:
    """Return the labels of each caption channel of a video track that is to be a text track."""
    channels = () if spec.caption_tracks is None else as_caption_channels(spec.caption_tracks)
    plain, stated = with_roles(Labels(), ["caption"]), dict(video.captions)
    return {
        channel: with_language(plain, stated.get(channel, video.language)) or plain
        for channel in channels
    }


def choose_tracks(
    spec: Input, found: list[SourceTrack], diagnostics: Diagnostics
) -> list[SourceTrack]:
    """Return the tracks that the user wants and we can carry."""
    wanted = found
    if spec.tracks is not None:
        words = str(spec.tracks).split(",") if isinstance(spec.tracks, str | int) else spec.tracks
        matches = {word: _select(word, found) for word in (str(each).strip() for each in words)}
        numbers = {track.number for tracks in matches.values() for track in tracks}
        wanted = [track for track in found if track.number in numbers]
        if absent := [word for word, tracks in matches.items() if not tracks]:
            listed = (f"{t.number} ({t.kind} {t.codec} {t.language}".strip() + ")" for t in found)
            message = f"no track matches {absent[0]!r}; there are {', '.join(listed)}"
            if not all(map(_TRACK_WORD.fullmatch, absent)):
                raise UsageError(message)
            error = AbsentTrackError(message)
            if any(track.kind != "data" for track in wanted):
                error.matched = tuple(_carried(wanted, diagnostics))
            raise error
    return _carried(wanted, diagnostics)


_SERVING: Final = {
    "switching": "has only the pictures that switch between two others",
    "inset": "is an inset of another video (to keep it, give the file again with --tracks {} "
    "--inset X,Y)",
    "hint": "is a hint track (--hint writes new ones)",
}


def _carried(wanted: list[SourceTrack], diagnostics: Diagnostics) -> list[SourceTrack]:
    chosen = [track for track in wanted if _can_carry(track) and track.serves_as in ("", "inset")]
    if any(track.kind == "video" and not track.serves_as for track in chosen):
        chosen = [track for track in chosen if not track.serves_as]  # an inset is no rendition
    _refuse_encrypted(wanted, chosen)
    skipped = [t for t in wanted if t not in chosen and t.kind != "attachment"]
    # Teletext alone does not make up for a programme's audio and video.
    lost = any(track.kind in ("video", "audio") for track in skipped)
    if all(track.kind == "data" or (lost and track.codec == TELETEXT) for track in chosen):
        problems = "; ".join(dict.fromkeys(_cannot_carry(track, skipped) for track in skipped))
        raise UnsupportedError(problems or "no audio, video or subtitles were chosen")
    has_video = any(track.kind == "video" for track in chosen)
    for problem, track in {_cannot_carry(track, skipped): track for track in skipped}.items():
        if track.kind == "video" and not has_video:
            diagnostics.skip_video(problem)
        else:
            diagnostics.warn(f"{problem}, so it is skipped")
    return chosen


def _cannot_carry(track: SourceTrack, among: list[SourceTrack]) -> str:
    if track.serves_as == "part":
        numbers = [str(each.number) for each in among if each.serves_as == "part"]
        return (
            f"the video in track{'s' * bool(numbers[1:])} {', '.join(numbers)} is split from one "
            "stream (join it with `cmafpack extract`, and package what that writes)"
        )
    if track.serves_as:
        return f"track {track.number} " + _SERVING[track.serves_as].format(track.number)
    remedies = ["--encode-audio"] * (track.kind == "audio" and track.decodable)
    remedies += ["--carry-unknown"] * track.carriable
    problem = f"track {track.number} is {track.kind} in {track.codec}, which cmafpack cannot carry"
    return f"{problem} without {' or '.join(remedies)}" if remedies else problem


def _refuse_encrypted(wanted: list[SourceTrack], usable: list[SourceTrack]) -> None:
    """An encrypted track is never just skipped, as the title would then lack its main part."""
    if locked := [str(track.number) for track in wanted if track.encrypted]:
        clear = [track for track in usable if not track.encrypted]
        subject = f"tracks {', '.join(locked)} are" if locked[1:] else f"track {locked[0]} is"
        advice = ""
        if any(track.kind != "data" for track in clear):
            numbers = ",".join(str(track.number) for track in clear)
            advice = f", or take only the clear tracks with --tracks {numbers}"
        ids = dict.fromkeys(track.key_id for track in wanted if track.encrypted)
        state = ENCRYPTED if None in ids else needs_key(", ".join(filter(None, ids)))
        raise UnsupportedError(f"{subject} {state}{advice}")


def _can_carry(track: SourceTrack) -> bool:
    if track.kind == "text":
        from packager.codecs.text import PACKET_CODECS

        return track.codec in PACKET_CODECS or track.codec == TELETEXT
    if track.kind == "data":
        return track.codec in ("scte_35", *METADATA_CODECS)
    codec = codecs.lookup(track.codec)
    return codec is not None and codec.kind == track.kind


def _range(tag: str) -> str:
    """As in RFC 4647 3.3.1, `pt` stands for `pt-BR` too."""
    labels = with_language(Labels(), tag)
    return f"{(labels.language or 'und') if labels else tag}-"


def _select(word: str, found: list[SourceTrack]) -> list[SourceTrack]:
    """A word is a number, a kind, or a kind with a colon and a language or a place among those."""
    kind, _, which = word.lower().partition(":")
    kind = {"subtitles": "text", "subtitle": "text"}.get(kind, kind)
    tracks = [track for track in found if kind in (track.kind, str(track.number))]
    if which.isdecimal():
        tracks = tracks[int(which) : int(which) + 1]
    elif which:
        tracks = [track for track in tracks if _range(track.language).startswith(_range(which))]
    return tracks
