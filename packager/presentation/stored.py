"""What the two stored forms share: the envelope, splices, and a track's labels, formats and keys.

The names here are those in the files, and never change. A value at its default is left out, and
an unknown name is passed over, so a later release can add one with no migration.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from fractions import Fraction
from typing import Any, Final
from zlib import crc32

from packager.cmaf.header import Labels, Protection, Signalling
from packager.errors import InputError, UsageError
from packager.isobmff.movie import IDENTITY
from packager.media import Colour, Property
from packager.presentation.events import Event
from packager.presentation.format import Format
from packager.presentation.names import (
    Naming,
    as_base_urls,
    as_manifest_name,
    as_manifests,
    as_template,
)

Stored = Mapping[str, Any]

_LABEL_DEFAULTS: Final[Stored] = {
    "language": "",
    "language_code": "und",
    "role": "",
    "label": "",
    "bitrate": 0,
    "matrix": IDENTITY,
    "default": False,
    "loudness": (),
    "aperture": (),
    "stereo": "",
    "other_roles": (),
    "audio_groups": (),
    "captions": (),
    "hdcp_level": "",
    "side_loaded": False,
    "imsc": False,
}
_FORMAT_DEFAULTS: Final[Stored] = {
    "supplemental_codecs": "",
    "supplemental_brands": (),
    "properties": (),
    "width": 0,
    "height": 0,
    "pixel_aspect": 1,
    "frame_rate": None,
    "interlaced": False,
    "colour": None,
    "captions": (),
    "sample_rate": 0,
    "channels": "",
    "needs": (),
    "playable": True,
    "layout": "",
    "describes": "",
    "protection": None,
}


def _compact(content: object) -> bytes:
    """A Fraction is written as a string."""
    return json.dumps(content, separators=(",", ":"), default=str).encode()


def seal(key: str, version: int, content: object) -> bytes:
    """Return a file that holds its content under a key, with a version and a checksum."""
    body = _compact(content)
    return b'{"version":%d,"crc32":%d,"%b":%b}\n' % (version, crc32(body), key.encode(), body)


@contextmanager
def unsealed(data: bytes, key: str, version: int, path: str, damaged: str) -> Iterator[Stored]:
    """Give a file's content. If that, or the block, finds it damaged, raise with a message."""
    try:
        document = json.loads(data)
        found = document["version"]
        if isinstance(found, int) and found > version:
            raise InputError(f"{path} has format {found}, from a later cmafpack than this one")
        if found != version or crc32(_compact(document[key])) != document["crc32"]:
            raise InputError(damaged)
        yield document[key]
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError):
        raise InputError(damaged) from None
    except UsageError:  # a name that no run could have given
        raise InputError(damaged) from None


def _stated(values: Stored, defaults: Stored) -> Stored:
    return {k: v for k, v in values.items() if k not in defaults or v != defaults[k]}


def write_naming(naming: Naming, order: Sequence[str]) -> Stored:
    """Return the part of either form that says where files are, and how tracks are ordered."""
    values = {
        "segment_template": naming.segment_template,
        "base_urls": naming.base_url,
        "manifests": naming.manifests,
        "mpd": naming.mpd_name,
        "master": naming.master_name,
        "session_keys": naming.session_keys,
        "order": tuple(order),
    }
    names = _stated(values, dict(zip(values, (*Naming(), ()), strict=True)))
    return {"names": names} if names else {}


def read_naming(stored: Stored) -> tuple[Naming, list[str]]:
    """Reverse `write_naming`."""
    names, default = stored.get("names", {}), Naming()
    naming = Naming(
        as_template(names.get("segment_template", ""), ""),
        as_base_urls(names.get("base_urls", ()), ""),
        as_manifests(names.get("manifests", default.manifests), ""),
        as_manifest_name(names.get("mpd", default.mpd), "", ".mpd"),
        as_manifest_name(names.get("master", default.master), "", ".m3u8"),
        names.get("session_keys", False),
    )
    return naming, list(names.get("order", ()))


def naming_in(*records: bytes | None) -> Naming | None:
    """Return the naming of the first channel's state or title's record that can be read."""
    for data in filter(None, records):
        with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
            document = json.loads(data)
            with suppress(UsageError):
                return read_naming(document.get("channel") or document["title"])[0]
    return None


def write_labels(labels: Labels) -> Stored:
    """Return the stored form."""
    values = {
        "language": labels.language,
        "language_code": labels.language_code,
        "role": labels.role,
        "label": labels.label,
        "bitrate": labels.bitrate,
        "matrix": labels.matrix,
        "default": labels.default,
        "loudness": labels.loudness,
        "aperture": labels.aperture,
        "stereo": labels.stereo,
        "other_roles": labels.other_roles,
        "audio_groups": labels.audio_groups,
        "captions": labels.captions,
        "hdcp_level": labels.hdcp_level,
        "side_loaded": labels.side_loaded,
        "imsc": labels.imsc,
    }
    return _stated(values, _LABEL_DEFAULTS)


def read_labels(stored: Stored) -> Labels:
    """Read the stored form."""
    stored = {**_LABEL_DEFAULTS, **stored}
    return Labels(
        language=stored["language"],
        language_code=stored["language_code"],
        role=stored["role"],
        label=stored["label"],
        bitrate=stored["bitrate"],
        matrix=tuple(stored["matrix"]),
        default=stored["default"],
        loudness=tuple((name, code) for name, code in stored["loudness"]),
        aperture=tuple(stored["aperture"]),
        stereo=stored["stereo"],
        other_roles=tuple(stored["other_roles"]),
        audio_groups=tuple(stored["audio_groups"]),
        captions=tuple((channel, language) for channel, language in stored["captions"]),
        hdcp_level=stored["hdcp_level"],
        side_loaded=stored["side_loaded"],
        imsc=stored["imsc"],
    )


