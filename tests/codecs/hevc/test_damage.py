"""Damaged streams give a result or a PackagerError, and later pictures keep their places."""

import random
from contextlib import suppress

import pytest

from packager.codecs.hevc.header_size import SliceHeaders
from packager.codecs.hevc.parser import HevcParser
from packager.errors import InputError, PackagerError
from tests.fuzz.contract import check
from tests.support import hevc_writer as w
from tests.support.hevc import display_order, encode, kinds, parse, split
from tests.support.hevc_writer import headers, nal, picture

GOP = [picture(w.IDR_N_LP), *(picture(w.TRAIL_R, order, [order - 1]) for order in range(1, 5))]


def test_a_lost_reference_picture_is_counted_once_h265_8_3_2():
    later = [picture(w.TRAIL_R, order, [order - 1, order - 2]) for order in (6, 7, 8)]
    samples, warnings = parse([*headers(), *GOP, *later])
    assert [sample.lost for sample in samples] == [0, 0, 0, 0, 0, 1, 0, 0]
    offset = len(w.annexb([*headers(), *GOP])) + 4
    assert warnings == [f"pictures missing from the stream: 1, first at byte {offset}"]
    with pytest.raises(InputError, match="--strict"):
        parse([*headers(), *GOP, *later], strict=True)


@pytest.mark.parametrize("length", [5, 50, 700])
def test_a_lost_idr_picture_restarts_the_order(length):
    rest = [picture(w.TRAIL_R, order, [order - 1]) for order in range(5, length)]
    samples, _ = parse([*headers(), *GOP, *rest, *GOP[1:]])
    assert display_order(samples) == list(range(length + 4))
    assert [index for index, sample in enumerate(samples) if sample.lost] == [length]


def test_leading_pictures_of_a_lost_cra_picture_keep_their_places():
    rest = [picture(w.RASL_N, 5, [4, 6]), picture(w.TRAIL_R, 7, [6])]
    samples, _ = parse([*headers(), *GOP, *rest])
    assert [(s.order, s.lost, s.flags >> 26) for s in samples[5:]] == [(5, 1, 2), (7, 0, 2)]


def test_reserved_types_are_no_damage_h265_7_4_2_2():
    unknown = [nal(kind, b"\x80") for kind in (10, 22, 45, 48, 49, 41)]
    samples, warnings = parse([*headers(), GOP[0], *unknown, GOP[1]], strict=True)
    assert [kinds(sample) for sample in samples] == [[20, 45], [41, 1]]
    assert len(warnings) == 1


def test_an_old_reference_picture_is_not_taken_for_lost():
    rest = [picture(w.TRAIL_R, order, {0, order - 1}) for order in range(5, 1200)]
    assert len(parse([*headers(), *GOP, *rest], strict=True)[0]) == 1200


def test_a_cut_non_reference_picture_leaves_its_time_empty():
    samples, warnings = parse([*headers(), *GOP[:2], picture(w.TRAIL_N, 9, [1])[:3], *GOP[2:]])
    assert [sample.lost for sample in samples] == [0, 0, 1, 0, 0]
    assert len(warnings) == 1 and warnings[0].startswith("corrupt")


def test_slices_whose_first_was_lost_do_not_join_the_picture_before():
    stream = [*headers(), *GOP, picture(w.TRAIL_R, 5, [4], address=8), picture(w.CRA, 6, address=8)]
    samples, warnings = parse(stream)
    assert [(s.order, s.sap, kinds(s)) for s in samples[5:]] == [(5, 0, [1]), (6, 0, [21])]
    assert len(warnings) == 1 and "first slice: 2" in warnings[0]


def test_a_start_in_mid_gop_drops_what_cannot_be_decoded():
    samples, warnings = parse([GOP[1], *headers(), *GOP[2:], *GOP])
    assert [(sample.order, sample.lost) for sample in samples] == [(n, 0) for n in range(5)]
    assert len(warnings) == 1 and "no access point comes before them: 4" in warnings[0]


@pytest.mark.parametrize(
    "unit",
    [
        b"\x02",
        b"\x82\x01\xd0\x80",
        b"\x02\x00\xd0\x80",
        nal(w.SPS, b"\x01\x01"),
        nal(w.PPS, b"\x80"),
        nal(w.VPS, b"\x0c"),
        nal(w.PREFIX_SEI, b"\x05\x40\x80"),
        picture(w.IDR_N_LP, level=1),
        picture(w.TRAIL_R, 9, [1], pps_id=7),
    ],
    ids=bytes.hex,
)
def test_a_corrupt_unit_is_dropped_alone(unit):
    samples, warnings = parse([*headers(), *GOP[:2], unit, *GOP[2:]])
    assert [bytes(part) for sample in samples for part in sample.parts[1::2]] == GOP
    assert len(warnings) == 1 and warnings[0].startswith("corrupt")


@pytest.mark.parametrize(
    ("stream", "cause"), [(GOP, "no parameter sets"), (headers(), "no HEVC pictures")]
)
def test_a_stream_with_nothing_to_package_names_the_cause(stream, cause):
    with pytest.raises(InputError, match=cause):
        parse(stream)


def mutate(rng, source):
    stream = [bytearray(unit[:100]) for unit in source]
    for _ in range(rng.randint(1, 6)):
        at = rng.randrange(3 if rng.random() < 0.3 else len(stream))
        unit, choice = stream[at], rng.random()
        if choice < 0.6:
            unit[min(len(unit) - 1, int(rng.expovariate(0.08)))] ^= 1 << rng.randrange(8)
        elif choice < 0.7:
            del unit[rng.randint(1, len(unit)) :]
        elif choice < 0.85:
            del stream[at]
        else:
            stream.insert(rng.randrange(len(stream)), unit[:])
    return [bytes(unit) for unit in stream]


@pytest.mark.parametrize("seed", range(4))
def test_mutated_streams_give_a_result_or_a_packager_error(seed):
    rng = random.Random(seed)
    settings = "keyint=8:slices=2:temporal-layers=2:repeat-headers=1:hrd=1:vbv-maxrate=99"
    source = split(encode(f"{settings}:vbv-bufsize=99:weightb=1"))
    results = 0
    for _ in range(150):
        stream = mutate(rng, source)
        results += check(HevcParser, w.annexb(stream))
        with suppress(PackagerError):
            list(map(SliceHeaders().size, stream))
    assert results > 100
