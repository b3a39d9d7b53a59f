"""What holds for every format that can come as a raw stream."""

import random
from fractions import Fraction
from itertools import accumulate, pairwise

import pytest

from packager.codecs import CODECS, require
from packager.codecs.base import Match
from packager.errors import InputError, PackagerError
from packager.limits import LEAD_IN_BYTES
from packager.media import Stamp
from tests.support import audio
from tests.support.audio import RAW, encode, id3, parse, payloads, summary
from tests.support.shared import media, shared

PARSERS = [codec for codec in CODECS if codec.kind == "audio"]
each_codec = pytest.mark.parametrize("codec", RAW)


def framed(codec):
    """Return what precedes the frames of a stream, and the frames as FFmpeg splits them."""
    data = encode(RAW[codec])
    frames = [packet for packet, _ in audio.demux(data)[2]]
    return data[: len(data) - sum(map(len, frames))], frames


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 6)):
        at = rng.randrange(min(len(data), rng.choice([12, 60, len(data)])) or 1)
        size = rng.choice([1, 1, 2, 30, 700])
        other = rng.randrange(len(data) or 1)
        new = rng.choice([rng.randbytes(size), b"", bytes(size), data[other : other + size]])
        data[at : at + rng.choice([0, size, size])] = new
    return bytes(data)


def outcome(codec, data, step=None):
    try:
        samples, messages = parse(codec, data, step)
    except PackagerError as error:
        return str(error)
    assert all(sample.size and sample.length for sample in samples)
    return summary(samples), messages


@each_codec
def test_cuts_change_nothing(codec):
    data = encode(RAW[codec], seconds=0.2)
    expected = outcome(codec, data)
    assert len(expected[0]) > 5 and not expected[1]
    for step in (1, 2, 7, 188, 1000):
        assert outcome(codec, data, step) == expected


@each_codec
def test_mutated_streams_give_samples_or_our_errors_however_they_are_cut(codec):
    rng = random.Random(codec)
    data = encode("-sample_fmt s16 " * (codec == "flac") + RAW[codec], 32000, "mono", 0.3)
    for _ in range(150):
        bad = mutated(rng, data)
        assert outcome(codec, bad, rng.randint(20, 900)) == outcome(codec, bad)


@pytest.mark.parametrize(
    "options",
    [*RAW.values(), "-c:a aac -f flv", "-c:a libopus -f ogg", "-c:a libopus -f mpegts"],
)
def test_mutated_packets_give_samples_or_our_errors(options):
    rng = random.Random(options)
    codec, extradata, packets = audio.demux(encode(options, seconds=0.1), fflags="+noparse")
    survived = 0
    for _ in range(150):
        bad = [(mutated(rng, p) if rng.random() < 0.3 else p, stamp) for p, stamp in packets]
        config = mutated(rng, extradata) if rng.random() < 0.3 else extradata
        try:
            samples, _ = audio.parse_packets(codec, config, bad)
        except PackagerError:
            continue
        survived += all(frame and entry for frame, _, _, _, entry in summary(samples))
    assert survived > 50


@each_codec
def test_a_stamp_goes_to_the_first_frame_that_begins_in_its_packet(codec):
    head, frames = framed(codec)
    data, starts = b"".join(frames), [0, *accumulate(map(len, frames[:-1]))]
    rng = random.Random(1)
    cuts = [0, *sorted(rng.sample(range(1, len(data)), len(frames))), len(data)]
    packets = [(data[a:b], Stamp(a, 0, Fraction(1, 90000))) for a, b in pairwise(cuts)]
    samples, messages = audio.parse_packets(codec, head if codec == "flac" else b"", packets)
    owners = [max(cut for cut in cuts if cut <= start) for start in starts]
    expected = [None if a == b else b for a, b in pairwise([None, *owners])]
    assert [sample.stamp and sample.stamp.pts for sample in samples] == expected
    assert not messages


@each_codec
def test_tags_are_not_audio_or_damage(codec):
    head, frames = framed(codec)
    decoy = id3(b"".join(frames[:8]))
    middle = id3(b"PRIV") * (codec != "flac")
    data = b"".join([decoy, head, *frames[:9], middle, *frames[9:], b"TAG".ljust(128)])
    assert require(codec).parser().probe(data) is Match.CERTAIN
    assert outcome(codec, data, 500) == outcome(codec, encode(RAW[codec]))


