"""Sample tables and time"""

from fractions import Fraction
from itertools import pairwise
from typing import Final

from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.subjects import File, MovieTrack, StoredTable, Timed
from packager.isobmff.fragments import Mehd, Mvex, Trun
from packager.isobmff.movie import Elst, Mdhd, Mdia, Tkhd
from packager.isobmff.tables import Ctts, Sdtp, Stsc, Stss, Stts
from packager.media import (
    DEPENDS_MASK,
    INDEPENDENT,
    LEADING_DECODABLE,
    LEADING_MASK,
    LEADING_UNDECODABLE,
)
from packager.mp4.sample_table import table_duration
from packager.mp4.tree import child

#: The composition offset of a sample that is not for output (8.6.1.1).
NOT_SHOWN: Final = -(1 << 31)
_UNKNOWN: Final = (0xFFFFFFFF, (1 << 64) - 1)
_WRONG_LENGTH: Final = "Players show a wrong length, and some stop early."


@shall("14496-12 8.6.1, 8.6.4", "Players give samples the times or flags of others, or stop.")
def table_count(table: StoredTable) -> Breaches:
    """stts, ctts and sdtp each cover exactly the samples of their table or fragment."""
    for box in filter(None, (child(table.box, kind) for kind in (Stts, Ctts, Sdtp))):
        count = len(box.dependencies) if isinstance(box, Sdtp) else sum(box.sample_count)  # type: ignore[attr-defined]
        if count != table.samples:
            yield box, f"it covers {count} samples, and there are {table.samples}"


@shall("14496-12 8.6.2", "Seeking lands on the wrong samples.")
def stss_order(table: StoredTable) -> Breaches:
    """Sync sample numbers strictly ascend, and name samples that exist."""
    if stss := child(table.box, Stss):
        for before, number in pairwise([0, *stss.sample_number]):
            if not before < number <= table.samples:
                yield stss, f"sample {number} follows {before}, in a track of {table.samples}"
                return


@shall("14496-12 8.7.4", "Players read samples from the wrong chunks.")
def stsc_order(stsc: Stsc) -> Breaches:
    """The runs of chunks ascend."""
    if any(a >= b for a, b in pairwise([0, *stsc.first_chunk])):
        yield "first_chunk does not strictly ascend from 1"


@shall("14496-12 8.6.1.1", "Players drop one of the two samples, or stall.")
def duration_zero(timed: Timed) -> Breaches:
    """Only the last sample has no duration."""
    if timed.previous and timed.previous.dts == timed.sample.dts:
        yield timed.previous, f"the next sample also has the decode time {timed.sample.dts}"


@shall("14496-12 8.6.1.1", "Players drop one of the two samples.")
def composition_repeated(timed: Timed) -> Breaches:
    """No two samples have the same composition time."""
    sample, previous = timed.sample, timed.previous
    if timed.repeats_time and not (previous and previous.dts == sample.dts):
        yield f"an earlier sample also has the composition time {sample.pts}"


@shall("14496-12 8.6.1.3", "Harmless to most players.")
def ctts_needless(ctts: Ctts) -> Breaches:
    """There is no ctts where every offset is 0."""
    if ctts.sample_offset and not any(ctts.sample_offset):
        yield "every offset is 0"


@shall("14496-12 8.6.1.3, 8.8.8", "Players that obey the version show the sample hours late.")
def offset_negative(table: StoredTable) -> Breaches:
    """Negative composition offsets are in version 1 of ctts or trun, except in QuickTime."""
    for box in getattr(table.box, "children", ()) if "qt  " not in table.brands else ():
        if isinstance(box, Ctts | Trun) and not box.version:
            column = box.sample_offset if isinstance(box, Ctts) else None
            column = column or getattr(box, "sample_composition_time_offset", None)
            if (most := max(column or (0,))) >> 31:
                yield box, f"version 0 holds the offset {most - (1 << 32)}"


@shall("14496-12 8.6.1.4, 8.8.15", "Players that use it decode pictures after they are due.")
def cslg_range(timed: Timed) -> Breaches:
    """A cslg's shift and range hold for each sample that it covers."""
    sample = timed.sample
    cslg, offset = sample.track.shifts.get(sample.container.kind), sample.pts - sample.dts
    if cslg is None or offset == NOT_SHOWN:
        return
    least, greatest = cslg.least_decode_to_display_delta, cslg.greatest_decode_to_display_delta
    if offset + cslg.composition_to_dts_shift < 0:
        yield f"its offset is {offset}, and the shift only {cslg.composition_to_dts_shift}"
    elif not least <= offset <= greatest:
        yield f"its offset is {offset}, and the cslg gives {least} to {greatest}"


