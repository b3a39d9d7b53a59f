"""MPEG audio layer II, and MP3 with no bit reservoir, against FFmpeg's encoder and decoder."""

import asyncio
import random

import pytest

import packager
from packager.codecs.audio.mp3 import Mp3Parser
from tests.fuzz.contract import check
from tests.support import audio
from tests.support.audio import RAW, encode, parse, payloads, pcm, roll
from tests.support.extraction import extract, package

MP2 = "-c:a mp2 -f mp2"


@pytest.mark.parametrize(
    ("rate", "layout", "kbps", "codecs"),
    [
        (48000, "stereo", 384, "mp4a.6B"),
        (44100, "mono", 48, "mp4a.6B"),
        (32000, "stereo", 112, "mp4a.6B"),
        (22050, "stereo", 144, "mp4a.69"),
        (16000, "mono", 8, "mp4a.69"),
    ],
)
def test_frames_silence_and_roll(rate, layout, kbps, codecs):
    data = encode(f"-b:a {kbps}k {MP2}", rate, layout, 0.5)
    samples, said = parse("mp2", data, 333)
    frames, description = payloads(samples), samples[0].description
    assert frames == [packet for packet, _ in audio.demux(data)[2]]
    assert (description.codec, description.codecs) == ("mp2", codecs)
    assert len(said) == 1 and "MP2" in said[0] and "--encode-audio" in said[0]
    heard = audio.decode(description, [description.audio.silence, *frames])
    formats = {(f.sample_rate, f.layout.nb_channels, f.samples) for f in heard}
    assert formats == {(*description.audio[:2], samples[0].length)}
    assert not any(b"".join(pcm(heard[0])))
    late = audio.decode(description, frames[roll(samples[-1])[0] - 1 :])[-1]
    assert abs(late.to_ndarray() - heard[-1].to_ndarray()).max() <= 1  # its rounding has a memory


@pytest.mark.parametrize("muxer", ["mp2", "mpegts", "matroska", "mp4 -movflags empty_moov"])
def test_each_container_gives_the_same_frames(muxer, tmp_path):
    source = tmp_path / "in"
    source.write_bytes(encode(f"-c:a mp2 -f {muxer}"))
    title = package(source, tmp_path / "out")
    assert not asyncio.run(packager.validate(title))["errors"]
    assert extract(package(title, tmp_path / "again.mp4"), tmp_path / "out.mp2") == encode(MP2)


def test_a_change_of_layer_needs_a_new_init_segment():
    samples, _ = parse("mp3", encode(MP2) + encode(RAW["mp3"]))
    found = {(sample.description.generation, sample.description.codec) for sample in samples}
    assert found == {(0, "mp2"), (1, "mp3")}


@pytest.mark.parametrize(
    ("rate", "layout"), [(44100, "stereo"), (48000, "mono"), (24000, "stereo")]
)
def test_mp3_frames_that_a_muxer_has_cut_to_their_main_data(rate, layout):
    """Of all the places at which a frame may be cut, only one is taken, and it loses nothing."""
    data = encode("-c:a libmp3lame -reservoir 0 -b:a 160k -f matroska", rate, layout, 0.1)
    packets = audio.demux(data)[2][:3]
    stamp, frame = packets[1][1], packets[1][0]
    sizes = []
    for size in range(20, len(frame)):
        samples, said = audio.parse_packets("mp3", b"", [packets[0], (frame[:size], stamp)])
        if payloads(samples)[1:] == [frame[:size]] and not said:
            sizes.append(size)
    (size,) = sizes

    def heard(second):
        return pcm(audio.run_decoder("mp3float", b"", [packets[0][0], second, packets[2][0]])[-1])

    assert heard(frame[:size]) == heard(frame)
    frames = [frame[:size], frame[:size] + b"ancillary"]
    samples, _ = audio.parse_packets("mp3", b"", [(data, stamp) for data in frames])
    assert payloads(samples) == frames and roll(samples[0]) == [-1 if rate > 24000 else -2]
    frames = [frame, frame[:size], frame, frame[:size]]  # some may fill their stated size
    samples, said = audio.parse_packets("mp3", b"", [(data, stamp) for data in frames])
    assert payloads(samples) == frames and not said


def test_mutations_raise_only_our_errors():
    generator, data = random.Random(1), encode(f"-b:a 8k {MP2}", 16000, "mono", 0.5)
    for _ in range(200):
        changed = bytearray(data)
        changed[72 * generator.randrange(7) + generator.randrange(4)] = generator.randrange(256)
        assert check(Mp3Parser, bytes(changed))