@each_codec
def test_a_frame_without_its_sync_word_is_counted_as_lost(codec):
    head, frames = framed(codec)
    good, _ = parse(codec, head + b"".join(frames))
    frames[10] = b"\0" + frames[10][1:]
    samples, messages = parse(codec, head + b"".join(frames))
    assert set(payloads(samples)) < set(payloads(good))
    assert len(good) - len(samples) == sum(sample.lost for sample in samples) <= 2
    assert len(messages) == 1
    with pytest.raises(InputError, match="--strict"):
        audio.new_parser(codec, strict=True).feed(head + b"".join(frames))


@each_codec
def test_a_last_frame_that_is_cut_short_is_left_out(codec):
    data = encode(RAW[codec])
    samples, messages = parse(codec, data[:-3])
    assert payloads(samples) == payloads(parse(codec, data)[0])[:-1]
    assert len(messages) == 1


@each_codec
def test_a_change_of_format_is_a_new_generation(codec):
    formats = [(48000, "stereo"), (48000, "mono"), (32000, "mono")]
    streams = [encode(RAW[codec], rate, layout, 0.4) for rate, layout in formats]
    samples, messages = parse(codec, b"".join(streams), 999)
    expected = [
        (generation, sample.description.audio[:2], audio.payload(sample))
        for generation, stream in enumerate(streams)
        for sample in parse(codec, stream)[0]
    ]
    got = [(s.description.generation, s.description.audio[:2], audio.payload(s)) for s in samples]
    assert got == expected
    assert not messages


@each_codec
def test_input_without_audio_is_an_error(codec):
    with pytest.raises(InputError, match=r"no .* audio was found"):
        parse(codec, b"not audio" * 100)
    parser = audio.new_parser(codec)
    with pytest.raises(InputError, match="in the first 32 MiB"):
        parser.feed(bytes(LEAD_IN_BYTES + 100))
        parser.feed(bytes(100))


def claims(data):
    found = {codec.name: codec.parser().probe(data) for codec in PARSERS}
    return {name: match for name, match in found.items() if match >= Match.LIKELY}


@each_codec
def test_probe_knows_each_raw_stream(codec):
    assert claims(encode(RAW[codec])) == {require(codec).name: Match.CERTAIN}


@pytest.mark.parametrize("codec", ["aac", "aac_latm", "ac3", "mp3"])
def test_probe_knows_a_stream_that_starts_inside_a_frame(codec):
    assert claims(b"".join(framed(codec)[1])[33:]) == {codec: Match.LIKELY}


@pytest.mark.parametrize(
    "options",
    [
        *(f"-c:a {c} -f {f}" for c in ("ac3", "libmp3lame") for f in ("wav", "vob", "avi", "nut")),
        *(f"-c:a {c} -f mpegts" for c in ("aac", "ac3", "libmp3lame")),
        "-c:a aac -b:a 8k -f mpegts",
        "-c:a aac -f mpegts -mpegts_flags latm",
        "-c:a ac3 -f mpegts -mpegts_m2ts_mode 1",
        "-c:a ac3 -f mp4 -movflags delay_moov+frag_keyframe",
        "-c:a ac3 -f spdif",
        "-c:a libmp3lame -f flv",
        "-c:a libmp3lame -f matroska",
        "-c:a libmp3lame -f asf",
        "-c:a flac -f ogg",
        "-c:a pcm_s16le -f wav",
    ],
)
def test_probe_leaves_containers_alone(options):
    assert not claims(encode(options))


def test_probe_claims_only_the_shared_audio():
    names = media(*(path.name for path in shared("media").iterdir() if path.is_dir()))
    for name in names:
        with shared(name).open("rb") as file:
            found = claims(file.read(1 << 17))
        assert list(found.values()) == [Match.CERTAIN] * name.startswith("media/audio/"), name


def test_mp3_has_one_init_segment_however_its_mode_changes():
    mono, stereo = (
        payloads(parse("mp3", encode(RAW["mp3"], 48000, n))[0]) for n in ("mono", "stereo")
    )
    samples, _ = parse("mp3", b"".join(mono[:5] + stereo[5:10] + mono[10:15]))
    described = [(s.description.generation, s.description.audio.channels) for s in samples]
    assert described == [(0, 1)] * 5 + [(0, 2)] * 10
