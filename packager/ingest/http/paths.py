"""Which track a path belongs to. Manifests are not read, so the names alone must tell."""

import re
from collections.abc import Collection
from typing import Final

#: Manifests, and what is sent beside them.
IGNORED: Final = re.compile(r".*\.(?:mpd|m3u8|json|vtt|jpg|jpeg|png|webp|key)", re.DOTALL)
#: The name of a file, which is so no key.
FILE: Final = re.compile(r"Streams\(.*\)|.*\.(?:mpd|m3u8|mp4|m4[sva]|cmf[vatm]|init|header)")
_STREAMS: Final = re.compile(r"Streams\([^)]*\)")
_LATER_HEADER: Final = re.compile(r"(.*/init)(-v\d+|-[0-9a-f]{6,})*(-\d{1,5})?\.mp4")
_WORD: Final = re.compile(r"\d+|[^\W\d_]+")
_HEADER_WORDS: Final = re.compile(r"init(?:iali[sz]ation)?|header")


def track_of_header(path: str, known: Collection[str]) -> str:
    """Return the name under which a header is kept. video1/init-2.mp4 replaces video1/init.mp4."""
    if streams := _STREAMS.search(path):
        return path[: streams.end()]
    later = _LATER_HEADER.fullmatch(path)
    return f"{later[1]}.mp4" if later and (later[2] or f"{later[1]}.mp4" in known) else path


def track_of_segment(path: str, known: Collection[str]) -> str | None:
    """Return the header at the same path, or else the one whose words the segment's path has.

    The last number is the segment's own, so chunk-stream1-00007.m4s belongs to init-stream1.m4s.
    """
    if _STREAMS.search(path) or path in known:
        name = track_of_header(path, ())
        return name if name in known else None
    own = words(path)
    if numbers := [at for at, word in enumerate(own) if word.isdecimal()]:
        del own[numbers[-1]]
    fits: dict[tuple[bool, int], list[str]] = {}
    for name in known:
        wanted, rest = words(name), iter(own)
        if all(word in rest for word in wanted):
            beside = name.rpartition("/")[0] == path.rpartition("/")[0]
            fits.setdefault((beside, len(wanted)), []).append(name)
    best = fits[max(fits)] if fits else []
    if len(best) > 1:  # as with init.cmfv and init.cmfa
        best = [name for name in best if name.rpartition(".")[2] == path.rpartition(".")[2]]
    return best[0] if len(best) == 1 else None


def words(path: str) -> list[str]:
    """Return the words and numbers that tell a track from others. Numbers sort by their value."""
    stem = _HEADER_WORDS.sub(" ", re.sub(r"\.[a-z]\w*$", "", path.lower()))
    return [word.zfill(20) if word.isdecimal() else word for word in _WORD.findall(stem)]
