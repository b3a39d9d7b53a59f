"""`cmafpack channels`, as an operator, an encoder and a player meet it."""

import asyncio
import json
import os
import re
import signal
import socket
import ssl
import sys
from pathlib import Path
from urllib.parse import urljoin

from prometheus_client.parser import text_string_to_metric_families

from packager import MemorySink
from tests.support.channel_server import LOOPED, call, clip, running, segments_in
from tests.support.live import dash_segments, eventually
from tests.support.output import COMMAND
from tests.support.servers import Bucket, receiver
from tests.support.shared import tool
from tests.support.srt import transmitting
from tests.support.tls import certificate

TOP = "listen = 0\nsegment_duration = 1\nwindow = 300\n"
STUDIO = '[channels.studio]\nstream_key = "right-key"\noutput = "out/studio"\n'
PLAYLIST = "out/studio/video1/media.m3u8"
NULL_PACKET = b"\x47\x1f\xff\x10" + bytes(184)
FEW_BYTES = NULL_PACKET * 7
#: The command, but no publisher counts as silent, however long the test stalls.
PATIENT = """
import runpy, packager.pipeline.inlet as inlet
inlet.TURN, inlet.CallerStream.silence = 0.5, 0
runpy.run_module("packager", run_name="__main__")
"""


async def endless():
    """A publisher that stays alive."""
    yield clip()
    while True:
        yield NULL_PACKET
        await asyncio.sleep(0.05)


async def frames_of(url, *options):
    """Return how many pictures FFmpeg decodes, if it is asked for 25."""
    arguments = (*options, "-i", url, "-map", "0:v", "-frames:v", 25, "-f", "framecrc", "-")
    status, output, messages = await call(tool("ffmpeg"), "-v", "error", *arguments)
    assert not status, messages
    return len(re.findall("^0,", output, re.M))


async def stored(path, condition):
    await eventually(lambda: path.exists() and condition(path.read_text()))


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] == "Z"
    except OSError:
        return True


async def test_only_the_right_key_pushes_and_a_publisher_can_return(tmp_path):
    tool("srt-live-transmit")  # which brings libsrt
    text = f"{TOP}rtmp = 0\nsrt = 0\nworkers = 1\n{STUDIO}[channels.keyless]\n"
    text += '[channels.far]\nstream_key = "right-key"\npassphrase = "right-key!"\n'
    async with running(tmp_path, text) as server:
        await server.until("studio", lambda channel: channel["health"] == "waiting")
        addresses = (await server.status())["addresses"]
        assert all(addresses[each].startswith("127.0.0.1:") for each in ("rtmp", "srt"))
        assert addresses["listen"].startswith("http://127.0.0.1:")
        assert await server.push("rtmp", "studio", "wrong-key")
        for name, key in [("studio", "wrong-key"), ("keyless", "right-key"), ("right-key", "x")]:
            assert (await server.post(name, key, FEW_BYTES))[0] == 403
        assert (await server.post("keyless", "", FEW_BYTES))[0] == 401
        assert not [path for path in (tmp_path / "out").rglob("*") if path.is_file()]

        assert await server.push("rtmp", "studio", "right-key") == 0
        await server.segments("studio", 2)
        assert (await server.post("studio", "right-key", clip()))[0] == 200
        assert "ENDLIST" not in await server.segments("studio", 4)
        assert await frames_of(server.url + "studio/master.m3u8") == 25

        query = "streamid=far/right-key&passphrase=right-key!"
        async with transmitting(query, to=addresses["srt"]) as sender:
            await sender.send(clip() + NULL_PACKET * 7)
        await server.segments("far")

        status, metrics = await server.status(), (await server.get("metrics"))[1]
        assert status["refused_publishers"] == 5
        assert status["channels"]["keyless"]["tracks"] == []
        samples = {
            (sample.name, *sample.labels.values()): sample.value
            for family in text_string_to_metric_families(metrics)
            for sample in family.samples
        }
        assert samples["cmafpack_segments_total", "studio", "video1"] >= 4
        assert samples["cmafpack_up", "keyless"] == 0
        assert await server.stop() == 0
    said = server.log + metrics + json.dumps(status)
    assert "right-key" not in said and "wrong-key" not in said
    assert "a push to studio was refused: its key is wrong" in said
    assert "ENDLIST" not in (tmp_path / PLAYLIST).read_text()


