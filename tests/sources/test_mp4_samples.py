"""Reading an MP4 file by its tables gives what FFmpeg's demuxer gives."""

import asyncio

import pytest

import packager
from packager.sources.blocks import Blocks
from tests.support import output as o
from tests.support.presentation import X264, ffmpeg, pictures, sound
from tests.support.shared import shared


def by_tables(source, out, monkeypatch, tracks="video,audio"):
    """Say whether the tables were used. A pipe never uses them, and must give the same files."""
    reads, real = [], Blocks.read_at
    monkeypatch.setattr(Blocks, "read_at", lambda *call: reads.append(1) or real(*call))
    asyncio.run(packager.package(packager.Input(source, tracks=tracks), out / "file"))
    piped = ("package", "-", "--tracks", tracks, "-o", out / "pipe")
    assert o.cmafpack(*piped, input=source.read_bytes()).returncode == 0
    assert o.tree(out / "file") == o.tree(out / "pipe")
    return bool(reads)


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    path = tmp_path_factory.mktemp("film") / "film.mp4"
    return ffmpeg(pictures(14), sound(14.01), X264, "-c:a aac", path)


@pytest.mark.parametrize(
    ("before", "after", "usual"),
    [
        ("", "", True),
        ("", "-movflags faststart+negative_cts_offsets", True),
        ("", "-f mov", True),
        ("-ss 1.3", "", True),  # an edit hides the first pictures
        ("-itsoffset 2", "", True),
        ("", "-use_editlist 0 -chunk_duration 3000000", True),
        ("", "-movflags frag_keyframe", False),
    ],
)
def test_ffmpegs_files(film, before, after, usual, tmp_path, out, monkeypatch):
    source = ffmpeg(before, "-i", film, "-c copy", after, tmp_path / "in.mp4")
    assert by_tables(source, out, monkeypatch) == usual


@pytest.mark.parametrize("tracks", ["video", "audio"])
def test_one_track_of_several(film, tracks, out, monkeypatch):
    assert by_tables(film, out, monkeypatch, tracks)


def test_an_empty_edit(out, monkeypatch):
    assert by_tables(shared("media/containers/edit_list_positive_shift.mp4"), out, monkeypatch)


def test_a_file_that_is_cut_short_is_left_to_ffmpeg(film, tmp_path, out, monkeypatch):
    source = ffmpeg("-i", film, "-c copy -movflags faststart", tmp_path / "in.mp4")
    source.write_bytes(source.read_bytes()[:-20_000])
    assert not by_tables(source, out, monkeypatch)
