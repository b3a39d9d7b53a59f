"""One presentation takes the place of another, and a kill or a power cut spoils neither."""

import asyncio
import errno
import os
import posixpath
import re
import shutil
import stat
from contextlib import suppress

import m3u8
import pytest

import packager
from packager.sinks import folder
from tests.support import avc
from tests.support import output as o
from tests.support.live import Rig, dash_segments, decoded, sound

CHANGES = ("replace", "rename", "link", "unlink", "rmdir")


@pytest.fixture(autouse=True)
def in_python(monkeypatch):
    """These tests watch the system calls, which the C writer makes out of their sight."""
    monkeypatch.setattr(folder, "store", None)


@pytest.fixture
def synced(monkeypatch):
    """The contents of each file, and the names in each folder, at the time of its fsync."""
    real, seen = os.fsync, set()

    def fsync(descriptor):
        status = os.fstat(descriptor)
        if stat.S_ISDIR(status.st_mode):
            seen.update((status.st_ino, name) for name in os.listdir(descriptor))
        else:
            seen.add(os.pread(descriptor, status.st_size, 0))
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    return seen


def after_each_change(monkeypatch, look):
    """Call a function at every instant at which a kill would leave something else."""
    busy = []

    def watched(real):
        def call(*arguments, **options):
            real(*arguments, **options)
            if not busy:
                busy.append(True)
                look()
                busy.pop()

        return call

    for name in CHANGES:
        monkeypatch.setattr(os, name, watched(getattr(os, name)))


def media_of(files, name):
    """Return the bytes of all that a manifest leads a player to."""
    text, base = files[name].decode(), posixpath.dirname(name)
    if name.endswith(".mpd") and "<BaseURL>" in text:
        return [files[path] for path in re.findall("<BaseURL>(.*?)<", text)]
    if name.endswith(".mpd"):
        rows = [row for rows in dash_segments(text).values() for row in rows]
        return [files[path] for row in rows for path in (row[4], row[0])]
    playlist = m3u8.loads(text)
    lists = (*playlist.playlists, *playlist.media, *playlist.iframe_playlists)
    segments = [item for each in playlist.segments for item in (each.init_section, each)]
    return [media_of(files, posixpath.join(base, item.uri)) for item in lists] + [
        files[posixpath.join(base, item.uri)] for item in segments
    ]


def assert_whole(files, old, new):
    for name in {"manifest.mpd", "master.m3u8"} | {n for n in files if re.match(r"\w+/.*u8", n)}:
        assert media_of(files, name) in [media_of(t, name) for t in (old, new) if name in t], name


def titles(tmp_path, out, profile):
    (tmp_path / "a.aac").write_bytes(sound() * 70)
    (tmp_path / "v.264").write_bytes(avc.x264())
    old = [tmp_path / "v.264", tmp_path / "a.aac"]
    asyncio.run(packager.package(old, out, profile=profile, segment_duration=0.4))
    asyncio.run(packager.package(o.CLIP, tmp_path / "fresh", profile=profile))
    return o.tree(out), o.tree(tmp_path / "fresh")


async def open_and_fail(out):
    with suppress(ZeroDivisionError):
        async with packager.Session(out):
            raise ZeroDivisionError


@pytest.mark.parametrize("profile", ["default", "on-demand"])
@pytest.mark.parametrize("links", [True, False])
def test_a_kill_at_any_instant_leaves_one_whole_title(profile, links, tmp_path, out, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "no hard links here")

    old, new = titles(tmp_path, out, profile)
    instants = []
    with monkeypatch.context() as patch:
        if not links:
            patch.setattr(os, "link", refuse)
        after_each_change(patch, lambda: instants.append(o.tree(out)))
        asyncio.run(packager.package(o.CLIP, out, profile=profile))
    assert o.tree(out) == new and not (out / "audio1").exists()
    outcomes = []
    for files in instants:
        assert_whole(files, old, new)
        shutil.rmtree(out)
        for name, data in files.items():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (out / name).write_bytes(data)
        asyncio.run(open_and_fail(out))  # the next run tidies up, even if it fails
        outcomes.append([old, new].index(o.tree(out)))
    assert outcomes == sorted(outcomes) and set(outcomes) == {0, 1}


