"""One MP4 file's subtitles and chapters, as FFmpeg reads them."""

import asyncio

import av
import pytest

import packager
from packager.mp4.files import MediaFile
from packager.mp4.movie import Movie
from tests.support.presentation import clip, ffmpeg, run

SRT = (
    "1\n00:00:00,500 --> 00:00:04,500\n"
    'Hé 😀 <i>there</i> & <font color="#ff0000">red</font>\n\n'
    "2\n00:00:04,000 --> 00:00:05,000\n<b>Two</b>\n"
)


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    folder = tmp_path_factory.mktemp("film")
    (folder / "de.srt").write_text(SRT, encoding="utf-8")
    return [clip(folder / "film.mp4", 6), packager.Input(folder / "de.srt", language="de")]


def chapters_of(path):
    with av.open(path) as file:
        return [(c["start"] * c["time_base"], c["metadata"]["title"]) for c in file.chapters()]


@pytest.mark.parametrize("fragmented", [False, True])
def test_subtitles_are_tx3g_and_no_segment_cuts_a_cue(film, tmp_path, fragmented):
    out = tmp_path / "out.mp4"
    assert not run(film, out, fragmented=fragmented).warnings
    with av.open(out) as file:
        assert [(s.name, s.language) for s in file.streams.subtitles] == [("mov_text", "deu")]
    assert Movie(MediaFile.of(out.read_bytes())).tracks[3].handler == "sbtl"
    text = ffmpeg("-i", out, tmp_path / "out.srt").read_text(encoding="utf-8")
    cues = [block.split("\n", 2)[1:] for block in text.strip().split("\n\n")]
    assert [times[6:12] + times[22:] for times, _ in cues] == [
        "00,500:04,000",
        "04,000:04,500",
        "04,500:05,000",
    ]
    assert cues[0][1] == 'Hé 😀 <i>there</i> & <font color="#ff0000">red</font>'
    assert cues[1][1].startswith(cues[0][1]) and cues[2][1] == "<b>Two</b>"


def test_wvtt_is_there_on_request_and_a_folder_refuses_tx3g(film, tmp_path):
    assert run(film, tmp_path / "out.mp4", subtitle_format="wvtt").tracks[2].codecs == "wvtt"
    with pytest.raises(packager.UsageError, match="cannot show tx3g"):
        run(film, tmp_path / "out", subtitle_format="tx3g")


@pytest.mark.parametrize("fragmented", [False, True])
async def test_chapters_are_a_track_that_outlasts_a_remux(film, tmp_path, fragmented):
    # More than a chpl holds, so FFmpeg must have the rest from the track.
    lines = [f"0:{n / 50:05.2f} Kapitel {n} ü" for n in range(299)]
    (tmp_path / "c.txt").write_text("\n".join([*lines, "0:07 Late"]), encoding="utf-8")
    out, options = tmp_path / "out.mp4", {"fragmented": fragmented}
    (warning,) = (
        await packager.package(film, out, chapters=tmp_path / "c.txt", **options)
    ).warnings
    assert "after the title has ended: 1, first at 7.000 s" in warning
    assert not (await packager.package(out, out, **options)).warnings
    found = await asyncio.to_thread(chapters_of, out)
    assert [(50 * start, name) for start, name in found] == [
        (n, f"Kapitel {n} ü") for n in range(299)
    ]
    tracks = Movie(MediaFile.of(out.read_bytes())).tracks
    assert [list(t.references.get("chap", ())) for t in tracks.values()] == [[4], [4], [], []]
    assert not (await packager.validate(out))["findings"]
    assert await packager.extract(out, tmp_path / "text.vtt") == 3
    assert await packager.extract(out, tmp_path / "chapters.vtt", track=4) == 299
