"""A Fragmenter for WebSocket players: chunks, timestamps, muxed audio and late viewers."""

import io
from fractions import Fraction
from itertools import accumulate, islice
from random import Random

import av
import pytest

import packager
from tests.support import av1, avc, hevc
from tests.support import output as o
from tests.support.avc_syntax import Syntax, annexb
from tests.support.presentation import ffmpeg, pictures, sound
from tests.support.shared import shared

PLAIN = "keyint=12:bframes=0"
KEY = f"{'1' * 32}:{'2' * 32}"


def units(codec):
    """Return 36 access units that are not reordered."""
    if codec == "h264":
        return [data for data, _ in avc.encode(PLAIN)]
    if codec == "av1":
        return [av1.low_overhead([unit]) for unit in av1.encode(36, "keyint=12")]
    with av.open(io.BytesIO(hevc.encode(f"{PLAIN}:open-gop=0", 36)), format="hevc") as source:
        return [bytes(packet) for packet in source.demux() if packet.size]


def decoded(data, kind="video", **options):
    """Return the time and the content of each frame."""
    with av.open(io.BytesIO(data), options=options) as source:
        frames = source.decode(**{kind: 0})
        return [(f.pts * f.time_base, f.to_ndarray().tobytes()) for f in frames]


def film(folder, name="film.mp4", rate=48000, options="-bf 0"):
    return ffmpeg(pictures(3), sound(3, rate), "-g 25 -sc_threshold 0", options, folder / name)


def calls(fragmenter, path, keep=lambda packet: True):
    """Yield each packet of a file, and what the fragmenter returns for it."""
    with av.open(path) as source:
        for packet in source.demux():
            if packet.size and keep(packet):
                yield packet, fragmenter.feed_packet(packet)


def muxed(*paths, keep=lambda packet: True, **options):
    fragmenter = packager.Fragmenter("h264", audio="aac", **{"chunk_duration": 0} | options)
    fed = [pair for path in paths for pair in calls(fragmenter, path, keep)]
    return [piece for _, pieces in fed for piece in pieces] + fragmenter.flush()


def inits(pieces):
    return [at for at, piece in enumerate(pieces) if isinstance(piece, packager.InitSegment)]


@pytest.mark.parametrize("codec", ["h264", "hevc", "av1"])
@pytest.mark.parametrize("stamped", [True, False])
def test_each_frame_leaves_with_the_call_that_brings_it(codec, stamped, caplog):
    fragmenter, pieces = packager.Fragmenter(codec, chunk_duration=0, frame_rate=25), []
    for index, unit in enumerate(units(codec)):
        pieces += fragmenter.feed_frame(bytearray(unit), pts=3600 * index if stamped else None)
        assert [p.start for p in o.fragments(pieces)] == [3600 * n for n in range(index + 1)]
    assert not fragmenter.flush() and not caplog.text
    assert [p.sap_type for p in pieces[1:]] == [1, *[0] * 11] * 3
    assert o.shown(pieces) == o.every(36)


def test_a_raw_stream_is_one_frame_behind():
    fragmenter = packager.Fragmenter("h264", chunk_duration=0)
    counts = [len(o.fragments(fragmenter.feed(unit))) for unit in units("h264")]
    assert counts == [0, *[1] * 35] and len(fragmenter.flush()) == 1


def test_a_camera_that_does_not_state_its_reordering_is_not_held_back_for_long():
    syntax = Syntax(pcm=False)
    frames = [annexb([*syntax.sets(), unit]) for _ in range(3) for unit in syntax.gop(20)]
    assert avc.parse(b"".join(frames))[0].description.reorder > 1
    fragmenter = packager.Fragmenter("h264", chunk_duration=0)
    left = [o.fragments(fragmenter.feed_frame(f, pts=3600 * n)) for n, f in enumerate(frames)]
    assert [len(pieces) for pieces in left[20:]] == [1] * 40


