"""WebVTT files (W3C WebVTT 6.1), and HLS segments that were joined into one file."""

import re
from collections.abc import Iterator
from typing import Final

from packager.codecs.text.markup import one_line, parse, printable, render
from packager.codecs.text.model import Cue, Faults, Subtitles, clock, quoted
from packager.codecs.text.settings import REGION_SETTINGS, parse_settings, spell_settings
from packager.codecs.text.timing import is_timing, parse_time, parse_timing

_KEYWORD: Final = re.compile(r"(?:WEBVTT|NOTE)(?:\s|$)|(?:STYLE|REGION)\s*$")
_MPEG_CLOCK: Final = 1 << 33


def read(text: str, subtitles: Subtitles, faults: Faults) -> None:
    """Read a file, or only the header of one."""
    reader = _Reader(subtitles, faults)
    for line, block in _blocks(text.split("\n")):
        reader.read_block(line, block)


def _blocks(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield each block with its line number. A timing line begins one even with no blank line."""
    block: list[str] = []
    first = 0
    for index, line in enumerate([*lines, ""]):
        after_spaces = bool(block) and not block[-1].strip()
        if not line or (after_spaces and _KEYWORD.match(line)):
            keep = 0
        elif is_timing(line):
            keep = int(_ends_with_identifier(block))
        else:
            keep = len(block)
        if len(block) > keep:
            yield first + 1, block[: len(block) - keep]
            block = block[len(block) - keep :]
            first = index - keep
        if not block:
            first = index
        if line.strip() or block:
            block.append(line)


def _ends_with_identifier(block: list[str]) -> bool:
    if not block or not block[-1].strip() or is_timing(block[-1]):
        return False
    if len(block) == 1:
        return not block[0].lstrip().startswith("WEBVTT")
    if not block[-2].strip():
        return not (len(block) > 2 and is_timing(block[-3]))
    # With the blank lines gone, only a number can be told from text.
    numbered = block[0].strip().isdecimal() or block[0].startswith("WEBVTT")
    return numbered and block[-1].strip().isdecimal() and not is_timing(block[-2])


class _Reader:
    def __init__(self, subtitles: Subtitles, faults: Faults) -> None:
        self.subtitles = subtitles
        self.faults = faults
        self._first_map: int | None = None  # the MPEG-2 time of cue time 0, at 90 kHz
        self._shift = 0
        self._segment = 0
        self._seen: dict[Cue, int] = {}  # the segment that each cue first came in

    def read_block(self, line: int, block: list[str]) -> None:
        first = block[0].strip()
        if is_timing(first):
            self._read_cue(line, "", block)
        elif len(block) > 1 and is_timing(block[1]):
            self._read_cue(line + 1, first, block[1:])
        elif first.upper().startswith(("WEBVTT", "X-TIMESTAMP-MAP")):
            self._segment += 1
            for offset, field in enumerate(block):
                self._read_header(line + offset, field.strip())
        elif first == "STYLE":
            self._read_style(block[1:])
        elif first == "REGION":
            self._read_region(line, " ".join(block[1:]))
        elif not _KEYWORD.match(first):
            self.faults.report(line, f"{quoted(first)} has no timing line", "it is left out")

    def _read_header(self, line: int, field: str) -> None:
        name, _, value = field.partition(":")
        if field.startswith("X-TIMESTAMP-MAP"):
            self._read_map(line, field)
        elif name.lower() == "language":
            self.subtitles.language = value.strip()
        elif name == "Region":  # the form in drafts of WebVTT
            self._read_region(line, value.replace("=", ":"))

    def _read_map(self, line: int, field: str) -> None:
        """RFC 8216 3.5. The first map refers to a stream that is not ours, so moves nothing."""
        ticks = re.search(r"MPEGTS:\s*(\d{1,19})", field)
        local = re.search(r"LOCAL:\s*([\d:.]+)", field)
        time = parse_time(local[1]) if local else None
        if not ticks or time is None:
            self.faults.report(line, f"{quoted(field)} cannot be read", "it is ignored")
            return
        origin = int(ticks[1]) - 90 * time
        if self._first_map is None:
            self._first_map = origin
            if origin:
                self.faults.diagnostics.warn(
                    f"X-TIMESTAMP-MAP puts cue time 0 at {clock(origin // 90)} of a transport "
                    "stream's clock; that is taken to be the start of the presentation"
                )
        half = _MPEG_CLOCK // 2
        expected = self._first_map + 90 * self._shift
        self._shift += ((origin - expected + half) % _MPEG_CLOCK - half + 45) // 90

    def _read_style(self, lines: list[str]) -> None:
        lines = printable("\n".join(lines)).replace("-->", "--\\>").split("\n")
        css = "\n".join(line.rstrip() for line in lines if line.strip())
        if css and css not in self.subtitles.styles:
            self.subtitles.styles.append(css)

    def _read_region(self, line: int, text: str) -> None:
        settings, invalid = parse_settings(printable(text), REGION_SETTINGS)
        _report_settings(invalid, line, self.faults)
        if "id" in settings:
            self.subtitles.regions[settings["id"]] = settings

    def _read_cue(self, line: int, identifier: str, block: list[str]) -> None:
        timing = parse_timing(block[0])
        if timing is None:
            self.faults.report(line, f"the times in {quoted(block[0])} cannot be read")
        elif self.faults.check_times(line, timing.start, timing.end):
            raw = Cue(timing.start, timing.end, "\n".join(block[1:]), timing.settings, identifier)
            cue = convert(raw, timing.start, line, self.faults).shifted(self._shift)
            # A cue is repeated in each segment that it reaches into.
            if self._seen.setdefault(cue, self._segment) == self._segment:
                self.subtitles.add(cue)


def convert(raw: Cue, origin: int, line: int, faults: Faults) -> Cue:
    """Make a cue as it was written safe. On the clock of its inner times, it starts at `origin`."""
    unknown: set[str] = set()
    text = render(parse(raw.text, origin, unknown), raw.end - raw.start)
    if unknown:
        faults.diagnostics.warn(
            f"{faults.place or f'line {line}'}: {quoted(f'<{min(unknown)}>')} is not a WebVTT "
            "tag; such tags are left out, as in a browser (write &lt; for a less-than sign)",
            kind="unknown tags",
        )
    settings, invalid = parse_settings(printable(raw.settings))
    _report_settings(invalid, line, faults)
    identifier = one_line(raw.identifier)
    if "-->" in identifier or _KEYWORD.match(identifier):
        identifier = ""
    return Cue(raw.start, raw.end, text, spell_settings(settings), identifier)


def _report_settings(invalid: list[str], line: int, faults: Faults) -> None:
    for word in invalid:
        faults.report(line, f"{quoted(word)} is not a valid setting", "it is ignored")


def packet_origin(raw: Cue) -> int:
    """Return the time at which a packet starts, on the clock of its inner timestamps.

    Matroska makes them relative to the cue, but FFmpeg leaves them as they were in the file.
    """
    times = [run.content for run in parse(raw.text) if isinstance(run.content, int)]
    return raw.start if all(time >= raw.start for time in times) else 0
