"""The settings of a run: a profile, with the caller's options over it."""

import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, Final

from packager.errors import UsageError
from packager.options.documents import check_names, read_toml
from packager.options.table import BOXES, FILE_KEYS, Settings, checked

Profile = str | os.PathLike[str]

_PACKAGE: Final = Path(__file__).parents[1]
#: The build puts profiles/ inside the package. In a checkout it is beside it.
_BUILT_IN: Final = (_PACKAGE if (_PACKAGE / "profiles").is_dir() else _PACKAGE.parent) / "profiles"


def built_in_profiles() -> list[str]:
    """Return the names of the profiles that come with cmafpack."""
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load_settings(profile: Profile, options: Mapping[str, object]) -> Settings:
    """Combine a profile and options. An option of None is one that was not given."""
    given = {key: value for key, value in options.items() if value is not None}
    check_names(options, Settings._fields, "option")
    settings = Settings(**_built_in("default") | _profile(profile) | checked(given))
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
            return checked(values)
        base = str(values.pop("extends"))
        check_names([base], built_in_profiles(), "profile")
        return _built_in(base) | checked(values)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
