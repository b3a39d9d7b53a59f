"""Replacing the presentation in a folder, so that one of the two plays at every instant.

The new one is written into a hidden folder and synced. Then:

1. That folder is renamed to `NEXT`. From here on, any run that opens the folder ends the switch.
2. The MPD and the master playlist are replaced by ones that point into `NEXT`.
3. The old files, which nothing names any more, give way to links to the new ones.
4. The final MPD and master playlist take their places, and `NEXT` is removed.

If it only amends the one that is there, its media has names of its own. So after step 1 its files
just move into place, each after those that it names.

Each step is on the disk before the next begins, and each can be repeated. These calls block.
"""

import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Final

from packager.files import hidden_beside, replacing, sync
from packager.manifests.listing import relocated
from packager.presentation.names import ANY_FILE

NEXT: Final = "cmafpack-next"
#: Lists the files of the earlier presentation, one a line.
_JOURNAL: Final = ".replaces"
_AMENDS: Final = ".amends"


def begin_switch(root: Path, stage: Path, stale: Collection[str], amends: bool = False) -> None:
    """Take step 1."""
    stage.mkdir(exist_ok=True)
    if amends:
        (stage / _AMENDS).touch()
    (stage / _JOURNAL).write_text("\n".join(sorted(stale)))
    for path in (*stage.rglob("*"), stage):
        sync(path)
    stage.rename(root / NEXT)


def end_switch(root: Path) -> None:
    """Take the other steps, if a switch has begun."""
    stage = root / NEXT
    if not (stage / _JOURNAL).is_file():
        return
    sync(root)
    new = {path.relative_to(stage).as_posix() for path in stage.rglob("[!.]*") if path.is_file()}
    old = set(filter(ANY_FILE.fullmatch, (stage / _JOURNAL).read_text(errors="replace").split()))
    (_amend if (stage / _AMENDS).exists() else _replace)(root, stage, new, old)
    sync(root)
    shutil.rmtree(stage.rename(hidden_beside(stage)))


def _amend(root: Path, stage: Path, new: set[str], old: set[str]) -> None:
    for rank in range(3):
        names = [name for name in new if rank == (name.endswith(".m3u8") if "/" in name else 2)]
        for name in sorted(names):
            if rank:
                _write(root / name, (stage / name).read_bytes())
            else:
                _link(stage / name, root / name)
        _settle(root, names)
    for name in old - new:
        (root / name).unlink(missing_ok=True)
    _settle(root, old)


def _replace(root: Path, stage: Path, new: set[str], old: set[str]) -> None:
    top = sorted(name for name in new | old if "/" not in name)
    for name in sorted(top, key=new.__contains__):
        if name in new:
            _write(root / name, relocated(name, (stage / name).read_bytes(), NEXT))
        else:
            (root / name).unlink(missing_ok=True)
    sync(root)
    # A media playlist is the first to go and the last to come.
    below = sorted((new | old).difference(top), key=lambda name: not name.endswith(".m3u8"))
    for name in below:
        (root / name).unlink(missing_ok=True)
    for name in filter(new.__contains__, reversed(below)):
        _link(stage / name, root / name)
    _settle(root, below)
    for name in filter(new.__contains__, top):
        _write(root / name, (stage / name).read_bytes())


def _settle(root: Path, names: Collection[str]) -> None:
    """Remove the folders of some files if they are empty, and sync them."""
    for folder in {(root / name).parent for name in names} - {root}:
        with suppress(OSError):  # it stays if anything is in it
            folder.rmdir()
        sync(folder if folder.is_dir() else root)
    sync(root)


def _write(path: Path, data: bytes) -> None:
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as file:
        file.write(data)


def _link(source: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    try:
        os.link(source, target)
    except OSError:  # the file system has no hard links, or the track's folder is on another
        with source.open("rb") as original, replacing(target) as copy:
            shutil.copyfileobj(original, copy)
        sync(target)
