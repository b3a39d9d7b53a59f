"""HLS date ranges and ad breaks"""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Final

from packager.analysis.validation.dates import DateRange, date, date_ranges, dated
from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.rules.delivery import seconds
from packager.analysis.validation.subjects import PlaylistUpdate
from packager.sources.manifests.model import ListedTrack, Manifest

_SCTE: Final = "RFC 8216bis 4.4.5.1.1"
_OUT: Final = "SCTE35-OUT"
_IN: Final = "SCTE35-IN"
#: How far a cut may be from a splice, in seconds: a frame at a low rate.
_NEAR: Final = Fraction(1, 4)
#: The segmentation_type_id that starts a break, an advertisement, a placement opportunity or an
#: ad block (SCTE 35 10.3.3.1). The next number ends it.
_STARTS: Final = (0x22, 0x30, 0x32, 0x34, 0x36, 0x44, 0x46)


@shall("RFC 8216bis 4.4.5.1", "Players ignore the range, or refuse the playlist.")
def daterange_attributes(track: ListedTrack) -> Breaches:
    """A date range has an ID, a start, one end that is not before it, and dates to lie among."""
    if not track.playlist or not track.playlist.date_ranges:
        return
    if "EXT-X-PROGRAM-DATE-TIME" not in track.playlist.tags:
        yield "there are date ranges, and no EXT-X-PROGRAM-DATE-TIME"
    ranges = date_ranges(track)
    for stated, _ in track.playlist.date_ranges:
        if not (name := stated.get("ID", "")) or name not in ranges:
            yield f"a date range lacks an ID or a START-DATE: {name}"
            continue
        whole = ranges[name]
        for key in (key for key, value in stated.items() if whole.stated[key] != value):
            yield f"the tags of {name} differ in {key}"
        end = date(stated.get("END-DATE", "")[:64])
        if end is not None and (end < whole.start or abs(end - (whole.end or end)) > _NEAR):
            yield f"the END-DATE of {name} is before its start, or not that of its DURATION"


def _last(own: DateRange, ranges: dict[str, DateRange]) -> Fraction | None:
    """Return the last date of a range, or None for a break that is open."""
    if own.end is not None or _OUT not in own.stated or _IN in own.stated:
        return own.end or own.start
    # Nothing says how long it lasts once a later splice has come.
    later = (r.start for r in ranges.values() if r.start > own.start and {_OUT, _IN} & {*r.stated})
    return own.planned_end or min(later, default=None)


@shall("RFC 8216bis 6.2.1", "Players and ad services that join do not know of the break.")
def daterange_removed(update: PlaylistUpdate) -> Breaches:
    """A date range stays while it covers a listed segment. An open break covers them all."""
    old, new, listed = date_ranges(update.old), date_ranges(update.new), dated(update.new)
    had = dated(update.old)
    for name in sorted(old.keys() - new.keys()) if listed and had else ():
        last, start = _last(old[name], old), old[name].start
        # A splice that has not come yet may be cancelled.
        if start < had[-1].end - _NEAR and (last is None or last > listed[0].start + _NEAR):
            yield f"{name} was removed while segments of its time are listed"


@shall("RFC 8216bis 4.4.5.1, 6.2.1", "Players keep the first value, or stop with an error.")
def daterange_changed(update: PlaylistUpdate) -> Breaches:
    """A date range may gain attributes, but neither changes nor loses one."""
    new = date_ranges(update.new)
    for name, old in date_ranges(update.old).items():
        for key, value in old.stated.items() if name in new else ():
            if new[name].stated.get(key) != value:
                yield f"{name} {'changed' if key in new[name].stated else 'lost'} its {key}"


@should("RFC 8216bis 6.2.1", "Services that read tags in order put the break in the wrong place.")
def daterange_place(update: PlaylistUpdate) -> Breaches:
    """The tag of a new splice is appended, or is put beside its segment."""
    old, listed = date_ranges(update.old), dated(update.new)
    appended = update.before.sequence + len(update.old.segments) - update.after.sequence
    for name, new in date_ranges(update.new).items():
        inserted = name not in old and new.place < min(appended, len(listed) - 1)
        if inserted and _OUT in new.stated and listed[new.place + 1].end < new.start:
            yield f"{name} was put among earlier segments, far before its own"


@should("RFC 8216bis 6.2.4", "Players miss the break, or meet it twice, after a switch.")
def daterange_match(manifest: Manifest) -> Breaches:
    """The playlists that have date ranges have the same ones, at the dates that all list."""
    tracks = [t for t in manifest.tracks if t.playlist and t.playlist.date_ranges and dated(t)]
    if len(tracks) > 1:
        start, end = max(dated(t)[0].start for t in tracks), min(dated(t)[-1].start for t in tracks)
        first, *others = (
            {(name, r.start) for name, r in date_ranges(track).items() if start <= r.start < end}
            for track in tracks
        )
        for name in sorted({name for other in others for name, _ in first ^ other}):
            yield f"{name} is not in all of them, or not at one date"


