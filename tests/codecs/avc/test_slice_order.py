"""Arbitrary slice order, slice groups, partitions and redundant pictures (14496-15 5.3.1)."""

from random import Random

import pytest

from packager.media import INDEPENDENT, NOT_REDUNDANT, REDUNDANT
from tests.support import avc
from tests.support.avc_syntax import Syntax
from tests.support.bits import Bits


def stored_order(groups, width=4, rows=3, cycle=(0, 0)):
    """Send a slice for each macroblock, shuffled. Return the order in which they are stored."""
    syntax = Syntax(profile=66, width=width, rows=rows, groups=groups, pcm=False)
    slices = [syntax.slice("IDR", first_mb=n, cycle=cycle) for n in range(width * rows)]
    (sample,) = avc.parse(syntax.sets() + Random(1).sample(slices, len(slices)))
    return [slices.index(unit) for unit in avc.units(sample)]


def by_group(groups):
    return sorted(range(len(groups)), key=groups.__getitem__)


@pytest.mark.parametrize(
    ("syntax", "cycle", "groups"),
    [
        (None, (0, 0), "0000 0000 0000"),
        (Bits().ue(1, 0, 1, 2), (0, 0), "0011 1001 1100"),
        (Bits().ue(1, 1), (0, 0), "0101 1010 0101"),
        (Bits().ue(1, 2, 5, 10), (0, 0), "1111 1001 1001"),
        (Bits().ue(1, 4).flag(1).ue(0), (4, 5), "1111 1110 0000"),
        (Bits().ue(1, 5).flag(0).ue(1), (3, 2), "0011 0111 0111"),
        (Bits().ue(2, 6, 11).u(24, 0x912462), (0, 0), "2101 0210 1202"),
    ],
)
def test_5_3_1_slices_are_stored_by_group_and_then_by_position(syntax, cycle, groups):
    assert stored_order(syntax, cycle=cycle) == by_group(groups.replace(" ", ""))


def box_out(width, height, turn, size):
    """Walk the spiral of H.264 8.2.2.4, one step at a time."""
    groups = [1] * (width * height)
    x = left = right = (width - turn) // 2
    y = top = bottom = (height - turn) // 2
    step = (turn - 1, turn)
    while groups.count(0) < size:
        groups[y * width + x] = 0
        if step[0] == -1 and x == left:
            x = left = max(left - 1, 0)
            step = (0, 2 * turn - 1)
        elif step[0] == 1 and x == right:
            x = right = min(right + 1, width - 1)
            step = (0, 1 - 2 * turn)
        elif step[1] == -1 and y == top:
            y = top = max(top - 1, 0)
            step = (1 - 2 * turn, 0)
        elif step[1] == 1 and y == bottom:
            y = bottom = min(bottom + 1, height - 1)
            step = (2 * turn - 1, 0)
        else:
            x, y = x + step[0], y + step[1]
    return groups


@pytest.mark.parametrize("turn", [0, 1])
@pytest.mark.parametrize(("width", "rows"), [(4, 4), (5, 3), (2, 7), (1, 5), (6, 1)])
def test_h264_8_2_2_4_box_out_groups(width, rows, turn):
    for size in range(width * rows + 1):
        cycle = ((width * rows).bit_length(), size)
        order = stored_order(Bits().ue(1, 3).flag(turn).ue(0), width, rows, cycle)
        assert order == by_group(box_out(width, rows, turn, size))


def test_5_3_1_redundant_slices_follow_the_primary_picture_in_its_sample():
    syntax = Syntax(profile=66, redundancy=True)
    primary, first, second = (syntax.slice("IP"[n > 0], 1, 2, redundant=n) for n in range(3))
    samples = avc.parse([*syntax.sets(), *syntax.gop(1), primary, second, first])
    assert avc.units(samples[1]) == [primary, first, second]
    assert [s.flags & (REDUNDANT | NOT_REDUNDANT) for s in samples] == [NOT_REDUNDANT, REDUNDANT]
    assert samples[1].flags & INDEPENDENT


def test_5_3_1_partitions_stay_with_their_slice():
    syntax = Syntax(profile=88, width=2, pcm=False)
    left, right = (
        [syntax.slice("P", 1, 2, first_mb=n, partition=True), b"\x63B%d" % n, b"\x64C%d" % n]
        for n in range(2)
    )
    samples = avc.parse(syntax.sets() + syntax.gop(1) + right + left)
    assert avc.units(samples[1]) == left + right


def test_partitions_of_a_dropped_slice_do_not_join_the_picture_before():
    syntax = Syntax(profile=88)
    samples, notes = avc.parse_noting([*syntax.sets(), *syntax.gop(1), b"\x62\x80", b"\x63B"])
    assert [avc.kinds(sample) for sample in samples] == [[5]]
    assert "dropped: 2" in notes[0]
