"""The optional boxes of one file that say what only all of its samples show.

The file is built, and measured from its own tables, and then built again with the boxes.
"""

from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from math import ceil
from typing import Final

from packager.cmaf.filling import is_filling
from packager.cmaf.movie import Extent, MovieTrack, Piece
from packager.cmaf.track import MediaTrack
from packager.isobmff.box import Box, header
from packager.isobmff.entries import Btrt
from packager.isobmff.generic_groups import Rash, RateShare
from packager.isobmff.groups import Sbgp, Sgpd
from packager.isobmff.protection import Frma, Sinf
from packager.isobmff.structure import Pdin
from packager.media import Sample
from packager.mp4.files import MediaFile
from packager.mp4.movie import Movie
from packager.mp4.tracks import StoredSample

_LARGEST: Final = 0xFFFFFFFF
#: The download rates in pdin, in eighths of the file's mean rate.
_EIGHTHS: Final = (2, 4, 6, 8, 10, 12, 16, 32, 128)
#: The highest is discarded first. A track that does not say has 128 (14496-12 10.2.3).
_DISCARD_PRIORITIES: Final = {"audio": 64, "text": 96, "video": 128, "metadata": 192}
_INCOMPLETE: Final = {"video": "icpv", "audio": "icpa"}


class _Rates:
    """The decode times and sizes of some samples."""

    def __init__(self, timescale: int) -> None:
        self.timescale = timescale
        self.times, self.sizes = array("q"), array("I")
        self.ticks = 0

    def add(self, sample: StoredSample) -> None:
        self.times.append(sample.dts)
        self.sizes.append(sample.size)
        self.ticks += sample.duration

    @property
    def mean(self) -> int:
        """In bits a second."""
        return min(round(8 * sum(self.sizes) * self.timescale / max(self.ticks, 1)), _LARGEST)

    @property
    def peak(self) -> int:
        """The most bits in any one second. Less than a second is taken at its mean rate."""
        first = held = most = 0
        for time, size in zip(self.times, self.sizes, strict=True):
            held += size
            while self.times[first] <= time - self.timescale:
                held -= self.sizes[first]
                first += 1
            most = max(most, held)
        return min(max(8 * most, self.mean), _LARGEST)


class _Losses:
    """Counts what a track lacks between its first sample and its last."""

    def __init__(self) -> None:
        self.count = 0
        self._end: int | None = None  # of the last audio frame that the source sent

    def add(self, samples: list[Sample]) -> None:
        for sample in samples:
            if sample.description.audio is None:
                self.count += sample.lost
            elif not is_filling(sample):
                if self._end is not None and sample.duration:
                    self.count += max(round((sample.dts - self._end) / sample.duration), 0)
                self._end = sample.dts + sample.duration


class Measurer:
    """Adds btrt (8.5.2), rash (10.2), pdin (8.1.3) and cinf (8.17), as they are asked for."""

    def __init__(self, boxes: Collection[str], fragmented: bool) -> None:
        self._boxes, self._fragmented = boxes, fragmented
        self._losses: dict[MediaTrack, _Losses] = defaultdict(_Losses)

    def add(self, track: MediaTrack, samples: list[Sample]) -> None:
        """Take a segment's samples."""
        if "cinf" in self._boxes and track.kind in _INCOMPLETE:
            self._losses[track].add(samples)

    def assemble(
        self, tracks: Mapping[MediaTrack, MovieTrack], build: Callable[[bytes], list[Piece]]
    ) -> list[Piece]:
        """Return the file. `build` makes it, with some bytes after the ftyp."""
        for track, losses in self._losses.items():
            if losses.count:
                _mark_incomplete(track, tracks[track], losses.count)
        by_id = {track.header.track_id: track for track in tracks.values()}
        if "btrt" in self._boxes or "rash" in self._boxes:
            self._add_rates(by_id, build(b""))
        if "pdin" not in self._boxes:
            return build(b"")
        room = bytes(Pdin(entries=[Pdin.Point() for _ in _EIGHTHS]))
        head, *rest = pieces = build(room)
        assert isinstance(head, bytes)
        return [head.replace(room, bytes(_delays(pieces, by_id)), 1), *rest]

    def _add_rates(self, tracks: Mapping[int, MovieTrack], pieces: list[Piece]) -> None:
        whole = {number: _Rates(track.header.timescale) for number, track in tracks.items()}
        by_entry = {
            number: [_Rates(track.header.timescale) for _ in track.entries]
            for number, track in tracks.items()
        }
        for sample in _samples(pieces, tracks):
            whole[sample.track.track_id].add(sample)
            by_entry[sample.track.track_id][sample.entry_number - 1].add(sample)
        for number, track in tracks.items() if "btrt" in self._boxes else ():
            for key, rates in zip(list(track.entries), by_entry[number], strict=True):
                largest = max(rates.sizes, default=0)
                btrt = Btrt(buffer_size_db=largest, max_bitrate=rates.peak, avg_bitrate=rates.mean)
                track.entries[key] = _with(track.entries[key], btrt)
        for number, rash in _shares(tracks, whole) if "rash" in self._boxes else ():
            track, description = tracks[number], tracks[number].header.description
            if self._fragmented:
                description = replace(
                    description, default_groups=(*description.default_groups, rash)
                )
                track.header = track.header._replace(description=description)
            else:
                counts = [len(whole[number].sizes)]
                track.more_tables += (
                    Sgpd(grouping_type="rash", default_length=len(rash.body()), entries=[rash]),
                    Sbgp(grouping_type="rash", sample_count=counts, group_description_index=[1]),
                )