@should(_SCTE, "Ad services do not find the end of the break.")
def splice_pair(update: PlaylistUpdate) -> Breaches:
    """An SCTE35-IN has the ID of its SCTE35-OUT, and gives the length of the break."""
    old = date_ranges(update.old)
    for name, new in date_ranges(update.new).items():
        if _IN in new.stated and name not in old and _OUT not in new.stated:
            yield f"{name} ends a break, and no SCTE35-OUT has that ID"
        elif _IN in new.stated and _OUT in new.stated and new.end is None:
            yield f"{name} has an SCTE35-IN, and neither DURATION nor END-DATE"


def _return_point(own: DateRange) -> Fraction | None:
    """Return the planned end of a splice_insert that has auto_return (SCTE 35 9.7.3, 9.8.2)."""
    with suppress(ValueError, IndexError):
        data = bytes.fromhex(own.stated.get(_OUT, "")[2:])
        # Not encrypted or cancelled; for the whole programme, and with a duration.
        if data[13] == 5 and not (data[4] | data[18]) & 0x80 and data[19] & 0x60 == 0x60:
            at = 20 if data[19] & 0x10 else 25 if data[20] & 0x80 else 21
            return own.planned_end if data[at] & 0x80 else None
    return None


@should("RFC 8216bis 6.2.1", "Players and ad services cannot tell when the break ended.")
def splice_unended(track: ListedTrack) -> Breaches:
    """A break with auto_return is given its end within a segment of its return point."""
    for name, own in date_ranges(track).items():
        planned = _return_point(own) if own.end is None else None
        if planned and any(planned < each.start for each in dated(track)[-2:-1]):
            yield f"{name} is past its PLANNED-DURATION, and has no DURATION or END-DATE"


@should("DASH-IF ingest 6.7", "An ad service cannot replace whole segments, and cuts content.")
def splice_cut(track: ListedTrack) -> Breaches:
    """A video segment starts where a break starts, and where it ends or is to return."""
    ranges = date_ranges(track) if track.kind in ("video", "") else {}
    for name, own in ranges.items():
        points = {"starts": own.start, "ends": own.end or _return_point(own)}
        for what, time in points.items() if _OUT in own.stated else ():
            listed = dated(track)
            at = bisect_left(listed, time or 0, key=lambda each: each.end)
            if time and at < len(listed) and not listed[at].segment.gap:
                start, end, _, segment = listed[at]
                if start + _NEAR < time < end - _NEAR:
                    yield f"{name} {what} {seconds(time - start)} into segment {segment.number}"


def _segmentation_types(text: str) -> Iterator[int]:
    """Yield the types of a time_signal's segmentation descriptors (SCTE 35 9.6, 10.3.3)."""
    with suppress(ValueError, IndexError):
        data = bytes.fromhex(text[2:])
        if data[13] != 6 or data[4] & 0x80:  # another command, or encrypted
            return
        at = 21 if data[14] & 0x80 else 17
        end = at + int.from_bytes(data[at - 2 : at])
        while at < end:
            tag, body = data[at], data[at + 2 : at + 2 + data[at + 1]]
            at += 2 + len(body)
            if tag == 2 and body[:4] == b"CUEI" and not body[8] & 0x80:
                upid = 10 if body[9] & 0x80 else 11 + 6 * body[10]
                upid += 5 * bool(body[9] & 0x40)
                yield body[upid + 2 + body[upid + 1]]


@should(_SCTE, "Ad services miss the end of one ad, or the start of the next.")
def splice_descriptors(track: ListedTrack) -> Breaches:
    """A section that ends one ad and starts another is both an SCTE35-IN and an SCTE35-OUT."""
    tags = [stated for stated, _ in track.playlist.date_ranges] if track.playlist else []
    outs, ins = ({stated[key] for stated in tags if key in stated} for key in (_OUT, _IN))
    for name, own in date_ranges(track).items() if outs != ins and dated(track) else ():
        for key, time in ((_OUT, own.start), (_IN, own.end or own.start)):
            section = own.stated.get(key, "")
            types = set(_segmentation_types(section))
            both = types & {*_STARTS} and types & {start + 1 for start in _STARTS}
            listed = dated(track)[0].end < time < dated(track)[-1].start
            if both and listed and not (section in outs and section in ins):
                yield f"the section of {name} ends an ad and starts one, and is only an {key}"
