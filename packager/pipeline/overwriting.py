"""What a run would destroy: its own inputs, or the tracks of an earlier presentation."""

import os
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Final

from packager.errors import InputError, UsageError
from packager.files import same_file
from packager.sinks.choose import Target
from packager.sources.base import Source
from packager.urls import public_name, scheme_of

#: Is told which tracks a run would remove from which output, and says whether it may.
Confirm = Callable[[list[str], str], Awaitable[bool]]

#: Endings that promise one file, and get a folder without `single_file`.
_FILE_ENDINGS: Final = tuple(
    ".m4a .m4v .m4b .m4s .mov .3gp .cmfv .cmfa .ismv .isma .mpd .m3u8 .mkv .webm .ts .flv .avi "  # noqa: SIM905
    ".mp3 .aac .ac3 .wav .flac .opus .ogg".split()
)


def _local(location: str) -> str | None:
    if location == "-":
        return "/dev/stdin"
    return {"": location, "file": location[len("file://") :]}.get(scheme_of(location))


def is_the_output(location: str, target: Target) -> bool:
    """Say whether an input is the single file that a run writes. This blocks."""
    path = _local(location)
    if path is None or not target.sink.folder:
        return bool(target.movie) and public_name(location) == public_name(target.location)
    return bool(target.movie) and same_file(path, target.location)


def refuse_if_in_output(location: str, target: Target, is_ours: Callable[[str], bool]) -> None:
    """Refuse an input that has a name which a presentation's run writes or removes. This blocks."""
    path, root = _local(location), target.sink.folder
    if path is None or root is None:
        prefix = public_name(target.location).rstrip("/") + "/"
        inside = path is None and is_ours(public_name(location).removeprefix(prefix))
    else:
        inside = False
        with suppress(OSError, ValueError):
            folders = ["", *(f"{name}/" for name in os.listdir(root))]
            bases = {os.path.basename(path), os.path.basename(os.path.realpath(path))}
            names = filter(is_ours, (folder + base for folder in folders for base in bases))
            inside = any(same_file(path, root / name) for name in names)
    if inside and not target.movie:
        raise UsageError(
            f"{public_name(location)} is a file of the presentation in {target.name}, which this "
            "run would replace; write to another place"
        )


def refuse_lossy_remux(name: str, source: Source, skipped: Iterable[int], damaged: bool) -> None:
    """A file may be remuxed onto itself only with all that it holds."""
    lost = [track for track in source.tracks if track.number in set(skipped)]
    left_out = [track for track in source.left_out if track.codec != "chapters"]
    covers = [track for track in left_out if track.kind == "attachment"]
    kept = covers[: bool(source.tags and source.tags.cover)]  # as a tag, like the chapters
    lost += [track for track in left_out if track not in kept]
    listed = ", ".join(f"track {track.number} ({track.kind} {track.codec})" for track in lost)
    if lost or damaged:
        raise UsageError(
            f"the output would replace its input {name}, and lose {listed or 'its damaged parts'}; "
            "name another file"
        )


def has_items(location: str) -> bool:
    """Say whether an input is a local MP4 file with items. This blocks."""
    if (path := _local(location)) is None or not os.path.isfile(path) or location == "-":
        return False
    from packager.sources.local_files import open_media

    with suppress(InputError), open_media(path) as file:
        if file.holds(0, 8) and file.read(4, 4) == b"ftyp":
            from packager.mp4.items import items_of

            return bool(items_of(file))
    return False


def removed_tracks(earlier_files: Iterable[str], tracks: Iterable[str]) -> list[str]:
    """Return the tracks of an earlier presentation whose names a new one does not have."""
    earlier = {name.partition("/")[0] for name in earlier_files if "/" in name}
    return sorted(earlier.difference(tracks), key=lambda name: (len(name), name))


def folder_warning(target: Target) -> str:
    """Return what to say of an output that is named like a file but becomes a folder."""
    if target.movie or not target.location or not target.name.lower().endswith(_FILE_ENDINGS):
        return ""
    warning = f"{target.name} is written as a folder, with manifest.mpd and master.m3u8 in it"
    if target.name.lower().endswith((".mpd", ".m3u8")):
        return warning
    return f"{warning}; `package --single-file` writes one MP4 file under any name"
