"""What a run does to a folder."""

import asyncio
import errno
import os

import pytest

import packager
from packager.manifests.listing import named_files
from packager.sinks import folder
from tests.support import avc
from tests.support import output as o

FOREIGN = {"notes.txt": b"a", "video1/99.m4s": b"b", "video1/poster.jpg": b"c", "v/1.m4s": b"d"}


@pytest.fixture(autouse=True)
def in_python(monkeypatch):
    """These tests watch the system calls, which the C writer makes out of their sight."""
    monkeypatch.setattr(folder, "store", None)


def fill_disk(monkeypatch, after):
    """Let so many writes succeed, and the next one in part."""
    real, calls = os.writev, iter(range(after))

    def writev(descriptor, parts):
        if next(calls, None) is None:
            real(descriptor, [bytes(parts[0])[:5]])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(descriptor, parts)

    monkeypatch.setattr(os, "writev", writev)


def test_files_appear_by_renaming_and_manifests_last(out, monkeypatch):
    real, order = os.replace, []
    monkeypatch.setattr(os, "replace", lambda old, new: (order.append(new), real(old, new)))
    asyncio.run(packager.package(o.CLIP, out))
    names = [os.path.relpath(path, out) for path in order]
    assert sorted(names) == sorted(o.tree(out))
    assert set(names[-2:]) == {"manifest.mpd", "master.m3u8"}


@pytest.mark.parametrize("earlier", ["default", "on-demand"])
@pytest.mark.parametrize("later", ["default", "on-demand"])
def test_a_rerun_replaces_its_own_files_and_no_others(earlier, later, tmp_path, out):
    asyncio.run(packager.package([o.CLIP, o.CLIP], out, profile=earlier))
    for name, data in FOREIGN.items():
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).write_bytes(data)
    o.package(avc.x264(), tmp_path, profile=later)
    asyncio.run(packager.package(tmp_path / "source.264", tmp_path / "fresh", profile=later))
    assert o.tree(out) == o.tree(tmp_path / "fresh") | FOREIGN
    assert not (out / "video2").exists()


def test_a_rerun_removes_the_init_segments_of_earlier_periods(tmp_path, out):
    o.package(avc.x264() + avc.x264(size=(64, 48)), tmp_path)
    o.package(avc.x264(), tmp_path)
    assert [name for name in o.tree(out) if "init" in name] == ["video1/init.mp4"]


@pytest.mark.parametrize("after", range(6))
def test_a_full_disk_leaves_the_earlier_presentation_whole(after, tmp_path, out, monkeypatch):
    o.package(avc.x264(), tmp_path)
    before = o.tree(out)
    fill_disk(monkeypatch, after)
    with pytest.raises(packager.OutputError, match=r"cannot write .*No space left"):
        asyncio.run(packager.package(o.CLIP, out))
    assert o.tree(out) == before


def test_a_full_disk_leaves_no_part_of_a_file(out, monkeypatch):
    fill_disk(monkeypatch, 2)
    with pytest.raises(packager.OutputError):
        asyncio.run(packager.package(o.CLIP, out))
    assert sorted(o.tree(out)) == ["video1/1.m4s", "video1/init.mp4"]


def test_bad_input_leaves_the_earlier_presentation_whole(tmp_path, out):
    o.package(avc.x264(), tmp_path)
    before = o.tree(out)
    with pytest.raises(packager.InputError):
        o.package(o.CLIP.read_bytes() + b"\0\0\1\x41", tmp_path, strict=True)
    assert o.tree(out) == before


def test_the_hidden_files_of_a_killed_run_are_swept_up(tmp_path, out):
    (out / "video1").mkdir(parents=True)
    (out / "video1" / ".7.m4s.cmafpack-0badf00d").touch()
    (out / ".keep").touch()
    o.package(avc.x264(), tmp_path)
    assert [path.name for path in out.rglob(".*")] == [".keep"]


async def test_two_runs_cannot_share_a_folder(out):
    async with packager.Session(out) as session:
        with pytest.raises(packager.OutputError, match="another cmafpack"):
            await packager.package(o.CLIP, out)
        await session.add_track("h264").write(avc.x264())
    assert o.shown(o.track_pieces(o.tree(out))) == o.every(36)


def test_short_writes_are_carried_on(tmp_path, monkeypatch):
    parts = [bytes([n % 256]) * 3 for n in range(2500)]
    monkeypatch.setattr(os, "writev", lambda descriptor, batch: os.write(descriptor, batch[0][:2]))
    with (tmp_path / "file").open("wb") as file:
        folder.write_all(file.fileno(), parts)
    assert (tmp_path / "file").read_bytes() == b"".join(parts)


def test_a_manifest_cannot_have_other_files_removed():
    playlist = b'#EXT-X-MAP:URI="../../x/init.mp4"\n/etc/1.m4s\n../notes.txt\n3.m4s\n'
    assert named_files("video1/media.m3u8", playlist) == {"video1/3.m4s"}
    endless = '<S d="1" r="999999999999"/>' * 1000
    mpd = f'<SegmentTemplate media="../$Number$.m4s">{endless}</SegmentTemplate>'
    assert named_files("manifest.mpd", mpd.encode()) == set()
