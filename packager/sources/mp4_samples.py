"""The samples of an ordinary MP4 file, straight from its tables.

PyAV makes an object and a copy for each packet, which takes longer than packaging it. Where FFmpeg
would do no more than follow the tables, we follow them, and read many samples at once. FFmpeg still
decides what the tracks are and what the edit lists mean, and its first packets must equal ours.
"""

from array import array
from fractions import Fraction
from typing import Any, Final

from mypy_extensions import mypyc_attr

from packager.errors import InputError
from packager.isobmff.fragments import Mvex
from packager.isobmff.reader import faults
from packager.isobmff.tables import Stts
from packager.media import Stamp
from packager.mp4.movie import Movie
from packager.mp4.sample_table import SampleTable, table_duration
from packager.mp4.tracks import StoredTrack
from packager.mp4.tree import BoxError, child, needed
from packager.sources.base import Packet
from packager.sources.blocks import BLOCK, Blocks

#: Edits may hide samples this near to either end of a track.
_EDGE: Final = 64
_MOST_PACKETS: Final = 1024
_tuple: Final = tuple.__new__


@mypyc_attr(native_class=False)
class _LeftToFFmpeg(Exception):
    """The tables are too unusual to follow."""


def _need(condition: object) -> None:
    if not condition:
        raise _LeftToFFmpeg


class _TrackCursor:
    """A place in the tables of one track."""

    def __init__(self, track: StoredTrack, stream: Any, seen: list[Any], file_size: int) -> None:
        stbl = track.stbl
        if stbl is None or not seen or any(faults([stbl])):
            raise _LeftToFFmpeg
        _need(len(track.entries) == 1 and not track.entries[0].kind.startswith("enc"))
        _need(not track.is_external(track.entries[0]))
        _need(not track.edits or len([edit for edit in track.edits if edit.media_time >= 0]) == 1)
        table, deltas = SampleTable(stbl), needed(stbl, Stts).sample_delta
        entries = stream.index_entries
        self.sizes = table.listed_sizes
        self.count = count = len(self.sizes)
        _need(count > 4 * _EDGE and count == len(entries) and table.is_consistent())
        _need(min(self.sizes) > 0 and max(deltas) < 1 << 31)
        self.number: int = stream.index
        self.time_base = Fraction(stream.time_base.numerator, stream.time_base.denominator)
        self.offsets = array("q", table.offsets(file_size))
        _need(len(self.offsets) == count)
        self.index = 0
        self._durations, self._delays = table.durations(), table.composition_offsets()
        edges = [*range(2 * _EDGE), *range(count - 2 * _EDGE, count)]
        self._hidden = {index for index in edges if entries[index].is_discard}
        _need(not any(_EDGE <= index < count - _EDGE for index in self._hidden))
        first, last = entries[0], entries[count - 1]
        _need((first.pos, last.pos) == (self.offsets[0], self.offsets[-1]))
        _need(last.timestamp - first.timestamp == table_duration(stbl) - deltas[-1])
        _need(seen[0].pts is not None)
        self._time: int = seen[0].pts - next(table.composition_offsets())
        self.ticks_a_second = 1 / float(self.time_base)
        for packet in seen:
            _need((packet.pos, packet.size) == (self.offsets[self.index], self.sizes[self.index]))
            _need(
                self.next_stamp()[:4]
                == (packet.pts, packet.duration, self.time_base, packet.is_discard)
            )

    @property
    def seconds(self) -> float:
        """About when the next sample is due."""
        return self._time / self.ticks_a_second

    def next_stamp(self) -> Stamp:
        """Return the time of the next sample, and move past it."""
        duration: int = next(self._durations)
        delay: int = next(self._delays)
        fields = (
            self._time + delay,
            duration,
            self.time_base,
            self.index in self._hidden,
            0,
            False,
            True,
        )
        self._time += duration
        self.index += 1
        return _tuple(Stamp, fields)


class TableReader:
    """Carries on from the packets that FFmpeg has given."""

    def __init__(self, descriptor: int, tracks: list[_TrackCursor]) -> None:
        self._descriptor = descriptor
        self._tracks = tracks
        self._blocks = Blocks()

    def batch(self) -> list[Packet]:
        """Return the next packets by time, or none at the end."""
        wanted: list[tuple[int, int, int, Stamp]] = []
        total = 0
        while self._tracks and len(wanted) < _MOST_PACKETS:
            track = self._tracks[0]
            for other in self._tracks:
                if other.seconds < track.seconds:
                    track = other
            size = track.sizes[track.index]
            if wanted and total + size > BLOCK * 7 // 8:  # with room for what lies between
                break
            total += size
            wanted.append((track.offsets[track.index], size, track.number, track.next_stamp()))
            if track.index == track.count:
                self._tracks.remove(track)
        views = self._read(sorted([(offset, size) for offset, size, _, _ in wanted]))
        return [
            _tuple(Packet, (number, views[offset][:size], stamp, b"", ("", "")))
            for offset, size, number, stamp in wanted
        ]

    def _read(self, places: list[tuple[int, int]]) -> dict[int, memoryview]:
        """Read samples that lie close together at once. Return the bytes from each offset on."""
        views: dict[int, memoryview] = {}
        first = 0
        while first < len(places):
            start, used = places[first]
            end, last = start + used, first + 1
            while last < len(places) and places[last][0] - start <= used + used // 4 + 4096:
                used += places[last][1]
                end = max(end, places[last][0] + places[last][1])
                last += 1
            try:
                block = self._blocks.read_at(self._descriptor, start, end - start)
            except OSError as error:
                raise InputError(f"cannot read on: {error.strerror}") from None
            if len(block) < end - start:
                raise InputError("the file became shorter while it was read")
            for offset, _ in places[first:last]:
                views[offset] = block[offset - start :]
            first = last
        return views


def table_reader(
    descriptor: int, movie: Movie, streams: list[Any], seen: list[Any]
) -> TableReader | None:
    """Return a reader for the rest of some PyAV streams, unless the file is at all unusual."""
    try:
        _need(movie.is_whole and not child(movie.moov, Mvex))
        tracks = [
            _TrackCursor(
                movie.tracks[s.id],
                s,
                [p for p in seen if p.stream_index == s.index],
                movie.file.size,
            )
            for s in streams
        ]
    except (_LeftToFFmpeg, BoxError, LookupError, StopIteration):
        return None
    return TableReader(descriptor, [track for track in tracks if track.index < track.count])