def _with(entry: Box, box: Box) -> Box:
    kept = [each for each in getattr(entry, "children", ()) if each.kind != box.kind]
    return entry.replace(children=[*kept, box])


def _mark_incomplete(track: MediaTrack, stored: MovieTrack, count: int) -> None:
    kind = _INCOMPLETE[track.kind]
    for key, entry in stored.entries.items():
        cinf = Sinf(kind="cinf", children=[Frma(data_format=entry.kind)])
        stored.entries[key] = _with(entry, cinf).replace(kind=kind)
    track.diagnostics.warn(
        f"{track.name} has lost {count} of its frames, so it is marked as incomplete ({kind}), "
        "and players may not play it; `cmafpack extract` gives the stream"
    )


def _samples(pieces: Sequence[Piece], tracks: Collection[int]) -> Iterator[StoredSample]:
    """Yield the samples of some tracks of a file that has yet to be written."""
    starts = list(accumulate(map(_size, pieces), initial=0))

    def read_at(offset: int, size: int) -> bytes:
        index = bisect_right(starts, offset) - 1
        piece, into = pieces[index], offset - starts[index]
        if isinstance(piece, Extent):
            # Only headers are read, and a fragment's extent begins with that of its mdat.
            piece = header("mdat", max(piece.size - 8, 0)).ljust(
                min(into + size, piece.size), b"\0"
            )
        return piece[into : into + size]

    samples = Movie(MediaFile(read_at, starts[-1])).samples()
    return (sample for sample in samples if sample.track.track_id in tracks)


def _size(piece: Piece) -> int:
    return piece.size if isinstance(piece, Extent) else len(piece)


def _shares(
    tracks: Mapping[int, MovieTrack], rates: Mapping[int, _Rates]
) -> Iterator[tuple[int, Rash]]:
    """Each rung of the ladder is an operation point, with one track of each alternate group."""
    kilobits = {number: max(ceil(each.mean / 1000), 1) for number, each in rates.items()}
    groups: dict[int, list[int]] = defaultdict(list)
    for number in sorted(tracks, key=kilobits.__getitem__):
        groups[tracks[number].header.selection.alternate_group or -number].append(number)
    rungs = max(map(len, groups.values()))
    points = {}
    for rung in range(rungs):
        chosen = {key: kilobits[ids[rung * len(ids) // rungs]] for key, ids in groups.items()}
        points[sum(chosen.values())] = chosen
    for key, ids in groups.items():
        for number in ids:
            shares = [
                RateShare(available_bitrate=total, target_rate_share=percent or 1)  # 0 is "unknown"
                for total, chosen in points.items()
                for percent in [round(100 * chosen[key] / total)]
            ]
            yield (
                number,
                Rash(
                    operation_point_count=len(shares),
                    operation_points=shares,
                    maximum_bitrate=max(ceil(rates[number].peak / 1000), 1),
                    minimum_bitrate=kilobits[number],
                    discard_priority=_DISCARD_PRIORITIES.get(
                        tracks[number].header.description.kind, 128
                    ),
                ),
            )


def _delays(pieces: Sequence[Piece], tracks: Collection[int]) -> Pdin:
    """At each rate, the delay is the longest by which the end of any sample would be late."""
    ends, needed = array("q"), array("d")
    start, end = float("inf"), 0.0
    for sample in _samples(pieces, tracks):
        shift, timescale = sample.track.edit_offset, sample.track.timescale
        shown = (sample.pts + shift) / timescale
        decoded = (sample.dts + shift) / timescale
        ends.append(sample.offset + sample.size)
        needed.append(min(decoded, shown) if shown >= 0 else decoded)
        start = min(start, max(shown, 0))
        end = max(end, decoded + sample.duration / timescale)
    mean = sum(map(_size, pieces)) / max(end - start, 0.001)
    points = []
    for eighths in _EIGHTHS:
        rate = min(ceil(mean * eighths / 8), _LARGEST)
        late = max(at / rate - max(time - start, 0) for at, time in zip(ends, needed, strict=True))
        points.append(Pdin.Point(rate=rate, initial_delay=min(ceil(1000 * late), _LARGEST)))
    return Pdin(entries=points)