def test_a_title_stays_until_its_replacement_is_on_disk(tmp_path, out, synced, monkeypatch):
    old, new = titles(tmp_path, out, "default")
    assert not synced  # a new folder is not worth the wait
    instants = []
    after_each_change(monkeypatch, lambda: instants.append((o.tree(out), set(synced))))
    asyncio.run(packager.package(o.CLIP, out))
    for files, on_disk in instants:
        if not old.items() <= files.items():
            assert {*new.values(), files["manifest.mpd"]} - set(old.values()) <= on_disk
            assert (out.stat().st_ino, "cmafpack-next") in on_disk


def test_a_file_stays_until_its_replacement_is_on_disk(tmp_path, synced, monkeypatch):
    path, safe = tmp_path / "a.mp4", []
    path.write_bytes(b"earlier")
    after_each_change(monkeypatch, lambda: safe.append(path.read_bytes() in {b"earlier", *synced}))
    asyncio.run(packager.package(o.CLIP, path))
    asyncio.run(packager.extract(path, path.with_suffix(".h264")))
    asyncio.run(packager.extract(path, path.with_suffix(".h264")))
    assert safe and all(safe) and path.with_suffix(".h264").read_bytes() in synced


@pytest.mark.parametrize("kind", ["default", "on-demand", "low-latency", "a.mp4"])
def test_durable_syncs_every_file_and_every_name(kind, tmp_path, synced):
    single = kind.endswith(".mp4")
    output = tmp_path / "new" / "deep" / kind
    profile = "default" if single else kind
    asyncio.run(packager.package(o.CLIP, output, profile=profile, durable=True))
    paths = list(tmp_path.rglob("*"))
    assert len(paths) > 2
    for path in paths:
        assert (path.parent.stat().st_ino, path.name) in synced
        assert path.is_dir() or path.read_bytes() in synced


@pytest.mark.parametrize("profile", ["live", "low-latency"])
@pytest.mark.parametrize("lost", ["what is not synced", "the newest segments too"])
async def test_a_channel_comes_back_from_a_power_cut(profile, lost, tmp_path, out, synced, caplog):
    async with Rig(tmp_path / "running", profile=profile) as rig:
        await rig.play(9.2)
        shutil.copytree(tmp_path / "running", out)
    for name, data in o.tree(out).items():
        newest = lost == "the newest segments too" and re.match(r"\w+/[34]\.m4s", name)
        if newest or data not in synced:
            (out / name).write_bytes(bytes(len(data)) if "4" in name[-5] else b"")
    assert (out / "manifest.mpd").read_bytes() == b""
    async with Rig(out, now=rig.now + 5, profile=profile) as rig:
        await rig.play(4)
    files = o.tree(out)
    kept = 4 if lost == "what is not synced" else 2
    assert len(decoded(files, "video1")) == 60 * kept + 120
    assert ("did not reach the disk" in caplog.text) == (kept == 2)
    for track in ("video1", "audio1"):
        assert all(data.strip(b"\0") for data in media_of(files, f"{track}/media.m3u8"))


async def test_a_channel_replaces_a_title_only_once_it_is_on_air(tmp_path, out, caplog):
    await packager.package([o.CLIP, o.CLIP], out)
    old = o.tree(out)
    async with Rig(out, profile="low-latency") as rig:
        await rig.play(1.5)
        assert old.items() <= o.tree(out).items()
        await rig.play(2.5)
    files = o.tree(out)
    assert len(decoded(files, "video1")) == 120
    assert {name.split("/")[0] for name in files if "/" in name} == {"video1", "audio1"}
    assert "removes video2" in caplog.text


async def test_a_sink_keeps_its_title_until_the_new_one_is_whole(tmp_path):
    class Watched(packager.MemorySink):
        async def put(self, name, parts):
            await super().put(name, parts)
            instants.append(dict(self.files))

    instants, sink, fresh = [], Watched(), packager.MemorySink()
    await packager.package(o.CLIP, sink, segment_duration=1)
    await packager.package(o.CLIP, fresh)
    old = dict(sink.files)
    (tmp_path / "bad.264").write_bytes(o.CLIP.read_bytes() + b"\0\0\1\x41")
    with pytest.raises(packager.InputError):
        await packager.package(tmp_path / "bad.264", sink, strict=True)
    assert sink.files == old
    instants.clear()
    await packager.package(o.CLIP, sink)
    assert sink.files == fresh.files
    for files in instants:
        for name in (name for name in files if name.endswith((".mpd", ".m3u8"))):
            assert media_of(files, name) == media_of(fresh.files, name)
