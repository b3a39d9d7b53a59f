"""HLS media playlists (RFC 8216bis 4.4), for titles and for channels."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Final, NamedTuple

from packager.manifests.events import Markers, date_tag
from packager.presentation.bitrates import measure, target_duration
from packager.presentation.model import Presentation
from packager.presentation.names import PLAYLIST_NAME
from packager.presentation.rendition import Part, Rendition, Segment

#: In target durations: how near to the end a delta update may skip.
_SKIP_UNTIL: Final = 6
_DISCONTINUITY: Final = "#EXT-X-DISCONTINUITY\n"
_END: Final = b"#EXT-X-ENDLIST\n"


class MediaPlaylist(NamedTuple):
    """A playlist as it stood at one moment."""

    full: Sequence[bytes]
    delta: Sequence[bytes]  # the same without its older segments
    position: tuple[int, int]  # the media sequence number and index of the first part it lacks
    hint: str  # the name of that part
    last_parts: int  # of the newest whole segment
    ended: bool


class _Listing(NamedTuple):
    """A segment, or its key frame, as a playlist gives it."""

    segment: Segment
    seconds: float
    size: int = 0  # if it is a byte range
    offset: int = 0


class _Lines(NamedTuple):
    """The text of one segment."""

    segment: Segment
    map: str
    keys: str
    before: bytes  # what separates it from the one before
    ranges: bytes  # the date ranges of splices that it starts with
    date: bytes  # with the tags of an ad break
    uri: bytes  # with its EXTINF


class PlaylistCache:
    """Text that was made for earlier versions of a playlist. It saves time, and changes nothing."""

    def __init__(self) -> None:
        self.sequence = 0
        self.older: deque[_Lines] = deque()  # those that a delta update skips
        self.older_text = b""  # from the second of them on
        self.recent: deque[_Lines] = deque()
        self._recent_seconds = Fraction(0)
        self._part_lines: dict[int, list[bytes]] = {}

    def part_lines(self, parts: dict[int, list[Part]]) -> dict[int, list[bytes]]:
        """Return the lines of the parts of each segment."""
        self._part_lines = {number: self._part_lines.get(number, []) for number in parts}
        for number, lines in self._part_lines.items():
            lines += [_part_line(part) for part in parts[number][len(lines) :]]
        return self._part_lines

    def update(self, presentation: Presentation, rendition: Rendition) -> None:
        """Catch up with a channel's rendition."""
        older, recent = self.older, self.recent
        for _ in range(min(rendition.sequence - self.sequence, len(older) + len(recent))):
            if not older:
                self._recent_seconds -= _length(recent.popleft().segment)
            elif older.popleft() and older:
                self.older_text = self.older_text[len(_text(older[0])) :]
        self.sequence = rendition.sequence
        known = len(older) + len(recent)
        if known == rendition.count:
            return
        new = [_Listing(s, s.duration / s.span.format.timescale) for s in rendition.segments(known)]
        for lines in _lines(presentation, rendition, new, recent[-1] if recent else None):
            recent.append(lines)
            self._recent_seconds += _length(lines.segment)
        texts = [self.older_text]
        while self._recent_seconds - _length(recent[0].segment) > _SKIP_UNTIL * presentation.target:
            self._recent_seconds -= _length(recent[0].segment)
            texts.append(_text(recent[0]) if older else b"")
            older.append(recent.popleft())
        self.older_text = b"".join(texts)


def media_playlist(
    presentation: Presentation, rendition: Rendition, cache: PlaylistCache | None = None
) -> MediaPlaylist:
    """Return a rendition's playlist. With a cache, a channel's costs the same in any window."""
    if presentation.timing is None:
        text = [_title_playlist(presentation, rendition, _listings(rendition))]
        return MediaPlaylist(text, text, (1 + rendition.count, 0), "", 0, True)
    cache = cache or PlaylistCache()
    cache.update(presentation, rendition)
    ended, coming = presentation.ended, rendition.sequence + rendition.count
    low_latency = bool(presentation.timing.part) and not ended
    parts = cache.part_lines(rendition.parts if low_latency else {})
    listed = list(cache.recent)
    if parts.get(coming):
        segment = Segment(
            rendition.spans[-1], rendition.next_number, rendition.next_start, 0, rendition.period
        )
        listed += _lines(presentation, rendition, [_Listing(segment, 0.0)], listed[-1])
    recent: list[bytes] = []
    for number, lines in enumerate(listed, coming - len(cache.recent)):
        recent += (lines.ranges + lines.before if recent else b"", lines.date)
        recent += parts.get(number, ())
        recent.append(lines.uri)
    hint = rendition.next_part_name if parts else ""
    first, following = (cache.older or cache.recent)[0], listed[0]
    # Date ranges stay while their breaks last, even in a delta update. Those to come go last.
    ranges = unskipped = b""
    if presentation.events:
        markers = Markers(presentation)
        ranges = markers.date_ranges(None, first.segment.reach).encode()
        if low_latency and cache.older:
            unskipped = markers.date_ranges(None, cache.older[-1].segment.reach).encode()
        # An event's playlist may only be appended to, so there a tag waits for its place.
        last = listed[-1].segment
        until = last._replace(start=last.start + last.duration).reach
        sliding = bool(presentation.timing.window)
        recent.append(markers.date_ranges(last.reach, None if sliding else until).encode())
    tail = [b"".join(recent), _END * ended]
    if low_latency:
        tail.append(f'#EXT-X-PRELOAD-HINT:TYPE=PART,URI="{hint}"\n'.encode() if hint else b"")
        tail += [_report(other) for other in presentation.renditions if other is not rendition]
    head = _head(presentation, presentation.target, rendition, first.segment.period)
    full = delta = [head, (first.map + first.keys).encode(), ranges, *tail]
    if cache.older:
        older = [first.date + first.uri, cache.older_text, following.ranges, following.before]
        full = [*full[:3], *older, *tail]
        skip = f"#EXT-X-SKIP:SKIPPED-SEGMENTS={len(cache.older)}\n".encode()
        restated = following.before or (following.map + following.keys).encode()
        delta = [head, unskipped, skip, following.ranges, restated, *tail] if low_latency else full
    position = (coming, len(rendition.parts.get(coming, ())))
    last_parts = len(rendition.parts.get(coming - 1, ()))
    return MediaPlaylist(full, delta, position, hint, last_parts, ended)


