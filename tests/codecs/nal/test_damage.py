"""Each kind of damage is passed over, and reported once with its offset and count."""

from random import Random

import pytest

from packager.codecs.avc.parser import AvcParser
from packager.codecs.base import Match
from packager.errors import InputError
from tests.support import avc
from tests.support.avc_syntax import DELIMITER, Syntax, annexb, recovery_point, sei

SYNTAX = Syntax(width=2, pcm=False)
SLICES = SYNTAX.gop(6)
HEAD, TAIL = annexb(SYNTAX.sets() + SLICES[:3]), annexb(SLICES[3:])
AT = len(HEAD) + 4  # the first unit after the head
CORRUPT = "corrupt or cut NAL units dropped"

DAMAGE = {
    "junk": (b"junk\0\0!" + HEAD + TAIL, "bytes of junk skipped before the first start code", 7, 0),
    "zeros": (HEAD + bytes(5) + TAIL + bytes(2), "trailing zero bytes removed", 7, len(HEAD)),
    "delimiters": (
        HEAD + annexb([DELIMITER] * 3) + TAIL,
        "doubled access unit delimiters removed",
        2,
        AT + 6,
    ),
    "forbidden bit": (HEAD + annexb([b"\xe1\x80"] * 2) + TAIL, CORRUPT, 2, AT),
    "cut SPS": (HEAD + annexb([SYNTAX.sps()[:5]]) + TAIL, CORRUPT, 1, AT),
    "cut SEI": (HEAD + annexb([sei((5, b"x" * 20))[:9]]) + TAIL, CORRUPT, 1, AT),
    "cut last slice": (HEAD + TAIL + annexb([SLICES[1][:2]]), CORRUPT, 1, AT + len(TAIL)),
    "cut before a slice": (
        HEAD + TAIL + annexb([DELIMITER]),
        "access units with no picture dropped",
        1,
        AT + len(TAIL) + 2,
    ),
    "damaged frame_num": (
        HEAD + annexb([SYNTAX.slice("P", 11, 6), DELIMITER, *SLICES[4:]]),
        "jumps in frame_num ignored",
        1,
        AT,
    ),
    "lost slice": (
        HEAD + annexb([SYNTAX.slice("P", 3, 6, first_mb=1), *SLICES[4:]]),
        "pictures kept without their first slice",
        1,
        AT,
    ),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_costs_no_picture(name):
    stream, kind, count, offset = DAMAGE[name]
    samples, notes = avc.parse_noting(stream)
    assert [(avc.kinds(s), s.lost) for s in samples] == [([5], 0)] + [([1], 0)] * 5
    assert [note.split(" (")[0] for note in notes] == [f"{kind}: {count}, first at byte {offset}"]


@pytest.mark.parametrize("name", DAMAGE)
def test_strict_mode_refuses_it(name):
    stream, kind, _, offset = DAMAGE[name]
    with pytest.raises(InputError, match=f"at byte {offset}, refused by --strict \\({kind}"):
        avc.parse(stream)


def places(stream):
    """Return where each sample falls in decode order, once the lost pictures are counted."""
    samples, _ = avc.parse_noting(SYNTAX.sets() + stream)
    assert avc.display_order(samples) == list(range(len(samples)))
    return [index + sum(s.lost for s in samples[: index + 1]) for index in range(len(samples))]


@pytest.mark.parametrize("missing", [[3], [3, 4, 5], [16], [20], [20, 21]])
def test_h264_8_2_5_2_lost_reference_pictures_leave_their_time_empty(missing):
    slices = SYNTAX.gop(20) * 2
    kept = [index for index in range(40) if index not in missing]
    assert places([slices[index] for index in kept]) == kept


def test_lost_pictures_are_reported():
    _, notes = avc.parse_noting(HEAD + annexb(SLICES[5:]))
    assert notes == [f"pictures missing from the stream: 2, first at byte {AT}"]


@pytest.mark.parametrize("index", [2, 5, 6])
def test_an_unreadable_picture_leaves_its_time_empty_once(index):
    slices = SLICES * 2
    slices[index] = slices[index][:2]
    assert places(slices) == [n for n in range(12) if n != index]


def test_so_does_a_non_reference_picture():
    assert places([SLICES[0], SYNTAX.slice("p", 1, 1)[:2], SLICES[1]]) == [0, 2]


def test_so_does_a_gop_whose_pps_was_lost():
    orphans = Syntax(width=2, pps_id=1, pcm=False).gop(4)
    assert places(SLICES[:2] + orphans + SLICES[:2]) == [0, 1, 6, 7]


def test_a_splice_at_a_recovery_point_leaves_no_long_hole():
    syntax = Syntax(frame_num_bits=16)
    spliced = [recovery_point(), syntax.slice("I", 40000, 2), syntax.slice("P", 40001, 4)]
    samples, notes = avc.parse_noting(syntax.sets() + syntax.gop(4) + spliced)
    assert avc.display_order(samples) == list(range(6))
    assert not any(sample.lost for sample in samples)
    assert notes[-1].startswith("jumps in frame_num ignored: 1")


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        (b"", "is empty"),
        (b"<html>", "has no H.264 pictures"),
        (SYNTAX.sets(), "has no H.264 pictures"),
        (SLICES, "has no parameter sets"),
        (SYNTAX.sets() + SLICES[1:], "has no key frame"),
    ],
)
def test_a_stream_with_nothing_to_keep_says_why(stream, cause):
    with pytest.raises(InputError, match=cause):
        avc.parse_noting(stream)


@pytest.mark.parametrize(
    ("head", "match"),
    [
        (HEAD, Match.CERTAIN),
        (b"junk" + HEAD, Match.LIKELY),
        (TAIL, Match.POSSIBLE),
        (Random(1).randbytes(100_000), Match.NO),
        (b"\0\0\1\xb3\x14\0\xf0\x13\0\0\1\xb5\x14\x8a", Match.NO),  # MPEG-2 video
    ],
    ids=range(5),
)
def test_recognition(head, match):
    assert AvcParser.probe(head) is match
