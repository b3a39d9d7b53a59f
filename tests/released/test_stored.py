"""Files that the release, commit 676584e, wrote or read. make.py tells how they were made."""

import json
import re
import xml.etree.ElementTree as ET
from pathlib import Path

import av
import pytest

import packager
from tests.released import support as s

STREAMS = {"video": "video.h264", "audio": "audio.aac"}


def decoded(path):
    """Return the frames as FFmpeg's decoders give them, less any padding of their lines."""
    with av.open(path) as file:
        frames = list(file.decode(file.streams[0]))
    if isinstance(frames[0], av.AudioFrame):
        return [bytes(frame.planes[0])[: 4 * frame.samples] for frame in frames]
    return [bytes(frame.planes[0])[: frame.width] for frame in frames]


def packets(path):
    with av.open(path) as file:
        return [bytes(packet) for packet in file.demux() if packet.size]


async def assert_holds_the_media(folder, manifest, times=1, **options):
    for kind, name in STREAMS.items():
        back = folder / f"back-{name}"
        await packager.extract(folder / "out" / manifest, back, track=kind, **options)
        assert len(decoded(back)) == times * {"video": 18, "audio": 23}[kind]
        same = decoded if kind == "video" else packets  # an audio frame depends on the one before
        assert same(back) == same(folder / name) * times


def segments(folder):
    """Return the MPD's root, and each segment's name and time."""
    root, found = ET.parse(folder / "out/manifest.mpd").getroot(), set()
    for template in root.iterfind(".//{*}SegmentTemplate"):
        number, time = int(template.get("startNumber")), 0
        for entry in template.iterfind(".//{*}S"):
            time = int(entry.get("t", time))
            for _ in range(int(entry.get("r", 0)) + 1):
                found.add((template.get("media").replace("$Number$", str(number)), time))
                number, time = number + 1, time + int(entry.get("d"))
    return root, found


@pytest.mark.parametrize("manifest", ["manifest.mpd", "master.m3u8"])
@pytest.mark.parametrize("name", s.FOLDERS)
async def test_a_folder_is_valid_and_gives_its_frames_back(tmp_path, name, manifest):
    s.unpack(name, s.unpack("media", tmp_path))
    report = await packager.validate(tmp_path / "out" / manifest)
    assert report["valid"] and report["checked"]["samples"] >= 18 + 23, report["findings"]
    await assert_holds_the_media(tmp_path, manifest)


@pytest.mark.parametrize("name", s.FOLDERS | s.CHANNELS)
async def test_a_folder_is_replaced_with_no_file_left_over(tmp_path, name):
    s.unpack(name, s.unpack("media", tmp_path))
    for output in ("out", "fresh"):
        await packager.package(tmp_path / "video.h264", tmp_path / output, segment_duration=3)
    assert s.tree(tmp_path / "out") == s.tree(tmp_path / "fresh")


@pytest.mark.parametrize("name", ["live", "low-latency", *s.CHANNELS])
async def test_a_channel_resumes_with_its_start_window_and_segments(tmp_path, name):
    s.unpack(name, s.unpack("media", tmp_path))
    (before, listed), files = segments(tmp_path), s.tree(tmp_path / "out")
    words = (s.FOLDERS | s.CHANNELS)[name]
    s.cmafpack(f"{words} --segment-duration 1 -o out --leave-open", tmp_path, at=s.THEN + 10)
    (after, now_listed), now_files = segments(tmp_path), s.tree(tmp_path / "out")
    assert after.get("availabilityStartTime").startswith("2024-01-01T00:00:0")
    if name in s.CHANNELS:  # the others' MPDs were closed
        for key in ("type", "availabilityStartTime", "timeShiftBufferDepth"):
            assert after.get(key) == before.get(key) is not None
    assert len(listed) == 6 and len(now_listed) == 12 and listed < now_listed
    assert all(now_files[path] == files[path] for path, _ in listed)
    for playlist in ("video1/media.m3u8", "audio1/media.m3u8"):
        pattern = rb"(?m)^(?:#EXT-X-(?:TARGETDURATION|MEDIA-SEQUENCE|KEY).*|#EXTINF.*\n.*)"
        then, now = (re.findall(pattern, each[playlist]) for each in (files, now_files))
        assert now[: len(then)] == then and len(now) >= len(then) + 3
    for manifest in ("manifest.mpd", "master.m3u8"):
        assert (await packager.validate(tmp_path / "out" / manifest))["valid"]
    key = {"key": f"{s.KID}:{s.KEY}"} if name == "open-encrypted" else {}
    await assert_holds_the_media(tmp_path, "master.m3u8", times=2, **key)


@pytest.mark.parametrize("name", s.CHANNELS)
def test_a_channel_resumes_years_later(tmp_path, name):
    s.unpack(name, s.unpack("media", tmp_path))
    before, listed = segments(tmp_path)
    s.cmafpack(f"{s.CHANNELS[name]} --segment-duration 1 -o out --leave-open", tmp_path)
    after, now_listed = segments(tmp_path)
    assert after.get("availabilityStartTime") == before.get("availabilityStartTime")
    added = dict(now_listed - listed)
    assert len(added) == 6 and not added.keys() & dict(listed).keys()
    assert min(added.values()) > 8000 * 86400 * 365  # in ticks of the slower clock


def test_a_job_file_and_its_profile_mean_what_they_meant(tmp_path):
    def meaning(folder):
        names = ("id", "lang", "codecs", "frameRate", "value", "profiles", "duration")
        found = ET.parse(folder / "manifest.mpd").iter()
        said = {(e.tag, n, e.get(n)) for e in found for n in names if n in e.attrib}
        return said, (folder / "video1/media.m3u8").read_text().count("#EXTINF")

    s.unpack("job", s.unpack("media", tmp_path))
    (tmp_path / "out").rename(tmp_path / "then")
    s.cmafpack("package jobs/job.toml", tmp_path)
    (said, count), (now_said, now_count) = meaning(tmp_path / "then"), meaning(tmp_path / "out")
    assert said <= now_said and count == now_count
    files = s.tree(tmp_path / "out")
    assert files.keys() == {*s.tree(tmp_path / "then"), "cmafpack-title.json"}
    assert b"Kommentar" in files["manifest.mpd"] and b'bandwidth="40000"' in files["manifest.mpd"]
    assert all(text in files["video1/media.mp4"] for text in (b"Mine", b"Ours"))


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="its inputs' paths need /proc")
def test_a_batch_is_skipped_until_an_option_changes(tmp_path):
    def statuses():
        printed = s.cmafpack("batch batch.toml --json --workers 1", tmp_path)
        return [job["status"] for job in json.loads(printed)["jobs"]]

    files = s.tree(s.unpack("batch", s.unpack("media", tmp_path)))
    assert statuses() == ["skipped"] * 3
    assert s.tree(tmp_path) == files
    (tmp_path / "batch.toml").write_bytes(files["batch.toml"] + b'title = "Another"\n')
    assert statuses() == ["skipped", "skipped", "done"]
