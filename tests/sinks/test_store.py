"""s3:// against moto. boto3 reads back what obstore wrote."""

import asyncio
import subprocess
import sys
from collections import Counter
from time import monotonic

import pytest
from aiohttp import web

import packager
from packager.presentation.names import STATE_NAME
from packager.sinks import owned
from packager.sinks.base import TakenOver
from packager.sinks.delivery import Delivery
from packager.sinks.owned import OwnedStoreSink
from tests.support import output as o
from tests.support.live import Auditor, Rig, dash_segments, decoded
from tests.support.servers import aim_s3_at, receiver
from tests.support.shared import tool


@pytest.mark.parametrize("profile", ["default", "on-demand"])
async def test_a_bucket_gets_what_a_folder_gets(bucket, out, profile):
    await packager.package(o.CLIP, out, profile=profile)
    await packager.package(o.CLIP, f"{bucket.url}/é #1/50%/", profile=profile)
    assert bucket.tree("é #1/50%/") == o.tree(out)


def test_the_command_sets_types_and_cache_headers(bucket):
    done = o.cmafpack("package", o.CLIP, "-o", bucket.url)
    assert (done.returncode, done.stderr) == (0, b"")
    for name, kind, age in [
        ("manifest.mpd", "application/dash+xml", 60),
        ("video1/media.m3u8", "application/vnd.apple.mpegurl", 60),
        ("video1/init.mp4", "video/mp4", 86400),
        ("video1/1.m4s", "video/iso.segment", 86400),
    ]:
        got = bucket.get(name)
        assert (got["ContentType"], got["CacheControl"]) == (kind, f"public, max-age={age}")


async def test_a_later_run_leaves_nothing_of_an_earlier_one(bucket, out):
    bucket.put("notes.txt", b"mine")
    await packager.package(o.CLIP, bucket.url, segment_duration=1, trick_play=True)
    for output in (bucket.url, out):
        await packager.package(o.CLIP, output, segment_duration=4)
    assert bucket.tree() == o.tree(out) | {"notes.txt": b"mine"}


async def test_a_large_file_goes_in_parts(bucket, tmp_path):
    noise = "nullsrc=s=1280x720:d=0.4,format=yuv420p,noise=alls=100:allf=t+u"
    command = [tool("ffmpeg"), "-v", "error", "-f", "lavfi", "-i", noise, "-preset", "ultrafast"]
    await asyncio.to_thread(subprocess.run, [*command, "-qp", "0", tmp_path / "big.h264"])
    for output in (f"{bucket.url}/a/big.mp4", tmp_path / "big.mp4"):
        await packager.package(tmp_path / "big.h264", output)
    assert bucket.tree() == {"a/big.mp4": (tmp_path / "big.mp4").read_bytes()}
    got = bucket.get("a/big.mp4")
    assert got["ETag"].endswith('-2"') and got["ContentType"] == "video/mp4"


async def test_credentials_come_from_a_profile(tmp_path, monkeypatch):
    async with receiver(packager.MemorySink()) as server:
        aim_s3_at(server.endpoint, monkeypatch)
        file = tmp_path / "credentials"
        file.write_text("[mine]\naws_access_key_id = fromfile\naws_secret_access_key = dummy\n")
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
        monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(file))
        monkeypatch.setenv("AWS_PROFILE", "mine")
        await packager.package(o.CLIP, "s3://in")
    assert "Credential=fromfile/" in server.asked("PUT")[0].headers["Authorization"]


@pytest.mark.parametrize(("status", "tries"), [(503, 5), (403, 1)])
async def test_a_failure_is_bounded_and_shows_no_credentials(status, tries, monkeypatch):
    async with receiver(packager.MemorySink()) as server:
        aim_s3_at(server.endpoint, monkeypatch)
        server.fault = lambda request: status if request.path.endswith("2.m4s") else None
        with pytest.raises(packager.OutputError, match=f"s3://in/video1/2.m4s.*{status}") as caught:
            await packager.package(o.CLIP, "s3://in")
    assert len(server.asked("PUT", "2.m4s")) == tries
    assert not server.asked("PUT", ".mpd") + server.asked("PUT", ".m3u8")
    assert "dummy" not in str(caught.value) and caught.value.__cause__ is None


async def test_the_right_to_write_is_enough_and_a_hang_is_cut_short(monkeypatch, out):
    def fault(request):
        if request.method != "PUT":
            return 403
        return "hang" if server.asked("PUT", "1.m4s") == [request] else None

    await packager.package(o.CLIP, out)
    async with receiver(packager.MemorySink()) as server:
        aim_s3_at(server.endpoint, monkeypatch)
        server.fault = fault
        await packager.package(o.CLIP, "s3://in", output_timeout=0.5)
    assert server.sink.files == o.tree(out)


async def test_wrong_urls_are_named_without_secrets(bucket):
    with pytest.raises(packager.OutputError, match="NoSuchBucket"):
        await packager.package(o.CLIP, "s3://absent/x")
    for url in ("s3://id:hush/hush@bucket/x", "s3://bucket/x?sig=hush", "s3://", "s3://b/../x"):
        with pytest.raises(packager.UsageError) as caught:
            await packager.package(o.CLIP, url)
        assert "hush" not in str(caught.value)


def test_a_store_needs_obstore_and_not_aiohttp(bucket):
    def without(module):
        code = f"import sys; sys.modules['{module}'] = None; from packager.cli import main; "
        code += "sys.exit(main())"
        command = [sys.executable, "-c", code, "package", o.CLIP, "-o", bucket.url]
        return subprocess.run(command, capture_output=True, timeout=60)

    assert b"the extra `stores`" in without("obstore").stderr
    assert without("aiohttp").returncode == 0


