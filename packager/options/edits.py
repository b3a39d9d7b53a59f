"""What a user asks to have changed in a finished title."""

from collections.abc import Collection, Mapping
from typing import Any, Final

from packager.cmaf.header import Labels
from packager.errors import UsageError
from packager.options.labels import misplaced, user_labels, with_offering, with_roles
from packager.options.table import OPTIONS, Settings
from packager.presentation.names import Naming
from packager.presentation.rendition import IMSC, Rendition
from packager.values import as_words, check_names

_LABELS: Final = ("language", "role", "label", "bitrate")
_OFFERING: Final = ("audio_group", "captions", "hdcp_level")
#: The fields of `Labels` that a key sets, where it is not just the one of its name.
_FIELDS: Final = {
    "language": ("language", "language_code"),
    "role": ("role", "other_roles"),
    "audio_group": ("audio_groups",),
}
KEYS: Final = (*_LABELS, "default", *_OFFERING, "dash_subtitles", "hls_subtitles")


def renamed(naming: Naming, settings: Settings, given: Collection[str]) -> Naming:
    """Return a title's naming, with what the caller or a profile has set."""
    asked, default = settings.naming._asdict(), Naming()._asdict()
    new = naming._replace(**{k: v for k, v in asked.items() if k in given or v != default[k]})
    if (new.segment_template or "$Number$.m4s") != (naming.segment_template or "$Number$.m4s"):
        raise UsageError("a title keeps its segment template; leave that option out")
    return new._replace(segment_template=naming.segment_template)


def as_changes(value: object) -> list[tuple[str, str, object]]:
    """Return the track, the key and the value of each. A track's name may have dots."""
    if isinstance(value, Mapping):
        pairs = [(str(place), new) for place, new in value.items()]
    else:
        words = as_words(value, "set")
        pairs = [(w.partition("=")[0] * ("=" in w), w.partition("=")[2]) for w in words]
    changes = []
    for place, new in pairs:
        track, _, key = place.strip().rpartition(".")
        if not track:
            raise UsageError("set takes TRACK.KEY=VALUE, such as audio2.language=de")
        check_names([key := key.replace("-", "_")], KEYS, "key of a track")
        changes.append((track, key, new))
    return changes


def relabelled(rendition: Rendition, key: str, value: object) -> Labels:
    """Return its labels with one setting changed. An empty value takes it away."""
    labels = rendition.labels
    if key.endswith("_subtitles"):
        return _in_form(rendition, key, OPTIONS[key].check(value or OPTIONS[key].default, key))
    if key == "default":
        if (word := str(value).lower()) not in ("true", "yes", "false", "no"):
            raise UsageError(f"default must be true or false, not {value!r}")
        if word in ("true", "yes"):
            return labels._replace(default=True)
        # The role main makes a track the default too.
        return with_roles(labels._replace(default=False), set(labels.roles) - {"main"})
    if value is None or value == "":
        return labels._replace(**{f: getattr(Labels(), f) for f in _FIELDS.get(key, (key,))})
    given: dict[str, Any] = dict.fromkeys(_LABELS if key in _LABELS else _OFFERING) | {key: value}
    if key in _LABELS:
        return user_labels(labels, **given)
    if problem := misplaced([rendition.kind], **given):
        raise UsageError(f"{rendition.name}: {problem}")
    return with_offering(labels, rendition.kind, **given)


def _in_form(rendition: Rendition, key: str, form: object) -> Labels:
    """Subtitles can be offered in any form whose files they have."""
    labels, name = rendition.labels, rendition.name
    if rendition.kind != "text":
        raise UsageError(f"{key} is for subtitles, and {name} is {rendition.kind}")
    lacks_file = form == "side-loaded" and not labels.side_loaded
    if lacks_file or (form == "imsc" and rendition.format.codecs != IMSC):
        raise UsageError(
            f"{name} has no files for that; package it again with --add --name {name} "
            f"--{key.replace('_', '-')} {form}"
        )
    if key == "hls_subtitles":
        return labels._replace(imsc=form == "imsc")
    return labels._replace(side_loaded=form == "side-loaded")
