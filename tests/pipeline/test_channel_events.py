"""What a channel tells its user: events, figures and metrics."""

import asyncio
import dataclasses
import re
from datetime import UTC, datetime

import aiohttp
import pytest

import packager
from packager import Channel, MemorySink, events
from packager.origin.listen import listening
from packager.pipeline.event_hub import BACKLOG
from tests.support.channels import pieces, segments, until
from tests.support.live import START, Auditor, Rig, dash_segments, gop
from tests.support.scte35 import insert

PICTURES = b"".join(data for data, _ in gop())


async def test_segments_are_told_as_the_manifest_lists_them():
    async with Rig(Auditor()) as rig:
        told = rig.session.events()
        await rig.play(4)
        rig.size = (128, 96)
        await rig.play(4)
    told = [event async for event in told]
    rows = [r for rows in dash_segments(rig.sink.files["manifest.mpd"]).values() for r in rows]
    made = [event for event in told if isinstance(event, events.Segment)]
    assert {(e.path, e.start, e.duration, e.size) for e in made} == {
        (name, start / scale, duration / scale, len(rig.sink.files[name]))
        for name, start, duration, scale, _ in rows
    }
    assert all(e.path == f"{e.track}/{e.number}.m4s" for e in made)
    assert all(abs(e.date.timestamp() - START - e.start) < 0.2 for e in made)
    assert made[0].date > datetime(2027, 1, 1, tzinfo=UTC)
    changes = [e for e in told if isinstance(e, events.FormatChange)]
    assert sorted((e.track, e.time, e.width, e.sample_rate, e.first) for e in changes)[1:] == [
        ("video1", 0, 96, None, True),
        ("video1", 4, 128, None, False),
    ]
    assert {e.path for e in changes} == {row[4] for row in rows}
    with pytest.raises(dataclasses.FrozenInstanceError):
        made[0].size = 0


async def test_an_outage_is_told_once_and_a_segment_only_when_it_is_stored():
    async with Rig(Auditor()) as rig:
        await rig.play(3)
        told, seen, rig.sink.down = rig.session.events(), [], True
        await rig.play(4)
        assert "the store is down" in (await until(told, events.Outage, seen)).cause
        assert (rig.session.stats.health, rig.session.stats.sink_outage) == ("outage", True)
        rig.sink.down = False
        await until(told, events.Segment, seen)
    assert list(map(type, seen)) == [events.Outage, events.OutageOver, events.Segment]
    assert rig.session.stats.health == "ended"


async def test_a_slow_consumer_delays_nothing_and_is_told_what_it_missed():
    async with Rig(MemorySink(), frames=1, audio_rate=0, segment_duration=0.01, window=0.1) as rig:
        slow, quick = rig.session.events(), rig.session.events()

        async def everything():
            return [event async for event in quick]

        task = asyncio.create_task(everything())
        await rig.play(BACKLOG / 30 + 1)
    (missed, *rest), whole = [event async for event in slow], await task
    assert rest == whole[-BACKLOG:]
    assert missed.count == len(whole) - BACKLOG
    assert dict(missed.kinds) == {"FormatChange": 1, "Segment": missed.count - 1}


def test_a_static_session_has_neither():
    session = packager.Session(MemorySink())
    for call in (session.events, lambda: session.stats):
        with pytest.raises(packager.UsageError, match="live"):
            call()


async def test_a_channel_joins_an_origin_takes_cues_and_has_the_figures_of_its_metrics():
    origin, tag = packager.Origin(), b"ID3\4\0\0\0\0\0\0"
    channel = Channel(pieces(PICTURES * 7, then=asyncio.Future), MemorySink(), name="door")
    origin.add("front", channel)
    async with channel, listening(origin.app, "0") as url, aiohttp.ClientSession() as client:
        told = channel.events()
        channel.add_id3(tag, time=4.5)  # before the input has been opened
        channel.add_scte35(insert(7, None, duration=30), time=4)
        cue, splice = await until(told, events.Cue), await until(told, events.Cue)
        third = (await segments(told, 3))[-1]
        async with client.get(f"{url}front/{third.path}") as response:
            assert tag in await response.read()
        async with client.get(f"{url}metrics") as response:
            metrics, stats = await response.text(), channel.stats
    assert (cue.time, cue.data, third.start) == (4.5, tag, 4)
    assert (splice.action, splice.time, splice.duration) == ("out", 4, 30)
    assert set(re.findall(r'channel="(\w*)"', metrics)) == {"door"}
    (track,) = stats.tracks
    assert (stats.health, track.segments, track.bitrate) == ("ok", 3, 4 * third.size)
    assert f'per_second{{channel="door",track="video1"}} {track.bitrate}.0' in metrics
    assert channel.report.tracks[0].samples == 210


async def test_a_wait_that_is_cancelled_leaves_the_channel_running():
    more = asyncio.Event()
    async with Channel(pieces(PICTURES * 3, then=more.wait), MemorySink()) as channel:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(channel.wait(), 0.01)
        more.set()
        assert (await channel.wait()).tracks[0].samples == 90
    with pytest.raises(packager.UsageError, match="only once"):
        await channel.__aenter__()
