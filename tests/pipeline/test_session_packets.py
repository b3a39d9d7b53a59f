"""Packets and frames written to a Session."""

import io
from fractions import Fraction

import av
import pytest

import packager
from tests.support import avc
from tests.support import output as o

ENCODERS = {
    "h264": ("libx264", {"x264-params": f"threads=1:scenecut=0:{avc.PYRAMID}"}),
    "hevc": ("libx265", {"x265-params": "log-level=none:pools=1:keyint=12:open-gop=0"}),
    "av1": ("libsvtav1", {"preset": "10", "svtav1-params": "lp=1:keyint=12"}),
}
TICK = Fraction(1, 30)


def encoded(encoder, context, codec, times=range(30)):
    """Have a stream or a bare context encode a frame for each time."""
    context.width, context.height, context.pix_fmt = 64, 64, "yuv420p"
    context.time_base, context.framerate, context.options = TICK, 1 / TICK, ENCODERS[codec][1]
    packets = []
    with av.open("testsrc2=size=64x64", format="lavfi") as pattern:
        for time, frame in zip(times, pattern.decode(), strict=False):
            frame.pts, frame.time_base, frame.pict_type = time, TICK, 0
            packets += encoder.encode(frame)
    return packets + encoder.encode(None)


def bare(codec, global_header=False, **options):
    context = av.CodecContext.create(ENCODERS[codec][0], "w")
    if global_header:
        context.flags |= av.codec.context.Flags.global_header
    return context, encoded(context, context, codec, **options)


async def from_packets(codec, packets, **options):
    sink = packager.MemorySink()
    async with packager.Session(sink, segment_duration=0.4) as session:
        track = session.add_track(codec, **options)
        for packet in packets:
            await track.write_packet(packet)
    assert session.report.warnings == ()
    return o.track_pieces(sink.files)


@pytest.mark.parametrize("codec", ENCODERS)
async def test_a_bare_encoder(codec):
    pieces = await from_packets(codec, [*bare(codec)[1], av.Packet()])
    assert len(pieces) == 4 and o.shown(pieces) == o.every(30, 30)


@pytest.mark.parametrize("codec", ENCODERS)
async def test_a_bare_encoder_with_global_headers(codec):
    context, packets = bare(codec, global_header=True)
    pieces = await from_packets(codec, packets, extradata=context.extradata)
    assert o.shown(pieces) == o.every(30, 30)


async def test_global_headers_that_never_come_are_asked_for():
    with pytest.raises(packager.InputError, match=r"no parameter sets.*extradata"):
        await from_packets("h264", bare("h264", global_header=True)[1])


@pytest.mark.parametrize(
    ("codec", "container"),
    [
        (c, f)
        for c in ENCODERS
        for f in ("mp4", "matroska", "mpegts")
        if (c, f) != ("av1", "mpegts")
    ],
)
async def test_a_containers_encoder_and_demuxer(codec, container):
    file = io.BytesIO()
    with av.open(file, "w", format=container) as muxer:
        stream = muxer.add_stream(ENCODERS[codec][0], rate=30)
        packets = encoded(stream, stream.codec_context, codec)
        assert o.shown(await from_packets(codec, packets)) == o.every(30, 30)
        muxer.mux(packets)
    with av.open(io.BytesIO(file.getvalue())) as source:
        expected = [frame.pts * frame.time_base for frame in source.decode()]
    with av.open(io.BytesIO(file.getvalue())) as source:
        assert o.shown(await from_packets(codec, source.demux())) == expected


async def test_a_raw_demuxer_gives_no_timestamps():
    with av.open(o.CLIP) as source:
        assert o.shown(await from_packets("h264", source.demux())) == o.every(150)


@pytest.mark.parametrize("codec", ENCODERS)
async def test_a_variable_rate_is_kept(codec):
    times = [n + n // 3 + 40 * (n > 20) for n in range(30)]
    pieces = await from_packets(codec, bare(codec, times=times)[1])
    assert o.shown(pieces) == [time * TICK for time in times]


@pytest.mark.parametrize("timescale", [None, 1000, 25])
async def test_frames_are_timed_in_the_tracks_timescale(timescale):
    sink = packager.MemorySink()
    async with packager.Session(sink) as session:
        track = session.add_track("h264", timescale=timescale)
        for data, index in avc.encode():
            await track.write_frame(data, pts=index * track.timescale // 5)
    assert o.shown(o.track_pieces(sink.files)) == o.every(36, 5)
    assert session.report.duration == 7.2


@pytest.mark.parametrize("duration", [-1, 1, 10**6, 10**12])
async def test_timestamps_outrank_a_wrong_duration(duration):
    sink = packager.MemorySink()
    async with packager.Session(sink, segment_duration=0.4) as session:
        track = session.add_track("h264")
        for data, index in avc.encode():
            await track.write_frame(data, pts=index * 3600, duration=duration * (index % 6 == 4))
    assert o.shown(o.track_pieces(sink.files)) == o.every(36)
    assert session.report.warnings == ()


async def test_frames_with_no_times_are_as_a_raw_stream():
    sink = packager.MemorySink()
    async with packager.Session(sink) as session:
        track = session.add_track("h264", frame_rate=50)
        for data, _ in avc.encode():
            await track.write_frame(data)
    assert o.track_pieces(sink.files) == list(map(bytes, o.fragment(avc.x264(), frame_rate=50)))


async def test_wrong_calls_are_usage_errors():
    session = packager.Session(packager.MemorySink())
    with pytest.raises(packager.UsageError, match="async with"):
        session.add_track("h264")
    async with session:
        track = session.add_track("h264")
        await track.write(avc.x264())
        with pytest.raises(packager.UsageError, match="raw stream"):
            await track.write_frame(b"\0\0\1\x09")
        with pytest.raises(packager.UsageError, match=r"av\.Packet"):
            await track.write_packet(b"bytes")
        with pytest.raises(packager.UsageError, match="integers"):
            await track.write_frame(b"", pts=0.5)
    with pytest.raises(packager.UsageError, match="not open"):
        await track.write(b"")
    with pytest.raises(packager.UsageError, match="segment_duration"):
        packager.Session("out", segment_length=2)
