"""An ordinary slip destroys nothing."""

import asyncio
import os
import pty
import subprocess

import av
import pytest

import packager
from tests.support import output as o
from tests.support.live import sound


@pytest.fixture
def dub(tmp_path):
    (tmp_path / "de.aac").write_bytes(sound() * 280)
    return tmp_path / "de.aac"


@pytest.fixture
def film(tmp_path, dub):
    asyncio.run(packager.package([o.CLIP, dub], tmp_path / "film.mp4"))
    return tmp_path / "film.mp4"


def linked(path, how, name):
    if how != "itself":
        (os.symlink if how == "symlink" else os.link)(path, path := name)
    return path


def refused(*arguments, keeps, **options):
    before = o.tree(keeps)
    done = o.cmafpack(*arguments, **options)
    assert done.returncode == 2, done.stderr
    assert o.tree(keeps) == before
    return done.stderr.decode()


def packets(path):
    with av.open(path) as container:
        return sorted((p.stream.type, bytes(p)) for p in container.demux() if p.size)


@pytest.mark.parametrize("how", ["itself", "symlink", "hard link"])
@pytest.mark.parametrize("swapped", [False, True])
def test_a_file_is_not_replaced_by_some_of_its_tracks(film, tmp_path, how, swapped):
    names = [film, linked(film, how, tmp_path / "link.mp4")][:: -1 if swapped else 1]
    message = refused("package", names[0], "--tracks", "audio", "-o", names[1], keeps=tmp_path)
    assert "lose track 0 (video h264)" in message


def test_nor_is_it_as_standard_input_or_as_a_url(film, tmp_path):
    with film.open("rb") as file:
        refused("package", "-", "--tracks", "audio", "-o", film, keeps=tmp_path, stdin=file)
    refused("package", f"file://{film}", "--tracks", "audio", "-o", film, keeps=tmp_path)


def test_a_damaged_file_is_not_replaced_by_what_could_be_read(tmp_path):
    path = tmp_path / "cut.h264"
    path.write_bytes(o.CLIP.read_bytes() + b"\0\0\1\x41")
    assert "damaged" in refused("package", path, "-o", path, "--single-file", keeps=tmp_path)


def test_a_file_can_be_remuxed_onto_itself_and_gain_a_track(film, dub):
    before = packets(film)
    assert o.cmafpack("package", film, "-o", film, "--fragmented", "--title", "T").returncode == 0
    assert packets(film) == before and b"moof" in film.read_bytes()
    assert o.cmafpack("package", film, dub, "-o", film).returncode == 0
    with av.open(film) as container:
        assert [stream.type for stream in container.streams] == ["video", "audio", "audio"]


@pytest.mark.parametrize("command", ["package", "live"])
@pytest.mark.parametrize("how", ["itself", "symlink", "linked folder", "playlist"])
def test_a_folder_does_not_lose_the_input_that_is_in_it(tmp_path, out, command, how):
    asyncio.run(packager.package(o.CLIP, out, profile="on-demand"))
    source = out / "video1" / "media.mp4"
    if how == "symlink":
        source = linked(source, how, tmp_path / "link.mp4")
    elif how == "linked folder":
        (out / "video1").symlink_to((out / "video1").rename(tmp_path / "elsewhere"))
        source = tmp_path / "elsewhere" / "media.mp4"
    elif how == "playlist":
        source = out / "master.m3u8"
    assert "would replace" in refused(command, source, "-o", out, keeps=tmp_path)


def test_an_input_may_lie_in_the_output_under_a_name_of_its_own(film, tmp_path):
    before = film.read_bytes()
    for _ in range(2):
        assert o.cmafpack("package", film, "-o", tmp_path).returncode == 0
    assert film.read_bytes() == before and (tmp_path / "manifest.mpd").exists()


@pytest.mark.parametrize("how", ["itself", "symlink", "hard link"])
def test_a_report_replaces_only_a_report(film, tmp_path, how):
    victim = linked(film, how, tmp_path / "page.html")
    refused("inspect", "--html", victim, o.CLIP, keeps=tmp_path)
    for _ in range(2):
        assert o.cmafpack("inspect", "--html", tmp_path / "report", film).returncode == 0
    assert b"<html" in (tmp_path / "report").read_bytes()


