"""The file from which a channel resumes. docs/live.md describes its format."""

import json
from collections import deque
from fractions import Fraction
from typing import Any, Final
from zlib import crc32

from packager.cmaf.header import Labels, Protection
from packager.errors import InputError
from packager.manifests.events import Event
from packager.manifests.model import STATE_NAME, Format, Rendition, Run, Stretch
from packager.manifests.window import Period, Reel, Window
from packager.media import Colour, Property

VERSION: Final = 1


def dump_state(window: Window) -> bytes:
    """Return the file."""
    channel = {
        "start_time": window.start_time,
        "target": window.target,
        "part_target": window.part_target,
        "published": window.published,
        "periods": window.periods,
        "tracks": [_dump_reel(reel) for reel in window.reels.values()],
        "cues": [cue._asdict() for cue in window.cues],
        "schemes": window.schemes,
        "delete": window.doomed,
    }
    body = _canonical(channel)
    return b'{"version":%d,"crc32":%d,"channel":%b}\n' % (VERSION, crc32(body), body)


def load_state(data: bytes, place: str) -> Window:
    """Read the file, or say why the channel cannot resume."""
    try:
        document = json.loads(data)
        version = document["version"]
        if isinstance(version, int) and version > VERSION:
            raise InputError(
                f"{place}/{STATE_NAME} has format {version}, from a later cmafpack than this one"
            )
        if version != VERSION or crc32(_canonical(document["channel"])) != document["crc32"]:
            raise ValueError("its checksum is wrong")
        return _load_window(document["channel"])
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError):
        raise InputError(
            f"the state file {place}/{STATE_NAME} is damaged, so the channel cannot resume, and "
            "nothing was changed; restore it, or remove it to start afresh"
        ) from None


def _plain(value: object) -> str:
    return value.hex() if isinstance(value, bytes) else str(value)


def _canonical(channel: object) -> bytes:
    return json.dumps(channel, separators=(",", ":"), default=_plain).encode()


def _stated(values: Any) -> dict[str, object]:
    """Defaults are left out, so a field that a later release adds needs no migration."""
    defaults = values._field_defaults
    return {k: v for k, v in values._asdict().items() if k not in defaults or v != defaults[k]}


def _dump_reel(reel: Reel) -> dict[str, object]:
    rendition = reel.rendition
    return {
        "name": rendition.name,
        "kind": rendition.kind,
        "labels": _stated(rendition.labels),
        "by_time": rendition.named_by_time,
        "peak": rendition.peak,
        "average": rendition.average,
        "sequence": reel.sequence,
        "marks": list(reel.marks),
        **({"key_ids": rendition.keys} if rendition.keys else {}),
        "next": [reel.next_number, reel.next_start],
        "stretches": [
            {
                "format": _stated(stretch.format),
                "init": stretch.init,
                "number": stretch.number,
                "sap": stretch.sap,
                "bandwidth": stretch.bandwidth,
                "runs": list(stretch.runs),
            }
            for stretch in rendition.stretches
        ],
    }


def _fraction(value: str | None) -> Fraction | None:
    return None if value is None else Fraction(value)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _load_window(channel: dict[str, Any]) -> Window:
    window = Window()
    window.start_time = Fraction(channel["start_time"])
    window.target = channel["target"]
    window.part_target = Fraction(channel["part_target"])
    window.published = channel["published"]
    window.periods = [Period(number, Fraction(start)) for number, start in channel["periods"]]
    window.reels = {track["name"]: _load_reel(track) for track in channel["tracks"]}
    for cue in channel["cues"]:
        cue |= {key: _fraction(cue[key]) for key in ("time", "duration", "since")}
        window.cues.append(Event(**cue | {"data": bytes.fromhex(cue["data"])}))
    window.schemes = channel["schemes"]
    window.doomed = channel["delete"]
    return window


def _load_reel(track: dict[str, Any]) -> Reel:
    labels = Labels(**{key: _frozen(value) for key, value in track["labels"].items()})
    rendition = Rendition(track["name"], track["kind"], labels)
    rendition.named_by_time = track["by_time"]
    rendition.peak, rendition.average = track["peak"], track["average"]
    marks = _frozen(track.get("key_ids", []))
    rendition.keys = [(number, key and Protection(*key)) for number, key in marks]
    for stored in track["stretches"]:
        stretch = Stretch(_load_format(stored["format"]), stored["init"], stored["number"])
        stretch.sap, stretch.bandwidth = stored["sap"], stored["bandwidth"]
        stretch.runs = deque(Run(*run) for run in stored["runs"])
        stretch.count = sum(run.segments for run in stretch.runs)
        rendition.stretches.append(stretch)
    reel = Reel(rendition, track["sequence"])
    reel.marks = deque(map(_frozen, track["marks"]))
    reel.next_number, reel.next_start = track["next"]
    return reel


def _load_format(stored: dict[str, Any]) -> Format:
    facts = Format(**{key: _frozen(value) for key, value in stored.items()})
    return facts._replace(
        properties=tuple(Property(*values) for values in facts.properties),
        pixel_aspect=Fraction(facts.pixel_aspect),
        frame_rate=_fraction(stored.get("frame_rate")),
        colour=facts.colour and Colour(*facts.colour),
        protection=facts.protection and Protection(*facts.protection),
    )