async def test_a_channel_is_taken_over_and_the_old_owner_changes_nothing(bucket):
    old = await Rig(bucket.url, audio_rate=0, segment_duration=1).__aenter__()
    await old.play(4)
    async with Rig(bucket.url, now=old.now + 1, audio_rate=0, segment_duration=1) as new:
        await new.play(4)
        before = bucket.tree()
        with pytest.raises(TakenOver) as caught:
            await old.play(4)
        await old.__aexit__(TakenOver, caught.value, None)
        assert bucket.tree() == before
        assert bucket.get(STATE_NAME)["CacheControl"] == "no-store"
        await new.play(1)
    files = bucket.tree()
    assert len(dash_segments(files["manifest.mpd"])) == 2
    assert len(decoded(files, "video1")) == 30 * (3 + 5)


async def test_a_process_that_cannot_resume_leaves_the_owner_alone(bucket):
    async with Rig(bucket.url, audio_rate=0, segment_duration=1) as rig:
        await rig.play(3)
        with pytest.raises(packager.InputError, match="another timing"):
            await Rig(bucket.url, timing="epoch").__aenter__()
        await rig.play(2)
    assert len(decoded(bucket.tree(), "video1")) == 150


async def claimed(bucket):
    sink = OwnedStoreSink(bucket.url, Delivery(live=True))
    await sink.open()
    await sink.claim(STATE_NAME)
    return sink


@pytest.mark.parametrize("name", ["video1/2.m4s", "video1/media.m3u8", "manifest.mpd", STATE_NAME])
async def test_conditions_alone_stop_an_owner_that_was_paused(bucket, name, monkeypatch):
    monkeypatch.setattr(owned, "TRUST", 1e9)
    old = await claimed(bucket)
    await old.put("manifest.mpd", [b"old"])
    await old.put(STATE_NAME, [b'{"by":"old"}'])
    new = await claimed(bucket)
    await new.put(name, [b'{"by":"new"}'])
    with pytest.raises(TakenOver):
        await old.put(name, [b'{"by":"old again"}'])
    assert await new.get(name) == b'{"by":"new"}'


async def test_of_two_that_claim_an_empty_prefix_the_later_is_left(bucket):
    sinks = [await claimed(bucket), await claimed(bucket)]
    puts = [sink.put(STATE_NAME, [b'{"n":1}']) for sink in sinks]
    first, second = await asyncio.gather(*puts, return_exceptions=True)
    assert isinstance(first, TakenOver) and second is None


async def test_an_old_owner_deletes_nothing(bucket, monkeypatch):
    monkeypatch.setattr(owned, "TRUST", 0)
    old, new = await claimed(bucket), await claimed(bucket)
    await new.put("video1/1.m4s", [b"new"])
    with pytest.raises(TakenOver):
        await old.delete("video1/1.m4s")
    assert bucket.tree("video1/") == {"1.m4s": b"new"}


async def test_an_owner_outlives_a_lost_answer_and_a_lost_state(bucket):
    sink = await claimed(bucket)
    await sink.put(STATE_NAME, [b'{"n":0}'])
    # This is what a write leaves that arrived, and whose answer did not.
    bucket.put(STATE_NAME, bucket.tree()[STATE_NAME].replace(b'"n":0', b'"n":1'))
    await sink.put(STATE_NAME, [b'{"n":2}'])
    bucket.client.delete_object(Bucket=bucket.name, Key=STATE_NAME)
    state = b'{"n":3}'
    await sink.put(STATE_NAME, [state])
    assert await sink.get(STATE_NAME) == state


class Limited:
    """An S3 endpoint that, like Google's store, takes one write a second to each name."""

    def __init__(self, server):
        self.written, self.refused = {}, []
        server.fault = self._answer
        self._files = server.sink.files

    def _answer(self, request):
        name = request.match_info["name"]
        if request.method == "GET" and name in self._files:
            headers = {"ETag": '"1"', "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT"}
            return web.Response(body=self._files[name], headers=headers)
        if request.method == "PUT":
            if monotonic() - self.written.get(name, -1e9) < owned.REST:
                self.refused.append(name)
                return 429
            self.written[name] = monotonic()
        return None


async def test_a_store_that_limits_writes_to_a_name_need_say_so_only_once(monkeypatch):
    monkeypatch.setattr(owned, "REST", 0.2)
    async with receiver(Auditor()) as server:
        aim_s3_at(server.endpoint, monkeypatch)
        store = Limited(server)
        async with Rig("s3://in", segment_duration=1) as rig:
            await rig.play(2)
            await rig.run.publisher.wait_for_room(0)
            await rig.play(3)
    assert len(store.refused) <= 1
    assert server.sink.faults == []
    assert len(decoded(server.sink.files, "video1")) == 150


@pytest.mark.parametrize("profile", ["live", "low-latency"])
async def test_the_state_and_the_mpd_are_written_once_for_a_segment(profile):
    class Counting(Auditor):
        async def put(self, name, parts):
            writes[name] += 1
            await super().put(name, parts)

    writes = Counter()
    async with Rig(Counting(), profile=profile, window=8) as rig:
        await rig.play(5)
        writes.clear()
        await rig.play(20)
        assert (writes[STATE_NAME], writes["manifest.mpd"]) == (10, 10)
        assert profile != "live" or writes["audio1/media.m3u8"] == 10
    assert rig.sink.faults == []
