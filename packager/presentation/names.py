"""The names of a presentation's files.

A name that a user gives has only characters that mean nothing in a path, a URL, XML or a playlist.
"""

import re
from collections.abc import Collection
from functools import lru_cache
from typing import Final, NamedTuple

from packager.errors import UsageError
from packager.values import as_text, as_words, check_names

MPD_NAME: Final = "manifest.mpd"
MASTER_NAME: Final = "master.m3u8"
STATE_NAME: Final = "live-state.json"
TITLE_NAME: Final = "cmafpack-title.json"
#: A title's new record, while its manifests are being changed outside a folder.
NEXT_TITLE_NAME: Final = "cmafpack-next.json"
RECORDS: Final = (STATE_NAME, TITLE_NAME, NEXT_TITLE_NAME)
PLAYLIST_NAME: Final = "media.m3u8"
KEY_FRAMES_NAME: Final = "iframes.m3u8"

_WORD: Final = r"[A-Za-z0-9](?:[A-Za-z0-9_.-]*[A-Za-z0-9_])?"
_LETTERS: Final = "ASCII letters, digits, _, . and -, and start with a letter or a digit"
_LONGEST: Final = 64
#: The name of a track that was given none. One that is made from another has more after a hyphen.
DEFAULT_NAME: Final = re.compile(r"(video|audio|text|metadata)(\d+)(?:-\w+)?")
_RESERVED: Final = re.compile(
    r"thumbnails|chapters|healthz|cmafpack.*|init(-.*)?|.*-trick|.*\.(mpd|m3u8|json)", re.I
)
_COUNTER: Final = re.compile(r"\$(Number|Time)(?:%(0(?:[1-9]|1\d|20))d)?\$")
_OWN_NAME: Final = "$RepresentationID$"
_NAVIGATION: Final = (
    rf"thumbnails/(?:\d+\.jpg|index\.vtt|{PLAYLIST_NAME})|chapters/chapters\.(?:json|vtt)"
)
_PAGE: Final = r"cmafpack-recording/\d+\.json"
#: Any file that a run can write, whatever it was told to name things.
ANY_FILE: Final = re.compile(
    rf"{_WORD}/[\w-][\w.-]*\.(?:m4s|mp4|vtt|m3u8)|{_WORD}\.(?:mpd|m3u8)"
    rf"|{'|'.join(RECORDS)}|{_NAVIGATION}|{_PAGE}"
)
INIT_FILE: Final = re.compile(r"[^/]+/init(?:-v?[0-9a-f]+)*\.mp4")


class Naming(NamedTuple):
    """Where a presentation's files are, and its manifests. Each field is the option of its name."""

    segment_template: str = ""  # in a track's folder
    base_url: tuple[str, ...] = ()
    manifests: tuple[str, ...] = ("dash", "hls")
    mpd_name: str = MPD_NAME
    master_name: str = MASTER_NAME
    session_keys: bool = False  # the multivariant playlist lists all keys

    @property
    def mpd(self) -> str:
        """The name of the MPD, or "" if there is none."""
        return self.mpd_name * ("dash" in self.manifests)

    @property
    def master(self) -> str:
        """The same for the multivariant playlist."""
        return self.master_name * ("hls" in self.manifests)

    @property
    def at_the_top(self) -> list[str]:
        """The names of the manifests that players are given."""
        return [name for name in (self.mpd, self.master) if name]

    def playlist_url(self, path: str) -> str:
        """Return how the multivariant playlist names a file. HLS has one place for each."""
        return self.base_url[0] + path if self.base_url else path

    def owns(self, path: str, tracks: Collection[str] = ()) -> bool:
        """Say whether a run may write or remove a file, whatever a manifest says.

        `tracks` are those that have been given names.
        """
        folder, slash, file = path.partition("/")
        if not slash:
            return path in (MPD_NAME, MASTER_NAME, *RECORDS, *self.at_the_top)
        if folder in tracks or DEFAULT_NAME.fullmatch(folder):
            own = _track_file(self.segment_template.replace(_OWN_NAME, folder)).fullmatch(file)
            return bool(own and ANY_FILE.fullmatch(path))
        return bool(re.fullmatch(f"{_NAVIGATION}|{_PAGE}", path))


@lru_cache(256)
def _track_file(template: str) -> re.Pattern[str]:
    stem = re.escape(SegmentNames.of(template or "$Number$.m4s", "").stem(0, 0, "\0"))
    stem = stem.replace("\0", r"\d+")
    return re.compile(
        rf"{stem}(?:-v\d+)?(?:\.\d+)?\.(?:m4s|vtt{'|mp4' * template.endswith('.mp4')})"
        rf"|(?:init|media)(?:-v\d+)?(?:-\w+)?\.(?:mp4|vtt)|{PLAYLIST_NAME}|{KEY_FRAMES_NAME}"
    )


