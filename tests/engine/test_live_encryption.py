"""Encrypted channels: rotation in a sliding window, restarts, and redundant packagers."""

import asyncio
import io
import random
from base64 import b64decode
from fractions import Fraction
from itertools import groupby

import av
import m3u8
import pytest
from aiohttp import web

import packager
from packager.origin.listen import listening
from tests.support import output as o
from tests.support.encryption import KEYS, KIDS, SCHEMES, SECRETS, keyings, kids_of, leaks
from tests.support.live import START, Auditor, Rig, dash_segments, eventually
from tests.support.shared import checker

each_profile = pytest.mark.parametrize("profile", ["live", "low-latency"])
SLOW = {"frames": 5, "rate": 5, "audio_rate": 16000}


def listed_keys(files, track):
    """Check that a playlist names the key that each segment has. Return the IDs."""
    found = []
    for segment in m3u8.loads(files[f"{track}/media.m3u8"].decode()).segments:
        if segment.uri:
            uri = segment.key and segment.key.uri
            found.append(uri and b64decode(uri.partition(",")[2]).hex())
            data = files[f"{track}/{segment.init_section.uri}"] + files[f"{track}/{segment.uri}"]
            assert set(kids_of(data)) == {found[-1]}
    return found


@each_profile
@pytest.mark.parametrize("scheme", SCHEMES)
async def test_ffmpeg_decrypts_a_channel(profile, scheme):
    def packets(files, options):
        for rows in dash_segments(files["manifest.mpd"]).values():
            data = files[rows[0][4]] + b"".join(files[row[0]] for row in rows)
            with av.open(io.BytesIO(data), options=options) as container:
                yield [bytes(packet) for packet in container.demux()]

    clear, sealed = Auditor(), Auditor(checker().schema(), 4)
    for sink, options in ((clear, {}), (sealed, {"encrypt": scheme, "key": KEYS[0]})):
        async with Rig(sink, profile=profile, **SLOW, **options) as rig:
            await rig.play(6)
    assert sealed.faults == []
    expected = list(packets(clear.files, {}))
    assert list(packets(sealed.files, {"decryption_key": SECRETS[0]})) == expected
    assert all(a != b for a, b in zip(packets(sealed.files, {}), expected, strict=True))


