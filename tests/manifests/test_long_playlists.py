"""A day of media in the manifests, and bit rates by RFC 8216bis 4.1."""

import re
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise

import pytest

from packager.cmaf.header import Labels
from packager.diagnostics import Diagnostics
from packager.manifests.bitrates import measure, target_duration
from packager.manifests.model import Format, Rendition, Stretch
from packager.manifests.static import static_manifests

DAY = 24 * 3600


def test_playlists_do_not_drift_in_a_day():
    """Audio at 44.1 kHz is cut at the frames nearest to video at 30000/1001."""
    cuts = [Fraction(60 * 1001 * number, 30000) for number in range(DAY // 2)]
    rendition = Rendition("audio1", "audio", Labels())
    stretch = Stretch(Format("aac", "mp4a.40.2", 44100, sample_rate=44100), "init.mp4", 1)
    rendition.stretches.append(stretch)
    edges = [round(cut * 44100 / 1024) * 1024 for cut in cuts]
    for start, end in pairwise(edges):
        stretch.add(start, end, 1)
        stretch.sizes.append(1000)
        stretch.key_sizes.append(0)
    files = dict(static_manifests([rendition], Diagnostics()))
    listed = re.findall(r"#EXTINF:([\d.]+),", files["audio1/media.m3u8"].decode())
    assert abs(sum(map(Decimal, listed)) * 44100 - edges[-1]) < 2
    rows = re.findall(r'<S[^>]* d="(\d+)"(?: r="(\d+)")?', files["manifest.mpd"].decode())
    assert sum(int(ticks) * (1 + int(repeats or 0)) for ticks, repeats in rows) == edges[-1]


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
