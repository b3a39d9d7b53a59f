"""The tracks that a file or a Period offers, and their samples with the bytes read."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Final, NamedTuple

from packager import limits
from packager.errors import InputError, UnsupportedError, UsageError
from packager.isobmff.box import Box
from packager.isobmff.groups import Rap, Sap
from packager.isobmff.reader import faults, spell
from packager.mp4.files import MediaFile
from packager.mp4.movie import Movie
from packager.mp4.tracks import StoredSample, StoredTrack, original_format

if TYPE_CHECKING:
    from packager.cmaf.encryption.decryption import Decryptor
    from packager.cmaf.encryption.keys import ContentKey

_KINDS: Final = {
    **dict.fromkeys(("vide", "auxv", "pict", "subp", "vvcN"), "video"),
    **dict.fromkeys(("text", "subt", "sbtl"), "text"),
    "soun": "audio",
    "hint": "hint",
}
_LOOK_AHEAD: Final = 64  # samples


class SubstreamSelection(NamedTuple):
    """The layers, tile and pictures of a stream that are wanted."""

    named: bool = False  # the user named the track, so tracks that build on it are not wanted
    layers: frozenset[int] | None = None
    tile: int | None = None  # counted from 1
    max_temporal_level: int | None = None
    key_frames: bool = False
    sub_track: int | None = None
    inset: bool = False  # supplementary tracks replace their regions


class ClearFrame(NamedTuple):
    """A sample with its bytes, in the clear."""

    stream: "Stream"
    sample: StoredSample
    entry: Box
    data: bytes

    @property
    def is_key(self) -> bool:
        """Whether decoding can start here: a sync sample, or the start of an open GOP."""
        return self.sample.is_sync or any(
            isinstance(entry := group.entry, Rap)
            or (isinstance(entry, Sap) and 0 < entry.sap_type <= 3)
            for group in self.sample.groups
        )

    @property
    def time(self) -> Fraction:
        """When it is presented, in seconds."""
        track = self.sample.track
        return self.stream.start + Fraction(self.sample.pts + track.edit_offset, track.timescale)

    @property
    def decode_time(self) -> Fraction:
        """When it is decoded, in seconds of its own track."""
        return Fraction(self.sample.dts, self.sample.track.timescale)

    def error(self, cause: object) -> InputError:
        """Return the error for damage in this sample."""
        return InputError(f"{_place(self.sample)}: {cause}")


class Stream:
    """One track of a file, or one Representation in one Period."""

    def __init__(
        self,
        name: str,
        movie: Movie,
        track: StoredTrack,
        segments: Callable[[], Iterable[MediaFile]] = tuple,
        start: Fraction = Fraction(0),
    ) -> None:
        self.name = name  # by which the user chooses it
        self.movie = movie
        self.track = track
        self.start = start  # added to its own times
        self.siblings: Sequence[Stream] = (self,)  # all of its file or Period, itself included
        self.needs: Sequence[str] = ()  # the names that a manifest says it depends on
        self.keys: Mapping[bytes, ContentKey] = {}  # by ID
        self._decryptor: Decryptor | None = None
        self._segments = segments

    @property
    def kind(self) -> str:
        """video, audio, text, hint, or "" for anything else."""
        return _KINDS.get(self.track.handler, "")

    @property
    def format(self) -> str:
        """The type of the first sample entry."""
        return original_format(self.track.entries[0]) if self.track.entries else ""

    def referenced(self, kind: str) -> "list[Stream]":
        """Return the tracks that this one refers to with a type of reference, in its order."""
        found = []
        for number in self.track.references.get(kind, ()):
            others = [s for s in self.siblings if s.track.track_id == number and s is not self]
            if not others:
                raise InputError(
                    f"track {self.name} needs the track with the ID {number} ({spell(kind)}), "
                    "which is not here; give a file or a manifest that has both"
                )
            found.append(next((s for s in others if s.name in self.needs), others[0]))
        return found

    def referring(self, kind: str) -> "list[Stream]":
        """Return the tracks that refer to this one with a type of reference."""
        number = self.track.track_id
        others = (s for s in self.siblings if number in s.track.references.get(kind, ()))
        return [s for s in others if s is not self and self in s.referenced(kind)]

    def frames(self, wanted: Callable[[ClearFrame], bool] | None = None) -> Iterator[ClearFrame]:
        """Yield the samples in decode order, with no bytes if not `wanted`. Damage raises."""
        if not self.track.timescale:
            raise InputError(f"track {self.name} has a timescale of 0")
        sound: Box | None = None
        for sample in self.movie.samples(self._checked(), track_id=self.track.track_id):
            self._raise_fault()
            entry = sample.entry
            if entry is None:
                raise InputError(f"{_place(sample)}: no sample entry {sample.entry_number} exists")
            if entry is not sound:
                _check_entry(sample, entry)
                sound = entry
            if wanted and not wanted(unread := ClearFrame(self, sample, entry, b"")):
                yield unread
                continue
            try:
                data = self.read(sample, entry)
            except InputError as error:
                raise InputError(f"{_place(sample)}: {error}") from None
            yield ClearFrame(self, sample, entry, data)
        self._raise_fault()

    def read(self, sample: StoredSample, entry: Box) -> bytes:
        """Return a sample's bytes in the clear. All media is read here."""
        if entry.kind.startswith("enc"):
            if self._decryptor is None:
                from packager.cmaf.encryption.decryption import Decryptor

                self._decryptor = Decryptor(self._secret)
            return self._decryptor.read(sample, entry)
        return sample.read()

    def _secret(self, kid: bytes) -> bytes:
        if kid not in self.keys:
            raise UsageError(
                f"the track is encrypted; give --key KID:KEY for the key ID {kid.hex()}"
            )
        return self.keys[kid].secret

    def _checked(self) -> Iterator[MediaFile]:
        for file in self._segments():
            check_boxes(file)
            yield file

    def _raise_fault(self) -> None:
        for fault in self.movie.faults:
            raise InputError(f"track {self.name}: {fault}")