async def test_a_publisher_keeps_its_place_until_its_key_is_changed(tmp_path):
    clip()  # without FFmpeg the test skips here, and not inside a request
    text = f"{TOP}input_timeout = 60\n{STUDIO}"
    async with running(tmp_path, text, command=[sys.executable, "-c", PATIENT]) as server:
        first = asyncio.create_task(server.post("studio", "right-key", endless()))
        await server.segments("studio")
        status, reason = await server.post("studio", "right-key", FEW_BYTES)
        assert (status, "another publisher" in reason, first.done()) == (409, True, False)
        await server.reload(text.replace("right-key", "new-key"))
        await asyncio.wait_for(asyncio.gather(first, return_exceptions=True), 30)
        assert (await server.post("studio", "right-key", FEW_BYTES))[0] == 403
        assert (await server.post("studio", "new-key", clip()))[0] == 200
        await server.segments("studio", 4)
        assert "no channel is started again" in server.log


async def test_a_token_reaches_all_that_a_player_asks_for_over_tls(tmp_path, monkeypatch):
    pem = certificate(tmp_path / "server.pem")
    monkeypatch.setenv("SECRET", "0123456789abcdef")
    monkeypatch.setenv("SSL_CERT_FILE", str(pem))
    (tmp_path / "key").write_text("right-key\n")
    text = (
        f'{TOP}rtmps = 0\nworkers = 1\ncertificate = "server.pem"\nprofile = "low-latency"\n'
        'token_secret = { env = "SECRET" }\n[channels.paid]\nstream_key = { file = "key" }\n'
        "[channels.other]\n[channels.free]\ntoken_secret = false\n"
    )
    async with running(tmp_path, text, ca_file=pem) as server:
        assert server.url.startswith("https://")
        minted = await call(*COMMAND, "channels", server.path, "--token", "paid", "--expires", 600)
        query = f"?token={minted[1].strip()}"
        assert await server.push("rtmps", "paid", "right-key", "-ca_file", pem) == 0
        await server.segments("paid", 2, query)
        waiting, seen = [f"{server.url}paid/master.m3u8{query}"], set()
        while waiting:
            seen.add(url := waiting.pop())
            assert (await server.get("", url.partition("?")[0]))[0] == 403
            async with server.client.get(url) as response:
                assert response.status == 200, url
                assert "public" not in response.headers["Cache-Control"]
                body = await response.read()
            if body.startswith(b"#EXTM3U"):
                listed = re.sub("#EXT-X-PRELOAD-HINT.*", "", body.decode())
                uris = map("".join, re.findall(r'^([^#\n].*)|URI="(.*?)"', listed, re.M))
                waiting += {urljoin(url, uri) for uri in uris} - seen
        assert len(seen) > 10
        for manifest in ("master.m3u8", "manifest.mpd"):
            assert (await server.get(f"paid/{manifest}"))[0] == 403
        assert await frames_of(f"{server.url}paid/master.m3u8{query}", "-ca_file", pem) == 25
        mpd = (await server.get(f"paid/manifest.mpd{query}"))[1]
        templates = re.findall(r' (?:media|initialization)="(.*?)"', mpd)
        assert templates and all(template.endswith(query) for template in templates)
        assert (await server.get(f"other/{query}"))[0] == 403
        assert (await server.get("free/"))[0] == 200

        addresses = (await server.status())["addresses"]
        renewed = certificate(pem).read_text()
        server.process.send_signal(signal.SIGHUP)
        await eventually(lambda: "reloaded" in server.log)
        for address in (addresses["rtmps"], server.url.split("/")[2]):
            host, port = address.split(":")
            assert await asyncio.to_thread(ssl.get_server_certificate, (host, port)) in renewed


