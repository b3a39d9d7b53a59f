"""Inputs in an object store."""

import subprocess

import pytest

import packager
from packager.sources import objects
from tests.support.servers import Bucket
from tests.support.shared import tool


@pytest.fixture
def bucket(monkeypatch):
    monkeypatch.setattr(objects, "HEAD_BYTES", 1000)
    monkeypatch.setattr(objects, "BLOCK_BYTES", 20_000)
    monkeypatch.setattr(objects, "KEPT_BLOCKS", 2)
    return Bucket(monkeypatch)


def made(path):
    sources = ["-f", "lavfi", "-i", "testsrc2=s=320x180:d=3", "-f", "lavfi", "-i", "sine=d=3"]
    codecs = ["-c:v", "libx264", "-preset", "ultrafast", "-g", "25", "-c:a", "aac"]
    subprocess.run([tool("ffmpeg"), "-v", "error", *sources, *codecs, path], check=True)
    return path


@pytest.mark.parametrize("name", ["a@2x.mp4", "a.mkv", "a.ts", "a.h264"])
async def test_an_object_gives_what_a_file_gives(bucket, name, tmp_path):
    source = made(tmp_path / name)
    subtitles = tmp_path / "de.srt"
    subtitles.write_text("1\n00:00:00,500 --> 00:00:01,500\nHallo\n")
    urls = [bucket.put(f"in/{path.name}", path.read_bytes()) for path in (source, subtitles)]
    local, remote = packager.MemorySink(), packager.MemorySink()
    await packager.package([source, subtitles], local)
    await packager.package(urls, remote)
    assert remote.files == local.files


async def test_what_is_missing_or_empty_is_named(bucket, out):
    for url, words in [
        (f"{bucket.url}/no@1.mp4", "/no@1.mp4: cannot open it: there is no such object"),
        (bucket.put("empty", b""), "it is empty"),
        (bucket.url, "it is a bucket"),
    ]:
        with pytest.raises(packager.InputError, match=words):
            await packager.package(url, out)


@pytest.mark.parametrize("name", ["a.mp4", "a.h264"])
async def test_an_object_that_changes_is_an_error_and_not_a_short_title(
    bucket, name, tmp_path, out, monkeypatch, capfd
):
    data = made(tmp_path / name).read_bytes()
    url, fetch = bucket.put(name, data), objects.ObjectFile.read_at
    replaced = []

    def replace_on_the_way(self, start, size):
        if start + size > 1000 + 5 * 20_000 and not replaced:
            replaced.append(start)
            bucket.put(name, data[::-1])
        return fetch(self, start, size)

    monkeypatch.setattr(objects.ObjectFile, "read_at", replace_on_the_way)
    monkeypatch.setattr("packager.sources.streams.BLOCK", 4096)
    with pytest.raises(packager.InputError, match="replaced meanwhile"):
        await packager.package(url, out)
    assert not (out / "manifest.mpd").exists() and "Traceback" not in capfd.readouterr().err


@pytest.mark.parametrize("name", ["a.mkv", "a.flv"])
async def test_an_object_that_is_cut_short_is_damaged(bucket, name, tmp_path):
    data = made(tmp_path / name).read_bytes()
    url = bucket.put(name, data[: len(data) // 2])
    report = await packager.package(url, packager.MemorySink())
    assert report.damaged
    assert any(f"({len(data) // 2} bytes) could be read" in line for line in report.warnings)
