"""`?start=` and `?end=` give start-over and catch-up."""

import io
import xml.etree.ElementTree as ET
from contextlib import asynccontextmanager

import aiohttp
import av
import m3u8
import pytest

import packager
from packager.presentation import recording
from tests.support.live import START, Rig, dash_segments
from tests.support.origins import hosted, text


@asynccontextmanager
async def recorded(monkeypatch, seconds, **options):
    monkeypatch.setattr(recording, "PAGE_SECONDS", 12)
    origin, small = packager.Origin(), {"frames": 5, "rate": 5, "audio_rate": 16000}
    async with (
        Rig(packager.MemorySink(), window=10, retain=60, **small, **options) as rig,
        hosted(origin, "aiohttp") as url,
        aiohttp.ClientSession(f"{url}one/") as client,
    ):
        origin.add("one", rig.session)
        await rig.play(seconds)
        rig.url = f"{url}one/"
        yield rig, client


def names(playlist):
    return [int(segment.uri.split(".")[0]) for segment in m3u8.loads(playlist).segments]


@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_catch_up_is_a_title_in_both_formats(profile, monkeypatch):
    async with recorded(monkeypatch, 30, profile=profile) as (rig, client):
        rig.size = (64, 48)
        await rig.play(31)
        query = f"start=2027-01-15T09:00:21+01:00&end={START + 39}&token=a%26b"
        master = m3u8.loads(await text(client, f"master.m3u8?{query}"))
        carried = f"?start={START + 21:.3f}&end={START + 39:.3f}&token=a%26b"
        assert master.playlists[0].uri == f"video1/media.m3u8{carried}"
        for uri in (master.playlists[0].uri, master.media[0].uri):
            listed = await text(client, uri)
            playlist = m3u8.loads(listed)
            assert playlist.is_endlist and playlist.playlist_type == "vod"
            assert names(listed) == list(range(11, 21)) and "PART" not in listed
            assert playlist.segments[0].uri == "11.m4s?token=a%26b"
            assert [s.discontinuity for s in playlist.segments].index(True) == 5
        mpd = await text(client, f"manifest.mpd?{query}")
        root, widths = ET.fromstring(mpd), []
        assert (root.get("type"), root.get("mediaPresentationDuration")[:4]) == ("static", "PT20")
        assert root.find("{*}Period").get("start") == "PT0S"
        for rows in (rows for key, rows in dash_segments(mpd).items() if key[1] == "video1"):
            paths = (rows[0][4], *(row[0] for row in rows))
            data = b"".join([await (await client.get(path)).read() for path in paths])
            widths += [frame.width for frame in av.open(io.BytesIO(data)).decode()]
        assert widths == [96] * 50 + [64] * 50


async def test_start_over_grows_until_its_end(monkeypatch):
    async with recorded(monkeypatch, 41) as (rig, client):
        query = f"?start={START + 5}&end={START + 49}"
        before = await text(client, f"video1/media.m3u8{query}")
        assert names(before) == list(range(3, 21)) and "ENDLIST" not in before
        assert "#EXT-X-START:TIME-OFFSET=0" in before
        root = ET.fromstring(await text(client, f"manifest.mpd{query}"))
        assert (root.get("type"), root.get("timeShiftBufferDepth")) == ("dynamic", "PT60S")
        await rig.play(14)
        after = await text(client, f"video1/media.m3u8{query}")
        assert after.startswith(before) and after.endswith("25.m4s\n#EXT-X-ENDLIST\n")
        closed = ET.fromstring(await text(client, f"manifest.mpd{query}"))
        assert closed.get("type") == "static"
        assert closed.find("{*}Period").get("start") == root.find("{*}Period").get("start")


async def test_seconds_before_now_are_fixed_and_an_old_start_slides(monkeypatch):
    async with recorded(monkeypatch, 41) as (rig, client):
        async with client.get("video1/media.m3u8?token=t&start=-29") as response:
            fixed = str(response.url)
            assert float(response.url.query["start"]) == pytest.approx(START + 11, abs=0.3)
            assert response.url.query["token"] == "t"
            assert names(await response.text())[0] == 6
        await rig.play(60)
        slid = await text(client, fixed)
        assert names(slid) == list(range(21, 51)) and m3u8.loads(slid).media_sequence == 21
        assert (await client.get("video1/21.m4s")).status == 200
        assert (await client.get(f"manifest.mpd?start={START}&end={START + 30}")).status == 404
        assert (await client.get(f"manifest.mpd?start={START + 500}")).status == 404


async def test_a_bad_value_is_a_400(monkeypatch):
    async with recorded(monkeypatch, 7) as (_, client):
        for query in (
            *("start=", "start=soon", "start=nan", "start=1e9", "end=-2", "start=-2&start=-3"),
            *("start=-2&end=-4", "start=2027-01-15T08:00:00", "start=" + "9" * 30),
        ):
            for name in ("manifest.mpd", "master.m3u8", "audio1/media.m3u8"):
                async with client.get(f"{name}?{query}") as response:
                    assert response.status == 400, query
                    assert "start" in await response.text()