def write_format(facts: Format) -> Stored:
    """Return the stored form."""
    colour = facts.colour
    values = {
        "codec": facts.codec,
        "codecs": facts.codecs,
        "timescale": facts.timescale,
        "supplemental_codecs": facts.supplemental_codecs,
        "supplemental_brands": facts.supplemental_brands,
        "properties": tuple((each.element, each.scheme, each.value) for each in facts.properties),
        "width": facts.width,
        "height": facts.height,
        "pixel_aspect": facts.pixel_aspect,
        "frame_rate": facts.frame_rate,
        "interlaced": facts.interlaced,
        "colour": colour and (colour.primaries, colour.transfer, colour.matrix, colour.full_range),
        "captions": facts.captions,
        "sample_rate": facts.sample_rate,
        "channels": facts.channels,
        "needs": facts.needs,
        "playable": facts.playable,
        "layout": facts.layout,
        "describes": facts.describes,
        "protection": write_key(facts.protection),
    }
    return _stated(values, _FORMAT_DEFAULTS)


def read_format(stored: Stored) -> Format:
    """Read the stored form."""
    stored = {**_FORMAT_DEFAULTS, **stored}
    return Format(
        codec=stored["codec"],
        codecs=stored["codecs"],
        timescale=stored["timescale"],
        supplemental_codecs=stored["supplemental_codecs"],
        supplemental_brands=tuple(stored["supplemental_brands"]),
        properties=tuple(Property(*values[:3]) for values in stored["properties"]),
        width=stored["width"],
        height=stored["height"],
        pixel_aspect=Fraction(stored["pixel_aspect"]),
        frame_rate=read_fraction(stored["frame_rate"]),
        interlaced=stored["interlaced"],
        colour=stored["colour"] and Colour(*stored["colour"][:4]),
        captions=tuple(stored["captions"]),
        sample_rate=stored["sample_rate"],
        channels=stored["channels"],
        needs=tuple(stored["needs"]),
        playable=stored["playable"],
        layout=stored["layout"],
        describes=stored["describes"],
        protection=read_key(stored["protection"]),
    )


def write_key(key: Protection | None) -> object:
    """Return the stored form, which holds no secret."""
    if key is None:
        return None
    signalling = {
        name: {
            "value": each.value,
            "robustness": each.robustness,
            "children": each.children,
            "keys": each.keys,
            "session_keys": each.session_keys,
            "allowed_cpc": each.allowed_cpc,
        }
        for name, each in key.signalling
    }
    more = {"signalling": signalling, "hdcp_level": key.hdcp_level, "output": key.output_protection}
    return (key.scheme, key.kid, key.iv, key.systems, *[more] * any(more.values()))


def read_key(stored: Any) -> Protection | None:
    """Read the stored form."""
    if stored is None:
        return None
    scheme, kid, iv, systems = stored[:4]
    more = stored[4] if stored[4:] else {}
    return Protection(
        scheme,
        kid,
        iv,
        tuple((name, url, box) for name, url, box in systems),
        tuple((name, _read_signalling(each)) for name, each in more.get("signalling", {}).items()),
        more.get("hdcp_level", ""),
        tuple(more.get("output", ())),
    )


def _read_signalling(stored: Stored) -> Signalling:
    return Signalling(
        value=stored["value"],
        robustness=stored["robustness"],
        children=stored["children"],
        keys=tuple(stored["keys"]),
        session_keys=tuple(stored["session_keys"]),
        allowed_cpc=stored["allowed_cpc"],
    )


def write_events(events: Sequence[Event]) -> Stored:
    """Return the stored form. A return that has no section is kept apart from the cues."""
    values = [
        {
            "scheme": event.scheme,
            "time": event.time,
            "data": event.data.hex(),
            "duration": event.duration,
            "action": event.action,
            "splice_id": event.splice_id,
            "since": event.since,
            "id": event.name,
            "segmentation_type": event.kind,
            "auto_return": event.auto_return,
            "markers": event.style,
            "source_time": event.source_time,
            "cut": event.cut,
        }
        for event in events
    ]
    returns = [each for each in values if not each["data"]]
    cues = {"cues": [each for each in values if each["data"]]}
    return cues | {"returns": returns} if returns else cues


def read_events(stored: Stored, end: Fraction) -> list[Event]:
    """Read the stored form, of a presentation whose media has an `end`."""
    events = []
    for values in [*stored.get("cues", ()), *stored.get("returns", ())]:
        event = Event(
            scheme=values["scheme"],
            time=Fraction(values["time"]),
            data=bytes.fromhex(values["data"]),
            duration=read_fraction(values["duration"]),
            action=values["action"],
            splice_id=values["splice_id"],
            since=read_fraction(values["since"]),
            kind=values.get("segmentation_type", 0),
            auto_return=values.get("auto_return", bool(values["duration"])),
            style=values.get("markers", "daterange"),
            source_time=read_fraction(values.get("source_time")),
        )
        # The first release stored no names or cuts.
        begins = event.time if event.since is None else event.since
        name = f"{event.splice_id}-{round(begins * 1000)}"
        name = values.get("id", f"signal-{event.id}" if event.action == "signal" else name)
        cut = read_fraction(values.get("cut", values["time"] if event.time < end else None))
        events.append(event._replace(name=name, cut=cut))
    return events


def read_fraction(stored: str | None) -> Fraction | None:
    """Read an exact number, if there is one."""
    return None if stored is None else Fraction(stored)
