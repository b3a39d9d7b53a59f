"""The settings of a run: a profile, with the caller's options over it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Final

from packager.errors import UsageError
from packager.options.documents import read_toml
from packager.options.table import FILE_KEYS, OPTIONS, Settings
from packager.values import as_words, check_names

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
    check_names(options, OPTIONS, "option")
    settings = Settings(**_profile(profile) | _checked(given))
    if settings.live and settings.layout != "segments":
        raise UsageError("a live channel cannot use the indexed layout of the on-demand profile")
    keys = settings.key.value is not None or settings.key_file
    # Tracks that are added take their scheme from the title.
    if (
        settings.encrypt == "none"
        and not (settings.add and keys)
        and (keys or settings.clear_lead or settings.key_rotation or settings.drm)
    ):
        raise UsageError("keys and the other options of encryption need --encrypt cenc or cbcs")
    if settings.live and settings.dash_subtitles == "side-loaded":
        raise UsageError("a channel's subtitles cannot be side-loaded, as players read those once")
    if settings.hls_subtitles == "imsc" and settings.subtitle_format not in ("auto", "stpp"):
        raise UsageError(f"IMSC in HLS needs the subtitles as stpp, not {settings.subtitle_format}")
    if settings.sidx != "flat" and settings.layout != "indexed" and not settings.add:
        raise UsageError(f"a {settings.sidx} sidx needs the on-demand profile")
    if settings.segment_template and settings.layout == "indexed":
        raise UsageError(
            "the on-demand profile has one file for each track, so no segment template"
        )
    if settings.live and settings.timing == "epoch" and "$Number" in settings.segment_template:
        raise UsageError(
            "with epoch timing the segment template needs $Time$, which twins agree on"
        )
    if settings.part_duration > settings.segment_duration:
        settings = replace(settings, part_duration=settings.segment_duration)
    if settings.live and settings.part_duration:
        # A segment's start leaves before its end is known, so its init segment cannot be revised.
        settings = replace(settings, in_band_parameter_sets=True)
    return settings


def _checked(values: Mapping[str, object]) -> dict[str, Any]:
    return {key: OPTIONS[key].check(value, key) for key, value in values.items()}


@cache
def _built_in(name: str) -> dict[str, Any]:
    """default.toml is not read, since it only documents the defaults of the table."""
    return {} if name == "default" else _read(_BUILT_IN / f"{name}.toml")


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
        check_names(values, ("extends", *OPTIONS), "key")
        for key in FILE_KEYS:
            if values.get(key) and isinstance(values[key], str):
                values[key] = path.parent / os.path.expanduser(values[key])
            elif isinstance(values.get(key), list):
                paths = as_words(values[key], key)
                values[key] = [path.parent / os.path.expanduser(each) for each in paths]
        if "extends" not in values:
            return _checked(values)
        base = str(values.pop("extends"))
        check_names([base], built_in_profiles(), "profile")
        return _built_in(base) | _checked(values)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
