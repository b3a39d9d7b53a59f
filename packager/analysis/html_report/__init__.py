"""An inspection as one page, which holds its scripts and its data and loads nothing.

Samples and listings are deflated JSON. The scripts unpack a section when it is opened, and make
elements only for what is in view.
"""

import json
import zlib
from base64 import b64encode
from collections.abc import Iterable, Iterator
from hashlib import sha256
from html import escape
from importlib.resources import files
from string import Template
from typing import Final

from packager.analysis.describe import Json
from packager.analysis.html_report.columns import sample_columns
from packager.analysis.text_report import fault_line, stream_lines, track_heading, tree_lines
from packager.isobmff.reader import spell

_SCRIPTS: Final = ("common", "samples", "plot", "table", "track", "listing", "page")
_OPEN_TRACKS: Final = 4


def report_page(report: Json) -> str:
    """Return the page. Tracks are plotted if the report lists their samples."""
    script = "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    return Template(_asset("page.html")).substitute(
        name=_text(report["name"]),
        body="\n".join(_body(report)),
        style=_asset("page.css"),
        script=script,
        digest=b64encode(sha256(script.encode()).digest()).decode(),
    )


def _asset(name: str) -> str:
    # A script or a style cannot hold the character references that the page is written with.
    return files(__name__).joinpath(name).read_text("ascii")


def _text(text: str) -> str:
    return escape(spell(text))


def _body(report: Json) -> Iterator[str]:
    yield f"<p>{_text(report['format'])}, {report['size']:,} bytes</p>"
    yield from (f'<p class="fault">{_text(fault_line(fault))}</p>' for fault in report["faults"])
    yield from (f'<p class="note">Note: {_text(note)}</p>' for note in report["notes"])
    for index, track in enumerate(report["tracks"]):
        heading = track_heading(track)
        if track.get("samples"):
            yield _section("track", heading, sample_columns(track), is_open=index < _OPEN_TRACKS)
        else:
            yield f"<h2>{_text(heading)}</h2>"
        yield _listing("Stream", stream_lines(track, full=True))
    yield _listing("Boxes", tree_lines(report.get("boxes", ()), full=True))


def _listing(title: str, lines: Iterable[str]) -> str:
    text = "\n".join(lines)
    return text and _section("listing", title, text)


def _section(kind: str, title: str, data: object, *, is_open: bool = False) -> str:
    packed = b64encode(zlib.compress(json.dumps(data, separators=(",", ":")).encode())).decode()
    return (
        f'<details data-kind="{kind}"{" open" * is_open}><summary><h2>{_text(title)}</h2></summary>'
        f'<script type="text/plain">{packed}</script></details>'
    )
