"""The decoder of a CEA-608 channel."""

import random

import pytest

from packager.codecs.text.cea608 import CaptionDecoder
from packager.codecs.text.screen import Change, Screen
from packager.diagnostics import Diagnostics
from tests.fuzz.contract import check_captions
from tests.support.broadcast import odd, pairs

RCL, BS, DER, RU2, RU3, RDC = 0x1420, 0x1421, 0x1424, 0x1425, 0x1426, 0x1429
TR, EDM, CR, ENM, EOC = 0x142A, 0x142C, 0x142D, 0x142E, 0x142F
ROW_1, ROW_14, ROW_15 = 0x1140, 0x1440, 0x1460


def decode(*bursts, channel="CC1", marker=b"\xfc"):
    """Return the cues of lists of words that begin 5 s apart, at a pair in 10 ms."""
    decoder = CaptionDecoder(channel, Diagnostics())
    for index, words in enumerate(bursts):
        for at, pair in enumerate(pairs(*words)):
            decoder.take(marker + odd(pair), 5000 * index + 10 * at)
    decoder.screen.settle()
    return decoder.screen.cues


def texts(*bursts, **options):
    return [cue.text for cue in decode(*bursts, **options)]


def test_pop_on_shows_from_the_swap_until_it_is_erased():
    cues = decode([RCL, ENM, ROW_14, "One", ROW_15, "two"], [EOC], [EDM])
    assert [cue[:4] for cue in cues] == [(5000, 10_000, "One\ntwo", "")]


def test_the_memories_are_swapped():
    assert texts([RCL, ROW_15, "a", EOC], [ROW_15, "b", EOC], [EOC]) == ["a", "b", "a"]


def test_roll_up_has_a_cue_for_each_row():
    lines = [[RU2, CR, ROW_15, text] for text in ("first row", "second", "third")]
    cues = decode(*lines)
    assert [cue.text for cue in cues] == ["first row", "first row\nsecond", "second\nthird"]
    assert [cue.start for cue in cues] == [60, 5020, 10_020]
    assert cues[0].settings == "position:10% align:start"


def test_words_after_a_pause_are_not_shown_early():
    assert texts([RU2, "so"], [" then"]) == ["so", "so then"]


def test_the_window_moves_with_its_rows():
    cues = decode([RU3, "a", CR, "b"], [ROW_1])
    assert (cues[-1].text, cues[-1].settings) == ("a\nb", "line:15% position:10% align:start")


def test_roll_up_erases_pop_on_and_is_recognised_by_its_carriage_return():
    assert texts([RCL, ROW_15, "pop", EOC], [RU2, "roll"]) == ["pop", "roll"]
    assert texts([ROW_15, "joined late"], [CR, "next"]) == ["joined late\nnext"]


def test_paint_on_with_corrections():
    bursts = [RDC, ROW_15, "paints", BS], [ROW_15, 0x1722, DER], [ROW_1, "top"]
    assert texts(*bursts) == ["paint", "pa", "top", "pa"]


def test_characters_and_styles():
    words = [RCL, ROW_15, "ni~o <", 0x1137, "u", 0x1225, 0x112E, "it", 0x1129, "red", EOC]
    assert texts(words) == ["niño &lt;♪ü <i>it </i><c.red><u>red</u></c>"]


def test_a_code_counts_once_for_each_two_times_that_it_is_sent():
    assert texts([RCL, ROW_15, 0x1137, 0x1137, EOC]) == ["♪♪"]


@pytest.mark.parametrize(
    ("channel", "marker", "expected"),
    [
        ("CC1", b"\xfc", ["one"]),
        ("CC2", b"\xfc", ["two"]),
        ("CC3", b"\xfd", ["one"]),
        ("CC4", b"\xfd", ["two"]),
        ("CC3", b"\xfc", []),
        ("CC1", b"\xf8", []),
    ],
)
def test_channels_are_kept_apart(channel, marker, expected):
    field = 0x100 * (marker == b"\xfd")
    words = [RCL | field, "on", RCL | 0x800 | field, "two", RCL | field, "e"]
    assert (
        texts([*words, EOC | field, EOC | 0x800 | field], channel=channel, marker=marker)
        == expected
    )


def test_the_text_service_and_extended_data_are_no_captions():
    words = [RU2, "a", TR, "text", RU2, "b", "\x01\x03Title\0\x0f\x1d", RU2, "c"]
    assert texts(words, channel="CC3", marker=b"\xfd") == ["abc"]


def test_parity_errors():
    log = Diagnostics()
    decoder = CaptionDecoder("CC1", log)
    for pair in (odd(b"\x14\x29"), odd(b"a") + b"c", b"\x14\x2c"):
        decoder.take(b"\xfc" + pair, 0)
    decoder.screen.settle()
    assert [cue.text for cue in decoder.screen.cues] == ["a█"]
    assert log.messages == ["the captions CC1 have parity errors"]


def test_a_display_that_comes_after_its_time_was_published_keeps_half_of_it():
    screen = Screen()
    screen.settle(0, 2000)
    screen.show(1000, Change((("late", ""),)))
    screen.show(1800, Change((("next", ""),)))
    screen.show(3000, Change())
    screen.settle(2000, 4000)
    assert [cue[:3] for cue in screen.cues] == [(2000, 2400, "late"), (2400, 3000, "next")]


def test_random_codes_give_well_formed_cues():
    rng = random.Random(1)
    firsts = [0x14, 0x14, *range(0x10, 0x18), 0x2D, 0x3C, 0x41, 0]
    for _ in range(100):
        words = (
            (rng.choice(firsts), rng.randrange(0x20, rng.choice((0x30, 0x80)))) for _ in range(80)
        )
        check_captions(b"".join(map(bytes, words)))
