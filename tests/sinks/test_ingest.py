"""CMAF ingest. Clauses are those of the DASH-IF Live Media Ingest Protocol 1.2."""

import io
from itertools import pairwise

import av
import pytest

import packager
from tests.support import output as o
from tests.support.live import Rig, eventually
from tests.support.servers import receiver

PROFILES = pytest.mark.parametrize("profile", ["live", "low-latency"])
VIDEO, AUDIO = "Streams(video1.cmfv)", "Streams(audio1.cmfa)"


def bodies(server, path):
    return [body for name, body in server.posted if name == path]


def kinds(server, path):
    return [body[4:8].decode() for body in bodies(server, path)]


def times(pieces):
    with av.open(io.BytesIO(b"".join(pieces))) as container:
        return [frame.time for frame in container.decode()]


@PROFILES
async def test_a_header_and_then_one_segment_to_a_request_6_2(profile):
    async with (
        receiver(packager.MemorySink()) as server,
        Rig(f"cmaf+{server.url}", profile=profile, segment_duration=1) as rig,
    ):
        await rig.play(5)
    assert {(r.method, r.match_info["name"]) for r in server.requests} == {
        ("POST", VIDEO),
        ("POST", AUDIO),
    }
    assert kinds(server, VIDEO) == ["ftyp", *["styp"] * 5, "mfra"]
    assert all(b"prft" in body for body in bodies(server, AUDIO)[1:-1])
    assert len(times(bodies(server, VIDEO))) == 150
    assert all(a < b for a, b in pairwise(times(bodies(server, AUDIO))))
    chunked = [r for r in server.asked("POST", VIDEO) if "Transfer-Encoding" in r.headers]
    assert bool(chunked) == (profile == "low-latency")


@PROFILES
async def test_the_header_is_sent_again_after_an_error_6_2(profile):
    options = {"profile": profile, "segment_duration": 1, "audio_rate": 0, "leave_open": True}
    async with receiver(packager.MemorySink()) as server:
        server.fault = lambda request: 412 if len(server.requests) == 4 else None
        async with Rig(f"cmaf+{server.url}", **options) as rig:
            await rig.play(6)
    assert kinds(server, VIDEO) == ["ftyp", "styp", "styp", "ftyp", *["styp"] * 4]
    header, *rest = bodies(server, VIDEO)
    shown = times([header, *(body for body in rest if body != header)])
    assert len(shown) == 180 and shown == sorted(shown)


async def test_chunks_go_out_at_once_and_a_new_header_precedes_its_segment():
    options = {"profile": "low-latency", "segment_duration": 1, "audio_rate": 0}
    async with (
        receiver(packager.MemorySink()) as server,
        Rig(f"cmaf+{server.url}", **options) as rig,
    ):
        await rig.play(2)
        rig.size = (160, 96)
        await rig.play(0.5)
        await eventually(lambda: len(server.posted) == 4 and server.receiving.get(VIDEO))
        await rig.play(0.5)
    assert kinds(server, VIDEO) == ["ftyp", "styp", "styp", "ftyp", "styp", "mfra"]


async def test_a_static_presentation_is_refused():
    async with receiver(packager.MemorySink()) as server:
        with pytest.raises(packager.UsageError, match="cmafpack live"):
            await packager.package(o.CLIP, f"cmaf+{server.url}")
