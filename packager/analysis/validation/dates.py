"""A playlist's segments and date ranges, in seconds since 1970 (RFC 8216bis 6.3.3, 4.4.5.1)."""

from fractions import Fraction
from functools import lru_cache
from typing import Final, NamedTuple
from weakref import WeakKeyDictionary

from packager.errors import InputError
from packager.sources.manifests import values
from packager.sources.manifests.model import ListedSegment, ListedTrack


class Dated(NamedTuple):
    """A segment, when it is, and its discontinuity sequence number."""

    start: Fraction
    end: Fraction
    sequence: int
    segment: ListedSegment


class DateRange(NamedTuple):
    """All the tags of one ID."""

    stated: dict[str, str]
    start: Fraction
    end: Fraction | None
    planned_end: Fraction | None
    place: int  # how many segments come before its first tag


_DATED: Final = WeakKeyDictionary[ListedTrack, list[Dated]]()


@lru_cache(maxsize=4096)  # each reload repeats most of the last one's
def date(text: str) -> Fraction | None:
    """Read a date, if it is one."""
    try:
        return values.moment(text, "")
    except InputError:
        return None


def length(text: str) -> Fraction | None:
    """Read a number of seconds, if it is one."""
    try:
        return values.decimal(text, "")
    except InputError:
        return None


def dated(track: ListedTrack) -> list[Dated]:
    """Return every segment of a playlist, or none if it has no date."""
    if track.playlist and track not in _DATED:
        found = _DATED[track] = []
        segments, sequence = track.segments, track.playlist.discontinuity_sequence
        dates = [date(segment.date[:64]) for segment in segments]
        first = next((at for at, stated in enumerate(dates) if stated is not None), None)
        if first is not None:
            end = (dates[first] or Fraction(0)) - sum(each.duration for each in segments[:first])
            for segment, stated in zip(segments, dates, strict=True):
                start, sequence = (
                    end if stated is None else stated,
                    sequence + segment.discontinuity,
                )
                found.append(Dated(start, end := start + segment.duration, sequence, segment))
    return _DATED.get(track, [])


def date_ranges(track: ListedTrack) -> dict[str, DateRange]:
    """Return the date ranges that have a start, by ID."""
    merged: dict[str, tuple[dict[str, str], int]] = {}
    for stated, place in track.playlist.date_ranges if track.playlist else ():
        merged.setdefault(stated.get("ID", ""), ({}, place))[0].update(stated)
    found = {}
    for name, (stated, place) in merged.items():
        if (start := date(stated.get("START-DATE", "")[:64])) is not None:
            lengths = (length(stated.get(key, "")) for key in ("DURATION", "PLANNED-DURATION"))
            end, planned = (None if each is None else start + each for each in lengths)
            end = date(stated.get("END-DATE", "")[:64]) if end is None else end
            found[name] = DateRange(stated, start, end, planned, place)
    return found
