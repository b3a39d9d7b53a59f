"""When the pictures of a raw stream are shown."""

from fractions import Fraction
from itertools import accumulate

import pytest

from tests.support import avc, hevc_writer
from tests.support import output as o
from tests.support.avc_syntax import Syntax, annexb, sei
from tests.support.bits import Bits


def frame_numbers(data, codec="h264"):
    """Return each sample's place in display, in decode order, at 25 frames a second."""
    return [Fraction(s.pts * 25, s.track.timescale) for s in o.stored(o.fragment(data, codec))]


@pytest.mark.parametrize("codec", o.SUFFIXES)
@pytest.mark.parametrize(
    ("given", "rate"),
    [
        (30, 30),
        (29.97, Fraction(30000, 1001)),
        ("23.976", Fraction(24000, 1001)),
        ("60000/1001", Fraction(60000, 1001)),
        (12.5, Fraction(25, 2)),
        (7, 7),
        (0.5, Fraction(1, 2)),
    ],
)
def test_a_given_rate_is_exact_from_time_0(codec, given, rate):
    pieces = o.fragment(o.pyramid(codec), codec, frame_rate=given)
    assert o.shown(pieces) == o.every(36, rate)
    last = o.fragments(pieces)[-1]
    assert Fraction(last.start + last.duration, last.timescale) == 36 / Fraction(rate)


def test_the_stream_states_the_rate(tmp_path):
    report = o.package(avc.x264(f"{avc.PYRAMID}:fps=30000/1001:force-cfr=1"), tmp_path)
    files = o.tree(tmp_path / "out")
    assert report.warnings == ()
    assert o.elements(files["manifest.mpd"], "Representation")[0].get("frameRate") == "30000/1001"
    assert o.shown(o.track_pieces(files)) == o.every(36, Fraction(30000, 1001))


def test_with_no_rate_25_is_assumed_and_the_option_named(tmp_path):
    report = o.package(o.pyramid("av1"), tmp_path, "av1")
    (warning,) = report.warnings
    assert "--frame-rate" in warning and report.tracks[0].frame_rate == 25


@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_14496_12_8_6_1_3_offsets_are_negative_and_need_no_edit(codec):
    samples = o.stored(o.fragment(o.pyramid(codec), codec))
    assert samples[0].pts == samples[0].dts == 0 and not samples[0].track.edits
    assert any(sample.pts < sample.dts for sample in samples)


def test_order_counts_are_ranked_and_not_scaled():
    syntax = Syntax()
    plan = [("IDR", 0, 0), ("P", 1, 13), ("b", 2, 1), ("b", 2, 10), ("P", 2, 14)]
    stream = syntax.sets() + [syntax.slice(*picture) for picture in plan]
    assert frame_numbers(annexb(stream)) == [0, 3, 1, 2, 4]


def test_a_stream_that_understates_its_reordering_is_still_in_order():
    syntax = Syntax(reorder=0)
    plan = [("IDR", 0, 0), ("P", 1, 8), ("B", 2, 4), ("b", 3, 2), ("b", 3, 6)]
    stream = syntax.sets() + [syntax.slice(*picture) for picture in plan]
    assert frame_numbers(annexb(stream)) == [0, 4, 2, 1, 3]


def test_large_pictures_keep_their_order():
    syntax, bulk = Syntax(pcm=False, reorder=1), b"\xaa" * (7 << 20)
    plan = [("IDR", 0, 0)]
    for n in range(1, 7):
        plan += [("P", n, 6 * n), ("b", n + 1, 6 * n - 4), ("b", n + 1, 6 * n - 2)]
    stream = syntax.sets() + [syntax.slice(*picture) + bulk for picture in plan]
    assert frame_numbers(annexb(stream)) == [order // 2 for _, _, order in plan]


def test_h264_table_e_6_pic_struct_gives_the_durations():
    syntax, structs = Syntax(pic_struct=True), [5, 4, 6, 3, 7, 8, 0]
    stream = syntax.sets()
    for struct, picture in zip(structs, syntax.gop(7), strict=True):
        stream += [sei((1, Bits().u(4, struct).u(3, 0).flag(1).bytes())), picture]
    pieces, fields = o.fragment(annexb(stream)), [3, 2, 3, 2, 4, 6, 2]
    assert [sample.duration for sample in o.stored(pieces)] == [1800 * n for n in fields]
    assert o.shown(pieces) == [Fraction(n, 50) for n in accumulate([0, *fields[:-1]])]


def test_pulldown_follows_display_order_across_b_pictures():
    pieces = o.fragment(avc.x264(f"{avc.PYRAMID}:pulldown=32:force-cfr=1"), segment_duration=0.4)
    samples = sorted(o.stored(pieces), key=lambda sample: sample.pts)
    assert [s.pts for s in samples] == list(accumulate([0, *(s.duration for s in samples[:-1])]))
    assert o.shown(pieces) == [Fraction(s.pts, s.track.timescale) for s in samples]


@pytest.mark.parametrize("hidden", [{0}, {2}, {2, 3}, {5}])
def test_14496_12_8_6_1_1_a_picture_not_for_output_takes_no_time(hidden):
    w = hevc_writer
    stream = [w.vps(), w.sps(), w.pps(output_flag=True)]
    for n in range(12):
        kind, refs = (w.TRAIL_R, [n % 6 - 1]) if n % 6 else (w.IDR_W_RADL, [])
        stream.append(w.picture(kind, n % 6, refs, shown=n not in hidden))
    pieces = o.fragment(w.annexb(stream), "hevc", segment_duration=0.1)
    samples = o.stored(pieces)
    assert {n for n, s in enumerate(samples) if s.pts - s.dts == -(1 << 31)} == hidden
    assert [s.pts for s in samples if s.pts >= 0] == [3600 * n for n in range(12 - len(hidden))]
    assert all(s.duration > 0 for s in samples) and samples[0].track.edits
    first, second = o.fragments(pieces)
    assert (first.start, second.start) == (0, first.duration)
    assert second.start + second.duration == 3600 * (12 - len(hidden))


@pytest.mark.parametrize("params", ["keyint=12:bframes=0", avc.PYRAMID])
@pytest.mark.parametrize("lost", [1, 2, 3, 5, 6, 9, 10, 13, 14, 17, 22, 23, 34])
def test_later_pictures_keep_their_times_after_a_corrupt_one(params, lost):
    packets = avc.encode(params)
    *before, picture = avc.stream_units(packets[lost][0])
    damaged = [data for data, _ in packets]
    damaged[lost] = annexb([*before, picture[:1] + b"\x80\0\0\3\0\0\x80"])
    expected = [shown for index, (_, shown) in enumerate(packets) if index != lost]
    assert frame_numbers(b"".join(damaged)) == expected


@pytest.mark.parametrize("lost", [{1}, {4}, {4, 5, 6}, {10}, {13}])
def test_later_pictures_keep_their_times_after_a_loss(lost):
    kept = [p for n, p in enumerate(avc.encode("keyint=12:bframes=0")) if n not in lost]
    assert frame_numbers(b"".join(data for data, _ in kept)) == [shown for _, shown in kept]
