"""Indexes"""

from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import Final

from packager.analysis.validation.rule import Breaches, shall
from packager.analysis.validation.spans import Index, references
from packager.analysis.validation.subjects import File, MediaSpan
from packager.isobmff.fragments import Mfra, Mfro, Reference, Sidx, Tfra
from packager.isobmff.segments import Prft, Ssix
from packager.mp4.tree import children

_WRONG_TIME: Final = "Seeking lands at the wrong time."
_WRONG_BYTES: Final = "Players fetch the wrong bytes."


def _measured(seen: File) -> Iterator[tuple[Sidx, list[tuple[Reference, MediaSpan | None]]]]:
    index = Index(seen)
    for sidx in seen.all(Sidx):
        if sidx.timescale:
            yield sidx, list(zip(sidx.references, index.measure(sidx), strict=True))


@shall("14496-12 8.16.3.3", "Players cannot use the index.")
def sidx_track(seen: File) -> Breaches:
    """A sidx has a timescale, and names a track of the movie."""
    for sidx in seen.all(Sidx):
        if not sidx.timescale:
            yield sidx, "the timescale is 0"
        elif seen.movie.moov and sidx.reference_id not in seen.movie.tracks:
            yield sidx, f"the moov has no track {sidx.reference_id}"


@shall("14496-12 8.16.3", _WRONG_BYTES)
def sidx_ranges(seen: File) -> Breaches:
    """Each reference covers whole boxes of the file, and one to an index starts at a sidx."""
    kinds = {box.span.offset: box.kind for box in seen.boxes} | {seen.file.size: ""}
    if seen.role == "init" or not any(box.kind == "moof" for box in seen.boxes):
        return
    for sidx in seen.all(Sidx):
        for number, (reference, start, end) in enumerate(references(sidx), 1):
            if start not in kinds or end not in kinds or start == end:
                yield sidx, f"reference {number}, bytes {start} to {end}, is not whole boxes"
                break
            if reference.reference_type and kinds[start] != "sidx":
                yield sidx, f"reference {number} is to an index, and starts at a {kinds[start]}"


def _indexed_end(sidx: Sidx, by_offset: dict[int, Sidx]) -> int:
    """The last reference of a chain's link may cover only the next link's box (K.2.3)."""
    end = 0
    link: Sidx | None = sidx
    while link is not None:
        rows = list(references(link))
        end = max(end, rows[-1][2] if rows else link.span.end + link.first_offset)
        link = by_offset.get(rows[-1][1]) if rows and rows[-1][0].reference_type else None
    return end


@shall("14496-12 8.16.3.1", "Players that go by the index miss samples.")
def sidx_coverage(seen: File) -> Breaches:
    """The first sidx of a track in a media segment covers all that track's fragments."""
    index, firsts = Index(seen), {box.reference_id: box for box in reversed(seen.all(Sidx))}
    # A file, or a later styp, may join several segments.
    joined = (box.span.offset for box in seen.boxes[1:] if box.kind == "styp")
    for number, sidx in firsts.items() if seen.role == "segment" else ():
        start = sidx.span.end + sidx.first_offset
        end = _indexed_end(sidx, {box.span.offset: box for box in seen.all(Sidx)})
        stop = next((at for at in joined if at >= end), seen.file.size)
        if left := index.pieces(number, 0, start) + index.pieces(number, end, stop):
            yield sidx, f"it leaves out the moof at byte {left[0].offset}"


@shall("14496-12 8.16.3.3", _WRONG_TIME)
def sidx_time(seen: File) -> Breaches:
    """earliest_presentation_time is that of the first subsegment, after edits."""
    for sidx, rows in _measured(seen):
        if rows and (span := rows[0][1]):
            stated, true = sidx.earliest_presentation_time, span.start * sidx.timescale
            if abs(stated - true) >= 1 + _rounding(seen, sidx, span):
                yield sidx, f"the earliest time is {stated}, and the samples' is {round(true)}"


def _rounding(seen: File, sidx: Sidx, span: MediaSpan) -> Fraction:
    """An empty edit is in the movie's ticks, which may be coarser."""
    empty = any(edit.media_time < 0 for edit in span.first.track.edits)
    return Fraction(sidx.timescale * empty, seen.movie.timescale or 1)


@shall("14496-12 8.16.3.3", _WRONG_TIME)
def sidx_duration(seen: File) -> Breaches:
    """A subsegment lasts until the next one's earliest time, or the end of the stream."""
    for sidx, rows in _measured(seen):
        following = [span for _, span in rows[1:]]
        for number, ((reference, span), after) in enumerate(
            zip(rows, [*following, None], strict=False), 1
        ):
            if span is None or (after is None and number < len(rows)):
                continue
            stated = reference.subsegment_duration
            true = ((after.start if after else span.end) - span.start) * sidx.timescale
            # Where the next segment starts is not known here, nor where an edit ends the last.
            last = Fraction(span.first.last_duration * sidx.timescale, span.first.track.timescale)
            slack = 0 if after else max(last, abs(span.duration * sidx.timescale - true))
            if abs(stated - true) >= 1 + slack:
                yield sidx, f"reference {number} lasts {stated}, and its samples {round(true)}"


