"""An inspection as one page with no script, which loads nothing."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import islice
from math import ceil, floor, log10
from typing import Final

from packager.analysis.describe import Json
from packager.analysis.text_report import (
    fault_line,
    sample_lines,
    stream_lines,
    track_heading,
    tree_lines,
)
from packager.isobmff.reader import spell

_LEFT, _TOP, _WIDTH, _HEIGHT = 70, 24, 1000, 170
_MAX_LINES: Final = 5000
_MAX_PLOTS: Final = 32
_KINDS: Final = {"I": "I", "P": "P", "B": "B", "S": "sync", "O": "not sync"}

_HEAD: Final = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
:root { color-scheme: light dark }
body { font: 15px/1.4 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.4em; overflow-wrap: anywhere }
h2 { font-size: 1.1em; margin: 1.6em 0 .4em }
pre { font-size: 12px; overflow-x: auto }
summary { cursor: pointer }
svg { width: 100%; display: block }
text { font-size: 12px; fill: currentColor }
.fault { color: #d22 }
.I, .S { fill: #d55e00; color: #d55e00 }
.P, .O { fill: #0072b2; color: #0072b2 }
.B { fill: #009e73; color: #009e73 }
.grid { stroke: #8884 }
.bound { stroke: #888; stroke-dasharray: 4 3 }
.rate { fill: #0072b233; stroke: #0072b2 }
</style>
"""


def report_page(report: Json) -> str:
    """Return the page. Tracks are plotted if the report lists their samples."""
    name = _text(report["name"])
    parts = [_HEAD, f"<title>{name}</title>", f"<h1>{name}</h1>"]
    parts.append(f"<p>{_text(report['format'])}, {report['size']:,} bytes</p>")
    parts += [f'<p class="fault">{_text(fault_line(fault))}</p>' for fault in report["faults"]]
    parts += [f"<p>Note: {_text(note)}</p>" for note in report["notes"]]
    for index, track in enumerate(report["tracks"]):
        parts.append(f"<h2>{_text(track_heading(track))}</h2>")
        samples = track.get("samples", ())
        if samples and index < _MAX_PLOTS:
            parts += _Plots(track).draw()
        parts.append(_listing("Stream", stream_lines(track)))
        parts.append(_listing("Samples", sample_lines(samples[:_MAX_LINES])))
    if "boxes" in report:
        parts += ["<h2>File</h2>", _listing("Boxes", tree_lines(report["boxes"]))]
    return "\n".join(filter(None, parts)) + "\n</html>\n"


def _text(text: str) -> str:
    return escape(spell(text))


def _listing(title: str, lines: Iterator[str]) -> str:
    shown = [_text(line) for line in islice(lines, _MAX_LINES)]
    if next(lines, None) is not None:
        shown.append(f"... cut at {_MAX_LINES} lines")
    body = "\n".join(shown)
    return body and f"<details><summary>{title}</summary><pre>{body}</pre></details>"


def _steps(low: float, high: float, most: int) -> list[float]:
    """Return round values for an axis."""
    rough = (high - low) / most
    power = 10.0 ** floor(log10(rough))
    step = next(n * power for n in (1, 2, 5, 10) if n * power >= rough)
    return [n * step for n in range(ceil(low / step), floor(high / step) + 1)]