async def test_a_reload_touches_only_what_has_changed(tmp_path):
    def file(*names, more=""):
        table = '[channels.{0}]\nstream_key = "k"\noutput = "out/{0}"\n'
        return f"{TOP}workers = 2\n" + "".join(map(table.format, names)) + more

    changed = '[channels.changed]\nstream_key = "k"\n'
    async with running(tmp_path, file("same", "gone", more=changed)) as server:
        for name in ("same", "gone", "changed"):
            assert (await server.post(name, "k", clip()))[0] == 200
            await server.segments(name, 2)
        status = await server.reload(file("same", more="windw = 3\n"))
        assert "did you mean 'window'" in status["reload_error"]
        assert list(status["channels"]) == ["same", "gone", "changed"]

        status = await server.reload(file("new", "same", more=changed + "window = 200\n"))
        assert status["reload_error"] is None
        assert "reloaded; added new; changed changed; removed gone" in server.log
        await server.until("changed", lambda channel: not channel["tracks"])
        await server.until("same", lambda channel: channel["tracks"])  # a new start has none
        assert "ENDLIST" not in await server.segments("changed", 2)  # though it is in memory
        for name, count in (("new", 2), ("changed", 4)):
            assert (await server.post(name, "k", clip()))[0] == 200
            await server.segments(name, count)
        gone = tmp_path / "out/gone/video1/media.m3u8"
        await stored(gone, lambda text: "ENDLIST" in text)
        assert (await server.get("gone/master.m3u8"))[0] == 404
        assert (await server.post("gone", "k", FEW_BYTES))[0] == 403


async def test_a_failing_channel_is_tried_again_and_leaves_the_others_alone(tmp_path):
    text = f'{TOP}admin = 0\n[channels."café"]\n{LOOPED}[channels.bad]\ninputs = ["<b>.ts"]\n'
    async with running(tmp_path, text, "--json-logs") as server:
        bad = await server.until("bad", lambda channel: channel["restarts"] and channel["error"])
        assert bad["health"] == "failed" and "<b>.ts" in bad["error"]
        assert not (await server.until("café"))["restarts"]

        async def is_unwell():
            return await server.get("bad/healthz") == (503, '{"status": "failed"}')

        await eventually(is_unwell)
        code, health = await server.get("healthz", server.admin)
        assert (code, list(json.loads(health)["channels"])) == (200, ["café", "bad"])
        page = (await server.get("", server.admin))[1]
        assert f'<a href="{server.url}caf%C3%A9/">café</a>' in page and "<b>" not in page
        for path in ("", "status", "metrics"):
            assert (await server.get(path))[0] == 404
        assert await server.get("healthz") == (200, '{"status": "ok"}')

        (tmp_path / "new").write_bytes(clip())
        (tmp_path / "new").rename(tmp_path / "<b>.ts")
        await server.until("bad", lambda channel: channel["health"] == "ended")
        assert "ENDLIST" in await server.segments("bad", 3)
        assert await server.stop() == 0
    lines = [json.loads(line) for line in server.log.splitlines()]
    assert {line["channel"] for line in lines if line["level"] == "error"} == {"bad"}


async def test_a_channel_resumes_after_its_worker_or_the_server_is_killed(tmp_path):
    def start_time(mpd):
        return re.search('availabilityStartTime="(.*?)"', mpd)[1]

    text = f'{TOP}workers = 2\n{STUDIO}[channels.other]\nstream_key = "k"\n'
    async with running(tmp_path, text) as server:
        await server.post("other", "k", clip())
        await server.post("studio", "right-key", clip())
        await server.segments("studio", 2)
        await stored(tmp_path / PLAYLIST, lambda text: segments_in(text) >= 2)
        began = start_time((await server.get("studio/manifest.mpd"))[1])
        status = await server.status()
        os.kill(status["workers"][status["channels"]["studio"]["worker"]]["pid"], signal.SIGKILL)
        await eventually(lambda: "was ended by signal 9" in server.log)
        await server.segments("studio", 2)
        assert (await server.post("studio", "right-key", clip()))[0] == 200
        await server.segments("studio", 4)
        await stored(tmp_path / PLAYLIST, lambda text: segments_in(text) >= 4)
        await server.segments("other", 2)  # which is in memory
        workers = (await server.status())["workers"]
        assert sorted(worker["restarts"] for worker in workers) == [0, 1]
        server.process.kill()
        await eventually(lambda: all(has_ended(worker["pid"]) for worker in workers))
    async with running(tmp_path, TOP + STUDIO) as server:
        await server.segments("studio", 4)
        assert (await server.post("studio", "right-key", clip()))[0] == 200
        await server.segments("studio", 6)
        assert start_time((await server.get("studio/manifest.mpd"))[1]) == began