@pytest.mark.parametrize("name", ["video1/2.m4s", "video1/init.mp4", "video1/media.m3u8"])
def test_extract_spares_the_files_of_its_presentation(out, name):
    asyncio.run(packager.package(o.CLIP, out))
    refused("extract", out / "master.m3u8", "-o", out / name, keeps=out)


def test_a_run_says_which_tracks_it_removes(film, dub, out):
    assert asyncio.run(packager.package([film, dub], out)).warnings == ()
    assert asyncio.run(packager.package([film, dub], out)).warnings == ()
    done = o.cmafpack("package", dub, "-o", out, stdin=subprocess.DEVNULL)
    assert done.returncode == 0 and done.stderr.endswith(b"removes audio2, video1\n")
    assert sorted(path.name for path in out.iterdir() if path.is_dir()) == ["audio1"]


@pytest.mark.parametrize("command", ["package", "live"])
@pytest.mark.parametrize("answer", [b"y\n", b"n\n", b"\n", b"\x04"])
def test_a_terminal_is_asked_first(film, dub, out, command, answer):
    asyncio.run(packager.package(film, out))
    before, (ours, theirs) = o.tree(out), pty.openpty()
    call = [*o.COMMAND, command, dub, "-o", out]
    with subprocess.Popen(call, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        while b"[y/N]" not in shown:
            shown += os.read(ours, 1000)
        assert b"removes video1" in shown and o.tree(out) == before
        os.write(ours, answer)
        status = process.wait(60)
    os.close(ours)
    if answer == b"y\n":
        assert status == 0 and not (out / "video1").exists()
    else:
        assert status == 1 and o.tree(out) == before


@pytest.mark.parametrize("name", ["x.m4a", "x.MOV", "x.mpd"])
def test_a_folder_that_is_named_like_a_file_gets_a_warning(dub, tmp_path, name):
    (warning,) = asyncio.run(packager.package(dub, tmp_path / name)).warnings
    assert "as a folder" in warning and ("--single-file" in warning) == (name != "x.mpd")
    assert (tmp_path / name / "manifest.mpd").exists()


@pytest.mark.parametrize("name", ["x.m4a", "x.mov", "x"])
def test_single_file_writes_one_mp4_under_any_name(dub, tmp_path, name):
    done = o.cmafpack("package", dub, "-o", tmp_path / name, "--single-file")
    assert (done.returncode, done.stderr) == (0, b"")
    asyncio.run(packager.package(dub, tmp_path / "x.mp4"))
    assert (tmp_path / name).read_bytes() == (tmp_path / "x.mp4").read_bytes()


def test_single_file_replaces_nothing_but_a_file(dub, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name in ("pipe", "."):
        with pytest.raises(packager.OutputError, match="a folder, a pipe or a device"):
            asyncio.run(packager.package(dub, tmp_path / name, single_file=True))
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize("has_manifests", [True, False])
def test_segments_that_a_manifest_elsewhere_names_are_kept(film, tmp_path, has_manifests):
    out, outside = tmp_path / "title", tmp_path / "outside.mpd"
    asyncio.run(packager.package(film, out))
    mpd = (out / "manifest.mpd").read_text()
    outside.write_text(mpd.replace("<Period", "<BaseURL>title/</BaseURL><Period", 1))
    for path in () if has_manifests else [*out.glob("*.*")]:
        path.unlink()
    assert "is a file of the presentation" in refused("package", outside, "-o", out, keeps=out)
    assert asyncio.run(packager.package(outside, tmp_path / "other")).tracks


async def test_files_that_options_name_are_kept(tmp_path):
    out, times = tmp_path / "title", tmp_path / "times.mp4"
    chapters = out / "chapters" / "chapters.vtt"
    chapters.parent.mkdir(parents=True)
    chapters.write_text("0:00 One")
    times.write_text("# timestamp format v2\n0\n40\n")
    before = o.tree(tmp_path)
    with pytest.raises(packager.UsageError, match="is a file of the presentation"):
        await packager.package(o.CLIP, out, chapters=chapters)
    with pytest.raises(packager.UsageError, match="would overwrite"):
        await packager.package(packager.Input(o.CLIP, timestamps=times), times)
    assert o.tree(tmp_path) == before
