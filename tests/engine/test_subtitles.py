"""Subtitles from a file to wvtt, stpp and WebVTT segments."""

import re
import struct
import xml.etree.ElementTree as ET
from html import unescape

import pytest

from tests.support.presentation import (
    LAYOUTS,
    clip,
    ffmpeg,
    files_of,
    lay_out,
    mpd,
    opened,
    playlist,
    run,
    seen,
)
from tests.support.shared import media, shared

SRT = """1
00:00:00,500 --> 00:00:02,500
1 < 2 & more

2
00:00:01,000 --> 00:00:01,500
inside

3
00:00:06,200 --> 00:00:06,900
last
"""
CUES = {(500, 2500, "1 < 2 & more"), (1000, 1500, "inside"), (6200, 6900, "last")}


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    return clip(tmp_path_factory.mktemp("subtitles") / "film.mp4", 7)


@pytest.fixture
def srt(tmp_path):
    (tmp_path / "en.srt").write_text(SRT)
    return tmp_path / "en.srt"


def webvtt_cues(folder):
    """Have FFmpeg read each segment that the playlist names."""
    found = set()
    for segment in playlist(folder / "text1/media.m3u8").segments:
        with opened(folder / "text1" / segment.uri) as container:
            found |= {
                (p.pts, p.pts + p.duration, unescape(bytes(p).decode()))
                for p in container.demux()
                if p.size
            }
    return found


def samples(folder):
    """Have FFmpeg read the DASH track."""
    parts = sorted((folder / "text1").glob("*.m4s"), key=lambda path: int(path.stem))
    data = b"".join(path.read_bytes() for path in [folder / "text1/init.mp4", *parts])
    with opened(data) as container:
        return [(p.pts, p.duration, bytes(p)) for p in container.demux() if p.size]


@pytest.mark.parametrize("layout", ["segments", "on-demand"])
def test_hls_gets_every_cue(film, srt, layout, tmp_path):
    assert webvtt_cues(lay_out([film, srt], tmp_path, layout)[0]) == CUES


def test_wvtt_samples_cover_the_film_and_hold_what_is_shown(film, srt, tmp_path):
    """14496-30 6.6: samples follow each other, and an empty one holds vtte."""
    run([film, srt], tmp_path)
    time = 0
    for start, duration, data in samples(tmp_path):
        texts = {
            unescape(
                data[
                    m.end() : m.start() - 4 + struct.unpack_from(">I", data, m.start() - 4)[0]
                ].decode()
            )
            for m in re.finditer(b"payl", data)
        }
        assert start == time and texts == {text for a, b, text in CUES if a <= start < b}
        assert texts or data == b"\0\0\0\x08vtte"
        time += duration
    assert abs(time - 7000) < 30


def test_stpp_has_a_document_for_each_segment(film, srt, tmp_path):
    run([film, srt], tmp_path, subtitle_format="stpp")
    assert mpd(tmp_path).find(".//Representation[@id='text1']").get("codecs") == "stpp.ttml.im1t"
    texts = [
        {"".join(p.itertext()) for p in ET.fromstring(data).iterfind(".//{*}p")}
        for _, _, data in samples(tmp_path)
    ]
    assert texts == [{"1 < 2 & more", "inside"}, {"1 < 2 & more"}, set(), {"last"}]


@pytest.mark.parametrize(
    ("name", "codec"), [("in.mkv", "srt"), ("in.mkv", "ass"), ("in.mkv", "webvtt")]
)
def test_subtitles_inside_a_container(film, srt, name, codec, tmp_path):
    source = ffmpeg("-i", film, "-i", srt, "-c copy -c:s", codec, tmp_path / name)
    run(source, tmp_path / "out")
    with opened(source) as container:
        stated = {(p.pts, p.pts + p.duration) for p in container.demux(subtitles=0) if p.size}
    moved = 1000 * (seen(*files_of(tmp_path / "out", "video1"))[0].time - seen(source)[0].time)
    assert {(a - moved, b - moved) for a, b, _ in webvtt_cues(tmp_path / "out")} == stated


def test_a_cue_before_the_first_picture_is_kept(film, srt, tmp_path):
    late = ffmpeg(
        "-itsoffset 3 -i", film, "-i", film, "-map 0:v -map 1:a -c copy", tmp_path / "l.mkv"
    )
    run([late, srt], tmp_path / "out")
    assert webvtt_cues(tmp_path / "out") == CUES


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", media("text"))
def test_shared_files_package_alone(name, layout, tmp_path):
    source = shared(name)
    output, report = lay_out(source, tmp_path, layout)
    assert 0 < report.tracks[0].segments < 50
    if output.is_dir():
        text = source.read_text("utf-16" if "utf16" in name else "utf-8")
        assert len(webvtt_cues(output)) == text.count("-->")
    else:
        with opened(output) as container:
            assert any(packet.size > 2 and packet.decode() for packet in container.demux())


def test_cues_after_the_end_are_left_out(film, tmp_path):
    report = run([film, shared("media/text/x-timestamp-map.vtt")], tmp_path)
    assert "cues left out" in report.warnings[-1]
    assert report.tracks[2].segments == report.tracks[0].segments
