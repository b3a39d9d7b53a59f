"""The sliding playlist of one rendition, with the low-latency tags of RFC 8216bis."""

from collections import deque
from collections.abc import Sequence
from fractions import Fraction
from typing import Final, NamedTuple

from packager.manifests.events import iso_time
from packager.manifests.hls import extinf
from packager.manifests.model import PLAYLIST_NAME

#: In target durations: how far from the end parts are listed, and a delta update may skip to.
_PARTS_FOR: Final = 3
_SKIP_UNTIL: Final = 6


class Part(NamedTuple):
    """A partial segment."""

    name: str
    seconds: float
    independent: bool


class Rules(NamedTuple):
    """What the playlists of a channel share, and never change."""

    target: int
    part_target: Fraction  # 0 unless the latency is low
    latency: Fraction
    is_event: bool


class Version(NamedTuple):
    """A playlist as it stood at one moment."""

    full: Sequence[bytes]
    delta: Sequence[bytes]  # the same without its older segments
    position: tuple[int, int]  # the media sequence number and index of the first part it lacks
    hint: str  # the name of that part
    last_parts: int  # of the newest whole segment
    ended: bool


class _Entry:
    """A segment. Its lines are made once."""

    __slots__ = ("breaks", "date", "end", "map", "parts", "period", "seconds", "start")

    def __init__(
        self, start: float, period: int, date: str, map_line: bytes, breaks: bytes
    ) -> None:
        self.start = start
        self.seconds = 0.0
        self.period = period
        self.date = f"#EXT-X-PROGRAM-DATE-TIME:{date}\n".encode()
        self.map = map_line
        self.breaks = breaks  # what separates it from the one before
        self.parts: list[Part] = []
        self.end = b""  # its EXTINF and its name, once it is whole


