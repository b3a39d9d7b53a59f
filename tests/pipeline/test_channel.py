"""The ways in which media reaches a channel. Every server is on loopback."""

import asyncio
import json
import re
import socket
import time
from base64 import b64encode
from itertools import pairwise

import aiohttp
import m3u8
import pytest

import packager
from packager.urls import public_name
from tests.support.live import (
    Auditor,
    Rig,
    broadcast,
    channel,
    dash_segments,
    decoded,
    eventually,
    free_port,
    gop,
    url_of,
)
from tests.support.output import CLIP, cmafpack, tree
from tests.support.presentation import clip
from tests.support.shared import tool

QUICK = ("--segment-duration", 0.5, "--window", 0)


async def run_until(out, name, *arguments):
    """Run a channel until it has made a file. Return its files and its messages."""
    async with channel(*arguments, "-o", out, *QUICK) as process:
        await eventually((out / name).exists)
        process.terminate()
        _, messages = await process.communicate()
        assert process.returncode == 0, messages
    return tree(out), messages.decode()


async def test_a_raw_stream_on_a_pipe_is_published_while_the_pipe_is_open(out):
    pipe = {"stdin": asyncio.subprocess.PIPE}
    async with channel("-", "-o", out, "--json", **pipe) as process:
        process.stdin.write(b"".join(data for data, _ in gop()) * 7)
        await eventually((out / "video1" / "3.m4s").exists)
        await eventually((out / "manifest.mpd").exists)
        assert b'type="dynamic"' in (out / "manifest.mpd").read_bytes()
        report, _ = await process.communicate(b"")
    assert json.loads(report)["tracks"][0]["samples"] == 210
    assert len(decoded(tree(out), "video1")) == 210


async def test_a_file_loops_in_real_time_with_no_seam(tmp_path, out):
    source = tmp_path / "second.mp4"
    ffmpeg = [tool("ffmpeg"), "-v", "error", "-f", "lavfi", "-i", "testsrc2=s=96x64:r=25"]
    ffmpeg += ["-f", "lavfi", "-i", "sine", "-t", "1", "-c:v", "libx264", "-c:a", "aac", source]
    assert await (await asyncio.create_subprocess_exec(*ffmpeg)).wait() == 0
    began = time.monotonic()
    files, _ = await run_until(out, "video1/4.m4s", source, "--realtime", "--loop")
    times = decoded(files, "video1")
    assert len(times) / 25 < time.monotonic() - began + 1
    assert all(b - a == pytest.approx(0.04) for a, b in pairwise(times))
    assert list(dash_segments(files["manifest.mpd"])) == [("0", "video1"), ("0", "audio1")]


@pytest.mark.parametrize("pause", [0.2, 0.5])
async def test_a_stop_appends_no_picture_that_was_read_ahead(tmp_path, out, pause):
    source = clip(tmp_path / "in.mp4", 30)
    async with channel(source, "-o", out, "--realtime", *QUICK) as process:
        await eventually((out / "video1" / "1.m4s").exists)
        await asyncio.sleep(pause)
        process.terminate()
        await process.communicate()
    times = decoded(tree(out), "video1")
    assert all(b - a == pytest.approx(0.04) for a, b in pairwise(times))


async def test_viewers_get_the_closed_manifests_before_the_command_ends(tmp_path, out):
    source, profile = clip(tmp_path / "in.mp4", 4), tmp_path / "patient.toml"
    profile.write_text("target_duration = 30")
    arguments = (source, "-o", out, "--realtime", "--loop", "--listen", 0, "--profile", profile)
    async with channel(*arguments, *QUICK) as process, aiohttp.ClientSession() as client:
        url = await url_of(process) + "video1/media.m3u8"
        await eventually((out / "master.m3u8").exists)
        assert "#EXT-X-ENDLIST" not in await (await client.get(url)).text()
        process.terminate()
        await eventually(lambda: b'type="static"' in (out / "manifest.mpd").read_bytes())
        await asyncio.sleep(1)
        assert "#EXT-X-ENDLIST" in await (await client.get(url)).text()
        process.terminate()
        assert await process.wait() == 0


async def test_files_begin_together_however_fast_they_are_read(tmp_path, out):
    source = clip(tmp_path / "in.mp4", 30)
    inputs = [packager.Input(source, tracks=kind) for kind in ("video", "audio")]
    report = await packager.package(inputs, out, profile="live", window=0)
    assert not report.warnings
    assert [track.duration for track in report.tracks] == pytest.approx([30, 30], abs=0.1)


