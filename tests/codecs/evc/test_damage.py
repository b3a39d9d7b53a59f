"""Recognition, cutting, damage and limits of raw EVC streams."""

import random

import pytest

from packager import codecs, limits
from packager.codecs.base import Match
from packager.errors import InputError, PackagerError
from packager.sources.sniff import guess
from tests.support import evc
from tests.support.evc import IDR, INTRA, aps, picture, pps, raw, sps, summary, units
from tests.support.shared import media, shared

GOP = [picture(IDR), *(picture(level=level) for level in (0, 1, 2, 2))]
BASELINE = raw([sps(2), pps(), *GOP] * 3)
MAIN = raw(
    [
        *(sps(main=True, vui=evc.hdr_vui()), pps(tiles=2, dra=0), aps(0, dra=True), aps(1)),
        *(picture(IDR, order=0, alf=1, tile=tile) for tile in range(2)),
        *(picture(slice_type=INTRA, order=4, keeps=[0], tile=tile) for tile in range(2)),
        *(picture(level=1, order=2, refers=[0, 4], alf=1, tile=tile) for tile in range(2)),
        *(picture(order=5, refers=[4], alf=1, tile=tile) for tile in range(2)),
    ]
)


@pytest.mark.parametrize("stream", [BASELINE, MAIN], ids=["baseline", "main"])
def test_a_stream_may_be_cut_anywhere(stream):
    assert (guess(stream).codec, guess(stream).certain) == ("evc", True)
    whole = summary(evc.parse(stream, strict=True)[0])
    for step in range(1, 80):
        assert summary(evc.parse(stream, step=step, strict=True)[0]) == whole


@pytest.mark.parametrize("stream", [BASELINE, MAIN], ids=["baseline", "main"])
def test_mutants_give_the_same_samples_however_they_are_cut(stream):
    def outcome(data, step):
        try:
            samples, _ = evc.parse(data, step=step)
        except PackagerError as error:
            return str(error)
        assert all(s.size == sum(map(len, s.parts)) and bytes(s.description.entry) for s in samples)
        return summary(samples)

    for data, step in evc.mutants(stream, 400):
        codecs.recognise(data)
        assert outcome(data, step) == outcome(data, len(data) + 1)


@pytest.mark.parametrize("length", [b"\xff\xff\xff\xff", b"\0\0\0\0", b"\0\0\0\x60", b"\0\7\0\0"])
def test_a_wrong_length_costs_one_unit(length):
    at = len(raw([sps(2), pps(), *GOP[:4]]))
    samples, warnings = evc.parse(BASELINE[:at] + length + BASELINE[at + 4 :])
    assert [units(s)[0] for s in samples] == GOP[:4] + GOP * 2
    assert warnings == [
        f"bytes skipped that are not a whole NAL unit: {4 + len(GOP[4])}, first at byte {at}"
    ]


def test_a_stream_may_begin_and_end_inside_a_unit():
    cut = BASELINE[45:-3]
    assert codecs.recognise(cut) == (codecs.lookup("evc"), Match.LIKELY)
    assert [units(s)[0] for s in evc.parse(cut)[0]] == GOP + GOP[:4]
    with pytest.raises(InputError, match="--strict"):
        evc.parse(cut, strict=True)


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        ([], "empty"),
        ([sps(), pps()], "no EVC pictures"),
        (GOP, "no parameter sets"),
        ([sps(), pps(), picture()], "no key frame"),
    ],
)
def test_the_cause_of_having_nothing_is_named(stream, cause):
    with pytest.raises(InputError, match=cause):
        evc.parse(raw(stream))


def test_a_level_beyond_the_sub_gop_is_damage():
    samples, warnings = evc.parse(raw([sps(1), pps(), picture(IDR), picture(level=5)]))
    assert len(samples) == 1
    assert "TemporalId 5 has no place" in warnings[0]


def test_a_unit_is_limited(monkeypatch):
    monkeypatch.setattr(limits, "ACCESS_UNIT_BYTES", limits.MIB)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        evc.parse(BASELINE + b"\3\0\0\0\2\0" + bytes(2 * limits.MIB), step=1 << 16)


def test_noise_is_not_claimed():
    rng = random.Random(1)
    for name in ("evc", "lcevc"):
        probe = codecs.require(name).parser().probe
        assert {probe(rng.randbytes(1 << 16)) for _ in range(20)} == {Match.NO}


@pytest.mark.parametrize("folder", ["avc", "hevc", "vvc", "av1", "layered", "evc", "lcevc"])
def test_only_their_own_streams_are_claimed(folder):
    for path in map(shared, media(folder)):
        if path.is_file() and path.suffix != ".mp4":
            with path.open("rb") as file:
                head = file.read(1 << 16)
            for name, suffix in (("evc", ".evc"), ("lcevc", ".lvc")):
                expected = Match.CERTAIN if path.suffix == suffix else Match.NO
                assert codecs.require(name).parser().probe(head) == expected, path.name
