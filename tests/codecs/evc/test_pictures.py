"""Order, flags, groups and descriptions of EVC streams."""

from fractions import Fraction

import pytest

from packager.codecs.nal.sei import write_messages
from packager.isobmff.entries import Clli, Colr
from packager.isobmff.evc import EvcC
from packager.media import (
    DISPOSABLE,
    INDEPENDENT,
    LEADING_MASK,
    LEADING_UNDECODABLE,
    NON_SYNC,
    Colour,
    Stamp,
)
from tests.support import evc
from tests.support.evc import APS, IDR, INTRA, PPS, SPS, P, aps, groups, picture, pps, sps, units

MAIN = [sps(main=True), pps(), picture(IDR, order=0)]


def parse(stream, **options):
    return evc.parse(evc.raw(stream), strict=True, **options)[0]


def kinds(sample):
    return [(unit[0] >> 1) - 1 for unit in units(sample)]


def sets_present(sample):
    entry = groups(sample)["pss1"].entry if "pss1" in groups(sample) else None
    return entry and (entry.sps_present, entry.pps_present, entry.aps_present)


def baseline(*levels, sub_gop=2):
    return [sps(sub_gop), pps(), picture(IDR), *(picture(level=level) for level in levels)]


def test_baseline_order_follows_from_the_levels_23094_1_8_3_1():
    samples = parse(baseline(0, 1, 2, 2, 0, 1, 2, 2, 1, 2, 2))
    assert [s.order for s in samples] == [0, 4, 2, 1, 3, 8, 6, 5, 7, 10, 9, 11]
    assert not any(s.flags & DISPOSABLE for s in samples)  # the counting needs each one
    assert [len(groups(s)["tele"].after) for s in samples[:5]] == [0, 0, 1, 2, 2]
    assert samples[0].description.reorder == 2


def test_main_order_wraps_and_counts_from_level_0_23094_1_8_3_1():
    orders = [(7, 0), (1, 1), (14, 0), (8, 1), (21, 0), (15, 1), (28, 0)]
    stream = [picture(level=level, order=order, refers=[0]) for order, level in orders]
    samples = parse(MAIN + stream)
    assert [s.order for s in samples[1:]] == [order for order, _ in orders]


def test_a_picture_that_no_list_keeps_is_disposable_unless_it_has_a_set():
    stream = [
        picture(order=8, refers=[0]),
        picture(level=1, order=4, refers=[0, 8]),
        picture(level=2, order=2, refers=[0], keeps=[4, 8]),
        aps(1, level=2),
        picture(level=2, order=6, refers=[4, 8]),
        picture(order=9, refers=[8]),
    ]
    assert [s.order for s in parse(MAIN + stream) if s.flags & DISPOSABLE] == [2]


def test_only_idr_pictures_are_sync_samples_12_4_3():
    samples = parse([*baseline(0, sub_gop=0), picture(slice_type=INTRA), picture(), picture(IDR)])
    assert [not s.flags & NON_SYNC for s in samples] == [True, False, False, False, True]
    assert [s.sap for s in samples] == [1, 0, 1, 0, 1]
    assert [bool(s.flags & INDEPENDENT) for s in samples] == [True, False, True, False, True]
    assert "tele" not in groups(samples[0])


@pytest.mark.parametrize(("refers", "sap"), [([4], 3), ([4, 0], 0), ([2], 0)])
def test_an_intra_picture_is_an_access_point_if_none_refers_past_it(refers, sap):
    stream = [
        picture(slice_type=INTRA, order=4, keeps=[0]),
        picture(level=1, order=2, refers=[0, 4]),
        picture(order=5, refers=[4], keeps=[2, 0]),
        picture(order=6, refers=refers),
    ]
    samples = parse(MAIN + stream)
    assert samples[1].sap == sap
    assert ("rap " in groups(samples[1])) == bool(sap)
    assert (samples[2].flags & LEADING_MASK == LEADING_UNDECODABLE) == bool(sap)


def test_layered_p_pictures_may_refer_past_an_intra_picture():
    gop = [picture(slice_type=INTRA), picture(level=1, slice_type=P)]
    samples = parse([*baseline(sub_gop=1), *gop, picture(slice_type=P), gop[1]])
    assert [s.sap for s in samples] == [1, 0, 0, 0, 0]


def test_the_slices_of_a_picture_share_a_sample_12_3_2():
    slices = [picture(kind, tile=tile) for kind in (IDR, 0, 0) for tile in range(3)]
    samples = parse([sps(), pps(tiles=3), *slices])
    assert [units(s) for s in samples] == [slices[:3], slices[3:6], slices[6:]]


