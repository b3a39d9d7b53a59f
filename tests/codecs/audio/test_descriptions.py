"""Sample entries beside those of other packagers, and what the manifests are told."""

import subprocess

import pytest

from packager.codecs.audio.ac3_silence import silence
from packager.codecs.audio.ac3_syntax import read_syncframe
from packager.errors import InputError, UnsupportedError, UsageError
from packager.isobmff.audio import Dec3, DOps
from tests.support import audio
from tests.support.audio import RAW, encode, parse, payloads
from tests.support.shared import shared, tool

OPUS = "-c:a libopus -f ogg"
COUNT = "urn:mpeg:dash:23003:3:audio_channel_configuration:2011"
CICP = "urn:mpeg:mpegB:cicp:ChannelConfiguration"
DOLBY = "tag:dolby.com,2014:dash:audio_channel_configuration:2011"


def first(data):
    return audio.parse_packets(*audio.demux(data))[0][0]


def remux(data, path):
    command = [tool("ffmpeg"), "-v", "error", "-i", "-", "-c", "copy", path]
    subprocess.run(command, input=data, check=True, timeout=60)
    return path.read_bytes()


@pytest.mark.parametrize(
    ("options", "layout"),
    [(RAW["ac3"], "5.1"), (RAW["eac3"], "stereo"), (OPUS, "5.1"), (RAW["flac"], "stereo")],
)
def test_entries_equal_ffmpegs(options, layout, tmp_path):
    data = encode(options, 48000, layout, 0.4)
    entry, theirs = first(data).description.entry, remux(data, tmp_path / "out.mp4")
    assert bytes(entry)[4:] in theirs  # but for the size, which includes their btrt


@pytest.mark.parametrize("codec", ["aac", "ac3"])
def test_configurations_equal_shakas(codec, tmp_path):
    data = encode(RAW[codec], 48000, "5.1", 0.4)
    remux(data, tmp_path / "in.ts")
    command = [tool("packager"), "in=in.ts,stream=audio,output=out.mp4", "--mpd_output", "out.mpd"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=60)
    description, theirs = first(data).description, (tmp_path / "out.mp4").read_bytes()
    if codec == "aac":
        assert audio.extradata_of(description) == audio.demux(theirs)[1]
    else:
        assert bytes(description.entry.children[0]) in theirs
    assert f'codecs="{description.codecs}"' in (tmp_path / "out.mpd").read_text()


@pytest.mark.parametrize(
    ("options", "layout", "codecs", "scheme", "value", "roll", "priming"),
    [
        (RAW["aac"], "stereo", "mp4a.40.2", COUNT, "2", [-1], 0),
        (RAW["ac3"], "5.1", "ac-3", DOLBY, "F801", [], 0),
        (RAW["eac3"], "stereo", "ec-3", DOLBY, "A000", [], 0),
        (OPUS, "stereo", "opus", COUNT, "2", [-4], 312),
        ("-frame_duration 60 " + OPUS, "7.1", "opus", CICP, "12", [-2], 312),
        (RAW["flac"], "5.1", "flac", COUNT, "6", [], 0),
    ],
)
def test_signalling(options, layout, codecs, scheme, value, roll, priming):
    sample = first(encode(options, 48000, layout, 0.4))
    description = sample.description
    assert description.properties == (("AudioChannelConfiguration", scheme, value),)
    assert (description.codecs, audio.roll(sample), description.priming) == (codecs, roll, priming)


@pytest.mark.parametrize(("config", "value"), [("11b8", "7"), ("11e0", "12")])
def test_eight_channels_of_aac_are_signalled_by_their_layout(config, value):
    """14496-3 table 1.19. FFmpeg calls 7.1 configuration 7 before its version 9, and then 12."""
    codec, _, packets = audio.demux(encode("-c:a aac -f matroska", 48000, "7.1", 0.4))
    description = audio.parse_packets(codec, bytes.fromhex(config), packets)[0][0].description
    assert description.properties == (("AudioChannelConfiguration", CICP, value),)
    assert (description.codecs, description.audio.channels) == ("mp4a.40.2", 8)


