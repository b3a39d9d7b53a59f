"""FFmpeg decodes the packets of server hint tracks, ours and its own, to the source's frames."""

import struct

import pytest

from packager import UnsupportedError, UsageError
from tests.support.boxes import boxes, made
from tests.support.extraction import extract
from tests.support.hints import datagrams, decoded, received
from tests.support.presentation import ffmpeg, run

KEY = "WVNfX19zZW1jdGwgKCkgewkyMjA7fQp9CnVubGVz"
#: Noise makes pictures of many packets, and audio frames of two.
INPUTS = (
    "-f lavfi -i testsrc2=160x90:r=30000/1001:d=1,noise=alls=60:allf=t "
    "-f lavfi -i anoisesrc=d=1:r=44100:seed=1"
)
CODECS = {
    "h264": "-c:v libx264 -g 12 -slices 2 -c:a aac",
    "hevc": "-c:v libx265 -preset ultrafast -x265-params log-level=0:keyint=12 -ac 6 -b:a 900k",
}


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    folder = tmp_path_factory.mktemp("films")
    return {name: ffmpeg(INPUTS, how, folder / f"{name}.mp4") for name, how in CODECS.items()}


def session(path, **options):
    sdp = extract(path, path.with_suffix(".sdp"), **options)
    return sdp, extract(path, path.with_suffix(".pcap"), **options)


def assert_frames(streams, film, ours=True):
    """Packets cannot say that the first audio frame only primes the decoder."""
    (video, audio), (pictures, sound) = streams, decoded("-ignore_editlist", 1, "-i", film)
    assert [digest for _, digest in video] == [digest for _, digest in pictures]
    assert [digest for _, digest in audio][:40] == [digest for _, digest in sound][:40]
    if ours:  # FFmpeg writes no hint for the audio frames that wait in its last packet
        assert len(audio) == len(sound)
        # Picture 15 is in step with audio frame 21, less the priming.
        assert video[15][0] - audio[21][0] == pytest.approx(0.5005 - 20 * 1024 / 44100, abs=1e-3)


@pytest.mark.parametrize(
    ("codec", "fragmented"), [("h264", False), ("h264", True), ("hevc", False)]
)
def test_rtp(films, tmp_path, codec, fragmented):
    path = made(films[codec], tmp_path / "out.mp4", hint="rtp", fragmented=fragmented)
    sdp, capture = session(path)
    assert_frames(received(sdp, capture), films[codec])
    sizes = [len(data) for _, port, data in datagrams(capture) if port == 5004]
    assert boxes(path, "nump")[0].packets_sent == len(sizes) > 60
    sent = {kind: boxes(path, kind)[0].bytes_sent for kind in ("trpy", "dmed", "dimm")}
    assert sent["trpy"] == sum(sizes) == sent["dmed"] + sent["dimm"] + 12 * len(sizes)
    assert boxes(path, "pmax")[0].max_bytes == boxes(path, "hmhd")[0].max_pdu_size == 1440
    assert max(sizes) == 1440


def test_hints_leave_the_media_as_it_was(films, tmp_path):
    plain = made(films["h264"], tmp_path / "plain.mp4")
    hinted = made(films["h264"], tmp_path / "hinted.mp4", hint="rtp,srtp,ts")
    assert decoded("-i", hinted) == decoded("-i", plain)
    assert made(hinted, tmp_path / "again.mp4").read_bytes() == (
        made(plain, tmp_path / "plain-again.mp4").read_bytes()
    )


def test_srtp(films, tmp_path):
    path = made(films["h264"], tmp_path / "out.mp4", hint="srtp")
    sdp, capture = session(path, srtp_key=KEY)
    assert_frames(received(sdp, capture), films["h264"])
    assert b"x264" in path.read_bytes()
    assert b"x264" not in capture
    for key, cause in (("", "give --srtp-key"), (KEY[4:], "40 characters")):
        with pytest.raises(UsageError, match=cause):
            session(path, srtp_key=key)


@pytest.mark.parametrize("codec", CODECS)
def test_transport_stream(films, tmp_path, codec):
    path = made(films[codec], tmp_path / "out.mp4", hint="ts")
    stream = extract(path, tmp_path / "out.ts")
    assert_frames(decoded("-xerror", "-i", tmp_path / "out.ts"), films[codec])
    assert b"".join(d for *_, d in datagrams(extract(path, tmp_path / "out.pcap"))) == stream
    counters, clock = {}, []
    for at in range(0, len(stream), 188):
        pid, flags = struct.unpack_from(">HB", stream, at + 1)
        if flags & 0x10:
            counters.setdefault(pid & 0x1FFF, []).append(flags & 15)
        else:
            clock.append(int.from_bytes(stream[at + 6 : at + 12]) >> 15)
    assert all(each == [n % 16 for n in range(len(each))] for each in counters.values())
    assert len(counters) == 4
    assert clock == list(range(clock[0], clock[0] + 7200 * len(clock), 7200))


def test_the_hints_of_ffmpeg(films, tmp_path):
    path = ffmpeg("-i", films["h264"], "-c copy -movflags rtphint", tmp_path / "peer.mp4")
    assert_frames(received(*session(path)), films["h264"], ours=False)


def test_the_sdp_gets_the_parameter_sets_that_a_hinter_left_out(films, tmp_path):
    path = made(films["hevc"], tmp_path / "out.mp4", hint="rtp")
    (line,) = [line for line in session(path)[0].splitlines() if b"sprop-sps" in line]
    path.write_bytes(path.read_bytes().replace(b"a=fmtp:96", b"a=none:96"))
    assert line in session(path)[0]


def test_a_track_with_no_payload_format_is_left_out_with_a_warning(films, tmp_path):
    film = ffmpeg("-i", films["h264"], "-c:v copy -c:a flac", tmp_path / "flac.mkv")
    report = run(film, tmp_path / "out.mp4", hint="rtp")
    assert any("audio1 gets no hints" in warning for warning in report.warnings)
    assert session(tmp_path / "out.mp4")[0].count(b"m=") == 1
    with pytest.raises(UnsupportedError, match="no track can be hinted"):
        run(ffmpeg("-i", film, "-vn -c copy", tmp_path / "a.mkv"), tmp_path / "a.mp4", hint="ts")


@pytest.mark.parametrize(
    ("output", "options", "cause"),
    [
        ("folder", {"hint": "rtp"}, "one .mp4 file"),
        ("a.mp4", {"hint": "rtp", "encrypt": "cenc", "key": f"{'1' * 32}:{'2' * 32}"}, "encrypted"),
        ("a.mp4", {"hint": "ts", "fragmented": True}, "not fragmented"),
        ("a.mp4", {"hint": "rtsp"}, "hint"),
    ],
)
def test_refusals(films, tmp_path, output, options, cause):
    with pytest.raises(UsageError, match=cause):
        run(films["h264"], tmp_path / output, **options)