@each_profile
async def test_keys_rotate_through_a_sliding_window(profile):
    asked = []

    async def keys(period):
        asked.append(period)
        if period == 3 and asked.count(3) == 1:  # the early call
            raise ConnectionError
        return KEYS[period % 8]

    options = {"encrypt": "cbcs", "key": keys, "key_rotation": 4, "clear_lead": 2, "window": 30}
    async with Rig(Auditor(), profile=profile, **SLOW, **options) as rig:
        await rig.play(7)
        assert listed_keys(rig.sink.files, "video1") == [None, KIDS[0], KIDS[1]]
        assert asked == [0, 1, 2][: len(asked)] and len(asked) >= 2
        await rig.play(54)
        for track in ("video1", "audio1"):
            found = listed_keys(rig.sink.files, track)
            assert found == [KIDS[number // 2 % 8] for number in range(30 - len(found), 30)]
        assert len(rig.run.engine.layout.presentation.declared["video1"].keys) < 12
    assert rig.sink.faults == []
    assert asked == sorted([*range(17), 3])[: len(asked)] and len(asked) > 16
    assert asyncio.all_tasks() == {asyncio.current_task()}


class Dying(Auditor):
    life = 0

    async def put(self, name, parts):
        self.life -= 1
        if self.life >= 0:
            await super().put(name, parts)


@each_profile
async def test_restarts_repeat_no_iv_and_keep_each_segments_key(profile):
    sink, now, chance = Dying(), START, random.Random(3)
    options = {"encrypt": "cenc", "key": KEYS[:3], "key_rotation": 2, "window": 0}
    for last in [False] * 8 + [True]:
        sink.life = 1 << 30 if last else chance.randrange(10, 70)
        async with Rig(sink, now=now, profile=profile, leave_open=True, **SLOW, **options) as rig:
            while sink.life >= 0 and rig.frame < 40:
                await rig.play(0.2)
        now = rig.now + 0.1
    assert sink.faults == [] and not any(map(leaks, sink.files.values()))
    assert len(listed_keys(sink.files, "video1")) > 8 < len(listed_keys(sink.files, "audio1"))
    rows = {row for rows in dash_segments(sink.files["manifest.mpd"]).values() for row in rows}
    ivs = [each[1] for row in rows for each in keyings(sink.files[row[4]] + sink.files[row[0]])]
    assert len(set(ivs)) == len(ivs)


async def test_a_channel_may_resume_with_another_key_or_none():
    sink = Auditor(allow={"end-withdrawn"})
    for number, key in enumerate([KEYS[0], KEYS[1], None]):
        options = {"encrypt": "cbcs" if key else "none", "key": key, "window": 0}
        async with Rig(sink, now=START + 5 * number, **SLOW, **options) as rig:
            await rig.play(4)
    assert sink.faults == []
    assert [kid for kid, _ in groupby(listed_keys(sink.files, "video1"))] == [*KIDS[:2], None]
    assert sink.files["manifest.mpd"].count(b"default_KID") == 4


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_redundant_packagers_agree_under_cbcs_alone(scheme):
    options = {"encrypt": scheme, "key": KEYS[:3], "key_rotation": 4, "timing": "epoch"}
    sinks = packager.MemorySink(), packager.MemorySink()
    for sink, late in zip(sinks, (0, 5), strict=True):
        async with Rig(sink, **SLOW, **options) as rig:
            rig.offset = Fraction(int(START))
            await rig.play(late, away=True)
            await rig.play(16 - late)
    one, other = (sink.files for sink in sinks)
    assert all(one[name] == other[name] for name in other if name.endswith(".mp4"))
    same = [one[name] == other[name] for name in other if name.endswith(".m4s")]
    assert len(same) > 4 and set(same) == {scheme == "cbcs"}


def container_of(codec):
    """Return a stream of a codec in a container that can be piped."""
    written = io.BytesIO()
    with (
        av.open(io.BytesIO(o.pyramid(codec)), format={"av1": "obu"}.get(codec, codec)) as source,
        av.open(written, "w", format="matroska") as muxer,
    ):
        stream = muxer.add_stream_from_template(source.streams[0], opaque=True)
        for number, packet in enumerate(p for p in source.demux() if p.size):
            packet.time_base, packet.stream = Fraction(1, 25), stream
            packet.pts, packet.dts, packet.duration = number, number, 1
            muxer.mux(packet)
    return written.getvalue()


@each_profile
@pytest.mark.parametrize("order", [("h264", "hevc"), ("hevc", "av1"), ("av1", "h264")])
async def test_an_input_that_returns_with_another_codec_is_as_well_protected(profile, order):
    bodies, sink = list(map(container_of, order)), packager.MemorySink()

    async def respond(request):
        if not bodies:
            task.cancel()
            raise web.HTTPNotFound
        response = web.StreamResponse()
        await response.prepare(request)
        await response.write(bodies.pop(0))
        return response

    application = web.Application()
    application.router.add_get("/", respond)
    options = {"encrypt": "cenc", "key": KEYS[0], "in_band_parameter_sets": True}
    async with listening(application, "0") as url:
        task = asyncio.create_task(packager.package(url, sink, profile=profile, **options))
        await eventually(task.done)
    periods = dash_segments(sink.files["manifest.mpd"]).values()
    for codec, rows in zip(order, periods, strict=True):
        data = sink.files[rows[0][4]] + b"".join(sink.files[row[0]] for row in rows)
        alone = o.joined(o.fragment(o.pyramid(codec), codec, **options))
        assert [keying[2] for keying in keyings(data)] == [keying[2] for keying in keyings(alone)]
        with av.open(io.BytesIO(data), options={"decryption_key": SECRETS[0]}) as container:
            assert len(list(container.decode())) == 36


def test_a_slice_of_a_kind_that_cannot_be_measured_is_never_clear():
    secret = b"pictures" * 8
    stream = o.pyramid("h264") + b"\0\0\1\x33" + b"@" * 32 + secret  # of an auxiliary picture
    assert secret in o.joined(o.fragment(stream))
    assert secret[:16] not in o.joined(o.fragment(stream, encrypt="cenc", key=KEYS[0]))
