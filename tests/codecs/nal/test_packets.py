"""Chunks and packets: the samples are the same however the input is cut and framed."""

from fractions import Fraction
from random import Random

import pytest

from packager.bitstream.annexb import split_annexb
from packager.errors import InputError
from packager.media import Stamp
from tests.support import avc, hevc, vvc_writer
from tests.support.audio import new_parser, payloads
from tests.support.avc_syntax import DELIMITER, Syntax, annexb, prefixed, sei
from tests.support.output import pyramid

TINY = Syntax(pcm=False)


def stamp(pts):
    return None if pts is None else Stamp(pts, 0, Fraction(1, 25))


def feed(packets, extradata=b"", strict=True):
    parser = avc.new_parser(strict=strict)
    parser.configure(extradata)
    samples = [s for data, pts in packets for s in parser.feed_packet(data, stamp(pts))]
    return avc.finish(parser, samples)


def times(samples):
    return [sample.stamp and sample.stamp.pts for sample in samples]


def extradata(syntax, width):
    sps, pps = (prefixed([unit], 2) for unit in syntax.sets())
    return b"\1" + syntax.sps()[1:4] + bytes([0xFB + width, 0xE1]) + sps + b"\1" + pps


@pytest.mark.parametrize("step", [1, 2, 3, 5, 188, 4096])
def test_chunks_of_any_size_give_the_same_samples_and_warnings(step):
    clean = avc.x264(f"{avc.OPEN_GOP}:aud=1:slices=2", 16, (32, 32))
    stream = b"junk" + clean + bytes(9) + clean[:1500] + clean[1700:] + bytes(3)
    expected, notes = avc.parse_noting(stream)
    samples, cut_notes = avc.parse_noting(stream, step)
    assert (avc.summary(samples), cut_notes) == (avc.summary(expected), notes)


def test_encoder_packets_keep_their_stamps():
    samples, _ = feed([*avc.encode(), (b"", None)])
    assert avc.summary(samples) == avc.summary(avc.parse(avc.x264()))
    assert times(samples) == [pts for _, pts in avc.encode()]


@pytest.mark.parametrize("width", [1, 2, 4])
def test_4_2_3_lengths_of_each_width(width):
    packets = [(prefixed([unit], width), n) for n, unit in enumerate(TINY.gop(4))]
    samples, _ = feed(packets, extradata(TINY, width))
    assert avc.summary(samples) == avc.summary(avc.parse(TINY.sets() + TINY.gop(4)))
    assert times(samples) == [0, 1, 2, 3]


@pytest.mark.parametrize("configuration", [annexb(Syntax().sets()), extradata(Syntax(), 4)])
@pytest.mark.parametrize("framing", [annexb, prefixed])
def test_either_framing_with_either_extradata(framing, configuration):
    slices = Syntax().gop(3)
    assert prefixed(slices).startswith(b"\0\0\1")  # a length that looks like a start code
    samples, _ = feed([(framing([unit]), None) for unit in slices], configuration)
    assert [avc.units(sample) for sample in samples] == [[unit] for unit in slices]


@pytest.mark.parametrize("seed", range(5))
def test_packets_may_end_anywhere(seed):
    random, packets = Random(seed), []
    for data, pts in avc.encode(f"{avc.PYRAMID}:aud={seed % 2}:slices=2"):
        first, second = sorted(random.sample(range(5, len(data)), 2))
        packets += [(data[:first], pts), (data[first:second], None), (data[second:], None)]
    samples, _ = feed(packets)
    assert avc.summary(samples) == avc.summary(avc.parse(b"".join(data for data, _ in packets)))
    assert times(samples) == [pts for _, pts in packets[::3]]


def test_a_stamp_goes_to_the_first_access_unit_that_begins_in_its_packet():
    a, b, c, d = TINY.gop(4)
    packets = [
        (annexb([DELIMITER, *TINY.sets(), a, DELIMITER, sei((5, bytes(17)))]), 0),
        (annexb([b, DELIMITER, c, DELIMITER, d]), 2),
    ]
    assert times(feed(packets)[0]) == [0, None, 2, None]


