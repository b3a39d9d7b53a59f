"""A sink, a track or a publisher misbehaves."""

import asyncio
import io
import xml.etree.ElementTree as ET
from fractions import Fraction

import av
import pytest

import packager
from tests.support import output as o
from tests.support.live import START, Rig, dash_segments, decoded, gop, sound

KEY = "00" * 16 + ":" + "11" * 16


@pytest.mark.parametrize("method", ["open", "get", "put", "delete", "close"])
@pytest.mark.parametrize("error", [asyncio.CancelledError, ValueError])
@pytest.mark.parametrize("parallel", [1, 8])
async def test_whatever_a_sink_raises_is_an_output_error(method, error, parallel):
    async def fail(*_):
        raise error

    sink = packager.MemorySink()
    sink.parallel = parallel
    await packager.package([o.CLIP, o.CLIP], sink)
    setattr(sink, method, fail)
    with pytest.raises(packager.OutputError, match=error.__name__) as caught:
        await asyncio.wait_for(packager.package(o.CLIP, sink), 60)
    assert isinstance(caught.value.__cause__, error)


async def test_a_failing_close_does_not_hide_the_first_failure(tmp_path):
    class Sink(packager.MemorySink):
        async def close(self):
            raise ValueError

    with pytest.raises(ZeroDivisionError):
        async with packager.Session(Sink()):
            raise ZeroDivisionError


async def test_a_channel_outlasts_a_put_that_is_cancelled():
    class Sink(packager.MemorySink):
        faults = 1

        async def put(self, name, parts):
            if name.endswith("2.m4s") and self.faults:
                self.faults -= 1
                raise asyncio.CancelledError
            await super().put(name, parts)

    async with Rig(Sink()) as rig:
        await rig.play(6)
    assert len(decoded(rig.sink.files, "video1")) == 180


@pytest.mark.parametrize(
    ("codec", "options"),
    [("opus", {"extradata": b"junk"}), ("h264", {"extradata": b"\x01\x02"}), ("lcevc", {})],
)
@pytest.mark.parametrize("encrypt", [{}, {"encrypt": "cenc", "key": KEY}])
async def test_a_refused_track_leaves_nothing(codec, options, encrypt):
    async with packager.Session(packager.MemorySink(), strict=True, **encrypt) as session:
        with pytest.raises(packager.PackagerError):
            session.add_track(codec, **options)
        video, audio = session.add_track("h264"), session.add_track("aac")
        await video.write(o.CLIP.read_bytes())
        await audio.write(sound() * 280)
    assert [track.name for track in session.report.tracks] == ["video1", "audio1"]
    assert session.report.warnings == ()


@pytest.mark.parametrize("bad_first", [False, True])
async def test_one_bad_track_does_not_leave_a_channel_open(bad_first):
    sink = packager.MemorySink()
    with pytest.raises(packager.InputError, match="audio1"):
        async with packager.Session(sink, profile="live") as session:
            tracks = [session.add_track(c) for c in ["h264", "aac"][:: -1 if bad_first else 1]]
            for track in tracks:
                await track.write(o.CLIP.read_bytes() if "video" in track.name else b"junk" * 99)
    assert ET.fromstring(sink.files["manifest.mpd"]).get("type") == "static"
    assert sink.files["video1/media.m3u8"].endswith(b"#EXT-X-ENDLIST\n")
    assert len(decoded(sink.files, "video1")) == len(o.shown(o.fragment(o.CLIP.read_bytes())))


@pytest.mark.parametrize("url", ["http://a/\x01", "http://a/\r\n", "http://a/\ud800"])
def test_a_time_server_with_a_control_character_is_refused(url):
    with pytest.raises(packager.UsageError, match="utc_timing"):
        packager.Session(packager.MemorySink(), profile="live", utc_timing=url)


async def test_a_time_servers_url_stays_text():
    url = 'http://127.0.0.1/time?a=1&b="<é>"'
    async with Rig(packager.MemorySink(), now=START, utc_timing=url, leave_open=True) as rig:
        await rig.play(3)
    assert o.elements(rig.sink.files["manifest.mpd"], "UTCTiming")[0].get("value") == url


def publication(form, size, rate):
    """Return two seconds of pictures and sound in a container."""
    written = io.BytesIO()
    sources = {"h264": b"".join(data for data, _ in gop(30, 30, size)) * 2}
    sources["aac"] = sound(rate) * (2 * rate // 1024)
    with av.open(written, "w", format=form) as muxer:
        models = [av.open(io.BytesIO(data), format=name) for name, data in sources.items()]
        streams = [muxer.add_stream_from_template(m.streams[0], opaque=True) for m in models]
        for model, stream, step in zip(models, streams, (3000, 90000 * 1024 / rate), strict=True):
            with model:
                for number, packet in enumerate(p for p in model.demux() if p.size):
                    packet.time_base = Fraction(1, 90000)
                    packet.pts = packet.dts = round(number * step)
                    packet.stream, packet.duration = stream, round(step)
                    muxer.mux(packet)
    return written.getvalue()


def frames(files, track):
    """Return the width or the sample rate of each frame of each Period."""
    found = []
    for (_, name), rows in dash_segments(files["manifest.mpd"]).items():
        if name == track:
            data = files[rows[0][4]] + b"".join(files[row[0]] for row in rows)
            with av.open(io.BytesIO(data)) as container:
                found += [getattr(f, "width", 0) or f.sample_rate for f in container.decode()]
    return found


@pytest.mark.parametrize("forms", [("flv", "flv"), ("flv", "mpegts"), ("mpegts", "flv")])
@pytest.mark.parametrize("profile", ["default", "live"])
async def test_a_publisher_returns_with_other_settings(forms, profile):
    sink = packager.MemorySink()
    async with packager.Session(sink, profile=profile, strict=True) as session:
        tracks = {"video": session.add_track("h264"), "audio": session.add_track("aac")}
        for settings in zip(forms, [(96, 64), (160, 96)], [48000, 32000], strict=True):
            with av.open(io.BytesIO(publication(*settings))) as container:
                for packet in container.demux():
                    await tracks[packet.stream.type].write_packet(packet)
    assert frames(sink.files, "video1") == [96] * 60 + [160] * 60
    rates = frames(sink.files, "audio1")
    assert rates.count(48000) >= 92 and rates.count(32000) >= 61


async def test_a_publisher_that_returns_unchanged_starts_no_period():
    sink = packager.MemorySink()
    async with packager.Session(sink) as session:
        track = session.add_track("h264")
        for _ in range(2):
            with av.open(io.BytesIO(publication("flv", (96, 64), 48000))) as container:
                for packet in container.demux(video=0):
                    await track.write_packet(packet)
    assert len(o.elements(sink.files["manifest.mpd"], "Period")) == 1
    assert frames(sink.files, "video1") == [96] * 120
