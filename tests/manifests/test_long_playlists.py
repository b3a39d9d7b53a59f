"""A day of media in the manifests, and bit rates by RFC 8216bis 4.1."""

import re
import sys
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise

import pytest

from packager.cmaf.header import Labels
from packager.manifests.render import render
from packager.presentation.bitrates import measure, target_duration
from packager.presentation.format import Format
from packager.presentation.model import Presentation

DAY = 24 * 3600


def test_playlists_do_not_drift_in_a_day():
    """Audio at 44.1 kHz is cut at the frames nearest to video at 30000/1001."""
    cuts = [Fraction(60 * 1001 * number, 30000) for number in range(DAY // 2)]
    title = Presentation()
    rendition = title.declare("audio1", "audio", Labels())
    title.begin_span(rendition, Format("aac", "mp4a.40.2", 44100, sample_rate=44100), "init.mp4")
    edges = [round(cut * 44100 / 1024) * 1024 for cut in cuts]
    for start, end in pairwise(edges):
        title.begin_segment(rendition, start, None)
        title.end_segment(rendition, end, 1, 1000)
    title.finish()
    files = dict(render(title))
    listed = re.findall(r"#EXTINF:([\d.]+),", files["audio1/media.m3u8"].decode())
    assert abs(sum(map(Decimal, listed)) * 44100 - edges[-1]) < 2
    rows = re.findall(r'<S[^>]* d="(\d+)"(?: r="(\d+)")?', files["manifest.mpd"].decode())
    assert sum(int(ticks) * (1 + int(repeats or 0)) for ticks, repeats in rows) == edges[-1]


def lines_run_for(periods):
    """Count the work of a title whose video changes every second, beside audio that never does."""
    title, lines = Presentation(), []
    video, audio = (title.declare(f"{kind}1", kind, Labels()) for kind in ("video", "audio"))
    title.begin_span(audio, Format("aac", "mp4a.40.2", 48000, sample_rate=48000), "init.mp4")
    for second in range(periods):
        facts = Format("h264", "avc1.64000c", 25, width=16 + second % 2, height=16)
        title.begin_span(video, facts, f"init-{second}.mp4")
        cuts = [round(time * 48000 / 1024) * 1024 for time in (second, second + 1)]
        for rendition, (start, end) in ((video, (25 * second, 25 * second + 25)), (audio, cuts)):
            title.begin_segment(rendition, start, None)
            title.end_segment(rendition, end, 1, 1000, 100)

    def count(*_):
        lines.append(None)
        return count

    tracer = sys.gettrace()
    sys.settrace(count)
    try:
        title.finish()
        files = dict(render(title))
    finally:
        sys.settrace(tracer)
    assert files["manifest.mpd"].count(b"<Period ") == periods
    assert files["audio1/media.m3u8"].count(b"DISCONTINUITY") == periods - 1
    return len(lines)


def test_the_cost_is_linear_in_periods():
    assert lines_run_for(400) < 10.5 * lines_run_for(40)


@pytest.mark.parametrize(
    ("segments", "rates"),
    [
        ([(1000, 2.0), (3000, 2.0)], (12000, 8000)),
        # A segment under half the target duration counts only together with its neighbour.
        ([(1000, 2.0), (1000, 2.0), (1000, 0.5)], (6400, 5334)),
        ([(100, 0.2)], (4000, 4000)),
    ],
)
def test_peak_and_average(segments, rates):
    assert measure(segments, 2) == rates


@pytest.mark.parametrize(("longest", "target"), [(0.2, 1), (2.002, 2), (2.499, 2), (2.5, 3)])
def test_no_duration_rounds_to_more_than_the_target(longest, target):
    """4.4.3.1."""
    assert target_duration(longest) == target
