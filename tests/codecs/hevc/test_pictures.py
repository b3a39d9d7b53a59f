"""Order, access points, dependencies and sample groups."""

import pytest

from packager import media
from packager.codecs.base import ParserOptions
from packager.codecs.hevc.parser import HevcParser
from packager.diagnostics import Diagnostics
from tests.support import hevc_writer as w
from tests.support.hevc import groups, kinds, parse
from tests.support.hevc_writer import headers, nal, picture, sei

START = [*headers(), picture(w.IDR_N_LP), picture(w.TRAIL_R, 1, [0])]
RASL = picture(w.RASL_N, 5, [1, 8])
RADL = picture(w.RADL_N, 7, [8])
TRAILING = picture(w.TRAIL_R, 9, [8])


def is_sync(sample):
    return not sample.flags & media.NON_SYNC


def test_order_count_wraps_from_the_last_reference_picture_of_level_0_h265_8_3_1():
    stream = [
        *headers(sub_layers=2),
        picture(w.IDR_N_LP),
        picture(w.TRAIL_R, 30),
        picture(w.TRAIL_R, 60),
        picture(w.TRAIL_N, 31),
        picture(w.TRAIL_R, 32, level=1),
        picture(w.TRAIL_R, 90),
        picture(w.TRAIL_N, 62),
    ]
    samples, _ = parse(stream, strict=True)
    assert [sample.order for sample in samples] == [0, 30, 60, 31, 32, 90, 62]


@pytest.mark.parametrize(
    ("kind", "leading", "sap"),
    [
        (w.CRA, [], 1),
        (w.CRA, [RADL], 2),
        (w.BLA_W_LP, [], 1),
        (w.BLA_W_LP, [RADL], 2),
        (w.BLA_W_RADL, [], 1),
        (w.BLA_W_RADL, [RADL], 2),
        (w.BLA_N_LP, [], 1),
        (w.IDR_N_LP, [], 1),
        (w.IDR_W_RADL, [], 1),
        (w.IDR_W_RADL, [picture(w.RADL_R, -1, [0])], 2),
    ],
)
def test_sync_samples_and_their_types_14496_15_table_10_and_8_4_4(kind, leading, sap):
    samples, warnings = parse([*START, picture(kind, 8), *leading, picture(w.TRAIL_R, 9)])
    point = samples[2]
    assert (is_sync(point), point.sap, point.restart, warnings) == (True, sap, kind != w.CRA, [])
    assert groups(point).keys() == {"sync", "sap "}
    assert (groups(point)["sync"].nal_unit_type, groups(point)["sap "].sap_type) == (kind, sap)


def test_cra_with_rasl_is_sap_3_and_not_sync_14496_15_8_4_3():
    again = [picture(w.CRA, 16), picture(w.RASL_N, 12, [9])]
    samples, warnings = parse([*START, picture(w.CRA, 8), RASL, RADL, TRAILING, *again])
    assert [(is_sync(s), s.sap) for s in (samples[2], samples[6])] == [(False, 3)] * 2
    assert groups(samples[2]).keys() == {"rap ", "sap "}
    assert groups(samples[2])["rap "].body() == b"\x81"  # the RADL picture does not count
    assert [sample.flags >> 26 for sample in samples[2:6]] == [2, 1, 3, 2]
    assert len(warnings) == 1 and "--open-gop-sync" in warnings[0]
    assert "nras" in samples[0].description.brands


def test_open_gop_sync_marks_them_and_gives_up_the_brand_14496_15_8_4_3():
    samples, warnings = parse([*START, picture(w.CRA, 8), RASL, TRAILING], open_gop_sync=True)
    assert (is_sync(samples[2]), samples[2].sap, warnings) == (True, 3, [])
    assert "nras" not in samples[0].description.brands


def test_rasl_may_follow_the_second_field_of_a_cra_frame():
    fields = headers(usability=w.vui(fields=True))
    samples, _ = parse([*fields, *START[3:], picture(w.CRA, 8), TRAILING, RASL])
    assert samples[2].sap == 3


@pytest.mark.parametrize(
    ("before", "kind"),
    [
        (headers(), w.CRA),
        ([*START, nal(w.EOS)], w.CRA),
        ([*START, nal(w.EOB)], w.CRA),
        (START, w.BLA_W_LP),
        ([*START, picture(w.TRAIL_R, 20, [1])], w.CRA),
    ],
    ids=["start", "end of sequence", "end of bitstream", "BLA", "joined with no marker"],
)
def test_rasl_pictures_that_cannot_be_decoded_are_dropped_h265_8_1_3(before, kind):
    samples, warnings = parse([*before, picture(kind, 8), RASL, RADL, TRAILING])
    assert [(s.order, s.restart, s.lost) for s in samples[-3:]] == [(8, 1, 0), (7, 0, 0), (9, 0, 0)]
    assert is_sync(samples[-3]) and samples[-3].sap == 2
    assert len(warnings) == 1 and "leading pictures dropped: 1" in warnings[0]


def test_end_of_sequence_stays_with_the_picture_before_it_which_cannot_be_dropped():
    samples, _ = parse([*START, picture(w.TRAIL_N, 2, [1]), nal(w.EOS), picture(w.CRA, 8)])
    assert kinds(samples[2]) == [w.TRAIL_N, w.EOS]
    assert samples[2].flags & media.REFERENCED_MASK == media.REFERENCED


