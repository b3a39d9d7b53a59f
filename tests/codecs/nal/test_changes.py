"""Parameter sets that change in mid-stream. FFmpeg judges whether the entry tells the truth."""

from dataclasses import replace
from itertools import groupby
from random import Random

import pytest

from packager import media
from tests.support import avc
from tests.support.avc_syntax import Syntax, recovery_point

BASE = Syntax()


def gops(*syntaxes):
    return [unit for syntax in syntaxes for unit in syntax.sets() + syntax.gop(3)]


def generations(samples):
    return [list(run) for _, run in groupby(samples, lambda s: s.description.generation)]


def assert_plays_from_every_sync_sample(stream, samples):
    frames = avc.decode_stream(stream)
    assert len(frames) == len(samples)
    start = 0
    for run in generations(samples):
        for index, sample in enumerate(run):
            if not sample.flags & media.NON_SYNC:
                assert avc.decode_samples(run[index:]) == frames[start + index : start + len(run)]
        start += len(run)


def test_5_2_repeated_sets_stay_out_of_the_samples():
    samples = avc.parse(gops(BASE, BASE, BASE))
    assert len({sample.description for sample in samples}) == 1
    assert samples[0].description.entry.kind == "avc1"
    assert {kind for sample in samples for kind in avc.kinds(sample)} == {1, 5}


def test_5_4_5_in_band_on_request_repeats_sets_that_were_sent_once():
    samples = avc.parse(gops(BASE) + BASE.gop(3), in_band=True)
    assert samples[0].description.codecs.startswith("avc3.")
    assert [avc.kinds(sample) for sample in samples] == [[7, 8, 5], [1], [1]] * 2


def test_5_3_2_1_3_new_ids_in_the_first_gop_join_the_entry_in_order():
    high, low = Syntax(pps_id=7), Syntax(pps_id=3)
    samples = avc.parse([*gops(high), low.pps(), low.slice("P", 3, 6)])
    assert samples[-1].description.entry.kind == "avc1"
    assert avc.record(samples[-1]).picture_parameter_sets == [low.pps(), high.pps()]


def test_5_4_4_a_redefined_pps_moves_the_sets_in_band():
    stream = b"".join(avc.x264(f"keyint=4:qp={qp}", 8) for qp in (20, 40, 20))
    samples = avc.parse(stream)
    assert len(generations(samples)) == 1
    assert [samples[n].description.entry.kind for n in (7, 8)] == ["avc1", "avc3"]
    # The SPS comes too, since a player that seeks back here may hold a later one.
    assert avc.kinds(samples[8])[:2] == [7, 8]
    assert_plays_from_every_sync_sample(stream, samples)


def test_a_pps_that_changes_with_every_frame_revises_the_entry_once():
    stream = [BASE.sps()]
    for n, picture in enumerate(BASE.gop(20) * 3):
        stream += [Syntax(qp=n % 25).pps(), picture]
    samples = avc.parse(stream)
    assert len({sample.description for sample in samples}) == 2
    assert len(generations(samples)) == 1
    assert [avc.units(sample)[-2] for sample in samples[1:]] == stream[3::2]


def test_ids_that_keep_rising_do_not_grow_the_entry():
    stream = gops(*(Syntax(sps_id=n % 32, pps_id=n) for n in range(40)))
    samples = avc.parse(stream)
    assert len(generations(samples)) == 1
    assert len({sample.description.entry.body() for sample in samples}) == 1
    assert_plays_from_every_sync_sample(stream, samples)


def test_5_3_2_1_1_the_record_covers_every_sps():
    stream = gops(
        Syntax(level=30, constraints=0xC0), Syntax(level=31, constraints=0x40, reorder=1), BASE
    )
    samples = avc.parse(stream)
    codecs = [sample.description.codecs for sample in samples[::3]]
    assert codecs == ["avc1.4dc01e", "avc3.4d401f", "avc3.4d001f"]
    assert len(generations(samples)) == 1
    assert_plays_from_every_sync_sample(stream, samples)


