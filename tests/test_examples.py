"""The examples run, and the public interface is whole."""

import asyncio
import io
import sqlite3
import subprocess
import sys
from contextlib import closing

import aiohttp
import av
import pytest

import packager
from tests.support import output as o
from tests.support.live import broadcast, eventually
from tests.support.shared import ROOT


def run_example(name, folder):
    script = ROOT / "examples" / f"{name}.py"
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout


@pytest.mark.parametrize(("name", "frames", "rate"), [("offline", 150, 25), ("encoder", 120, 30)])
def test_an_example_writes_a_presentation(name, frames, rate, tmp_path, out):
    run_example(name, tmp_path)
    assert (out / "manifest.mpd").exists()
    assert o.shown(o.track_pieces(o.tree(out))) == o.every(frames, rate)


def test_the_fragmenter_example_writes_a_playable_file(tmp_path):
    run_example("fragmenter", tmp_path)
    assert o.shown([(tmp_path / "clip.mp4").read_bytes()]) == o.every(150)


def test_the_ingest_example_serves_two_channels(tmp_path):
    assert run_example("ingest_service", tmp_path).count(b"video1/media.m3u8") == 2


def test_every_public_name_can_be_imported():
    names = [getattr(packager, name).__name__ for name in packager.__all__]
    assert [name.removeprefix("packager.") for name in names] == packager.__all__


def test_the_sink_example_fills_a_database(tmp_path):
    run_example("own_sink", tmp_path)
    with closing(sqlite3.connect(tmp_path / "media.sqlite")) as database:
        files = dict(database.execute("SELECT name, data FROM files"))
    assert "manifest.mpd" in files and o.shown(o.track_pieces(files)) == o.every(150)


async def test_the_camera_recorder_shows_snapshots_and_saves_a_clip(tmp_path):
    async def status(path):
        async with client.get(path) as response:
            return response.status

    async def is_on_air():
        return await status("master.m3u8") == 200

    async def frames(path):
        async with client.get(path) as response:
            with av.open(io.BytesIO(await response.read())) as container:
                return [frame.width for frame in container.decode(video=0)]

    async with broadcast() as feed:
        command = (sys.executable, ROOT / "examples" / "camera_recorder.py", feed.url, tmp_path)
        process = await asyncio.create_subprocess_exec(*command, "0", stdout=subprocess.PIPE)
        try:
            url = await asyncio.wait_for(process.stdout.readline(), 90)
            async with aiohttp.ClientSession(url.decode().strip()) as client:
                await eventually(is_on_air, 90)
                assert await status("") == await status("manifest.mpd?start=-300") == 200
                assert await frames("/snapshot.jpg") == [320]
                async with client.post("/clips?seconds=3000") as response:
                    answer = await response.json()
                assert "only partly retained" in answer["warnings"][0]
                assert set(await frames(answer["url"])) == {320}
                assert (await client.post("/clips?seconds=soon")).status == 400
        finally:
            process.terminate()
            assert await process.wait() == 0
