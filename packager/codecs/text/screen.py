"""Broadcast subtitles say what is on the screen from now on, and never for how long."""

from collections import deque
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Final, NamedTuple

from packager.codecs.text.markup import TextRun, render
from packager.codecs.text.model import Cue, Subtitles
from packager.codecs.text.styles import RunStyle

Cell = tuple[str, RunStyle]
#: The text and the settings of each cue that is on show.
Display = tuple[tuple[str, str], ...]

BLANK: Final[Cell] = (" ", RunStyle())
#: Milliseconds after which text that is neither sent again nor erased is taken down.
_LONGEST: Final = 30_000


class Change(NamedTuple):
    """What a screen shows next."""

    display: Display = ()
    completes: int = 0  # it takes the place of a change that is less than so many ms old


def display(
    rows: Mapping[int, Sequence[Cell]], count: int, subtitles: Subtitles, settings: str = ""
) -> Display:
    """Make a cue of each group of rows, which are numbered from 1 to `count`."""
    groups: list[list[int]] = []
    for number in sorted(n for n, row in rows.items() if any(text != " " for text, _ in row)):
        if not groups or number - groups[-1][-1] > 2:
            groups.append([])
        groups[-1].append(number)
    cues = []
    for group in groups:
        runs = []
        for number in group:
            for style, cells in groupby(rows[number], lambda cell: cell[1]):
                text = "".join(text for text, _ in cells)
                runs.append(TextRun(text, style.tags(subtitles) if text.strip() else ()))
            runs.append(TextRun("\n"))
        # The rows fill the middle 80% of the picture. The lowest are where players put cues.
        line = f"line:{10 + 80 * (group[0] - 1) // count}%" if group[-1] < 0.9 * count else ""
        cues.append((render(runs), f"{line} {settings}".strip()))
    return tuple(cues)


class Screen(Subtitles):
    """Subtitles whose cues are made from changes of the display. Times are in milliseconds."""

    def __init__(self) -> None:
        super().__init__()
        self.has_shown = False
        self._changes: deque[tuple[int, Display]] = deque()
        self._stated = 0  # the time that the last change came with
        self._settled = 0  # all cues before this time have been made

    def show(self, time: int, change: Change) -> None:
        """Take a change. After one that was late, each display keeps at least half its time."""
        changes, placed = self._changes, max(time, self._settled)
        self.has_shown |= bool(change.display)
        if changes:
            last, shown = changes[-1]
            if last >= self._settled and 0 <= time - self._stated < change.completes:
                changes[-1] = (last, change.display)
                return
            if len(changes) > 1 and not (shown or changes[-2][1]):
                changes.pop()  # a page that is empty may be sent for hours
            half = (time - self._stated) // 2 if shown and self._settled else 0
            placed = max(placed, last + max(half, 0))
        changes.append((placed, change.display))
        self._stated = time

    def settle(self, start: int = 0, end: int | None = None) -> None:
        changes, spans = self._changes, list[tuple[int, int, Display]]()
        while changes and (end is None or changes[0][0] < end):
            time, shown = changes[0]
            until = min(changes[1][0], time + _LONGEST) if len(changes) > 1 else time + _LONGEST
            begin = max(time, start, self._settled)
            if spans and spans[-1][1:] == (begin, shown):
                begin = spans.pop()[0]
            if begin < (cut := until if end is None else min(until, end)):
                spans.append((begin, cut, shown))
            if cut < until:
                break
            changes.popleft()
        self._settled = max(self._settled, end or 0)
        for begin, until, shown in spans:
            for text, settings in shown:
                self.add(Cue(begin, until, text, settings))

    def without_cues(self) -> Subtitles:
        other = Subtitles()
        other.adopt_styles(self)
        return other
