"""The samples of an ordinary MP4 file, straight from its tables.

PyAV makes an object and a copy for each packet, which takes longer than packaging it. Where FFmpeg
would do no more than follow the tables, we follow them, and read many samples at once. FFmpeg still
decides what the tracks are and what the edit lists mean, and its first packets must equal ours.
"""

import os
from array import array
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import chain, pairwise, repeat
from typing import Any, Final

from mypy_extensions import mypyc_attr

from packager.errors import InputError
from packager.isobmff.box import Box
from packager.isobmff.fragments import Mvex
from packager.isobmff.movie import Elst, Tkhd, Trak, Url
from packager.isobmff.tables import Ctts, Stco, Stsc, Stsd, Stsz, Stts
from packager.media import Stamp
from packager.sources.base import Packet
from packager.sources.blocks import BLOCK, Blocks

#: Edits may hide samples this near to either end of a track.
_EDGE: Final = 64
_MOST_PACKETS: Final = 1024
_tuple: Final = tuple.__new__


@mypyc_attr(native_class=False)
class _Unusual(Exception):
    """The file is left to FFmpeg."""


def _runs(values: Sequence[int], counts: Sequence[int]) -> Iterator[int]:
    return chain.from_iterable(map(repeat, values, counts))


def _need(condition: object) -> None:
    if not condition:
        raise _Unusual


class _Track:
    """A place in the tables of one track."""

    def __init__(self, trak: Box, stream: Any, seen: list[Any], file_size: int) -> None:
        stsd, stts, stsz = trak.find(Stsd), trak.find(Stts), trak.find(Stsz)
        stsc, stco, ctts, elst = trak.find(Stsc), trak.find(Stco), trak.find(Ctts), trak.find(Elst)
        if not (stsd and stts and stsz and stsc and stco and seen):
            raise _Unusual
        _need(len(stsd.children) == 1 and not stsd.children[0].kind.startswith("enc"))
        _need([url.flags & 1 for url in trak.find_all(Url)] == [1])
        _need(not elst or len([edit for edit in elst.entries if edit.media_time >= 0]) == 1)
        entries = stream.index_entries
        self.count = count = len(stsz.entry_size)
        _need(count > 4 * _EDGE and count == len(entries) == sum(stts.sample_count))
        _need(min(stsz.entry_size) > 0 and max(stts.sample_delta) < 1 << 31)
        _need(not ctts or sum(ctts.sample_count) == count)
        self.number: int = stream.index
        self.time_base = Fraction(stream.time_base.numerator, stream.time_base.denominator)
        self.sizes = stsz.entry_size
        self.offsets = _offsets(stsc, stco, self.sizes, file_size)
        self.index = 0
        self._durations = _runs(stts.sample_delta, stts.sample_count)
        self._delays = _runs(ctts.sample_offset, ctts.sample_count) if ctts else repeat(0)
        edges = [*range(2 * _EDGE), *range(count - 2 * _EDGE, count)]
        self._hidden = {index for index in edges if entries[index].is_discard}
        _need(not any(_EDGE <= index < count - _EDGE for index in self._hidden))
        played = sum([n * d for n, d in zip(stts.sample_count, stts.sample_delta, strict=True)])
        first, last = entries[0], entries[count - 1]
        _need((first.pos, last.pos) == (self.offsets[0], self.offsets[-1]))
        _need(last.timestamp - first.timestamp == played - stts.sample_delta[-1])
        _need(seen[0].pts is not None)
        self._time: int = seen[0].pts - (ctts.sample_offset[0] if ctts else 0)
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
        )
        self._time += duration
        self.index += 1
        return _tuple(Stamp, fields)


def _offsets(stsc: Stsc, stco: Stco, sizes: Sequence[int], file_size: int) -> "array[int]":
    chunks = [
        end - start for start, end in pairwise([*stsc.first_chunk, len(stco.chunk_offset) + 1])
    ]
    _need(chunks and stsc.first_chunk[0] == 1 and min(chunks) > 0)
    _need(
        sum([n * each for n, each in zip(chunks, stsc.samples_per_chunk, strict=True)])
        == len(sizes)
    )
    offsets = array("q")
    index = 0
    for offset, count in zip(stco.chunk_offset, _runs(stsc.samples_per_chunk, chunks), strict=True):
        for _ in range(count):
            _need(offset + sizes[index] <= file_size)
            offsets.append(offset)
            offset += sizes[index]
            index += 1
    return offsets


class TableReader:
    """Carries on from the packets that FFmpeg has given."""

    def __init__(self, descriptor: int, tracks: list[_Track]) -> None:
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
    descriptor: int, moov: Box, streams: list[Any], seen: list[Any]
) -> TableReader | None:
    """Return a reader for the rest of some PyAV streams, unless the file is at all unusual."""
    traks = {tkhd.track_id: trak for trak in moov.find_all(Trak) if (tkhd := trak.find(Tkhd))}
    size = os.fstat(descriptor).st_size
    try:
        _need(not moov.find(Mvex) and all(stream.id in traks for stream in streams))
        tracks = [
            _Track(traks[s.id], s, [p for p in seen if p.stream_index == s.index], size)
            for s in streams
        ]
    except (_Unusual, IndexError, StopIteration):
        return None
    return TableReader(descriptor, [track for track in tracks if track.index < track.count])
