"""A receiver that refuses some files for good. The Auditor checks every manifest that it gets."""

import asyncio
import re

import m3u8
import pytest

import packager
from packager.origin.channel import ChannelView, Waiting
from packager.pipeline import live_publisher
from tests.support.live import Auditor, Rig, decoded
from tests.support.servers import receiver

PROFILES = pytest.mark.parametrize("profile", ["live", "low-latency"])
SLOW = {"frames": 6, "rate": 6, "audio_rate": 16000, "segment_duration": 1, "window": 0}


@pytest.fixture(autouse=True)
def quick_tries(monkeypatch):
    monkeypatch.setattr(live_publisher, "FIRST_PAUSE", 0.001)
    monkeypatch.setattr(live_publisher, "LONGEST_PAUSE", 0.001)


class Picky(Auditor):
    def __init__(self, pattern):
        super().__init__()
        self.pattern = pattern

    async def put(self, name, parts):
        if re.fullmatch(self.pattern, name):
            raise ValueError("too large")
        await super().put(name, parts)


async def play(rig, seconds):
    """After each second, let the publisher get through, or fail a few times more."""
    publisher = rig.run.publisher
    for _ in range(seconds):
        await rig.play(1)
        enough = publisher.failures + 20
        while publisher.busy and publisher.failures < enough:  # noqa: ASYNC110
            await asyncio.sleep(0.001)


def listed(sink, track):
    return m3u8.loads(sink.files[f"{track}/media.m3u8"].decode()).segments


def gaps(sink, track):
    return [segment.uri for segment in listed(sink, track) if segment.gap_tag]


@PROFILES
@pytest.mark.parametrize("track", ["video1", "audio1"])
async def test_a_refused_segment_becomes_a_gap_after_three_durations(profile, track):
    async with Rig(Picky(f"{track}/4.m4s"), profile=profile, **SLOW) as rig:
        view = ChannelView(rig.run, Waiting(1))
        rig.run.publisher.cache.unwatch()  # or the MPD would list the segment that is under way
        await play(rig, 6)
        assert (view.health, gaps(rig.sink, track)) == ("outage", [])
        await play(rig, 6)
        assert (view.health, gaps(rig.sink, track)) == ("ok", ["4.m4s"])
    assert rig.sink.faults == []
    assert len(decoded(rig.sink.files, "video1")) == 6 * (11 if track == "video1" else 12)
    report = rig.run.report()
    assert report.damaged and report.warnings[-1].endswith(f"are lost: 1 of {track}")


async def test_a_track_that_is_always_refused_does_not_hold_the_others():
    async with Rig(Picky(r"video1/(\d\d|[3-9]).m4s"), **SLOW) as rig:
        await play(rig, 16)
        assert len(listed(rig.sink, "audio1")) >= 14
        assert rig.run.publisher.failing
        rig.sink.pattern = ""
        await play(rig, 4)
        assert not rig.run.publisher.failing
    assert rig.sink.faults == []
    assert len(decoded(rig.sink.files, "video1")) == 6 * (20 - len(gaps(rig.sink, "video1"))) > 24


@PROFILES
async def test_a_track_has_gaps_until_its_init_segment_is_taken(profile):
    async with Rig(Picky("video1/init.*"), profile=profile, **SLOW) as rig:
        await play(rig, 10)
        assert len(gaps(rig.sink, "video1")) >= 8 and not gaps(rig.sink, "audio1")
        rig.sink.pattern = ""
        await play(rig, 5)
    assert rig.sink.faults == []
    assert len(decoded(rig.sink.files, "video1")) == 6 * (15 - len(gaps(rig.sink, "video1"))) > 18


async def test_a_refused_part_costs_no_segment():
    async with Rig(Picky(r"video1/4\.1\.m4s"), profile="low-latency", **SLOW) as rig:
        await play(rig, 8)
        assert b"GAP=YES" in rig.sink.files["video1/media.m3u8"]
    assert rig.sink.faults == []
    assert len(decoded(rig.sink.files, "video1")) == 48 and not rig.run.report().damaged


@pytest.mark.parametrize(
    "name", ["live-state.json", "manifest.mpd", "master.m3u8", "video1/media.m3u8"]
)
async def test_a_refused_state_or_manifest_holds_nothing_else(name):
    async with Rig(Picky(name), **SLOW) as rig:
        await play(rig, 10)
        assert len(listed(rig.sink, "audio1")) >= 8 and rig.run.publisher.failing
        assert ("master.m3u8" in rig.sink.files) == (not name.endswith("m3u8"))
        rig.sink.pattern = ""
        await play(rig, 2)
        assert {name, "master.m3u8"} <= rig.sink.files.keys()
    assert rig.sink.faults == []
    assert len(decoded(rig.sink.files, "video1")) == 72


async def test_what_a_stale_manifest_names_stays_and_an_unpublished_end_is_an_error():
    with pytest.raises(packager.OutputError, match=r"refuses manifest\.mpd"):
        async with Rig(Picky(""), **SLOW | {"window": 3, "grace": 1}) as rig:
            await play(rig, 4)
            rig.sink.pattern = "manifest.mpd"
            await play(rig, 16)
    assert rig.sink.faults == []


async def test_a_gap_outlasts_a_restart_and_is_an_error_if_strict():
    sink = Picky("video1/2.m4s")
    with pytest.raises(packager.OutputError, match="1 of video1"):
        async with Rig(sink, strict=True, leave_open=True, **SLOW) as rig:
            await play(rig, 8)
    async with Rig(sink, now=rig.now + 1, **SLOW) as rig:
        await play(rig, 3)
    assert (sink.faults, gaps(sink, "video1")) == ([], ["2.m4s"])


@pytest.mark.parametrize("status", [400, 413, 500])
async def test_over_http(status):
    options = SLOW | {"window": 8, "grace": 1}
    async with receiver(Auditor()) as server, Rig(server.url, **options) as rig:
        server.fault = lambda r: (
            status
            if r.path.endswith(("video1/8.m4s", "o1/1.m4s"))
            and (r.method == "DELETE" or "8" in r.path)
            else None
        )
        await play(rig, 13)
        assert gaps(server.sink, "video1") == ["8.m4s"]
        await play(rig, 6)
    assert server.sink.faults == []
    assert "video1/2.m4s" not in server.sink.files


@pytest.mark.parametrize("status", [401, 403, 429, 503])
async def test_a_receiver_that_takes_nothing_for_a_while_loses_nothing(status):
    async with receiver(Auditor()) as server, Rig(server.url, **SLOW) as rig:
        await play(rig, 2)
        server.fault = lambda request: status
        await play(rig, 8)
        server.fault = lambda request: None
    assert len(decoded(server.sink.files, "video1")) == 60


async def test_cmaf_ingest_goes_on_in_order():
    def fault(request):
        videos = [body for name, body in server.posted if "video" in name and b"moof" in body]
        is_third = len(videos) == 2 and not rig.run.refused and request.content_length != header
        return 400 if "video" in request.path and is_third else None

    async with receiver(Auditor()) as server, Rig(f"cmaf+{server.url}", **SLOW) as rig:
        await play(rig, 2)
        header = next(len(body) for name, body in server.posted if "video" in name)
        server.fault = fault
        await play(rig, 8)
    times = [
        body[body.index(b"tfdt") + 8 :][:8]
        for name, body in server.posted
        if "video" in name and b"tfdt" in body
    ]
    assert times == sorted(set(times)) and len(times) == 10 - rig.run.refused["video1"] == 9
