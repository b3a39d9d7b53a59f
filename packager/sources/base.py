"""What every source offers to the pipeline."""

import io
from collections import deque
from collections.abc import AsyncIterable, Awaitable, Callable, Iterator, Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any, Final, NamedTuple, Protocol, TypeGuard

from packager.bitstream import Buffer, BytesLike
from packager.codecs.container import ContainerFacts
from packager.diagnostics import Diagnostics
from packager.errors import AbsentTrackError
from packager.isobmff.movie import IDENTITY
from packager.media import Stamp

if TYPE_CHECKING:
    from packager.cmaf.encryption.keys import ContentKey
    from packager.cmaf.tags import Tags

#: Ends a sentence about an input or a track.
ENCRYPTED: Final = "encrypted, and cmafpack cannot decrypt that; package the clear original"
#: The codec of a subtitle page. Its packets have the page's descriptor entry as their extradata.
TELETEXT: Final = "teletext"


class Readable(Protocol):
    """A binary file object, an asyncio stream or an aiofiles handle."""

    def read(self, size: int, /) -> BytesLike | Awaitable[BytesLike] | None: ...


Stream = AsyncIterable[BytesLike] | Readable


class Sender:
    """A stream on a connection of ours, which its reader closes."""

    def close(self) -> None:
        """Close the connection."""
        raise NotImplementedError

    def refuse(self, reason: str) -> None:
        """Close the connection, and say why."""
        raise NotImplementedError


class Connections:
    """An input that is one stream after another."""


class HeldManifest(io.BytesIO):
    """A manifest in memory, with a blocking call that gives the files that it names."""

    def __init__(self, data: bytes, name: str, fetch: Callable[[str], bytes]) -> None:
        super().__init__(data)
        self.name, self.fetch = name, fetch


def is_stream(value: object) -> TypeGuard[Stream]:
    """Say whether bytes can be had from something."""
    return isinstance(value, AsyncIterable) or callable(getattr(value, "read", None))


class SourceTrack(NamedTuple):
    """One track of a source."""

    number: int  # its place in the source, from 0
    kind: str  # video, audio, text or data
    codec: str  # FFmpeg's name
    raw: bool = False  # its packets are slices of a raw stream, or of a subtitle file
    extradata: bytes = b""
    language: str = ""
    role: str = ""  # or several, with commas
    label: str = ""
    default: bool = False
    matrix: tuple[int, ...] = IDENTITY
    facts: ContainerFacts = ContainerFacts()
    encrypted: bool = False
    key_id: str | None = None  # if a key would decrypt it; "" if the ID is not known
    decodable: bool = False  # PyAV has a decoder for it
    id: int = 0  # in its container, such as a PID
    carriable: bool = False  # its codec is unknown, and its MP4 sample entry would serve
    serves_as: str = ""  # "part", "switching", "inset" or "hint", if it serves other tracks


class Request(NamedTuple):
    """An input, and how the user wants it read."""

    location: str
    choose: Callable[[list[SourceTrack]], list[SourceTrack]]  # picks the tracks to read
    format: str | None = None
    encode_audio: bool = False
    timeout: float = 30.0  # seconds that a network input may be silent
    live: bool = False
    ca_file: str = ""  # the authorities to trust, if not the system's
    diagnostics: Diagnostics | None = None  # is told what the container lacks
    program: int | str | None = None  # of a transport stream, by number or name
    options: Mapping[str, str] = {}  # for FFmpeg's protocols
    keys: Mapping[bytes, "ContentKey"] = {}  # that decrypt it, by their IDs
    fetch: Callable[[str], bytes] | None = None  # of a `HeldManifest`
    protect: Callable[[str], None] | None = None  # is told of files that a manifest names
    carry_unknown: bool = False

    def choose_present(self, found: list[SourceTrack]) -> list[SourceTrack]:
        """Pick among the tracks so far, where more may appear."""
        try:
            return self.choose(found)
        except AbsentTrackError as error:
            return list(error.matched)


class Packet(NamedTuple):
    """Bytes of one track."""

    track: int
    data: Buffer
    stamp: Stamp | None = None
    extradata: bytes = b""  # a new configuration, from this packet on
    cue: tuple[Any, ...] = ("", "")  # of subtitles: the last arguments of `PacketReader.add`

    def shifted(self, seconds: Fraction | int) -> "Packet":
        """Return the same packet, so much later."""
        stamp = self.stamp
        if not seconds or stamp is None:
            return self
        return self._replace(stamp=stamp._replace(pts=stamp.pts + round(seconds / stamp.time_base)))


#: Stands among the packets where the next of `Source.changes` takes effect.
CHANGE: Final = Packet(-1, b"\0")


class Source:
    """An open input."""

    def __init__(self) -> None:
        self.tracks: list[SourceTrack] = []
        self.left_out: list[SourceTrack] = []  # found, but deselected or unsupported
        self.changes: deque[SourceTrack] = deque()  # new tracks, and new codecs of old ones
        self.has_programmes = False
        self.lists_ad_breaks = False  # in its manifest, from where they are not read
        self.size = 0  # in bytes, if known
        self.position = 0
        self.start: Fraction | None = None  # its earliest time, if it has timestamps
        self.video_start: Fraction | None = None
        self.duration: Fraction | None = None  # as the header of a raw audio file states it
        self.tags: Tags | None = None
        self.may_jump = False  # its format lets timestamps break off and start anywhere

    def take(self, found: list[SourceTrack], chosen: list[SourceTrack]) -> None:
        """Set which of the tracks that were found are read."""
        numbers = {track.number for track in chosen}
        self.tracks = chosen
        self.left_out = [track for track in found if track.number not in numbers]

    def next_change(self) -> SourceTrack:
        """Return the track that a `CHANGE` stands for, which is now among `tracks`."""
        track = self.changes.popleft()
        self.tracks = [*{each.number: each for each in (*self.tracks, track)}.values()]
        return track

    def reconfigure(self, packet: Packet) -> None:
        """Have `tracks` state the configuration that a packet brings."""
        self.tracks = [
            track._replace(extradata=packet.extradata) if track.number == packet.track else track
            for track in self.tracks
        ]

    async def read(self) -> list[Packet]:
        """Return the next packets, or none at the end."""
        raise NotImplementedError

    async def close(self) -> None:
        """Close the input, and end any thread."""
        raise NotImplementedError


def read_ahead(packets: Iterator[Packet], counts: dict[int, int]) -> list[Packet]:
    """Take packets until there are so many of each of some tracks, or they fill 16 MiB."""
    taken: list[Packet] = []
    room = 16 << 20
    while room > 0 and max(counts.values(), default=0) > 0 and (packet := next(packets, None)):
        taken.append(packet)
        counts = counts | {packet.track: counts.get(packet.track, 0) - 1}
        room -= len(packet.data) + 1000
    return taken


def needs_key(key_id: str) -> str:
    """End a sentence about an input or a track that a key would decrypt."""
    return "encrypted, and needs --decrypt-key KID:KEY" + (key_id and f" for the key ID {key_id}")


def cut_short(stated: str, read: str) -> str:
    """Return the message about an input that lacks its end."""
    return f"it is cut short: it states {stated}, and only {read} could be read"


def new_extradata(packet: Any) -> bytes:
    """Return the configuration that an av.Packet brings. PyAV's own look-up by name is slow."""
    for side in packet.iter_sidedata():
        if side.data_type == "new_extradata":
            return bytes(side)
    return b""
