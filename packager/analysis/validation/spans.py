"""Where segments and subsegments really lie in time."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from fractions import Fraction

from packager.analysis.validation.subjects import File, MediaSpan, Piece
from packager.isobmff.fragments import Reference, Sidx


def span_of(pieces: Sequence[Piece], size: int) -> MediaSpan | None:
    """Measure some fragments by their video track, or else their first."""
    if not pieces or not all(piece.complete for piece in pieces):
        return None
    track = next((p.track for p in pieces if p.track.handler == "vide"), pieces[0].track)
    own = [piece for piece in pieces if piece.track is track and piece.count]
    starts = [piece.start for piece in own if piece.start is not None]
    if not starts or not track.timescale:
        return None
    ticks = min(starts), max(piece.end for piece in own), sum(piece.duration for piece in own)
    start, end, duration = (Fraction(value, track.timescale) for value in ticks)
    last = Fraction(max(piece.last for piece in own), track.timescale)
    access = tuple(time for piece in own for time in piece.access_times)
    independent = any(piece.independent for piece in own)
    return MediaSpan(start, end, duration, size, own[0], last, independent, access)


def references(sidx: Sidx) -> Iterator[tuple[Reference, int, int]]:
    """Yield each reference with the bytes that it covers (14496-12 8.16.3.3)."""
    at = sidx.span.end + sidx.first_offset
    for reference in sidx.references:
        yield reference, at, at + reference.referenced_size
        at += reference.referenced_size


class Index:
    """Finds the fragments of a file by track and by bytes."""

    def __init__(self, seen: File) -> None:
        self._pieces: dict[int, list[Piece]] = {}
        for piece in seen.pieces:
            if piece.offset >= seen.file.start and piece.count:
                self._pieces.setdefault(piece.track.track_id, []).append(piece)

    def pieces(self, track_id: int, start: int, end: int) -> list[Piece]:
        """Return a track's fragments whose moof starts in a range of bytes."""
        own = self._pieces.get(track_id, [])
        first, last = (bisect_left(own, at, key=lambda piece: piece.offset) for at in (start, end))
        return own[first:last]

    def measure(self, sidx: Sidx) -> list[MediaSpan | None]:
        """Return the truth about each reference of an index."""
        return [
            span_of(self.pieces(sidx.reference_id, start, end), end - start)
            for _, start, end in references(sidx)
        ]


def subsegments(seen: File) -> list[MediaSpan]:
    """Return the subsegments that a file's indexes give for their first track."""
    index, boxes = Index(seen), seen.all(Sidx)
    return [
        span
        for sidx in boxes
        if sidx.reference_id == boxes[0].reference_id
        for reference, span in zip(sidx.references, index.measure(sidx), strict=True)
        if span and not reference.reference_type
    ]