@pytest.mark.parametrize(
    ("name", "dec3", "chanmap", "objects"),
    [
        ("sample_eac3joc.ec3", "1400200f000110", "F801", 16),
        ("the_great_wall_7.1.ec3", "24000c0f0202010c", "FA01", 12),
    ],
)
def test_atmos(name, dec3, chanmap, objects):
    """ETSI TS 102 366 F.6, and TS 103 420 C.3 and D.2."""
    description = parse("eac3", shared(f"media/audio/{name}").read_bytes())[0][0].description
    assert description.entry.find(Dec3).body().hex() == dec3
    assert [p.value for p in description.properties] == [chanmap, "JOC", str(objects)]
    assert description.audio.hls_channels == f"{objects}/JOC"


def test_an_eac3_sample_is_six_blocks():
    """ETSI TS 102 366 F.2."""
    data = encode("-b:a 5000k " + RAW["eac3"], 48000, "5.1", 0.4)
    samples, _ = parse("eac3", data)
    assert {(len(sample.parts), sample.length) for sample in samples[:-1]} == {(6, 1536)}
    assert b"".join(payloads(samples)) == data


def test_a_sample_whose_dependent_substream_is_damaged_is_lost_whole():
    samples, _ = parse("eac3", shared("media/audio/the_great_wall_7.1.ec3").read_bytes())
    frames = payloads(samples[:12])
    core, dependent = samples[5].parts
    damaged = [*frames[:5], core, b"\0", dependent[1:], *frames[6:]]
    kept, _ = parse("eac3", b"".join(damaged))
    assert payloads(kept) == frames[:5] + frames[6:]
    assert (kept[5].lost, kept[-1].description.generation) == (1, 0)


def test_silence_has_the_dependent_substream_too():
    sample = parse("eac3", shared("media/audio/the_great_wall_7.1.ec3").read_bytes())[0][0]
    assert not sample.description.audio.silence  # because of its objects
    frames = [read_syncframe(part) for part in sample.parts]
    frames = [frame._replace(substream=frame.substream._replace(objects=0)) for frame in frames]
    quiet = silence(frames, [len(part) for part in sample.parts])
    (frame,) = audio.decode(sample.description, [quiet])
    assert (frame.layout.name, frame.samples) == ("7.1", 1536)
    assert not any(any(memoryview(plane).cast("f")) for plane in audio.pcm(frame))


def test_the_info_frame_of_mp3_gives_priming_and_is_not_audio(tmp_path):
    path = tmp_path / "out.mp3"
    command = [tool("ffmpeg"), "-v", "error", "-f", "lavfi", "-i", "sine=d=0.5", path]
    subprocess.run(command, check=True, timeout=60)
    samples, _ = parse("mp3", path.read_bytes())
    assert samples[0].description.priming == 1105  # 576 from LAME, and 529 from the decoder
    assert payloads(samples) == [packet for packet, _ in audio.demux(path.read_bytes())[2]]


def test_opus_loses_the_control_headers_of_a_transport_stream():
    data = encode("-c:a libopus -f mpegts")
    samples, messages = audio.parse_packets(*audio.demux(data, fflags="+noparse"))
    assert payloads(samples) == [packet for packet, _ in audio.demux(data)[2]]
    description = samples[0].description
    assert (description.priming, description.entry.find(DOps).pre_skip, messages) == (312, 312, [])


def test_opus_that_cannot_be_carried_is_explained():
    head = audio.demux(encode(OPUS, 48000, "stereo", 0.4))[1]
    parser = audio.new_parser("opus")
    with pytest.raises(UsageError, match="raw stream"):
        parser.feed(b"\xf8\xff\xfe")
    with pytest.raises(UnsupportedError, match="family 3"):
        parser.configure(head[:18] + b"\3")
    with pytest.raises(InputError, match="no valid mapping"):
        parser.configure(head[:18] + b"\1")