async def test_http_reconnects_and_its_password_goes_nowhere(out):
    async with broadcast(15) as feed:
        url = feed.url.replace("//", "//me:s3cret@") + "?token=s3cret"
        async with channel(url, "-o", out, *QUICK) as process:
            await eventually((out / "video1" / "2.m4s").exists)
            feed.drop_clients()
            await eventually(lambda: feed.connections > 1)
            count = len(list(out.glob("video1/*.m4s")))
            await eventually((out / "video1" / f"{count + 3}.m4s").exists)
            process.terminate()
            printed = b"".join(await process.communicate())
    assert b"connecting again" in printed
    assert b"s3cret" not in printed + b"".join(tree(out).values())
    times = decoded(tree(out), "video1")
    assert times == sorted(set(times))


async def test_a_source_that_is_not_up_yet_is_tried_with_backoff(out):
    async with channel(f"http://127.0.0.1:{free_port()}/x.ts", "-o", out) as process:
        pauses = []
        while len(pauses) < 2:  # a try that has been slow is followed by no pause
            line = await process.stderr.readline()
            assert b"connecting again" in line
            pauses += map(float, re.findall(rb"again in (\S+) s", line))
        process.terminate()
        assert await process.wait() == 0
    assert pauses[0] < pauses[1] and {*pauses} <= {0.25, 0.5, 1, 2, 4, 5}


async def test_udp(out):
    port = free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as sender:

        class Datagrams:
            def put_nowait(self, data):
                for at in range(0, len(data), 1316):
                    sender.sendto(data[at : at + 1316], ("127.0.0.1", port))

        async with broadcast(15) as feed:
            feed.clients.add(Datagrams())
            url = f"udp://127.0.0.1:{port}?localaddr=127.0.0.1"
            files, _ = await run_until(out, "audio1/3.m4s", url)
    assert len(decoded(files, "video1")) >= 45


async def test_rtmp(out):
    url = f"rtmp://127.0.0.1:{free_port()}/live/key"
    command = [tool("ffmpeg"), "-v", "quiet", "-re", "-f", "lavfi", "-i", "testsrc2=s=96x64:r=30"]
    command += ["-t", "60", "-c:v", "libx264", "-g", "15", "-f", "flv", "-listen", "1", url]
    server = await asyncio.create_subprocess_exec(*command)
    try:
        files, _ = await run_until(out, "video1/3.m4s", url)
    finally:
        if server.returncode is None:
            server.kill()
        await server.wait()
    assert len(decoded(files, "video1")) >= 45


async def camera(reader, writer):
    """An RTSP camera that gives its parameter sets in the session description alone."""
    pictures = [[unit.rstrip(b"\0") for unit in data.split(b"\0\0\1")[1:]] for data, _ in gop(15)]
    sets = ",".join(b64encode(unit).decode() for unit in pictures[0] if unit[0] & 31 in (7, 8))
    sdp = "v=0\r\nc=IN IP4 127.0.0.1\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\n"
    sdp += f"a=fmtp:96 packetization-mode=1;sprop-parameter-sets={sets}\r\na=control:v\r\n"
    try:
        request = ""
        while not request.startswith("PLAY"):
            request = (await reader.readuntil(b"\r\n\r\n")).decode()
            by_udp = request.startswith("SETUP") and "TCP" not in request
            body = sdp if request.startswith("DESCRIBE") else ""
            status = "461 Unsupported Transport" if by_udp else "200 OK"
            lines = [f"RTSP/1.0 {status}", re.search(r"CSeq: \d+", request)[0], "Session: 1"]
            lines += ["Transport: RTP/AVP/TCP;unicast;interleaved=0-1"]
            writer.write("\r\n".join([*lines, f"Content-Length: {len(body)}", "", body]).encode())
        for number in range(1800):
            head = b"\x80\xe0" + number.to_bytes(2) + (3000 * number).to_bytes(4) + b"ssrc"
            packet = head + pictures[number % 15][-1]
            writer.write(b"$\0" + len(packet).to_bytes(2) + packet)
            await writer.drain()
            await asyncio.sleep(1 / 30)
    except (ConnectionError, asyncio.IncompleteReadError):
        pass
    finally:
        writer.close()


async def test_rtsp_with_no_parameter_sets_in_band(out):
    async with await asyncio.start_server(camera, "127.0.0.1", 0) as server:
        url = f"rtsp://127.0.0.1:{server.sockets[0].getsockname()[1]}/camera"
        files, _ = await run_until(out, "video1/3.m4s", url)
    assert len(decoded(files, "video1")) >= 45