class PlainText(Stream):
    """Subtitles whose segments are WebVTT or TTML files, and so have no samples."""

    def __init__(
        self,
        name: str,
        first: MediaFile,
        format: str,
        segments: Callable[[], Iterable[MediaFile]],
        start: Fraction,
    ) -> None:
        track = StoredTrack(0)
        track.handler, track.entries = "text", [Box(kind=format)]
        super().__init__(name, Movie(first, Box()), track, segments, start)

    def documents(self) -> Iterator[bytes]:
        """Yield the segments."""
        for file in self._segments():
            yield file.read(file.start, file.size - file.start)


def _place(sample: StoredSample) -> str:
    return f"{sample.file.name}: sample {sample.number} of track {sample.track.track_id}"


def _check_entry(sample: StoredSample, entry: Box) -> None:
    for fault in faults([entry]):
        raise InputError(f"{_place(sample)}: {fault}")
    if sample.track.is_external(entry):
        raise UnsupportedError(f"{_place(sample)} is stored in another file, which is not read")


def check_boxes(file: MediaFile) -> None:
    """Refuse a file whose damage could hide samples."""
    for header in file.headers():
        if header.cause:
            where = f"{spell(header.kind)} at byte {header.span.offset}"
            raise InputError(f"{file.name}: {where}: {header.cause}")
    for box in file.boxes("moof"):
        for fault in faults([box]):
            raise InputError(f"{file.name}: {fault}")


def related(streams: list[Stream]) -> list[Stream]:
    """Make streams each other's siblings."""
    for stream in streams:
        stream.siblings = streams
    return streams


def read_movie(file: MediaFile) -> Movie:
    """Read a file or an init segment. Damage to what no sample depends on is let pass."""
    first = next(file.headers(), None)
    if first is None or (first.cause and first.kind not in ("ftyp", "moov", "mdat")):
        raise InputError(f"{file.name} is neither an MP4 file, an MPD nor an HLS playlist")
    check_boxes(file)
    movie = Movie(file)
    if movie.moov is None:
        raise InputError(f"{file.name} has no moov box; for a media segment, give its manifest")
    for fault in (*movie.faults, *faults([movie.moov])):
        if not {"stsd", "udta", "meta"}.intersection(fault.path.split("/")):
            raise InputError(f"{file.name}: {fault}")
    return movie


def file_streams(file: MediaFile) -> list[Stream]:
    """Return the tracks of a plain or fragmented file."""
    movie = read_movie(file)
    return related([Stream(str(number), movie, track) for number, track in movie.tracks.items()])


class _Queue:
    """The coming samples of one track."""

    def __init__(self, stream: Stream) -> None:
        self._frames = stream.frames()
        self.waiting: deque[ClearFrame] = deque()
        self.fill(1)

    def fill(self, count: int) -> None:
        size = sum(len(frame.data) for frame in self.waiting)
        while len(self.waiting) < count and size < limits.WAITING_BYTES:
            if (frame := next(self._frames, None)) is None:
                return
            self.waiting.append(frame)
            size += len(frame.data)

    def has_later(self, time: Fraction) -> bool:
        self.fill(_LOOK_AHEAD)
        return any(frame.time == time for frame in list(self.waiting)[1:])

    def take(self) -> ClearFrame:
        frame = self.waiting.popleft()
        self.fill(1)
        return frame


def aligned(streams: Sequence[Stream]) -> Iterator[list[ClearFrame]]:
    """Yield the samples of each access unit, in the order of the streams.

    They are those of one decode time (14496-15 9.5.2.2). A track that lacks some pictures may have
    stretched a decode time over the gap, so a sample waits for others that are shown with it.
    """
    if len(streams) == 1:
        yield from ([frame] for frame in streams[0].frames())
        return
    queues = [_Queue(stream) for stream in streams]
    while queues := [queue for queue in queues if queue.waiting]:
        times = {queue.waiting[0].time for queue in queues}
        ready = queues
        if len(times) > 1:
            early = {time for time in times if any(queue.has_later(time) for queue in queues)}
            ready = [queue for queue in queues if queue.waiting[0].time not in early] or queues
            lead = min((queue.waiting[0] for queue in ready), key=lambda frame: frame.decode_time)
            ready = [
                queue
                for queue in ready
                if queue.waiting[0].time == lead.time
                or queue.waiting[0].decode_time == lead.decode_time
            ]
        yield [queue.take() for queue in ready]
