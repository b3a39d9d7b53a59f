"""Content keys, and the tracks that they are for. No message here quotes what the user gave."""

import re
from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from typing import Final, NamedTuple
from unicodedata import normalize

from packager.cmaf.header import Signalling
from packager.diagnostics import logger
from packager.errors import UsageError
from packager.media import Description

ANY: Final = range(1 << 40)
_FORM: Final = "write KID:KEY or TRACKS=KID:KEY, each of KID and KEY as 32 hexadecimal digits"
_HEX: Final = re.compile("[0-9a-f]*")
_TRACK: Final = re.compile("(video|audio)([1-9][0-9]*)?")
_NAME: Final = re.compile("[a-z0-9][a-z0-9_.-]*")
#: What editors put in place of a UUID's hyphens, or between its digits unseen.
_FILLERS: Final = re.compile("[-\u00ad\u200b-\u200f\u2010-\u2015\u2060\u2212\ufeff]")
_QUOTES: Final = "\"'\u2018\u2019\u201c\u201d"
_SD: Final = 768 * 576
_HD: Final = 1920 * 1088
_SIZES: Final = {"sd": ANY[: _SD + 1], "hd": ANY[_SD + 1 : _HD + 1], "uhd": ANY[_HD + 1 :]}


class ContentKey:
    """A key with its ID. Its repr has only the ID."""

    __slots__ = ("hdcp_level", "headers", "iv", "kid", "output_protection", "secret", "unused")

    def __init__(self, kid: bytes, secret: bytes, iv: bytes = b"") -> None:
        self.kid = kid
        self.secret = secret
        # The constant IV of cbcs is public. It follows from the ID, so that packagers agree on it.
        self.iv = iv or sha256(b"cbcs" + kid).digest()[:16]
        # The rest is what came with it in a CPIX document.
        #: By system ID, the pssh box, the HLS URI and the manifests' parts. Any may be empty.
        self.headers: Mapping[bytes, tuple[bytes, str, Signalling]] = {}
        self.hdcp_level = ""
        self.output_protection: tuple[str, ...] = ()
        self.unused: Sequence[str] = ()  # each thing of that document that is passed over, and why

    def __repr__(self) -> str:
        return f"ContentKey({self.kid.hex()})"


class Scope(NamedTuple):
    """Some tracks. A field at its default sets no condition."""

    kind: str = ""
    name: str = ""
    pixels: range = ANY
    channels: range = ANY
    hdr: bool | None = None

    @property
    def needs_format(self) -> bool:
        """Whether only a track's media can tell if it is meant."""
        return self != Scope(self.kind, self.name)

    @property
    def rank(self) -> tuple[bool, bool, bool]:
        """Of the scopes that hold a track, the narrowest gives it its key."""
        return bool(self.name), self.needs_format, bool(self.kind)

    def holds(self, name: str, kind: str, description: Description | None) -> bool:
        """Say whether a track is meant or, with no description, may be."""
        if self.kind not in ("", kind) or self.name not in ("", name.lower()):
            return False
        if description and (video := description.video):
            hdr = video.colour is not None and video.colour.transfer in (16, 18)
            return video.width * video.height in self.pixels and self.hdr in (None, hdr)
        audio = description.audio if description else None
        return audio is None or audio.channels in self.channels


Rule = tuple[Scope, ContentKey]


class Keyring:
    """Keys by scope. Several of one scope rotate, in the order in which they were given."""

    def __init__(self, rules: Iterable[Rule]) -> None:
        self.by_id: dict[bytes, ContentKey] = {}
        self.scopes: dict[Scope, dict[bytes, ContentKey]] = {}
        for scope, key in rules:
            known = self.by_id.setdefault(key.kid, key)
            if (known.secret, known.iv) != (key.secret, key.iv):
                raise UsageError("one key ID is given twice, with different keys or IVs")
            self.scopes.setdefault(scope, {})[key.kid] = known

    @property
    def rotates(self) -> bool:
        """Whether some tracks have more than one key."""
        return any(len(keys) > 1 for keys in self.scopes.values())

    def is_sure_of(self, name: str, kind: str) -> bool:
        """Say whether a track has a key whatever its format. Raise if it has none in any."""
        return not all(scope.needs_format for scope in self._holding(name, kind, None))

    def keys_of(self, name: str, description: Description) -> list[ContentKey]:
        """Return the keys of a track."""
        scopes = self._holding(name, description.kind, description)
        best = max(scope.rank for scope in scopes)
        first, *others = (self.scopes[scope] for scope in scopes if scope.rank == best)
        if any(list(other) != list(first) for other in others):
            raise UsageError(f"rules that overlap give {name} different keys")
        return list(first.values())

    def _holding(self, name: str, kind: str, description: Description | None) -> list[Scope]:
        if (own := scope_of(name.lower())) in self.scopes:  # a track may well be named hd
            return [own]
        scopes = [scope for scope in self.scopes if scope.holds(name, kind, description)]
        if not scopes:
            video = description.video if description else None
            size = f" ({video.width}x{video.height})" if video else ""
            raise UsageError(
                f"{name}{size} has no key; give it one, as {name}=KID:KEY or {kind}=KID:KEY"
            )
        return scopes


def scope_of(word: str) -> Scope | None:
    """Return the tracks that a word in lower case stands for."""
    if word in _SIZES:
        return Scope("video", pixels=_SIZES[word])
    if match := _TRACK.fullmatch(word):
        return Scope(match[1], word if match[2] else "")
    # What may be a key in the wrong place must not become a name, which messages quote.
    is_name = _NAME.fullmatch(word) and not re.search("[0-9a-f]{12}", word.replace("-", ""))
    return Scope(name=word) if is_name else None


def parse_keys(texts: Sequence[str], place: str = "") -> list[Rule]:
    """Read keys, which commas, semicolons or white space separate. `#` starts a comment."""
    rules: list[Rule] = []
    for text in texts:
        for number, line in enumerate(normalize("NFKC", text).lower().splitlines(), 1):
            tight = re.sub(r" ?([:=]) ?", r"\1", " ".join(line.partition("#")[0].split()))
            for word in re.findall(f"[^ ,;{_QUOTES}]+", tight):
                where = f"{place}, line {number}" if place else f"key {len(rules) + 1}"
                rules += [_rule(word, where)] if _FILLERS.sub("", word) else []
    return rules


def _rule(word: str, where: str) -> Rule:
    tracks, equals, rest = word.rpartition("=")
    tracks = "-".join(_FILLERS.sub("", part) for part in tracks.strip("-").split("-"))
    scope, rest = scope_of(tracks) if equals else Scope(), _FILLERS.sub("", rest)
    if scope is None:
        raise UsageError(
            f"{where}: what precedes = must be video, audio, sd, hd, uhd or a track's name; {_FORM}"
        )
    fields = [field.removeprefix("0x").strip("{}") for field in rest.split(":")]
    if not 2 <= len(fields) <= 3:
        raise UsageError(f"{where} has {len(fields) - 1 or 'no'} colons; {_FORM}")
    for name, field in zip(("KID", "KEY", "IV"), fields, strict=False):
        if not _HEX.fullmatch(field):
            raise UsageError(f"{where}: the {name} is not hexadecimal; {_FORM}")
        if len(field) != 32:
            raise UsageError(f"{where}: the {name} has {len(field)} digits; {_FORM}")
    if fields[1] in (fields[0], *fields[2:]):
        logger.warning("%s: the KEY is the same as the KID or the IV, which are public", where)
    return scope, ContentKey(*map(bytes.fromhex, fields))