async def test_parameter_sets_that_come_late():
    async with Rig(Auditor()) as rig:
        await rig.play(0.1, away=True)
        await rig.play(6.9)
    assert len(decoded(rig.sink.files, "video1")) == 180
    assert rig.sink.faults == []


async def test_a_raw_stream_can_be_timed_by_arrival():
    async with Rig(Auditor(), timing="arrival", audio_rate=0) as rig:
        for interval in (0.1, 0.02, 0.25):
            for data, _ in gop():
                await rig.video.write(data)
                rig.now += interval
    times = decoded(rig.sink.files, "video1")
    steps = [b - a for a, b in pairwise(times)]
    assert [steps[15], steps[45], steps[75]] == pytest.approx([0.1, 0.02, 0.25], abs=1e-3)
    assert times[-1] == pytest.approx(30 * 0.37, abs=0.6)


@pytest.mark.parametrize("profile", ["live", "low-latency"])
def test_subtitles_are_cut_with_the_video(tmp_path, out, profile):
    (tmp_path / "en.srt").write_text("1\n00:00:01,900 --> 00:00:02,200\nHello\n")
    arguments = ("--profile", profile, "--segment-duration", 1, "--leave-open")
    assert cmafpack("live", CLIP, tmp_path / "en.srt", "-o", out, *arguments).returncode == 0
    files = tree(out)
    video, text = (m3u8.loads(files[f"{t}1/media.m3u8"].decode()) for t in ("video", "text"))
    assert [len(s.parts) for s in text.segments] == [len(s.parts) for s in video.segments]
    assert [b"Hello" in files[f"text1/{s.uri}"] for s in text.segments[:3]] == [True, True, False][
        : len(text.segments)
    ]


async def test_a_session_that_fails_keeps_what_it_had():
    with pytest.raises(ConnectionResetError):
        async with Rig(Auditor()) as rig:
            await rig.play(3)
            raise ConnectionResetError
    assert len(decoded(rig.sink.files, "video1")) == 90


async def test_cues_need_a_live_session():
    with pytest.raises(packager.UsageError, match="live"):
        async with packager.Session(packager.MemorySink()) as session:
            session.add_id3(b"ID3\4")


@pytest.mark.parametrize(
    "url",
    [
        "rtsp://me:s3cret@cam/1",
        "rtsp://me:s3@c/r?et#s3cret@cam/1",
        "rtmp://host/app/s3cret",
        "srt://host:1?passphrase=a@s3cret",
        "srt://host:1?streamid=me@s3/cret",
        "srt://host:1/live/s3cret",
        "srt://me:s3cret@host:1",
        "rtsp://cam/user=me&password=s3cret&channel=1",
    ],
)
def test_secrets_are_taken_out_of_names(url):
    assert "s3" not in public_name(url)
    assert public_name(url).startswith(url[:6])


@pytest.mark.parametrize("scheme", ["http", "cmaf+http"])
async def test_a_stream_key_in_the_path_of_an_output_is_not_shown(scheme, caplog):
    async with packager.Ingest(http=0) as ingest:

        async def refuse():
            async for publisher in ingest:
                publisher.refuse()

        refusing = asyncio.create_task(refuse())
        place = f"{ingest.addresses['http']}/studio/ingest/"
        with pytest.raises(packager.PackagerError) as failure:
            async with packager.Channel(CLIP, f"{scheme}://{place}s3cret") as pushing:
                await pushing.wait()
    await refusing
    said = str(failure.value) + caplog.text
    assert f"{place}***" in said and "s3cret" not in said


def test_a_protocol_that_pyav_lacks_is_not_tried_for_ever(out):
    result = cmafpack("live", "htp://user:secret@127.0.0.1/feed", "-o", out)
    assert result.returncode == 2
    assert "lacks its protocol" in str(result.stderr)
    assert "secret" not in str(result.stderr)


async def test_a_paced_channel_that_is_stopped_does_not_publish_what_it_read_ahead(tmp_path, out):
    (tmp_path / "long.h264").write_bytes(b"".join(data for data, _ in gop()) * 120)
    async with channel(tmp_path / "long.h264", "--realtime", "-o", out, *QUICK) as process:
        began = time.time()
        await eventually((out / "manifest.mpd").exists)
        process.terminate()
        assert await process.wait() == 0
    assert len(decoded(tree(out), "video1")) / 30 < time.time() - began + 1