@shall("14496-12 8.6.4.1", "Players that start at it show damaged pictures.")
def leading_independent(timed: Timed) -> Breaches:
    """A leading sample is not marked as depending on no other."""
    flags = timed.sample.flags
    leading = flags & LEADING_MASK in (LEADING_DECODABLE, LEADING_UNDECODABLE)
    if leading and flags & DEPENDS_MASK == INDEPENDENT:
        yield "it is marked both as leading and as independent"


@shall("14496-12 8.6.6", "Players differ in what they show, and some refuse the track.")
def edit_invalid(elst: Elst) -> Breaches:
    """The last edit is not empty, and each has a rate of 0 or 1 and a valid media time."""
    if elst.entries and elst.entries[-1].media_time == -1:
        yield "the last edit is empty"
    for number, edit in enumerate(elst.entries, 1):
        if edit.media_rate_integer not in (0, 1) or edit.media_rate_fraction:
            yield f"edit {number} has a rate that is neither 0 nor 1"
        if edit.media_time < -1:
            yield f"edit {number} has the media time {edit.media_time}"


@shall("14496-12 8.3.2.3", _WRONG_LENGTH)
def track_duration(header: MovieTrack) -> Breaches:
    """Without fragments, a tkhd's duration is that of its edits, or else of its samples."""
    track, tkhd = header.track, child(header.track.trak, Tkhd)
    if not tkhd or tkhd.duration in _UNKNOWN or child(header.movie.moov, Mvex):
        return
    scale = Fraction(header.movie.timescale, track.timescale or 1)
    low = high = sum(edit.segment_duration for edit in track.edits) + Fraction(0)
    if not track.edits:
        low, high = (ticks * scale for ticks in _media_durations(header))
    if not low - len(track.edits) - 1 <= tkhd.duration <= high + len(track.edits) + 1:
        yield tkhd, f"the duration is {tkhd.duration}, and the track lasts {round(low)}"


@should("14496-12 8.4.2.3, 6.2.2", _WRONG_LENGTH)
def media_duration(header: MovieTrack) -> Breaches:
    """Without fragments, an mdhd's duration is that of the samples, and has not wrapped."""
    mdhd = child(child(header.track.trak, Mdia), Mdhd)
    if mdhd and mdhd.duration not in _UNKNOWN and not child(header.movie.moov, Mvex):
        low, high = _media_durations(header)
        if not low - abs(header.track.edit_offset) - 1 <= mdhd.duration <= high + 1:
            total = table_duration(header.track.stbl)
            yield mdhd, f"the duration is {mdhd.duration}, and the samples last {total}"


def _media_durations(header: MovieTrack) -> tuple[int, int]:
    """Editions differ on whether composition offsets count, so return the range of answers."""
    total, ctts = table_duration(header.track.stbl), child(header.track.stbl, Ctts)
    offsets = [abs(o) for o in (ctts.sample_offset if ctts else ()) if abs(o) < 1 << 31]
    return total - max(offsets, default=0), total + max(offsets, default=0)


@shall("14496-12 8.8.2", _WRONG_LENGTH)
def mehd_duration(seen: File) -> Breaches:
    """An mehd gives the duration of the longest track, with its fragments."""
    mehd = child(child(seen.movie.moov, Mvex), Mehd)
    pieces = [piece for piece in seen.pieces if piece.track.timescale and piece.count]
    if not mehd or not mehd.fragment_duration or seen.role != "file" or not pieces:
        return
    scale, totals = seen.movie.timescale, dict.fromkeys(seen.movie.tracks, Fraction(0))
    for piece in pieces:
        totals[piece.track.track_id] += Fraction(piece.duration * scale, piece.track.timescale)
    # It may be taken before or after edits, which can also trim the last sample.
    ends = max(Fraction(p.end * scale, p.track.timescale) for p in pieces)
    slack = max(Fraction(p.last_duration * scale, p.track.timescale) for p in pieces) + 1
    edited = max(sum(e.segment_duration for e in t.edits) for t in seen.movie.tracks.values())
    answers = (ends, max(totals.values()), edited or ends)
    if not min(answers) - slack <= mehd.fragment_duration <= max(answers) + slack:
        yield mehd, f"the duration is {mehd.fragment_duration}, and the movie lasts {round(ends)}"