class _Plots:
    """The sizes and the bit rate of one track, against decode time."""

    def __init__(self, track: Json) -> None:
        self._samples: Sequence[Json] = track["samples"]
        self._segments: Sequence[Json] = track["segments"]
        self._timescale = track["timescale"] or 1
        self._unit = "s" if track["timescale"] else "ticks"
        self._start = min(row["dts"] for row in self._samples)
        end = max(row["dts"] + row["duration"] for row in self._samples)
        self._length = max(end - self._start, 1)

    def draw(self) -> list[str]:
        return [*self._sizes(), self._bit_rate() if self._unit == "s" else ""]

    def _x(self, ticks: float) -> float:
        return float(_LEFT + (ticks - self._start) * _WIDTH / self._length)

    def _sizes(self) -> list[str]:
        columns: dict[int, Json] = {}  # the largest sample at each pixel
        for row in self._samples:
            x = int(self._x(row["dts"]))
            if x not in columns or row["size"] > columns[x]["size"]:
                columns[x] = row
        top = max(row["size"] for row in columns.values()) or 1
        marks, kinds = [], set()
        for row in columns.values():
            kind = row.get("picture") or ("S" if row["sync"] else "O")
            kinds.add(kind)
            height = max(row["size"] * _HEIGHT / top, 0.5)
            width = max(0.85 * row["duration"] * _WIDTH / self._length, 1)
            marks.append(
                f'<rect class="{kind}" x="{self._x(row["dts"]):.1f}" width="{width:.1f}" '
                f'y="{_TOP + _HEIGHT - height:.1f}" height="{height:.1f}"><title>'
                f"sample {row['number']}: {_KINDS[kind]}, {row['size']} bytes</title></rect>"
            )
        legend = [f'<span class="{k}">&#9632;</span> {_KINDS[k]}' for k in _KINDS if k in kinds]
        if self._segments:
            legend.append("&#9482; start of a segment or fragment")
        plot = self._frame("Sample size, bytes", top, marks)
        return [f"<div>{' &nbsp; '.join(legend)}</div>", plot]

    def _bit_rate(self) -> str:
        """Plot windows of a second, or of more if there would be too many to see."""
        window = self._timescale * ceil(self._length / self._timescale / (_WIDTH / 2))
        count = max(round(self._length / window), 1)  # a short last window joins the one before
        totals = [0] * count
        for row in self._samples:
            totals[min((row["dts"] - self._start) // window, count - 1)] += row["size"]
        edges = [index * window for index in range(count)] + [self._length]
        spans = list(zip(edges, edges[1:], totals, strict=False))
        rates = [size * 8 * self._timescale / (end - start) / 1000 for start, end, size in spans]
        top = max(rates) or 1
        path = "".join(
            f"V{_TOP + _HEIGHT * (1 - rate / top):.1f}H{self._x(self._start + end):.1f}"
            for rate, end in zip(rates, edges[1:], strict=True)
        )
        floor_y = _TOP + _HEIGHT
        mean = sum(totals) * 8 * self._timescale / self._length / 1000
        title = f"Bit rate, kbit/s: mean {mean:,.1f}, peak {max(rates):,.1f}"
        return self._frame(
            title, top, [f'<path class="rate" d="M{_LEFT} {floor_y}{path}V{floor_y}"/>']
        )

    def _frame(self, title: str, top: float, marks: Iterable[str]) -> str:
        floor_y, right = _TOP + _HEIGHT, _LEFT + _WIDTH
        parts = [
            f'<svg viewBox="0 0 {right + 30} {floor_y + 30}" role="img" aria-label="{title}">',
            f'<text x="{_LEFT}" y="14">{title}</text>',
        ]
        for value in _steps(0, top, 4):
            y = floor_y - value * _HEIGHT / top
            parts.append(f'<path class="grid" d="M{_LEFT} {y:.1f}H{right}"/>')
            label = f'x="{_LEFT - 6}" y="{y + 4:.1f}" text-anchor="end"'
            parts.append(f"<text {label}>{value:,.10g}</text>")
        start = self._start / self._timescale
        for value in _steps(0, self._length / self._timescale, 10):
            x = self._x(self._start + value * self._timescale)
            label = f'x="{x:.1f}" y="{floor_y + 16}" text-anchor="middle"'
            parts.append(f"<text {label}>{round(start + value, 6):.13g} {self._unit}</text>")
        parts += marks
        bounds = sorted({round(self._x(segment["dts"])) for segment in self._segments})
        lines = "".join(f"M{x} {_TOP}V{floor_y}" for x in bounds if _LEFT <= x <= right)
        return "\n".join([*parts, f'<path class="bound" d="{lines}"/>', "</svg>"])
