"""What a user asks to have changed in a finished title."""

from collections.abc import Collection, Mapping
from typing import Any, Final

from packager.cmaf.header import Labels
from packager.errors import UsageError
from packager.options.labels import user_labels
from packager.options.table import Settings
from packager.presentation.names import Naming
from packager.values import as_words, check_names

KEYS: Final = ("language", "role", "label", "bitrate", "default")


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


def relabelled(labels: Labels, key: str, value: object) -> Labels:
    """Return labels with one setting changed. An empty value takes it away."""
    if key == "default":
        if (word := str(value).lower()) not in ("true", "yes", "false", "no"):
            raise UsageError(f"default must be true or false, not {value!r}")
        if word in ("true", "yes"):
            return labels._replace(default=True)
        # The role main makes a track the default too.
        return labels._replace(default=False, role=labels.role * (labels.role != "main"))
    if value is None or value == "":
        fields = ("language", "language_code") if key == "language" else (key,)
        return labels._replace(**{field: getattr(Labels(), field) for field in fields})
    given: dict[str, Any] = dict.fromkeys(("language", "role", "label", "bitrate")) | {key: value}
    return user_labels(labels, **given)
