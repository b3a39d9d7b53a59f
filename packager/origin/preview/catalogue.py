"""The titles and MP4 files below a folder."""

import os
from itertools import islice
from pathlib import Path
from typing import Final

from packager.presentation.names import INIT_FILE, PLAYLIST_NAME

MOVIES: Final = (".mp4", ".m4v", ".m4a", ".mov")
_MOST_FOLDERS: Final = 5000


def titles_in(folder: Path) -> list[str] | None:
    """Return their paths, in order, or None if the folder is itself a title. This blocks."""
    found = []
    for place, folders, names in islice(os.walk(folder), _MOST_FOLDERS):
        path = Path(place).relative_to(folder)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        if any(name == PLAYLIST_NAME or INIT_FILE.fullmatch(f"./{name}") for name in names):
            continue  # a track, perhaps of a title that is being written
        if any(name.endswith((".mpd", ".m3u8")) for name in names):
            if not path.name:
                return None
            found.append(path.as_posix())
            folders.clear()
        else:
            movies = [n for n in names if n.lower().endswith(MOVIES) and not n.startswith(".")]
            found += [(path / name).as_posix() for name in movies]
    return sorted(found, key=str.casefold)