@pytest.mark.parametrize("framing", [annexb, prefixed])
@pytest.mark.parametrize("order", ["P S D", "P D S", "P SD", "PD", "D S P", "DS P", "P S"])
@pytest.mark.parametrize("codec", ["h264", "hevc", "vvc"])
def test_a_picture_has_its_own_stamp_wherever_sei_and_delimiters_come(codec, order, framing):
    """Each word is a packet, of a Picture, an SEI unit or a Delimiter, with the picture's time."""
    if codec == "h264":
        delimiter, header, sets, pictures = DELIMITER, b"\6", TINY.sets(), TINY.gop(4)
    elif codec == "hevc":
        units = [bytes(nal) for nal, _ in split_annexb(pyramid("hevc"))]
        delimiter, header, sets = b"\x46\1\x50", b"\x4e\1", units[:3]
        pictures = [unit for unit in units if unit[0] < 64][:4]
    else:
        delimiter, header, sets = b"\0\xa1\xa8", b"\0\xb9", [vvc_writer.sps(), vvc_writer.pps()]
        pictures = [vvc_writer.picture(0 if n else 8, n) for n in range(4)]
    parser = new_parser(codec, strict=True)
    samples = parser.feed_packet(framing(sets), None)
    for pts, picture in enumerate(pictures):
        kinds = {"P": picture, "S": header + b"\5\x11" + b"x" * 17 + b"\x80", "D": delimiter}
        for word in order.split():
            samples += parser.feed_packet(framing([kinds[kind] for kind in word]), stamp(pts))
    assert times(samples + parser.flush()) == [0, 1, 2, 3]


def test_the_stamp_of_a_second_field_is_not_given_to_the_next_frame():
    syntax = Syntax(fields=True)
    packets = [
        (annexb([*syntax.sets(), syntax.slice("IDR", field="top")]), 0),
        (annexb([syntax.slice("P", 0, 1, field="bottom")]), 1),
        (annexb([syntax.slice("P", 1, 4)]), None),
    ]
    assert times(feed(packets)[0]) == [0, None]


@pytest.mark.parametrize("framing", [annexb, prefixed])
def test_a_sample_comes_out_with_the_next_packet(framing):
    syntax, parser = Syntax(reorder=0), avc.new_parser()
    parser.configure(annexb(syntax.sets()))
    assert [len(parser.feed_packet(framing([u]), None)) for u in syntax.gop(4)] == [0, 1, 1, 1]


@pytest.mark.parametrize("framing", [annexb, prefixed])
def test_new_extradata_applies_from_the_next_packet(framing):
    parser, samples = avc.new_parser(strict=True), []
    for syntax in (Syntax(), Syntax(width=2, frame_num_bits=9)):
        parser.configure(extradata(syntax, 4) if framing is prefixed else annexb(syntax.sets()))
        for unit in syntax.gop(2):
            samples += parser.feed_packet(framing([unit]), None)
    samples += parser.flush()
    assert [sample.description.entry.width for sample in samples] == [16, 16, 32, 32]


def test_a_cut_packet_is_damage():
    first, second = (prefixed([unit]) for unit in TINY.gop(2))
    samples, notes = feed([(first, 0), (second[:-1], 1)], extradata(TINY, 4), strict=False)
    assert len(samples) == 1
    assert notes[0].startswith(f"corrupt or cut NAL units dropped: 1, first at byte {len(first)} ")


@pytest.mark.parametrize("record", [extradata(TINY, 4)[:9], b"\2" + extradata(TINY, 4)[1:]])
def test_5_3_2_1_1_a_cut_record_or_an_unknown_version_is_refused(record):
    with pytest.raises(InputError, match="extradata is damaged"):
        avc.new_parser().configure(record)


@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_units_that_share_one_length_are_split_at_their_start_codes(codec):
    units = avc.stream_units(avc.x264() if codec == "h264" else hevc.encode("", 12))

    def parse(packets):
        parser = new_parser(codec, strict=True)
        return payloads([s for p in packets for s in parser.feed_packet(p, None)] + parser.flush())

    joined = [prefixed([b"\0\0\0\1".join(units[at : at + 5])]) for at in range(0, len(units), 5)]
    assert parse(joined) == parse([prefixed([unit]) for unit in units])


def test_user_data_that_is_not_escaped_stays_whole():
    units = [b"\6\5\x14" + b"u" * 16 + b"\0\0\1e\x80", *TINY.gop(1)]
    samples, _ = feed([(prefixed(units), 0)], extradata(TINY, 4))
    assert avc.units(samples[0]) == units
