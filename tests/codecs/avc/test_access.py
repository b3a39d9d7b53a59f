"""Access points and sample flags."""

import pytest

from packager import media
from packager.isobmff.groups import Rap, Roll
from tests.support import avc
from tests.support.avc_syntax import Syntax, recovery_point


def points(samples):
    return [index for index, sample in enumerate(samples) if sample.sap]


def syncs(samples):
    return [index for index, sample in enumerate(samples) if not sample.flags & media.NON_SYNC]


def leading(sample):
    return sample.flags & media.LEADING_MASK


def entries(sample):
    return [group.entry for group in sample.groups]


def test_5_4_5_idr_pictures_are_sync_samples_and_decode_alone():
    samples = avc.parse(avc.x264())
    assert syncs(samples) == points(samples) == [0, 12, 24]
    assert {samples[index].sap for index in (0, 12, 24)} == {1}
    assert avc.decode_samples(samples[12:]) == avc.decode_stream(avc.x264())[12:]


def test_5_4_5_other_intra_pictures_are_not():
    syntax = Syntax()
    samples = avc.parse([*syntax.sets(), *syntax.gop(1), syntax.slice("I", 1, 2)])
    assert syncs(samples) == points(samples) == [0]
    assert samples[1].flags & media.DEPENDS_MASK == media.INDEPENDENT


def test_14496_12_annex_i_an_idr_with_earlier_pictures_after_it_is_type_2():
    syntax = Syntax()
    slices = [syntax.slice("IDR", 0, 4), syntax.slice("b", 1, 2), syntax.slice("P", 1, 8)]
    samples = avc.parse(syntax.sets() + slices)
    assert (samples[0].sap, syncs(samples)) == (2, [0])
    assert leading(samples[1]) == media.LEADING_DECODABLE
    assert leading(samples[2]) == media.NOT_LEADING


def test_14496_12_8_6_4_dependencies_are_true_of_every_sample():
    samples = avc.parse(avc.x264())
    for sample in samples:
        header = avc.units(sample)[-1][0]
        depends = media.INDEPENDENT if header & 0x1F == 5 else media.DEPENDENT
        used = media.REFERENCED if header & 0x60 else media.DISPOSABLE
        expected = media.NOT_LEADING | depends | used | media.NOT_REDUNDANT
        assert sample.flags & ~media.NON_SYNC == expected
    kept = [sample for sample in samples if not sample.flags & media.DISPOSABLE]
    frames = avc.decode_samples(kept)
    assert len(frames) == len(kept) < len(samples)
    assert set(frames) <= set(avc.decode_stream(avc.x264()))


def test_14496_12_8_6_4_one_predicted_slice_makes_a_picture_dependent():
    syntax = Syntax(width=2, pcm=False)
    mixed = [syntax.slice("I", 1, 2), syntax.slice("P", 1, 2, first_mb=1)]
    sample = avc.parse(syntax.sets() + syntax.gop(1) + mixed)[1]
    assert sample.flags & media.DEPENDS_MASK == media.DEPENDENT


def test_4_7_open_gops_are_rap_points_of_type_3():
    samples, notes = avc.parse_noting(avc.x264(avc.OPEN_GOP))
    assert (points(samples), syncs(samples)) == ([0, 9, 21], [0])
    assert samples[9].sap == 3
    assert entries(samples[9]) == [Rap(num_leading_samples_known=1, num_leading_samples=3)]
    undecodable = [i for i, s in enumerate(samples) if leading(s) == media.LEADING_UNDECODABLE]
    assert undecodable == [10, 11, 12, 22, 23, 24]
    assert avc.decode_samples(samples[9:]) == avc.decode_stream(avc.x264(avc.OPEN_GOP))[12:]
    assert len(notes) == 1 and "--open-gop-sync" in notes[0]


def test_open_gop_sync_marks_them_as_sync_samples():
    samples, notes = avc.parse_noting(avc.x264(avc.OPEN_GOP), open_gop_sync=True)
    assert (syncs(samples), notes) == ([0, 9, 21], [])


def test_4_7_intra_refresh_rolls_to_a_picture_that_is_whole():
    samples = avc.parse(avc.x264(avc.REFRESH))
    start = points(samples)[1]
    (roll,) = entries(samples[start])
    assert isinstance(roll, Roll) and roll.roll_distance > 0
    assert (samples[start].sap, syncs(samples)) == (4, [0])
    whole = avc.decode_stream(avc.x264(avc.REFRESH))[start + roll.roll_distance :]
    assert avc.decode_samples(samples[start:])[-len(whole) :] == whole


def test_4_7_roll_distance_counts_samples_and_not_frame_num():
    syntax = Syntax()
    pictures = [("P", 1, 4), ("b", 2, 2), ("P", 2, 8), ("b", 3, 6), ("P", 3, 12), ("b", 4, 10)]
    slices = [syntax.slice(*picture) for picture in pictures]
    samples = avc.parse([*syntax.sets(), *syntax.gop(1), recovery_point(2), *slices])
    assert entries(samples[1]) == [Roll(roll_distance=4)]


def test_a_refresh_that_never_ends_is_an_access_point_only_at_the_start():
    syntax = Syntax()
    idr, *rest = syntax.gop(4)
    assert points(avc.parse([*syntax.sets(), idr, recovery_point(9), *rest])) == [0]
    assert avc.parse([*syntax.sets(), recovery_point(9), *rest])[0].sap == 4


@pytest.mark.parametrize("with_sets", [False, True])
def test_a_start_in_mid_gop_drops_what_cannot_be_decoded(with_sets):
    sets = avc.stream_units(avc.x264())[:2] * with_sets
    rest = avc.stream_units(b"".join(data for data, _ in avc.encode()[5:]))
    samples, notes = avc.parse_noting(sets + rest)
    assert avc.decode_samples(samples) == avc.decode_stream(avc.x264())[12:]
    assert samples[0].lost == 0
    first = sum(4 + len(unit) for unit in sets) + 4
    assert notes == [
        f"pictures dropped because no access point comes before them: 7, first at byte {first}"
    ]


def test_a_start_at_an_open_gop_drops_its_leading_pictures():
    stream = b"".join(data for data, _ in avc.encode(avc.OPEN_GOP)[9:])
    samples, notes = avc.parse_noting(stream)
    assert (len(samples), samples[0].sap, samples[0].lost) == (24, 1, 0)
    assert avc.decode_samples(samples) == avc.decode_stream(avc.x264(avc.OPEN_GOP))[12:]
    assert "undecodable leading pictures dropped: 3" in notes[-1]


def test_intra_pictures_are_access_points_where_the_stream_marks_none():
    syntax = Syntax()
    slices = [syntax.slice("P" if n % 3 else "I", n, 2 * n) for n in range(2, 9)]
    samples, notes = avc.parse_noting(syntax.sets() + slices)
    assert (len(samples), points(samples), syncs(samples)) == (6, [0, 3], [])
    assert "marks no access points" in notes[0]


def test_the_recovery_point_of_a_lost_picture_does_not_pass_to_the_next():
    syntax = Syntax()
    slices = syntax.gop(5)
    slices[2] = recovery_point()
    assert points(avc.parse_noting(syntax.sets() + slices)[0]) == [0]
