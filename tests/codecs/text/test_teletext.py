"""The decoder of a teletext page."""

import random
from itertools import combinations

import pytest

from packager.codecs.text.teletext.hamming import BAD, NIBBLES, triplet
from packager.codecs.text.teletext.page import PageDecoder
from packager.diagnostics import Diagnostics
from tests.fuzz.contract import check_teletext
from tests.support.broadcast import (
    designation,
    enhancement,
    hamming,
    hamming_24,
    header,
    listed,
    payload,
    row,
    subtitle,
)


def decode(*payloads, language="eng", diagnostics=None):
    """Return the cues of lists of packets that come a second apart."""
    decoder = PageDecoder(diagnostics or Diagnostics())
    for index, packets in enumerate(payloads):
        if change := decoder.take(payload(packets), listed(language)):
            decoder.screen.show(1000 * index, change)
    decoder.screen.settle()
    return decoder.screen.cues


def texts(*payloads, **options):
    return [cue.text for cue in decode(*payloads, **options)]


def flipped(data, at, bits):
    return data[:at] + bytes([data[at] ^ bits]) + data[at + 1 :]


def test_hamming_codes_correct_one_wrong_bit_and_detect_two():
    for value in range(16):
        word = hamming(value)[0]
        assert {NIBBLES[word ^ 1 << bit >> 1] for bit in range(9)} == {value}
        assert {NIBBLES[word ^ 1 << a ^ 1 << b] for a, b in combinations(range(8), 2)} == {BAD}
    for value in (0, 0x3FFFF, 0x2A5C3):
        word = int.from_bytes(hamming_24(value), "little")
        one = [word, *(word ^ 1 << bit for bit in range(24))]
        two = [word ^ 1 << a ^ 1 << b for a, b in combinations(range(24), 2)]
        assert {triplet(each.to_bytes(3, "little")) for each in one} == {value}
        assert {triplet(each.to_bytes(3, "little")) for each in two} == {None}


def test_a_subtitle_lasts_until_it_is_erased_however_often_it_is_sent():
    cues = decode(subtitle("One", "<two> &"), subtitle("One", "<two> &"), [header()])
    assert [cue[:4] for cue in cues] == [(0, 2000, "One\n&lt;two&gt; &amp;", "")]


def test_one_that_is_never_erased_goes_after_30_seconds():
    assert decode(subtitle("Stuck"))[0][:2] == (0, 30_000)


def test_rows_stay_unless_the_page_is_erased():
    later = [header(erase=False), row(22, "second")]
    assert texts([header(), row(20, "first")], later) == ["first", "first\nsecond"]


def test_rows_that_follow_their_header_shortly_count_from_it():
    decoder = PageDecoder(Diagnostics())
    for time, packet in zip((1000, 1040, 1080), subtitle("a", "b"), strict=True):
        decoder.screen.show(time, decoder.take(payload([packet]), listed()))
    decoder.screen.settle()
    assert [(cue.start, cue.text) for cue in decoder.screen.cues] == [(1000, "a\nb")]


@pytest.mark.parametrize(("serial", "expected"), [(False, "ours\nlater"), (True, "ours")])
def test_another_magazine_ends_the_page_only_in_serial_mode(serial, expected):
    other = [header(0x100, serial=serial), row(21, "news", 1)]
    packets = [header(serial=serial), row(20, "ours"), *other, row(22, "later")]
    assert texts([*packets, header(0x8FF), row(23, "filler")]) == [expected]


@pytest.mark.parametrize(
    ("option", "language", "more", "sent", "expected"),
    [
        (0, "eng", [], "#5 \\", "£5 ½"),
        (1, "deu", [], "Gr}~e", "Grüße"),
        (2, "swe", [], "H{r p}", "Här på"),
        (4, "fra", [], "d#j@", "déjà"),
        (0, "pol", [], "]_d~", "Łódź"),
        (6, "tur", [], "a$a|", "ağaö"),
        (4, "rus", [], "Mir", "Мир"),
        (0, "rus", [], "Mir", "Mir"),
        (4, "eng", [designation(28, 0x24)], "Mir", "Мир"),
        (7, "eng", [designation(29, 0x37)], "abc", "αβγ"),
        (4, "eng", [designation(29, 0x37), designation(28, 0x24, 0)], "q\x1bq", "я q"),
    ],
)
def test_character_sets(option, language, more, sent, expected):
    assert texts([header(option=option), *more, row(22, sent)], language=language) == [expected]


def test_a_script_that_is_not_known_is_left_out_with_a_warning():
    log = Diagnostics()
    assert texts(subtitle("abc", option=5), language="heb", diagnostics=log) == []
    assert log.messages == ["teletext in Arabic or Hebrew script is left out"]


def test_packet_26_puts_accents_and_signs_over_the_row():
    over = enhancement((62, 4, 0), (2, 0x12, ord("E")), (4, 0x0F, 0x55), (5, 0x10, 0x2A))
    assert texts([header(), over, row(22, "Et#*")], subtitle("Et")) == ["Ét♪@", "Et"]


def test_attributes():
    packets = [header(), row(20, "a\x03b\x1d\x04c"), row(22, "\x18hidden\x07d\x11,,\x07e")]
    assert texts(packets) == ["a <c.yellow>b</c>  <c.blue.bg_yellow>c</c>\nd    e"]


def test_what_a_receiver_does_not_show():
    unboxed = row(22, "outside", boxed=False)
    assert texts([header(), unboxed]) == []
    assert texts([header(subtitle=False), unboxed]) == ["outside"]
    assert texts(subtitle("a", inhibit=True)) == []
    assert texts([header(), row(21, "\x0dtall"), row(22, "covered")]) == ["tall"]


def test_rows_away_from_the_bottom_keep_their_place():
    cues = decode([header(), row(2, "top"), row(22, "bottom")])
    assert [(cue.text, cue.settings) for cue in cues] == [("top", "line:13%"), ("bottom", "")]


def test_errors_are_corrected_or_reported():
    log, (first, text) = Diagnostics(), subtitle("word")
    assert texts([flipped(first, 2, 4), flipped(text, 0, 1)], diagnostics=log) == ["word"]
    assert not log.damaged
    wrong = flipped(text, 5, 1)
    assert texts([first, wrong], diagnostics=log) == ["w rd"]
    assert log.damaged
    assert texts([first, text], [header(erase=False), wrong]) == ["word"]
    for packets in ([flipped(first, 2, 3), text], [first, flipped(text, 0, 3)]):
        log = Diagnostics()
        assert texts(packets, diagnostics=log) == []
        assert log.damaged


def test_mutated_pages_give_well_formed_cues():
    rng = random.Random(1)
    over = enhancement((62, 4, 0), (3, 0x12, 0x45), (4, 0x0F, 0x55))
    whole = b"".join([header(), designation(28, 0x24, 1), over, row(22, "a\x03<b\x1b-->")])
    for _ in range(200):
        data = bytearray(whole + b"<|>" + whole)
        for _ in range(rng.randrange(1, 20)):
            data[rng.randrange(len(data))] = rng.randrange(256)
        check_teletext(bytes(data))