@pytest.mark.parametrize(
    "change", [{"width": 2}, {"colour": (9, 16, 9, 0)}, {"aspect": (4, 3)}, {"profile": 100}]
)
def test_5_3_2_1_1_a_new_format_needs_a_new_entry(change):
    other = replace(BASE, **change)
    stream = gops(BASE, other, BASE)
    samples = avc.parse(stream)
    entries = [avc.record(run[-1]).sequence_parameter_sets for run in generations(samples)]
    assert entries == [[BASE.sps()], [other.sps()], [BASE.sps()]]
    assert {sample.description.entry.kind for sample in samples} == {"avc1"}
    assert_plays_from_every_sync_sample(stream, samples)


def test_4_9_a_new_entry_at_an_open_gop_leaves_the_time_of_its_leading_pictures_empty():
    wide = Syntax(aspect=(4, 3))
    pictures = [("I", 3, 10), ("b", 4, 6), ("b", 4, 8), ("P", 4, 12)]
    stream = [*gops(BASE), *wide.sets(), recovery_point(), *(wide.slice(*p) for p in pictures)]
    samples, notes = avc.parse_noting(stream)
    assert [sample.lost for sample in generations(samples)[1]] == [2, 0]
    assert "undecodable leading pictures dropped: 2" in notes[-1]


def test_a_damaged_sps_in_mid_gop_costs_that_gop_and_no_new_entry():
    slices = BASE.gop(4)
    stream = [*BASE.sets(), *slices[:2], Syntax(width=9).sps(), *slices[2:], *gops(BASE)]
    samples, _ = avc.parse_noting(stream)
    assert len(generations(samples)) == 1
    assert [sample.lost for sample in samples] == [0, 0, 2, 0, 0]


def test_a_second_field_may_redefine_the_pps_of_the_first():
    first, second = Syntax(fields=True), Syntax(fields=True, qp=1)
    top, bottom = first.slice("IDR", field="top"), first.slice("P", 0, 1, field="bottom")
    (sample,) = avc.parse([*first.sets(), top, second.pps(), bottom], in_band=True)
    assert avc.units(sample) == [*first.sets(), top, second.pps(), bottom]


def test_the_sets_of_a_picture_go_once_before_its_first_slice():
    two = [Syntax(width=4, pps_id=n, pcm=False) for n in range(2)]
    slices = [two[n % 2].slice("IDR", first_mb=n) for n in range(4)]
    sets = [*two[0].sets(), two[1].pps()]
    (sample,) = avc.parse(sets + slices, in_band=True)
    assert avc.units(sample) == sets + slices


@pytest.mark.parametrize("seed", range(20))
def test_5_4_5_every_slice_finds_its_pps_after_a_seek_and_with_disposable_samples_skipped(seed):
    random, stream, defined, needs, frame_num = Random(seed), [BASE.sps()], {}, [], 0
    for n in range(60):
        kind = "IDR" if n % 10 == 0 else random.choice("Pp")
        syntax = Syntax(pps_id=random.randrange(3), qp=random.randrange(3), pcm=False)
        if syntax.pps_id not in defined or random.random() < 0.2:
            defined[syntax.pps_id] = syntax.pps()
            stream.append(syntax.pps())
        frame_num *= kind != "IDR"
        stream.append(syntax.slice(kind, frame_num, 2 * (n % 10)))
        frame_num += kind != "p"
        needs.append((syntax.pps_id, defined[syntax.pps_id]))
    samples = avc.parse(stream)
    ids = {Syntax(pps_id=i, qp=qp).pps(): i for i in range(3) for qp in range(3)}
    for start in range(0, 60, 10):
        for skips in (0, media.DISPOSABLE):
            held = {ids[pps]: pps for pps in avc.record(samples[-1]).picture_parameter_sets}
            for sample, (pps_id, pps) in zip(samples[start:], needs[start:], strict=True):
                if not sample.flags & skips:
                    held |= {ids[unit]: unit for unit in avc.units(sample) if unit in ids}
                    assert held[pps_id] == pps
