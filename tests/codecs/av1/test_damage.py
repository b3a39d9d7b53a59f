"""Damaged streams, and limits."""

import random

import pytest

from packager import limits
from packager.bitstream import obu
from packager.codecs.av1.tiles import TileFinder
from packager.errors import InputError, PackagerError
from tests.support import av1
from tests.support.av1 import FRAMINGS, KEY, contents, frame, parse, sequence

pytestmark = pytest.mark.filterwarnings("error")
START = sequence() + frame(KEY)


def cut_at(framing, count):
    """Return a stream, and the offset of the unit after the first `count`."""
    return framing(av1.encode()), len(framing(av1.encode()[:count]))


@pytest.mark.parametrize("framing", FRAMINGS)
def test_a_start_in_mid_gop_drops_up_to_the_key_frame(framing):
    samples, warnings = parse(framing(av1.encode()[3:]))
    assert contents(samples) == list(av1.encode()[8:])
    assert samples[0].lost == 0
    assert samples[0].stamp is None or samples[0].stamp.pts == 0
    assert len(warnings) == 1
    assert "no access point comes before them: 5," in warnings[0]


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize("count", [0, 9, 24])
@pytest.mark.parametrize(
    "junk", [bytes(50), b"\xffju\x12\0\x32\x01\x10nk" * 5], ids=["zeros", "decoys"]
)
def test_junk_between_units_costs_no_picture(framing, count, junk):
    data, at = cut_at(framing, count)
    for chunk in (0, 5):
        samples, warnings = parse(data[:at] + junk + data[at:], chunk)
        assert contents(samples) == list(av1.encode())
        assert not any(sample.lost for sample in samples)
        assert len(warnings) == 1
        assert f"skipped: 50, first at byte {at}" in warnings[0]


def test_junk_may_come_before_an_ivf_header():
    samples, _ = parse(b"junk" + av1.ivf(av1.encode()), 3)
    assert contents(samples) == list(av1.encode())
    assert samples[0].description.frame_rate == 25


@pytest.mark.parametrize("framing", FRAMINGS)
def test_a_cut_last_frame_is_dropped_or_refused(framing):
    data = framing(av1.encode()[:17])[:-10]
    samples, warnings = parse(data)
    assert contents(samples) == list(av1.encode()[:16])
    assert len(warnings) == 1
    with pytest.raises(InputError, match="--strict"):
        parse(data, strict=True)


@pytest.mark.parametrize("framing", FRAMINGS)
def test_lost_bytes_cost_only_their_unit_and_leave_its_time(framing):
    units = [START, *(frame(hint=hint) for hint in range(1, 9))]
    data, at = framing(units), len(framing(units[:5]))
    samples, warnings = parse(data[: at - 12] + data[at - 5 :])
    assert contents(samples) == units[:4] + units[5:]
    assert samples[4].stamp.pts == 5 if framing is av1.ivf else samples[4].lost == 1
    assert len(warnings) == 1


def test_doubled_and_missing_delimiters_change_nothing():
    units = av1.encode()
    data = av1.low_overhead([units[0], b"", units[1] + units[2], *units[3:]])
    samples, warnings = parse(data)
    assert contents(samples) == list(units)
    assert warnings == [
        f"doubled temporal delimiters removed: 1, first at byte {len(units[0]) + 4}"
    ]


def test_a_corrupt_sequence_header_is_replaced_by_the_one_in_force():
    corrupt = av1.obu(obu.SEQUENCE_HEADER, b"\xff")
    samples, warnings = parse(av1.low_overhead([START, corrupt + frame(KEY)]))
    assert contents(samples) == [START, START]
    assert "seq_profile is 7" in warnings[0]


def test_tile_lists_are_never_stored_binding_2_4():
    samples, warnings = parse(av1.low_overhead([START + av1.obu(obu.TILE_LIST, b"abcd")]))
    assert contents(samples) == [START]
    assert "tile lists" in warnings[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"some text that is not video", "no whole AV1 pictures"),
        (av1.low_overhead([frame(KEY), frame()]), "no sequence header"),
        (av1.low_overhead([sequence() + frame()]), "no key frame"),
    ],
)
def test_a_stream_with_nothing_to_package_says_why(data, cause):
    with pytest.raises(InputError, match=cause):
        parse(data)


MEGABYTE = b"\xaa" * limits.MIB


@pytest.mark.parametrize(
    ("head", "chunk", "cause"),
    [
        (b"", MEGABYTE[:-1] + b"\xff", "32 MiB"),
        (b"", av1.DELIMITER + av1.obu(obu.PADDING, MEGABYTE), "no AV1 picture in the first"),
        (b"", av1.DELIMITER + av1.obu(obu.FRAME, MEGABYTE), "no key frame"),
        (av1.low_overhead([START]), av1.obu(obu.TILE_GROUP, MEGABYTE), "64 MiB"),
        (av1.low_overhead([START]) + b"\x32" + obu.leb128(1 << 30), MEGABYTE, "64 MiB"),
        (av1.low_overhead([START]), b"\x7a\0" * 1000, "32768 OBUs"),
        (b"", av1.DELIMITER * 1000, "32768 OBUs"),
        (b"", b"\xff\x12\0" * 1000, "false temporal delimiters"),
    ],
    ids=["junk", "lead-in", "no key frame", "unit", "OBU", "count", "delimiters", "decoys"],
)
def test_limits(head, chunk, cause):
    parser = av1.parser()
    parser.feed(head)
    with pytest.raises(InputError, match=cause):
        for _ in range(130):
            parser.feed(chunk)


def outcome(data, chunk):
    try:
        samples, warnings = parse(data, chunk)
        finder = TileFinder()
        for sample, unit in zip(samples, contents(samples), strict=True):
            assert sample.size == len(unit)
            assert bytes(sample.description.entry)
    except PackagerError as error:
        return str(error)
    try:
        tiles = [finder.find(unit) for unit in contents(samples)]
    except PackagerError:
        tiles = None
    return contents(samples), [(s.flags, s.lost, s.stamp) for s in samples], warnings, tiles


@pytest.mark.parametrize("framing", FRAMINGS)
def test_mutants_give_one_result_or_error_however_they_are_cut(framing):
    rng = random.Random(5)
    units = [START, frame(KEY, shown=False, refresh=2) + frame(), frame(), av1.show(1)]
    units += [av1.metadata(1, bytes(4)) + frame(av1.SWITCH), *av1.encode()[:3]]
    for _ in range(300):
        data = bytearray(framing(units))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(rng.choice([300, len(data)]))
            data[at : at + rng.choice([0, 1, 1, 40])] = rng.randbytes(rng.choice([0, 1, 1, 5]))
        assert outcome(bytes(data), 0) == outcome(bytes(data), rng.randint(1, 90))
