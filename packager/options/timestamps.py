"""Timestamp files of Matroska's format v2: each picture's time in milliseconds, one to a line."""

import re
from fractions import Fraction
from itertools import pairwise
from typing import Final
from unicodedata import normalize

from packager.codecs.text.encoding import evident_encoding
from packager.diagnostics import Diagnostics
from packager.errors import UsageError
from packager.limits import MIB, in_mib
from packager.media import Sample, Stamp
from packager.sources.base import Packet
from packager.sources.frame_rate import at_constant_rate

_FILE_BYTES: Final = 64 * MIB
#: Milliseconds and the frames of all usual rates, those of NTSC too, are whole ticks of this.
_TIMESCALE: Final = 360_000
_TIME_BASE: Final = Fraction(1, _TIMESCALE)
_HEADER: Final = re.compile(r"time(?:stamp|code)s?\s+format\s+v(\d)", re.IGNORECASE)
_UNSEEN: Final = re.compile("[\0\x1a\u00ad\u200b-\u200f\u2060\ufeff]")
#: What a spreadsheet puts around a cell, and for the empty cells beside it.
_AROUND: Final = " \t\"'\u2018\u2019\u201c\u201d,;|"
_NUMBER: Final = (
    r"[-+]?(?:\d{1,15}|[1-9]\d{0,2}(?:[G '\u2019]\d{3}){1,4})(?:P\d{0,20})?(?:e[-+]?\d\d?)?"
)


class PictureTimes:
    """Gives the pictures of a raw stream the times of a file."""

    def __init__(self, path: str, diagnostics: Diagnostics) -> None:
        """Read the file. This blocks."""
        self._name, self._diagnostics = f"the timestamp file {path}", diagnostics
        self._count = 0
        try:
            with open(path, "rb") as file:
                data = file.read(_FILE_BYTES + 1)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", error)
            raise UsageError(f"cannot read {self._name}: {cause}") from None
        if len(data) > _FILE_BYTES:
            raise UsageError(f"{self._name} is larger than {in_mib(_FILE_BYTES)}")
        times = _read(data.decode(evident_encoding(data) or "utf-8", "replace"), self._name)
        stamps = [Stamp(round(time * (_TIMESCALE // 1000)), 0, _TIME_BASE) for time in times]
        if all(time.denominator == 1 for time in times):  # rounded, as in a Matroska file
            base = Fraction(1, 1000)
            packets = (Packet(0, b"", Stamp(int(time), 0, base)) for time in times)
            stamps = [p.stamp for p in at_constant_rate(packets, 0, 0, live=False) if p.stamp]
        self._stamps = stamps

    def stamp(self, samples: list[Sample]) -> list[Sample]:
        """Take samples in decode order. The timeline gives each time to the right picture."""
        stamps, samples = self._stamps, [sample.copy() for sample in samples]
        for sample in samples:
            at = min(self._count, len(stamps) - 2)
            step = stamps[at + 1].pts - stamps[at].pts
            time = stamps[at].pts + (self._count - at) * step
            sample.stamp = Stamp(time, step, stamps[at].time_base, in_decode_order=True)
            self._count += not sample.hidden
        return samples

    def end(self) -> None:
        """Compare the counts. One time more than pictures is the end of the last."""
        counts = f"{self._name} has {len(self._stamps)} times for {self._count} pictures"
        if self._count > len(self._stamps):
            self._diagnostics.loss(f"{counts}, so the rest go on at its last rate")
        elif self._count < len(self._stamps) - 1:
            self._diagnostics.loss(f"{counts}, so it may be another video's")


def _read(text: str, name: str) -> list[Fraction]:
    text = _UNSEEN.sub("", normalize("NFKC", text)).replace("\u2212", "-")
    lines = list(enumerate(text.splitlines(), 1))
    start, version = next(((n, m[1]) for n, line in lines if (m := _HEADER.search(line))), (0, "2"))
    if version not in "24":  # 4 is the same in decode order
        raise UsageError(f"{name} has the format v{version}; give one time for each picture (v2)")
    cells = ((number, line.partition("#")[0].strip(_AROUND)) for number, line in lines[start:])
    rows = [(number, cell.lower().removesuffix("ms").strip()) for number, cell in cells if cell]
    if len(rows) < 2:
        raise UsageError(f"{name} needs a time in milliseconds on each line, and two at least")
    # A comma is the decimal sign unless the times then make no sense, and so is a point.
    faults = []
    for point, group in (",.", ".,") if any("," in cell for _, cell in rows) else (".,", ",."):
        try:
            times = _times(rows, point, group, in_order=version == "2")
        except ValueError as error:
            faults.append(error.args)
            continue
        if times[-1] - times[0] < len(times) - 1:
            raise UsageError(f"the times in {name} are under 1 ms apart; multiply seconds by 1000")
        return times
    line, fault = max(faults, key=lambda each: each[0])
    raise UsageError(f"{name}, line {line}: {fault}")


def _times(rows: list[tuple[int, str]], point: str, group: str, in_order: bool) -> list[Fraction]:
    """Raise a ValueError with a line's number and its fault."""
    form = re.compile(_NUMBER.replace("G", group).replace("P", re.escape(point)), re.ASCII)
    plain = str.maketrans(point, ".", f"{group} '\u2019")
    times = []
    for line, cell in rows:
        if not form.fullmatch(cell) or abs(time := Fraction(cell.translate(plain))) > 1e13:
            raise ValueError(line, f"{cell[:40]!r} is not a time in milliseconds")
        times.append((time, line, cell))
    times = times if in_order else sorted(times)
    for (before, _, _), (time, line, cell) in pairwise(times):
        if time <= before:
            raise ValueError(line, f"{cell} is not later than the time before it")
    return [time for time, _, _ in times]
