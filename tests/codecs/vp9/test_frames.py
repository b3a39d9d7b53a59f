"""What the parser makes of frames, of damage and of noise."""

import random
from fractions import Fraction

import pytest

from packager.codecs.vp9.frames import split_superframe
from packager.codecs.vp9.parser import Vp9Parser
from packager.errors import InputError
from packager.media import NON_SYNC
from tests.fuzz.contract import SEPARATOR, check
from tests.support.vp9 import inter, ivf, key, parse, show, superframe

HIDDEN = inter(shown=False)


def frames_of(sample):
    return [bytes(frame) for frame in split_superframe(b"".join(sample.parts))[0]]


@pytest.mark.parametrize(
    ("profile", "colour", "string"),
    [
        ("00", "0100", "00.10.08.01.02.02.01.00"),
        ("00", "0011", "00.10.08.01.02.02.05.01"),
        ("10", "0110100", "01.10.08.02.02.02.06.00"),
        ("10", "1110", "01.10.08.03.02.02.00.01"),
        ("01", "01010", "02.10.10.01.02.02.09.00"),
        ("110", "10000000", "03.10.12.03.02.02.02.00"),
    ],
)
def test_the_codecs_string_is_that_of_the_key_frame(profile, colour, string):
    (sample,), _ = parse(ivf([key(profile=profile, colour=colour)]))
    assert sample.description.codecs == f"vp09.{string}"


@pytest.mark.parametrize(
    ("size", "rate", "level"),
    [
        ((256, 144), 15, 10),
        ((256, 144), 30, 11),
        ((640, 16), 1, 11),
        ((1280, 720), 30, 31),
        ((1920, 1080), 30, 40),
        ((1920, 1080), 60, 41),
        ((3840, 2160), 60, 51),
    ],
)
def test_the_level_follows_from_size_and_rate(size, rate, level):
    samples, _ = parse(ivf([key(size)] * 3, rate))
    assert samples[0].description.entry.children[0].level == level


def test_hidden_frames_count_towards_the_level():
    samples, _ = parse(ivf([key((256, 144)), *[superframe(HIDDEN, inter())] * 30], 15))
    assert [s.description.codecs[8:10] for s in (samples[0], samples[-1])] == ["10", "11"]
    assert samples[-1].description.generation == 0


def test_hidden_frames_join_the_next_picture():
    packets = [key(), HIDDEN, superframe(HIDDEN, HIDDEN), inter(), HIDDEN, show(), HIDDEN, key()]
    samples, warnings = parse(ivf([*packets, HIDDEN]))
    wanted = [[key()], [HIDDEN] * 3 + [inter()], [HIDDEN, show()], [key()]]
    assert ([frames_of(sample) for sample in samples], warnings) == (wanted, [])
    assert [sample.stamp.pts for sample in samples] == [0, 3, 5, 7]
    assert [not sample.flags & NON_SYNC for sample in samples] == [True, False, False, True]


def test_a_hidden_key_frame_makes_a_sync_sample():
    (sample,), _ = parse(ivf([key(shown=False), show()]))
    assert (sample.sap, frames_of(sample)) == (1, [key(shown=False), show()])


def test_more_hidden_frames_than_a_superframe_holds_are_kept():
    samples, _ = parse(ivf([key(), *[HIDDEN] * 9, inter()]))
    assert [(len(frames_of(s)), s.hidden) for s in samples] == [(1, False), (8, True), (2, False)]


def test_only_a_key_frame_of_another_size_starts_a_generation():
    packets = [key(), inter((128, 24)), inter((32, 24)), key((32, 24)), key((96, 96))]
    found = [sample.description for sample in parse(ivf(packets))[0]]
    assert [(d.generation, d.entry.width, d.entry.height) for d in found] == [
        (0, 64, 48),
        *[(0, 128, 48)] * 3,
        (1, 96, 96),
    ]


@pytest.mark.parametrize("bad", [bytes(30), inter()[:8], superframe(inter(), inter())[9:]])
def test_a_corrupt_frame_leaves_its_time_empty(bad):
    samples, (warning,) = parse(ivf([key(), bad, inter()]), frame_rate=Fraction(25))
    assert [sample.lost for sample in samples] == [0, 1]
    assert warning.startswith("corrupt VP9 frames dropped: 1")


def test_a_start_in_the_middle():
    samples, (warning,) = parse(ivf([inter(), show(), key(), inter()]))
    assert [sample.stamp.pts for sample in samples] == [0, 1] and "no access point" in warning
    with pytest.raises(InputError, match="no key frame"):
        parse(ivf([inter()]))


@pytest.mark.parametrize("step", [1, 7, 1 << 20])
def test_after_junk_it_resumes_at_a_key_frame(step):
    packets = [key(), inter(), inter(), key(), inter()]
    data, at = ivf(packets), len(ivf(packets[:2]))
    samples, (warning,) = parse(data[:at] + b"\xff" * 20 + data[at:-1], step)
    assert [sample.stamp.pts for sample in samples] == [0, 1, 3]
    assert warning.startswith("bytes of junk") and f"first at byte {at}" in warning


def test_mutations_keep_the_contract():
    packets = [key(), HIDDEN, superframe(HIDDEN, inter((32, 24))), show(), key((80, 48)), inter()]
    seeds = [ivf(packets), SEPARATOR.join([bytes.fromhex("01000000000a82010101 0000"), *packets])]
    generator, parsed = random.Random(9), 0
    for _ in range(1500):
        data = bytearray(generator.choice(seeds))
        for _ in range(generator.randint(1, 4)):
            at = generator.randrange(len(data))
            data[at : at + generator.choice((0, 1, 1, 1, 9))] = generator.randbytes(1)
        parsed += check(Vp9Parser, bytes(data))
    assert parsed > 1000