def test_an_access_point_waits_only_for_its_first_trailing_picture():
    parser = HevcParser(ParserOptions(), Diagnostics())
    stream = [*START, picture(w.CRA, 8), RASL, TRAILING, picture(w.TRAIL_R, 10, [9])]
    counts = [len(parser.feed_packet(w.annexb([unit]), None)) for unit in stream]
    assert counts[3:] == [0, 1, 1, 0, 0, 3]


def test_gradual_refresh_is_a_roll_in_samples_14496_15_4_7_and_8_4_3():
    refresh = [picture(w.TRAIL_R, order, [order - 2]) for order in range(10, 22, 2)]
    samples, warnings = parse([*headers(), sei((6, w.rbsp(w.se(6) + "10"))), *refresh])
    assert (len(samples), samples[0].sap, is_sync(samples[0]), warnings) == (6, 4, False, [])
    assert groups(samples[0])["roll"].roll_distance == 3


def test_immediate_recovery_point_is_a_rap_and_never_sync_14496_15_4_7():
    point = [sei((6, w.rbsp(w.se(0) + "10"))), picture(w.TRAIL_R, 8)]
    samples, _ = parse([*START, *point, picture(w.TRAIL_N, 5, [1, 8]), TRAILING])
    assert (samples[2].sap, is_sync(samples[2])) == (3, False)
    assert groups(samples[2]).keys() == {"rap ", "sap "}


def test_a_picture_is_independent_only_if_all_its_slices_are_intra_14496_12_8_6_4():
    intra = [picture(w.TRAIL_R, 2), picture(w.TRAIL_R, 2, address=8)]
    mixed = [picture(w.TRAIL_R, 3), picture(w.TRAIL_R, 3, [2], address=8)]
    samples, _ = parse([*START, *intra, *mixed], strict=True)
    assert [sample.flags >> 24 & 3 for sample in samples] == [2, 1, 2, 1]
    assert [sample.flags >> 20 & 3 for sample in samples] == [2] * 4
    assert [is_sync(sample) for sample in samples] == [True, False, False, False]


def sub_layered(nested=False):
    stream = [
        *headers(sub_layers=3, nested=nested),
        picture(w.IDR_N_LP),
        picture(w.TRAIL_N, 4, [0]),
        picture(w.TSA_N, 2, [0, 4], level=1),
        picture(w.STSA_R, 1, [0, 2], level=2),
        picture(w.TRAIL_N, 3, [1, 2], level=2),
    ]
    return parse(stream, strict=True)[0]


def test_only_the_highest_sub_layer_is_disposable_14496_12_8_6_4():
    assert [sample.flags >> 22 & 3 for sample in sub_layered()] == [1, 1, 1, 1, 2]


def test_sub_layer_access_groups_14496_15_8_4_6_and_8_4_7():
    def marks(samples):
        return [groups(sample).keys() & {"tsas", "stsa"} for sample in samples]

    assert marks(sub_layered()) == [set(), set(), {"tsas"}, {"stsa"}, set()]
    assert marks(sub_layered(nested=True)) == [set(), set(), {"tsas"}, set(), set()]


def test_tele_index_is_the_temporal_id_14496_15_8_4_5_1():
    indices = [
        [len(group.after) + 1 for group in sample.groups if group.entry.kind == "tele"]
        for sample in sub_layered()
    ]
    assert indices == [[], [], [1], [2], [2]]


def test_tscl_describes_a_layer_with_those_below_it_14496_15_8_4_5_2():
    samples = sub_layered()
    for index, (sample, size) in enumerate(zip(samples, [5000, 1000, 500, 250, 250], strict=True)):
        sample.dts, sample.duration, sample.size = 4 * index, 4, size
    entries = [sample.groups[0].describe(samples, 10) for sample in samples[1:4]]
    assert [(e.temporal_layer_id, e.tl_level_idc) for e in entries] == [(0, 30), (1, 60), (2, 93)]
    assert [e.tl_avg_bit_rate for e in entries] == [24, 26, 28]
    assert [e.tl_max_bit_rate for e in entries] == [48, 52, 52]
    assert [e.tl_avg_frame_rate for e in entries] == [256, 384, 640]
    assert len(entries[0].body()) == 20


def test_pictures_not_for_output_are_hidden_14496_15_8_4_9():
    pictures = [picture(w.TRAIL_R, order, [0], shown=order != 2) for order in (2, 1, 3)]
    sets = [w.vps(), w.sps(), w.pps(output_flag=True)]
    samples, _ = parse([*sets, picture(w.IDR_N_LP, shown=True), *pictures], strict=True)
    assert [sample.hidden for sample in samples] == [False, True, False, False]


def test_sei_goes_with_the_picture_that_it_belongs_to_14496_15_4_2_2():
    prefix, suffix = sei((5, b"a" * 16)), sei((5, b"b" * 16), kind=w.SUFFIX_SEI)
    second = picture(w.TRAIL_R, 1, [0], address=5)
    samples, _ = parse([*START, prefix, second, suffix, prefix, picture(w.TRAIL_R, 2, [1])])
    assert [kinds(sample) for sample in samples[1:]] == [[1, 39, 1, 40], [39, 1]]


def test_filler_is_removed_14496_15_8_3_1():
    filler, user = (3, b"\xff" * 5), (5, b"a" * 16)
    extra = [nal(w.FILLER, b"\xff\x80"), sei(filler, kind=w.SUFFIX_SEI), sei(filler, user)]
    samples, _ = parse([*START, *extra, picture(w.TRAIL_R, 2, [1])], strict=True)
    assert kinds(samples[1]) == [w.TRAIL_R]
    assert bytes(samples[2].parts[1]) == sei(user)
