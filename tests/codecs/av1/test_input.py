"""Framings, packets and timestamps."""

import io
import random
from fractions import Fraction

import av
import pytest

from packager.codecs.av1.parser import Av1Parser
from packager.codecs.base import Match
from packager.errors import UnsupportedError
from packager.media import DISPOSABLE, NON_SYNC, REFERENCED_MASK, Stamp
from tests.support import av1
from tests.support.av1 import FRAMINGS, KEY, contents, frame, parse, sequence
from tests.support.shared import media, shared


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize("chunk", [0, 1, 2, 13, 700])
def test_each_framing_cut_anywhere_gives_the_encoders_units(framing, chunk):
    samples, warnings = parse(framing(av1.encode()), chunk)
    assert contents(samples) == list(av1.encode())
    assert [s.size for s in samples] == [len(unit) for unit in av1.encode()]
    assert [index for index, s in enumerate(samples) if not s.flags & NON_SYNC] == [0, 8, 16]
    assert not warnings


@pytest.mark.parametrize("framing", FRAMINGS)
def test_payloads_are_views_of_the_input(framing):
    data = framing(av1.encode())
    for sample in parse(data)[0][:-1]:
        assert all(part.obj is data for part in sample.parts if len(part) > 4)


@pytest.mark.parametrize("framing", FRAMINGS)
def test_recognition(framing):
    data = framing(av1.encode())
    assert Av1Parser.probe(data) is Av1Parser.probe(data[:64]) is Match.CERTAIN
    assert Av1Parser.probe(framing(av1.encode()[1:8])) >= Match.POSSIBLE


def test_noise_and_other_codecs_are_not_recognised():
    assert Av1Parser.probe(random.Random(1).randbytes(1 << 20)) is Match.NO
    vp9 = av1.ivf([b""]).replace(b"AV01", b"VP90")
    assert Av1Parser.probe(vp9) is Match.NO
    with pytest.raises(UnsupportedError, match="VP90"):
        parse(vp9)


@pytest.mark.parametrize("name", media("avc", "hevc", "audio", "containers"))
def test_other_media_is_not_taken_for_av1(name):
    assert Av1Parser.probe(shared(name).read_bytes()[: 1 << 18]) < Match.LIKELY


@pytest.mark.parametrize("name", media("av1"))
def test_public_streams_decode_as_their_sources_do(name):
    data = shared(name).read_bytes()
    with av.open(io.BytesIO(data)) as container:
        expected = [f.to_ndarray(format="gray").tobytes() for f in container.decode(video=0)]
    samples, warnings = parse(data, 4099)
    assert not warnings
    assert av1.decode(contents(samples)) == expected
    kept = [at for at, s in enumerate(samples) if s.flags & REFERENCED_MASK != DISPOSABLE]
    assert av1.decode(contents(samples[at] for at in kept)) == [expected[at] for at in kept]


def feed_packets(packets, extradata=b""):
    parser = av1.parser()
    parser.configure(extradata)
    stamps = [Stamp(index, 1, Fraction(1, 25)) for index in range(len(packets))]
    batches = [parser.feed_packet(*pair) for pair in zip(packets, stamps, strict=True)]
    return [*batches, parser.flush()]


@pytest.mark.parametrize("wrap", [bytes, av1.DELIMITER.__add__, av1.annexb_unit])
def test_a_packet_gives_its_sample_at_once(wrap):
    batches = feed_packets([*map(wrap, av1.encode()), b""])
    assert [contents(batch) for batch in batches[:-2]] == [[unit] for unit in av1.encode()]
    assert [batch[0].stamp.pts for batch in batches[:-2]] == list(range(24))


@pytest.mark.parametrize("record", [b"", b"\x81\0\x0c\0"])
def test_a_sync_sample_gets_the_sequence_header_of_the_extradata_binding_2_4(record):
    (sample,), *_ = feed_packets([frame(KEY)], record + sequence())
    assert contents([sample]) == [sequence() + frame(KEY)]
    assert not sample.flags & NON_SYNC


def test_packets_of_hidden_frames_and_of_layers_join_their_temporal_unit():
    low, high, hidden = frame(spatial_id=0), frame(spatial_id=1), frame(shown=False, spatial_id=0)
    key = sequence(layers=0x301) + frame(KEY, spatial_id=0)
    batches = feed_packets([key, high, hidden, low, high, low, low])
    samples = [sample for batch in batches for sample in batch]
    assert contents(samples) == [key + high, hidden + low + high, low, low]
    assert [sample.stamp.pts for sample in samples] == [0, 3, 5, 6]


def test_a_packet_of_several_units_is_split_without_delimiters():
    samples, _ = feed_packets([b"".join(av1.encode())])
    assert contents(samples) == list(av1.encode())
    assert [sample.stamp is not None for sample in samples] == [True] + [False] * 23


UNITS = [sequence(rate=50) + frame(KEY), frame(), frame(), frame()]


@pytest.mark.parametrize(
    ("times", "time_base", "rate", "expected"),
    [
        ([7, 8, 9, 10], Fraction(1001, 30000), Fraction(30000, 1001), [0, 1, 2, 3]),
        ([0, 3000, 9000, 12000], Fraction(1, 90000), 30, [0, 3000, 9000, 12000]),
        ([0, 33, 67, 100], Fraction(1, 1000), 50, [0, 33, 67, 100]),
        ([0, 0, 0, 0], Fraction(1, 24), 24, []),
    ],
)
def test_ivf_times(times, time_base, rate, expected):
    samples, _ = parse(av1.ivf(UNITS, times, time_base))
    assert [sample.stamp.pts for sample in samples if sample.stamp] == expected
    assert samples[0].description.frame_rate == rate


def test_a_given_frame_rate_overrides_ivf_times():
    samples, _ = parse(av1.ivf(UNITS), frame_rate=Fraction(10))
    assert [sample.stamp for sample in samples] == [None] * 4


@pytest.mark.parametrize("delimiter", [b"", b"\x12\0"])
def test_7_5_a_hidden_frame_outlasts_a_header_whose_buffer_delays_change(delimiter):
    key = sequence(rate=25, buffer=1) + frame(KEY, model=True)
    hidden = sequence(rate=25, buffer=2) + frame(shown=False, model=True)
    shown = sequence(rate=25, buffer=3) + frame(model=True)
    parser = av1.parser(strict=True)
    samples = parser.feed(av1.low_overhead([key, hidden + delimiter + shown])) + parser.flush()
    assert contents(samples) == [key, hidden + shown]
