"""Damaged streams give counted damage or a PackagerError, and nothing else."""

import random
from contextlib import suppress

import pytest

from packager.codecs.base import ParserOptions
from packager.codecs.vvc.header_size import SliceHeaders
from packager.codecs.vvc.parser import VvcParser
from packager.codecs.vvc.subpictures import SubpictureStream
from packager.diagnostics import Diagnostics
from packager.errors import InputError, PackagerError
from tests.support import vvc
from tests.support.vvc_writer import IDR, TRAIL, picture, pps, sps

ROUNDS = 150


def test_a_lost_reference_picture_is_counted():
    nals = [sps(), pps(), picture(IDR, 0), *(picture(TRAIL, n, uses=1) for n in (1, 3, 4))]
    samples, messages = vvc.parse(vvc.joined(nals))
    assert [sample.lost for sample in samples] == [0, 0, 1, 0]
    assert messages[0].startswith("pictures missing from the stream: 1")


def test_slices_that_lost_their_picture_header_do_not_join_the_picture_before():
    nals = vvc.units(vvc.stream("SUBPIC_C").read_bytes())
    del nals[[at for at, kind in enumerate(vvc.kinds(nals)) if kind == 19][-1]]
    samples, messages = vvc.parse(vvc.joined(nals))
    assert [len(vvc.slices(vvc.stored(sample))) for sample in samples] == [8] * 31
    assert "dropped: 8" in messages[0]


def test_a_picture_without_its_first_slice_is_no_access_point():
    nals = vvc.units(vvc.stream("SUBPIC_C").read_bytes())
    second = list(nals)
    second.remove(vvc.slices(nals)[0])
    samples, messages = vvc.parse(vvc.joined(nals + second))
    assert (len(samples), samples[32].sap) == (64, 0)
    assert "lack their first slice" in messages[0]


def test_a_stream_without_parameter_sets_says_so():
    with pytest.raises(InputError, match="no parameter sets"):
        vvc.parse(vvc.joined([picture(IDR, 0)]))


def test_reserved_units_are_left_out_with_a_warning():
    """14496-15 11.3.1.1."""
    nals = [sps(), pps(), picture(IDR, 0), b"\0\xe1\x80", b"\x3f\x01\x80", b"\0\xc9\xff\x80"]
    (sample,), messages = vvc.parse(vvc.joined(nals))
    assert vvc.stored(sample) == [picture(IDR, 0)] and len(messages) == 2


def mutated(nals, rng):
    nals = [bytearray(nal[:300]) for nal in nals[:60]]
    for _ in range(rng.randint(1, 4)):
        at = min(rng.randrange(len(nals)), rng.randrange(len(nals)))
        action, nal = rng.random(), nals[at]
        if action < 0.7:
            nal[rng.randrange(min(len(nal), rng.choice((2, 8, 24, 300))))] ^= 1 << rng.randrange(8)
        elif action < 0.8:
            del nal[rng.randint(1, len(nal)) :]
        elif action < 0.9:
            del nals[at]
        else:
            nals.insert(rng.randrange(len(nals)), bytearray(nal))
    return list(map(bytes, nals))


@pytest.mark.parametrize(
    ("name", "split"),
    [
        ("RAP_C", "parameter-sets"),
        ("GDR_A", ""),
        ("OPI_A", ""),
        ("MNUT_B", "tiles"),
        ("OLS_A", ""),
        ("SPATSCAL_A", "layers"),
    ],
)
def test_mutations(name, split):
    source, rng, survivors = vvc.units(vvc.stream(name).read_bytes()), random.Random(name), 0
    for _ in range(ROUNDS):
        nals = mutated(source, rng)
        headers, single = SliceHeaders(), SubpictureStream(1)
        for nal in nals:
            with suppress(PackagerError):
                headers.size(nal)
                single.rewrite(nal)
        parser = VvcParser(ParserOptions(split=split, in_band=rng.random() < 0.3), Diagnostics())
        try:
            samples = parser.feed(vvc.joined(nals)) + parser.flush()
            shares = parser.splitter().split(samples) if split else {"": samples}
        except PackagerError:
            continue
        survivors += 1
        for sample in samples:
            assert sample.size == sum(map(len, sample.parts)) and vvc.slices(vvc.stored(sample))
        kept = [nal for share in shares.values() for nal in vvc.slices(vvc.stored(*share))]
        assert sorted(kept) == sorted(vvc.slices(vvc.stored(*samples)))
        for description in {s.description for share in shares.values() for s in share}:
            assert bytes(description.entry) and all(e.body() for e in description.default_groups)
    assert survivors > ROUNDS // 3