async def test_a_worker_sends_long_bodies_whole(tmp_path):
    async with running(tmp_path, f"{TOP}workers = 1\n{STUDIO}") as server:
        assert (await server.post("studio", "right-key", clip()))[0] == 200
        name = re.search(r"^\w+\.m4s", await server.segments("studio", 2), re.M)[0]
        (tmp_path / PLAYLIST).with_name("9999.m4s").write_bytes(data := os.urandom(3 << 20))
        first = (tmp_path / PLAYLIST).with_name(name).read_bytes()
        for file, body in ((name, first), ("9999.m4s", data)):
            url = f"{server.url}studio/video1/{file}"
            async with server.client.head(url) as response:
                assert response.content_length == len(body)
            async with server.client.get(url) as response:
                assert await response.read() == body


async def test_a_channel_follows_its_encoder_between_servers(tmp_path, monkeypatch):
    async def push(server, count):
        """Return when the server has no more to write. The MPD is its last file."""

        async def is_listed():
            status, mpd = await server.get("news/manifest.mpd")
            listed = dash_segments(mpd) if status == 200 else {}
            return sum(len(rows) for key, rows in listed.items() if key[1] == "video1") >= count

        assert (await server.post("news", "k", clip()))[0] == 200
        await eventually(is_listed)

    async def lose(server):
        await asyncio.gather(server.post("news", "k", clip()), return_exceptions=True)
        state = await server.until("news", lambda channel: channel["error"])
        assert "has taken over" in state["error"]

    bucket = Bucket(monkeypatch)
    empty = f'{TOP}output = "{bucket.url}/{{name}}"\n[channels]\n'
    text = f'{empty}[channels.news]\nstream_key = "k"\n'
    (tmp_path / "second").mkdir()
    async with running(tmp_path, text) as first:
        await push(first, 3)
        async with running(tmp_path / "second", text) as second:
            await second.segments("news", 3)
            await lose(first)
            await push(first, 5)  # the encoder has come back, so the channel belongs here
            await lose(second)
            await second.reload(empty)
            assert (await first.stop(), await second.stop()) == (0, 0)
    assert "starting it again" not in first.log
    playlist = bucket.get("news/video1/media.m3u8")["Body"].read().decode()
    assert segments_in(playlist) >= 6 and "ENDLIST" not in playlist


async def test_a_receiver_of_cmaf_ingest_is_told_of_the_end_only_for_good(tmp_path):
    async with receiver(MemorySink()) as sink:
        top = f'{TOP}output = "cmaf+{sink.url}/{{name}}"\n'
        kept, gone = (f'[channels.{name}]\nstream_key = "k"\n' for name in ("kept", "gone"))
        async with running(tmp_path, top + kept + gone) as server:
            for name in ("kept", "gone"):
                assert (await server.post(name, "k", clip()))[0] == 200
            await server.reload(top + kept)
            assert await server.stop() == 0
    assert {name.partition("/")[0] for name, body in sink.posted if body[4:8] == b"mfra"} == {
        "gone"
    }
    assert any(name.startswith("kept/") for name, _ in sink.posted)


async def test_no_output_is_touched_if_a_port_is_taken(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        path = tmp_path / "channels.toml"
        path.write_text(f"listen = {taken.getsockname()[1]}\n{STUDIO}")
        status, _, messages = await call(*COMMAND, "channels", path)
    assert status == 1 and "the port is in use" in messages and "--listen" not in messages
    assert not (tmp_path / "out").exists()