def test_unchanging_sets_are_only_in_the_entry_12_3_3():
    samples = parse(baseline(0) * 2)
    record = samples[-1].description.entry.find(EvcC)
    arrays = [(a.array_completeness, a.nal_unit_type, list(a.nal_units)) for a in record.arrays]
    assert arrays == [(1, SPS, [sps(2)]), (1, PPS, [pps()])]
    assert [sets_present(s) for s in samples] == [None] * 4


def test_samples_with_parameter_sets_are_grouped_12_4_2():
    stream = [*baseline(sub_gop=0), pps(variant=1), picture(), picture(), picture(IDR)]
    samples = parse(stream)
    assert [kinds(s) for s in samples] == [[IDR], [SPS, PPS, 0], [0], [SPS, PPS, IDR]]
    assert [sets_present(s) for s in samples] == [None, (1, 1, 0), None, (1, 1, 0)]
    assert not any(a.array_completeness for a in samples[-1].description.entry.find(EvcC).arrays)


def test_adaptation_sets_are_repeated_after_a_sync_sample_12_4_3():
    first = [sps(main=True), pps(dra=2), aps(2, dra=True), aps(1), aps(7)]
    gop = [picture(IDR, order=0), *(picture(order=n, refers=[0], alf=1) for n in (1, 2))]
    samples = parse(first + gop + gop)
    assert [kinds(s).count(APS) for s in samples] == [3, 0, 0, 1, 1, 0]
    assert [units(s)[0] for s in samples[3:5]] == [aps(2, dra=True), aps(1)]
    assert sets_present(samples[4]) == (0, 0, 1)


def test_an_adaptation_set_outlives_the_dropping_of_a_level():
    high, low = picture(level=2, order=1, refers=[0], alf=3), picture(order=2, refers=[0], alf=3)
    assert units(parse([*MAIN, aps(3, level=2), high, low])[-1]) == [aps(3), low]


def test_the_entry_and_the_codecs_string_12_4_1():
    light = write_messages(evc.nal(evc.SEI, b""), [(144, bytes([3, 232, 1, 144]))])
    header = sps(main=True, size=(1920, 1088), level=153, crop=(0, 0, 0, 4), vui=evc.hdr_vui())
    description = parse([header, pps(), light, picture(IDR, order=0)])[0].description
    assert description.codecs == (
        "evc1.vprf1.vlev153.vtoh1fffff.vtol000000.vbit22.vcss420.vcpr09.vtrc16.vmac09.vfrf0"
    )
    assert description.video[:5] == (1920, 1080, Fraction(4, 3), Colour(9, 16, 9), 10)
    assert (description.frame_rate, description.reorder) == (50, 2)
    entry = description.entry
    assert entry.find(EvcC).pic_height_in_luma_samples == 1088
    assert entry.find(Colr).transfer_characteristics == 16
    assert entry.find(Clli).body() == bytes([3, 232, 1, 144])


def test_a_new_size_needs_a_new_entry_and_a_new_level_does_not_12_3_3_1():
    headers = [sps(), sps(level=90), sps(size=(128, 96))]
    samples = parse([unit for header in headers for unit in (header, pps(), picture(IDR))])
    assert [s.description.generation for s in samples] == [0, 0, 1]
    assert [s.description.entry.find(EvcC).level_idc for s in samples] == [60, 90, 60]


def test_other_units_stay_with_their_pictures_12_4_1_1():
    signature, filler = evc.nal(evc.SEI, b"\x10\x10" + bytes(48)), evc.nal(evc.FILLER, b"\xff")
    note = evc.nal(evc.SEI, b"\5\xff\xff\1 shorter than it says")
    stream = [*baseline(), signature, filler, evc.nal(60, b"private"), note, picture()]
    samples, warnings = evc.parse(evc.raw(stream))
    assert [units(s) for s in samples] == [[picture(IDR), signature, filler], [note, picture()]]
    assert warnings == ["NAL units of reserved or unspecified types are left out"]


@pytest.mark.parametrize("width", [1, 2, 4])
def test_packets_follow_their_configuration_record(width):
    expected = parse(baseline(0, 1, 2, 2))
    record = EvcC.parse(expected[0].description.entry.find(EvcC).body())
    record.length_size_minus_one = width - 1
    parser = evc.new_parser("evc", strict=True)
    parser.configure(record.body())
    samples = []
    for sample in expected:
        packet = b"".join(len(unit).to_bytes(width) + unit for unit in units(sample))
        samples += parser.feed_packet(packet, Stamp(sample.order, 1, Fraction(1, 25)))
    samples += parser.flush()
    assert evc.summary(samples) == evc.summary(expected)
    assert [s.stamp.pts for s in samples] == [0, 4, 2, 1, 3]