def key_frame_playlist(presentation: Presentation, rendition: Rendition) -> bytes | None:
    """Return a title's I-frame playlist, unless no segment starts with a key frame."""
    keys = _key_frames(rendition)
    return _title_playlist(presentation, rendition, keys, True) if keys else None


def key_frame_rates(presentation: Presentation, rendition: Rendition) -> tuple[int, int] | None:
    """Return the peak and the average bit rate of that playlist."""
    keys = _key_frames(rendition) if presentation.timing is None else []
    if not keys:
        return None
    return measure([(key.size, key.seconds) for key in keys], _target(presentation, keys))


def _listings(rendition: Rendition) -> list[_Listing]:
    listed = []
    offset = 0
    for segment, seconds in zip(rendition.segments(), rendition.listed_seconds(), strict=True):
        span, place = segment.span, segment.number - segment.span.number
        if span.index is None:
            listed.append(_Listing(segment, seconds))
            continue
        offset = (offset if place else span.index[1]) + span.inner_indexes.get(place, 0)
        listed.append(_Listing(segment, seconds, span.sizes[place], offset))
        offset += span.sizes[place]
    return listed


def _key_frames(rendition: Rendition) -> list[_Listing]:
    """Return the segments that start with a key frame, each lasting until the next of them."""
    if rendition.kind != "video":
        return []
    listed = _listings(rendition)
    sizes = [size for span in rendition.spans for size in span.key_sizes]
    keys = [(each, size) for each, size in zip(listed, sizes, strict=True) if size]
    starts = [
        each.segment.start / each.segment.span.format.timescale
        for each, _ in [*keys, (listed[-1], 0)]
    ]
    starts[-1] += listed[-1].seconds
    return [
        _Listing(each.segment, end - start, size, each.offset)
        for (each, size), (start, end) in zip(keys, pairwise(starts), strict=True)
    ]


def _target(presentation: Presentation, listed: list[_Listing]) -> int:
    return max(presentation.target, target_duration(max([each.seconds for each in listed])))


def _title_playlist(
    presentation: Presentation,
    rendition: Rendition,
    listed: list[_Listing],
    keys_only: bool = False,
) -> bytes:
    if rendition.webvtt_in_hls and rendition.indexed:
        # The one file is named in each Period, as all renditions need the same discontinuities.
        start, end = rendition.start, rendition.end
        edges = [start, *[p.start for p in presentation.periods[1:] if start < p.start < end], end]
        lengths = [float(later - earlier) for earlier, later in pairwise(edges)]
        start_time = Markers(presentation).start_time
        dates = ["" if start_time is None else date_tag(start_time + edge) for edge in edges]
        body = _DISCONTINUITY.join(
            [
                f"{dates[i]}{_extinf(each)}{rendition.webvtt_name}\n"
                for i, each in enumerate(lengths)
            ]
        )
        return _head(presentation, target_duration(max(lengths))) + body.encode() + _END
    head = _head(presentation, _target(presentation, listed))
    body_lines = map(_text, _lines(presentation, rendition, listed, None))
    return b"".join([head, b"#EXT-X-I-FRAMES-ONLY\n" * keys_only, *body_lines, _END])