@shall("14496-12 8.16.3.3, I.3", "Players start at a sample that they cannot decode.")
def sidx_sap(seen: File) -> Breaches:
    """A subsegment that is said to start with a SAP does, and with one no worse than stated."""
    for sidx, rows in _measured(seen):
        for number, (reference, span) in enumerate(rows, 1):
            if span and reference.starts_with_sap and reference.sap_type:
                true = span.first.sap
                # Nothing in the boxes has to mark a SAP of type 3 or above.
                if reference.sap_type < (true or 3):
                    found = f"type {true}" if true else "a sample that is not sync"
                    yield sidx, f"reference {number} has SAP type {reference.sap_type}, for {found}"


@shall("14496-12 8.16.3.3", _WRONG_TIME)
def sidx_sap_delta(seen: File) -> Breaches:
    """SAP_delta_time is 0 for a leading SAP of type 1 or 2, and lies inside the subsegment."""
    for sidx in seen.all(Sidx):
        for number, reference in enumerate(sidx.references, 1):
            closed = reference.starts_with_sap and reference.sap_type in (1, 2)
            if reference.sap_delta_time > (0 if closed else reference.subsegment_duration):
                yield sidx, f"reference {number} has SAP_delta_time {reference.sap_delta_time}"


@shall("14496-12 8.16.4", _WRONG_BYTES)
def ssix_ranges(seen: File) -> Breaches:
    """An ssix follows a sidx of media, and divides each subsegment into two or more ranges."""
    for sidx, ssix in pairwise([None, *seen.boxes]):
        if not isinstance(ssix, Ssix):
            continue
        if not isinstance(sidx, Sidx) or any(r.reference_type for r in sidx.references):
            yield ssix, "it does not follow a sidx that refers only to media"
        elif len(ssix.subsegments) != len(sidx.references):
            yield ssix, f"it has {len(ssix.subsegments)} of {len(sidx.references)} subsegments"
        else:
            for part, reference in zip(ssix.subsegments, sidx.references, strict=True):
                sizes, size = [r.range_size for r in part.ranges], reference.referenced_size
                # Later editions let a last range of 0 stand for the rest.
                if len(sizes) < 2 or sum(sizes) > size or (sum(sizes) < size and sizes[-1]):
                    yield ssix, f"{len(sizes)} ranges cover {sum(sizes)} of {size} bytes"


@shall("14496-12 8.16.5", "Players measure their latency wrongly.")
def prft_place(seen: File) -> Breaches:
    """A prft names a track, and comes before a moof; one comes before a segment's first moof."""
    moofs = [box.span.offset for box in seen.boxes if box.kind == "moof"]
    for number, prft in enumerate(seen.all(Prft)):
        if (
            not moofs
            or prft.span.offset > moofs[0 if seen.role == "segment" and not number else -1]
        ):
            yield prft, "it does not come before the moof that it is about"
        elif seen.movie.moov and prft.reference_track_id not in seen.movie.tracks:
            yield prft, f"the moov has no track {prft.reference_track_id}"


@shall("14496-12 8.8.9, 8.8.11", "Players that look at the end of the file miss the index.")
def mfro_size(mfra: Mfra) -> Breaches:
    """An mfro is the last box of its mfra, and gives its whole size."""
    for mfro in children(mfra, Mfro):
        if mfro is not mfra.children[-1]:
            yield mfro, "it is not the last box"
        elif mfro.mfra_size != mfra.span.size:
            yield mfro, f"it gives {mfro.mfra_size} bytes, and the mfra has {mfra.span.size}"


@shall("14496-12 8.8.10", "Seeking lands at the wrong place.")
def tfra_entry(seen: File) -> Breaches:
    """A tfra's entry names a moof of its track, and a time at which that has a sample."""
    pieces = {(piece.track.track_id, piece.offset): piece for piece in reversed(seen.pieces)}
    for tfra in (box for mfra in seen.all(Mfra) for box in children(mfra, Tfra)):
        for entry in tfra.entries if seen.movie.moov else ():
            piece = pieces.get((tfra.track_id, entry.moof_offset))
            if piece is None:
                yield tfra, f"there is no moof of its track at byte {entry.moof_offset}"
            elif entry.trun_number == entry.sample_number == 1 and piece.count:
                # The standard does not say whether the time is before or after edits.
                times = (piece.first_pts, piece.first_pts + piece.track.edit_offset)
                if entry.time not in (*times, piece.first_time):
                    yield tfra, f"it gives the time {entry.time} to a sample at {times[0]}"