@pytest.mark.parametrize("params", [avc.PYRAMID, avc.OPEN_GOP])
def test_reordered_pictures_keep_their_times_and_wait_only_for_those_shown_before(params):
    fragmenter, pieces = packager.Fragmenter("h264", chunk_duration=0, timescale=25), []
    for count, (data, shown) in enumerate(avc.encode(params), 1):
        pieces += fragmenter.feed_frame(data, pts=shown)
        assert count - len(o.fragments(pieces)) <= (3 if params == avc.PYRAMID else 5)
    pieces += fragmenter.flush()
    assert [p.start // 3600 for p in pieces[1:]] == [shown for _, shown in avc.encode(params)]
    assert o.shown(pieces) == o.every(36)


@pytest.mark.parametrize("name", ["gen_jm_datapart", "gen_jm_field_poc1", "CACQP3_Sony_D"])
def test_late_leading_pictures_and_parameter_sets_are_as_in_segments(name, caplog):
    data, options = shared(f"media/avc/{name}.264").read_bytes(), {"frame_rate": 25}
    chunks = o.fragment(data, step=700, chunk_duration=0, in_band_parameter_sets=True, **options)
    assert inits(chunks) == [0] and not caplog.text
    assert [s.pts for s in o.stored(chunks)] == [
        s.pts for s in o.stored(o.fragment(data, **options))
    ]


def test_uneven_timestamps_are_kept_and_decode_times_have_no_gap(caplog):
    random = Random(1)
    times = [*accumulate(random.choice([17, 33, 34, 40, 70, 900]) for _ in range(36))]
    fragmenter, pieces = packager.Fragmenter("h264", chunk_duration=0, timescale=1000), []
    for unit, time in zip(units("h264"), times, strict=True):
        pieces += fragmenter.feed_frame(unit, pts=time)
    samples = o.stored(pieces)
    assert [sample.pts for sample in samples] == [90 * time for time in times]
    assert [s.dts + s.duration for s in samples[:-1]] == [s.dts for s in samples[1:]]
    assert not caplog.text


def test_a_chunk_lasts_as_long_as_is_asked_and_segments_still_start_at_key_frames():
    pieces = o.fragment(avc.x264(PLAIN), chunk_duration=0.2, segment_duration=0.4)
    assert [(p.duration // 3600, p.sap_type) for p in pieces[1:]] == [(5, 1), (5, 0), (2, 0)] * 3


def test_slices_that_come_one_by_one_are_noticed(caplog):
    fragmenter, pieces = packager.Fragmenter("h264", chunk_duration=0, timescale=25), []
    for data, shown in avc.encode(f"{PLAIN}:slices=2"):
        for unit in avc.stream_units(data):
            pieces += fragmenter.feed_frame(annexb([unit]), pts=shown)
    assert "give each access unit whole" in caplog.text
    assert len(o.fragments(pieces + fragmenter.flush())) <= 37


@pytest.mark.parametrize("name", ["film.mp4", "film.ts", "film.flv"])
@pytest.mark.parametrize("chunk", [0, None])
def test_a_muxed_stream_decodes_as_its_source(tmp_path, name, chunk, caplog):
    path = film(tmp_path, name, options="-bf 0 -c:v libx264 -c:a aac")
    pieces = muxed(path, chunk_duration=chunk)
    assert inits(pieces) == [0]
    assert pieces[0].mime_type == 'video/mp4; codecs="avc1.64000a,mp4a.40.2"'
    assert [piece.number for piece in pieces[1:]] == list(range(1, len(pieces)))
    for kind in ("video", "audio"):
        ours, theirs = (decoded(data, kind) for data in (o.joined(pieces), path.read_bytes()))
        ours = ours[-len(theirs) :]  # FFmpeg decodes the priming of a fragmented file
        assert [frame for _, frame in ours[:-1]] == [frame for _, frame in theirs[:-1]]
        assert [t for t, _ in ours] == pytest.approx([t for t, _ in theirs], abs=0.001)
    assert not caplog.text


def test_muxed_frames_do_not_wait_for_each_other(tmp_path):
    fragmenter = packager.Fragmenter("h264", audio="aac", chunk_duration=0)
    for packet, pieces in islice(calls(fragmenter, film(tmp_path)), 30, None):
        assert [piece.kind for piece in pieces] == [packet.stream.type]


def test_a_late_viewer_gets_the_last_key_frame_and_its_sound(tmp_path):
    fragmenter = packager.Fragmenter("h264", audio="aac", chunk_duration=0)
    assert fragmenter.catch_up() == []
    path, late = film(tmp_path), []
    for packet, pieces in calls(fragmenter, path):
        if late:
            late += pieces
        elif packet.pts * packet.time_base > 1.5:
            late = fragmenter.catch_up()
    assert decoded(o.joined(late)) == decoded(path.read_bytes())[25:]
    sounds = [piece.start for piece in late[1:] if piece.kind == "audio"]
    assert sounds == list(range(46 * 1024, 3 * 48000, 1024))


def test_a_publisher_returns_with_other_settings(tmp_path):
    pieces = muxed(film(tmp_path), film(tmp_path, "other.mp4", 44100, "-bf 0 -s 64x48"))
    for at in inits(pieces):  # a player wants a key frame after each
        assert next(p for p in o.fragments(pieces[at:]) if p.kind == "video").sap_type == 1
    videos = [piece for piece in o.fragments(pieces) if piece.kind == "video"]
    assert [Fraction(piece.start, piece.timescale) for piece in videos] == pytest.approx(
        o.every(150), abs=0.05
    )
    with av.open(io.BytesIO(o.joined(pieces[inits(pieces)[-1] :]))) as last:
        assert (last.streams.video[0].width, last.streams.audio[0].rate) == (64, 44100)


def test_audio_that_never_comes_does_not_hold_the_video_for_ever(caplog):
    fragmenter = packager.Fragmenter("h264", audio="aac", chunk_duration=0, timescale=2)
    pieces = [p for n, u in enumerate(units("h264")) for p in fragmenter.feed_frame(u, pts=n)]
    assert len(pieces) == 37 and "mp4a" not in pieces[0].codecs
    assert "only the video has come" in caplog.text and not fragmenter.flush()


def test_audio_that_stalls_is_filled_so_that_the_video_plays_on(tmp_path, caplog):
    ffmpeg(pictures(6), sound(1), "-bf 0", tmp_path / "short.mp4")
    assert decoded(o.joined(muxed(tmp_path / "short.mp4")), "audio")[-1][0] > 5.5
    assert "silence stands in" in caplog.text


def test_a_muxed_stream_is_encrypted(tmp_path):
    path = film(tmp_path)
    data = o.joined(muxed(path, encrypt="cenc", key=KEY))
    assert data.count(b"tenc") == 2
    assert decoded(data, decryption_key=KEY[33:]) == decoded(path.read_bytes())


def test_wrong_calls_are_named():
    with pytest.raises(packager.UsageError, match="video codec and then an audio"):
        packager.Fragmenter("aac", audio="h264")
    with pytest.raises(packager.UsageError, match="chunk_duration"):
        packager.Fragmenter("h264", chunk_duration=-1)
    fragmenter = packager.Fragmenter("h264")
    with pytest.raises(packager.UsageError, match="takes video, not audio"):
        fragmenter.feed_frame(b"", kind="audio")
    with pytest.raises(packager.UsageError, match=r"not 0\.5"):
        fragmenter.feed_frame(b"", pts=0.5)
    with pytest.raises(packager.UsageError, match=r"av\.Packet"):
        fragmenter.feed_packet(b"")
    with pytest.raises(packager.UsageError, match="cannot take a raw stream too"):
        fragmenter.feed(b"")


@pytest.mark.parametrize("like", [bytearray, memoryview, lambda data: memoryview(bytearray(data))])
async def test_any_bytes_like_value_is_media(tmp_path, like):
    with av.open(film(tmp_path)) as source:
        record = source.streams.video[0].codec_context.extradata
        frames = [like(bytes(packet)) for packet in source.demux(video=0) if packet.size]
    fragmenter = packager.Fragmenter("h264", extradata=like(record))
    pieces = [piece for frame in frames for piece in fragmenter.feed_frame(frame)]
    async with packager.Session(sink := packager.MemorySink()) as session:
        track = session.add_track("h264", extradata=like(record))
        for frame in frames:
            await track.write_frame(frame)
    assert (
        o.shown(pieces + fragmenter.flush()) == o.shown(o.track_pieces(sink.files)) == o.every(75)
    )