def _lines(
    presentation: Presentation,
    rendition: Rendition,
    listed: Iterable[_Listing],
    last: _Lines | None,
) -> Iterator[_Lines]:
    markers, extension = Markers(presentation), rendition.hls_extension
    for segment, seconds, size, offset in listed:
        span = segment.span
        map_tag = keys = date = ranges = ""
        empty = segment.number in rendition.gaps if segment.duration else rendition.lacks_init
        if extension != "vtt" and not (span.came_late and empty):
            extent = f',BYTERANGE="{span.index[0]}@0"' if span.index else ""
            map_tag = f'#EXT-X-MAP:URI="{span.init}"{extent}\n'
        for key in rendition.key_of(segment.number) if rendition.keys else ():
            from packager.manifests.protection import key_tags

            keys = key_tags(key) + "\n"
        period = last.segment.period if last else presentation.periods[0].id
        before = _DISCONTINUITY * (segment.period - period)
        new_map, new_keys = (
            map_tag != (last.map if last else ""),
            keys != (last.keys if last else ""),
        )
        if presentation.timing is not None:  # its playlist may come to begin at any change
            new_map = new_keys = bool(before) or new_map or new_keys
        if markers.start_time is not None:
            date = date_tag(markers.start_time + Fraction(segment.start, span.format.timescale))
        if presentation.events:
            low, high = last.segment.reach if last else rendition.evicted_reach, segment.reach
            ranges = markers.date_ranges(low, high)
            date = (
                markers.cue_tags(low, high, Fraction(segment.start, span.format.timescale)) + date
            )
        before += map_tag * new_map + keys * new_keys
        name = f"{rendition.files.stem(segment.number, segment.start)}.{extension}"
        extent = f"#EXT-X-BYTERANGE:{size}@{offset}\n" if size else ""
        gap = "#EXT-X-GAP\n" if segment.number in rendition.gaps else ""
        uri = (
            f"{gap}{_extinf(seconds)}{extent}{span.init if span.index else name}\n"
            if segment.duration
            else ""
        )
        last = _Lines(
            segment, map_tag, keys, before.encode(), ranges.encode(), date.encode(), uri.encode()
        )
        yield last


def _text(lines: _Lines) -> bytes:
    return lines.ranges + lines.before + lines.date + lines.uri


def _length(segment: Segment) -> Fraction:
    return Fraction(segment.duration, segment.span.format.timescale)


def _extinf(seconds: float) -> str:
    """Spell a segment's duration finely enough that no drift shows in a day of them."""
    return f"#EXTINF:{seconds:.9f}".rstrip("0").ljust(len(f"#EXTINF:{seconds:.3f}"), "0") + ",\n"


def _part_line(part: Part) -> bytes:
    seconds = part.seconds.numerator / part.seconds.denominator
    rest = f'"{part.name}"' + ",INDEPENDENT=YES" * part.independent
    if part.lost or not part.name:
        rest = '"gap",GAP=YES'
    return f"#EXT-X-PART:DURATION={seconds:.5f},URI={rest}\n".encode()


def _report(rendition: Rendition) -> bytes:
    """Return the tag by which other playlists tell how far this one has got."""
    for number, parts in reversed(rendition.parts.items()):
        if parts and rendition.in_hls:
            where = f'URI="../{rendition.name}/{PLAYLIST_NAME}",LAST-MSN={number}'
            return f"#EXT-X-RENDITION-REPORT:{where},LAST-PART={len(parts) - 1}\n".encode()
    return b""


def _head(
    presentation: Presentation, target: int, live: Rendition | None = None, period: int = 0
) -> bytes:
    timing, sequence = presentation.timing, live.sequence if live else 1
    part_target = (live.part_target if live else None) or presentation.part_target
    has_parts = timing is not None and bool(timing.part)
    lines = [
        "#EXTM3U",
        f"#EXT-X-VERSION:{9 if has_parts else 6}",
        f"#EXT-X-TARGETDURATION:{target}",
    ]
    if timing is not None and has_parts and not presentation.ended:
        hold_back = float(max(timing.latency, 3 * presentation.part_target))
        lines += [
            f"#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK={hold_back:.3f},"
            f"CAN-SKIP-UNTIL={_SKIP_UNTIL * target}",
            f"#EXT-X-PART-INF:PART-TARGET={float(part_target):.3f}",
        ]
    elif timing is not None and timing.latency > 3 * target and not has_parts:
        lines.append(f"#EXT-X-SERVER-CONTROL:HOLD-BACK={float(timing.latency):.3f}")
    lines.append(f"#EXT-X-MEDIA-SEQUENCE:{sequence}")
    if timing is not None:
        lines.append(f"#EXT-X-DISCONTINUITY-SEQUENCE:{period}")
    if presentation.is_range and not presentation.has_grown:
        lines.append("#EXT-X-PLAYLIST-TYPE:VOD")
    elif timing is None or not timing.window:
        lines.append(f"#EXT-X-PLAYLIST-TYPE:{'VOD' if timing is None else 'EVENT'}")
    if presentation.has_grown:
        lines.append("#EXT-X-START:TIME-OFFSET=0")
    return "\n".join([*lines, ""]).encode()