class SegmentNames(NamedTuple):
    """A segment template, for one track."""

    template: str  # as the MPD has it
    by_time: bool
    before: str
    width: int
    after: str
    extension: str

    @classmethod
    def of(cls, template: str, track: str, revision: int = 1) -> "SegmentNames":
        """Take a template that has been checked."""
        stem, _, extension = template.replace(_OWN_NAME, track).rpartition(".")
        stem = revised(stem, revision)
        before, counter, width, after = _COUNTER.split(stem)
        return cls(
            f"{stem}.{extension}", counter == "Time", before, int(width or 0), after, extension
        )

    def stem(self, number: int, start: int, counter: str = "") -> str:
        """Return a segment's name in the folder, without its extension."""
        counter = counter or str(start if self.by_time else number).zfill(self.width)
        return f"{self.before}{counter}{self.after}"


def revised(stem: str, revision: int) -> str:
    """A track that replaces another gets new files, so that no player or cache mixes the two."""
    return f"{stem}-v{revision}" if revision > 1 else stem


def page_name(number: int) -> str:
    """Return the path of a sealed page of a channel's recording."""
    return f"cmafpack-recording/{number}.json"


def init_name(index: int, stem: str = "init") -> str:
    """Return the name of a title's first init segment for a rendition, or of a later one."""
    return f"{stem}-{index + 1}.mp4" if index else f"{stem}.mp4"


def as_track_name(value: object) -> str:
    """Return a name that a track may be given."""
    name = as_text(value, "the name")
    if len(name) > _LONGEST or not re.fullmatch(_WORD, name):
        raise UsageError(
            f"a track's name may have up to {_LONGEST} {_LETTERS}; {name!r} does not, "
            "or it ends in . or -"
        )
    if _RESERVED.fullmatch(name):
        raise UsageError(f"the name {name!r} is kept for other files of a presentation")
    return name


def check_new_name(name: str, kind: str, taken: Collection[str], split: bool) -> None:
    """Refuse a name that could share a folder, on a disk that ignores case too.

    With `split`, tracks are made whose names are another's, a hyphen and more.
    """
    low = name.lower()
    if (default := DEFAULT_NAME.fullmatch(low)) and kind not in ("", default[1]):
        raise UsageError(f"the name {name} is kept for {default[1]}, and this track is {kind}")
    for other in taken:
        if low == other.lower():
            case = f" and {other}, which differ only in case" * (name != other)
            raise UsageError(f"two tracks would be named {name}{case}; give each its own name")
        short, long = sorted((low, other.lower()), key=len)
        if split and long.startswith(f"{short}-"):
            raise UsageError(f"--split may make a track named {long} from {short}; rename one")


def as_template(value: object, key: str) -> str:
    """Return a segment template. It may start with the track's folder, which is implied."""
    template = as_text(value, key).removeprefix(f"{_OWN_NAME}/")
    rest, counters = _COUNTER.subn("1", template.replace(_OWN_NAME, "a"))
    if not value:
        return ""
    if "/" in rest:
        problem = f"names a file in the track's folder, so only {_OWN_NAME} may come before a /"
    elif counters != 1 or "$" in rest:
        problem = (
            f"needs one $Number$ or $Time$, such as $Number%05d$, and may have {_OWN_NAME}; "
            "in a shell, put it in single quotes"
        )
    elif not rest.endswith((".m4s", ".mp4")):
        problem = "must end in .m4s or .mp4"
    elif len(template) > _LONGEST or not re.fullmatch(_WORD, rest):
        problem = f"may have up to {_LONGEST} {_LETTERS}"
    elif re.match(r"init-|media-.*\.mp4", rest, re.I):
        problem = "would give segments the names of init segments"
    else:
        return template
    raise UsageError(f"{key} {problem}; it is {value!r}")


def as_manifest_name(value: object, key: str, ending: str) -> str:
    """Return the name of a file at the top of the output."""
    name = as_text(value, key)
    if len(name) > 2 * _LONGEST or not (name.endswith(ending) and re.fullmatch(_WORD, name)):
        raise UsageError(f"{key} must end in {ending}, have only {_LETTERS}; it is {name!r}")
    return name


def as_manifests(value: object, key: str) -> tuple[str, ...]:
    """Return dash, hls or both."""
    words = {word.strip().lower() for item in as_words(value, key) for word in item.split(",")}
    check_names(words or [""], Naming().manifests, "kind of manifest")
    return tuple(sorted(words))


def as_base_urls(value: object, key: str) -> tuple[str, ...]:
    """Return the URLs of folders, with all encoded that a URL cannot hold."""
    from urllib.parse import quote

    urls = []
    for url in as_words(value, key):
        form = r"(?:https?://(?:[\w.-]+|\[[0-9a-f:.]+\])(?::\d+)?|(?=/(?!/)))(?:/[^?#]*)?"
        if not (re.fullmatch(form, url, re.I | re.A) and url.isprintable()):
            raise UsageError(
                f"{key} must be like https://cdn.example/film/ or /film/, with no password, and "
                "with no query, which players would drop"
            )
        url = quote(re.sub("%(?![0-9A-Fa-f]{2})", "%25", url), "%/:[]@!$&'()*+,;=")
        urls.append(url.removesuffix("/") + "/")
    return tuple(dict.fromkeys(urls))
