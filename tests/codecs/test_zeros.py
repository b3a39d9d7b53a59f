"""A download that was given its full size first, and has zeros where data never came."""

from fractions import Fraction

import pytest

from packager.errors import InputError
from packager.media import Stamp
from tests.support import audio, av1, avc, hevc
from tests.support.audio import demux, encode, new_parser, parse, parse_packets, payloads
from tests.support.avc_syntax import prefixed
from tests.support.presentation import X264, ffmpeg, files_of, opened, pictures, run, sound

ENCODERS = ["aac", "libmp3lame", "ac3", "eac3", "libopus", "flac"]


@pytest.mark.parametrize("encoder", ENCODERS)
@pytest.mark.parametrize("place", [slice(4, 7), slice(-3, None)], ids=["middle", "end"])
def test_audio_packets_of_zeros_are_damage(encoder, place):
    codec, extradata, packets = demux(encode(f"-c:a {encoder} -f matroska"))
    whole, warnings = parse_packets(codec, extradata, packets)
    assert warnings == []
    packets[place] = [(bytes(len(data)), stamp) for data, stamp in packets[place]]
    samples, warnings = parse_packets(codec, extradata, packets)
    del whole[place]
    assert payloads(samples) == payloads(whole) and warnings
    assert [s.stamp for s in samples] == [s.stamp for s in whole]


@pytest.mark.parametrize("codec", audio.RAW)
@pytest.mark.parametrize("zeros", [50, 5000, 50000])
def test_raw_audio_that_ends_in_zeros_is_damaged(codec, zeros):
    data = encode(audio.RAW[codec])
    samples, warnings = parse(codec, data + bytes(zeros))
    assert payloads(samples) == payloads(parse(codec, data)[0]) and warnings


def test_an_ac3_frame_that_zeros_cut_short_is_dropped():
    codec, extradata, packets = demux(encode("-c:a ac3 -f matroska"))
    data, stamp = packets[5]
    packets[5] = (data[:100].ljust(len(data), b"\0"), stamp)
    samples, warnings = parse_packets(codec, extradata, packets)
    assert len(samples) == len(packets) - 1 and "zeros" in warnings[0]


def test_aac_that_is_padded_with_zeros_is_kept():
    codec, extradata, packets = demux(encode("-c:a aac -f matroska"))
    padded = [(data + bytes(40), stamp) for data, stamp in packets]
    samples, warnings = parse_packets(codec, extradata, padded)
    assert payloads(samples) == [data for data, _ in padded] and warnings == []


@pytest.mark.parametrize(
    "options",
    [*ENCODERS, "libopus -application voip -frame_duration 10 -cutoff 4000 -b:a 8k -vbr off"],
)
def test_digital_silence_is_no_damage(options):
    codec, extradata, packets = demux(
        encode(f"-af volume=0 -c:a {options} -f matroska", 48000, "mono")
    )
    samples, warnings = parse_packets(codec, extradata, packets)
    assert len(samples) == len(packets) and warnings == []


@pytest.mark.parametrize("codec", ["h264", "hevc", "av1"])
@pytest.mark.parametrize("size", [400, 401])
def test_video_packets_of_zeros_are_damage(codec, size):
    if codec == "av1":
        first = av1.encode()[0]
    else:
        first = prefixed(avc.stream_units(avc.x264() if codec == "h264" else hevc.encode("", 2)))
    parser = new_parser(codec, strict=True)
    parser.feed_packet(first, Stamp(0, 1, Fraction(1, 25)))
    with pytest.raises(InputError, match="all zeros"):
        parser.feed_packet(bytes(size), Stamp(1, 1, Fraction(1, 25)))


@pytest.mark.parametrize(
    ("kind", "media"), [("audio", f"{sound(4)} -c:a aac"), ("video", f"{pictures(4)} {X264}")]
)
def test_an_mp4_file_that_ends_in_zeros(kind, media, tmp_path):
    source = ffmpeg(media, "-movflags faststart", tmp_path / "in.mp4")
    data = source.read_bytes()
    source.write_bytes(data[: len(data) * 2 // 3].ljust(len(data), b"\0"))
    assert run(source, tmp_path / "out").damaged
    with opened(files_of(tmp_path / "out", f"{kind}1")[0]) as ours:
        kept = [any(bytes(packet)) for packet in ours.demux() if packet.size]
    assert len(kept) > 40 and all(kept)
    with pytest.raises(InputError, match="--strict"):
        run(source, tmp_path / "strict", strict=True)