class LivePlaylist:
    """Keeps the text of its older segments, so that a new part costs the same in any window."""

    def __init__(self, folder: str, extension: str) -> None:
        self.folder = folder
        self.extension = extension
        self.seconds = 0.0  # of the whole segments
        self.hint = ""
        self.retired: list[str] = []  # parts that it no longer lists, for the caller to take
        self._settled: deque[_Entry] = deque()  # too old for a delta update to list
        self._settled_text = b""  # from the second of them on
        self._recent: deque[_Entry] = deque()
        self._recent_seconds = 0.0

    @property
    def oldest(self) -> tuple[float, float] | None:
        """The end and the length of the oldest whole segment."""
        entries = self._settled or self._recent
        if not entries or not entries[0].end:
            return None
        return entries[0].start + entries[0].seconds, entries[0].seconds

    def begin(
        self, start: Fraction, start_time: Fraction, period: int, init: str, keys: str = ""
    ) -> None:
        """Start a segment. `keys` are its EXT-X-KEY lines, which go wherever its map does."""
        map_line = f'#EXT-X-MAP:URI="{init}"\n'.encode() if self.extension == "m4s" else b""
        map_line += f"{keys}\n".encode() if keys else b""
        breaks = b""
        if self._recent:
            last = self._recent[-1]
            breaks = b"#EXT-X-DISCONTINUITY\n" * (period - last.period)
            breaks += map_line if breaks or map_line != last.map else b""
        date = iso_time(start_time + start)
        self._recent.append(_Entry(float(start), period, date, map_line, breaks))

    def add_part(self, part: Part) -> None:
        """Add a part to the segment that was begun."""
        self._recent[-1].parts.append(part)

    def end(self, stem: str, seconds: float, target: int) -> None:
        """End the segment that was begun."""
        entry = self._recent[-1]
        entry.seconds = seconds
        entry.end = f"{extinf(seconds)}\n{stem}.{self.extension}\n".encode()
        self.seconds += seconds
        self._recent_seconds += seconds
        recent = self._recent
        left = self._recent_seconds
        for older in recent if target else ():
            left -= older.seconds
            if left >= _PARTS_FOR * target:
                self._retire(older)
        while target and self._recent_seconds - recent[0].seconds > _SKIP_UNTIL * target:
            old = recent.popleft()
            self._recent_seconds -= old.seconds
            if self._settled:
                self._settled_text += old.breaks + old.date + old.end
            self._settled.append(old)

    def abandon(self) -> None:
        """Forget a segment that was begun and will not be ended."""
        if self._recent and not self._recent[-1].end:
            self._recent.pop()

    def pop(self) -> None:
        """Drop the oldest segment."""
        if self._settled:
            entry = self._settled.popleft()
            if self._settled:
                first = self._settled[0]
                self._settled_text = self._settled_text[
                    len(first.breaks + first.date + first.end) :
                ]
        else:
            entry = self._recent.popleft()
            self._recent_seconds -= entry.seconds
        self.seconds -= entry.seconds
        self._retire(entry)

    def _retire(self, entry: _Entry) -> None:
        self.retired += (part.name for part in entry.parts if part.name)
        entry.parts = []

    def position(self, sequence: int) -> tuple[int, int]:
        """Return the media sequence number and the index of the next part."""
        count = sequence + len(self._settled) + len(self._recent)
        if self._recent and not self._recent[-1].end:
            return count - 1, len(self._recent[-1].parts)
        return count, 0

    def report(self, sequence: int) -> bytes:
        """Return the tag by which other playlists tell how far this one has got."""
        number = sequence + len(self._settled) + len(self._recent)
        for entry in reversed(self._recent):
            number -= 1
            if entry.parts:
                where = f'URI="../{self.folder}/{PLAYLIST_NAME}",LAST-MSN={number}'
                return (
                    f"#EXT-X-RENDITION-REPORT:{where},LAST-PART={len(entry.parts) - 1}\n".encode()
                )
        return b""

    def render(
        self, rules: Rules, sequence: int, ranges: bytes, reports: bytes, ended: bool
    ) -> Version:
        """Return the playlist. `sequence` is that of the oldest segment."""
        first = (self._settled or self._recent)[0]
        low_latency = bool(rules.part_target) and not ended
        head = _head(rules, sequence, first.period, low_latency).encode()
        recent = self._recent_text(low_latency)
        tail = b"#EXT-X-ENDLIST\n" if ended else b""
        if low_latency:
            hint = f'#EXT-X-PRELOAD-HINT:TYPE=PART,URI="{self.hint}"\n' if self.hint else ""
            tail = hint.encode() + reports
        full = delta = [head, first.map, ranges, recent, tail]
        if self._settled:
            older = [first.date + first.end, self._settled_text]
            following = self._recent[0]
            full = [head, first.map, ranges, *older, following.breaks, recent, tail]
            delta = full
            if low_latency:
                skip = f"#EXT-X-SKIP:SKIPPED-SEGMENTS={len(self._settled)}\n".encode()
                delta = [head, ranges, skip, following.breaks or following.map, recent, tail]
        hint = self.hint if low_latency else ""
        parts = next((len(entry.parts) for entry in reversed(self._recent) if entry.end), 0)
        return Version(full, delta, self.position(sequence), hint, parts, ended)

    def _recent_text(self, with_parts: bool) -> bytes:
        lines: list[bytes] = []
        for entry in self._recent:
            if entry.end or (with_parts and entry.parts):
                lines += [entry.breaks if lines else b"", entry.date]
                if with_parts:
                    lines += (_part_line(part) for part in entry.parts)
                lines.append(entry.end)
        return b"".join(lines)


def _part_line(part: Part) -> bytes:
    mark = ",INDEPENDENT=YES" if part.independent else ""
    if not part.name:
        return f'#EXT-X-PART:DURATION={part.seconds:.5f},URI="gap",GAP=YES\n'.encode()
    return f'#EXT-X-PART:DURATION={part.seconds:.5f},URI="{part.name}"{mark}\n'.encode()


def _head(rules: Rules, sequence: int, period: int, low_latency: bool) -> str:
    lines = ["#EXTM3U", f"#EXT-X-VERSION:{9 if rules.part_target else 6}"]
    lines.append(f"#EXT-X-TARGETDURATION:{rules.target}")
    if low_latency:
        hold_back = float(max(rules.latency, 3 * rules.part_target))
        lines += [
            f"#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK={hold_back:.3f},"
            f"CAN-SKIP-UNTIL={_SKIP_UNTIL * rules.target}",
            f"#EXT-X-PART-INF:PART-TARGET={float(rules.part_target):.3f}",
        ]
    elif rules.latency > 3 * rules.target and not rules.part_target:
        lines.append(f"#EXT-X-SERVER-CONTROL:HOLD-BACK={float(rules.latency):.3f}")
    lines += [f"#EXT-X-MEDIA-SEQUENCE:{sequence}", f"#EXT-X-DISCONTINUITY-SEQUENCE:{period}"]
    if rules.is_event:
        lines.append("#EXT-X-PLAYLIST-TYPE:EVENT")
    return "\n".join([*lines, ""])
