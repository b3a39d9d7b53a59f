"""FFmpeg decodes our frames with our configuration, and gets what it gets from the source."""

import av
import pytest

from packager.media import INDEPENDENT
from tests.support import audio
from tests.support.audio import RAW, decode, encode, payloads, pcm
from tests.support.shared import SHARED, media, shared

OPUS = "-c:a libopus -f ogg"
ENCODED = [
    *((RAW["aac"], 44100, layout) for layout in ("mono", "stereo", "quad", "5.1", "6.1")),
    (RAW["aac"] + " -f matroska", 44100, "7.1"),  # ADTS has no room for configuration 12
    *((RAW["aac"], rate, "stereo") for rate in (8000, 96000)),
    *((RAW["aac_latm"], 48000, layout) for layout in ("stereo", "5.1")),
    *(
        (RAW[codec], rate, layout)
        for codec in ("ac3", "eac3")
        for rate, layout in ((32000, "mono"), (44100, "stereo"), (48000, "3.0"), (48000, "5.1"))
    ),
    ("-b:a 32k " + RAW["ac3"], 48000, "mono"),
    *((f"-b:a {kbps}k " + RAW["eac3"], 48000, "5.1") for kbps in (1500, 2500, 5000)),
    *((RAW["mp3"], rate, "stereo") for rate in (8000, 22050, 44100)),
    ("-q:a 5 " + RAW["mp3"], 48000, "mono"),
    ("-sample_fmt s16 " + RAW["flac"], 11025, "mono"),
    (RAW["flac"], 192000, "5.1"),
    ("-c:a flac -f matroska", 44100, "stereo"),
    ("-c:a flac -f ogg", 44100, "stereo"),
    *((OPUS, 48000, layout) for layout in ("mono", "stereo", "5.1", "7.1")),
    *((f"-frame_duration {ms} {OPUS}", 48000, "stereo") for ms in (2.5, 60)),
]


def judge(data):
    samples, messages = audio.parse_packets(*audio.demux(data))
    description = samples[0].description
    ours, theirs = decode(description, payloads(samples)), audio.decode_file(data)
    assert len(ours) >= len(theirs) - 1  # it also decodes a frame that the end cuts short
    assert [pcm(frame) for frame in ours] == [pcm(frame) for frame in theirs[: len(ours)]]
    assert sum(frame.samples for frame in ours) == sum(sample.length for sample in samples)
    assert description.audio[:2] == (theirs[0].sample_rate, theirs[0].layout.nb_channels)
    assert {(s.sap, s.flags, s.lost, s.description.generation) for s in samples} == {
        (1, INDEPENDENT, 0, 0)
    }
    return samples, messages


def has_audio(name):
    """Say whether a shared file has sound. One that is absent stays, for `shared` to report."""
    if not (SHARED / name).is_file():
        return True
    with av.open(SHARED / name) as container:
        return bool(container.streams.audio)


@pytest.mark.parametrize("name", list(filter(has_audio, media("audio", "containers"))))
def test_shared_audio_decodes_like_its_source(name):
    data = shared(name).read_bytes()
    packets = audio.demux(data)
    samples, _ = judge(data)
    whole = payloads(audio.parse_packets(*packets)[0])
    unparsed = audio.demux(data, fflags="+noparse+nofillin")
    assert payloads(audio.parse_packets(*unparsed)[0]) == whole
    assert samples[0].stamp is not None


@pytest.mark.parametrize(("options", "rate", "layout"), ENCODED)
def test_encoded_audio_and_its_silence_decode(options, rate, layout):
    samples, messages = judge(encode(options, rate, layout, 0.4))
    needs_pce = options.startswith("-c:a aac") and layout in ("6.1", "quad")
    assert ["program config element" in message for message in messages] == [True] * needs_pce
    description = samples[0].description
    silence = description.audio.silence
    frames = decode(description, [*payloads(samples[:2]), *[silence] * 6])
    assert (frames[-1].sample_rate, frames[-1].layout) == (frames[0].sample_rate, frames[0].layout)
    assert sum(frame.samples for frame in frames) == 8 * samples[0].length
    last = frames[-1]
    kind = {"flt": "f", "s16": "h", "s32": "i"}[last.format.packed.name]
    assert max(abs(value) for plane in pcm(last) for value in memoryview(plane).cast(kind)) < 1e-4


@pytest.mark.parametrize(
    "options", ["-aac_pns 0 " + RAW["aac"], RAW["mp3"], "-b:a 32k " + RAW["mp3"]]
)
def test_decoding_is_exact_after_the_roll_distance(options):
    """14496-12 10.1.1. Noise substitution is off, because its generator never catches up."""
    samples, _ = audio.parse_packets(*audio.demux(encode(options)))
    description, frames = samples[0].description, payloads(samples)
    expected = decode(description, frames)
    for index in range(20, 30):
        (distance,) = audio.roll(samples[index])
        got = decode(description, frames[index + distance : index + 1])[-1]
        pairs = zip(*(memoryview(pcm(f)[0]).cast("f") for f in (got, expected[index])), strict=True)
        assert max(abs(a - b) for a, b in pairs) < 1e-5
