"""Access units and display order. FFmpeg's decoder or the encoder says what is right."""

import pytest

from packager.media import DEPENDS_MASK, INDEPENDENT, NON_SYNC
from tests.support import avc
from tests.support.avc_syntax import DELIMITER, Syntax, sei
from tests.support.bits import Bits


def shown_as_ffmpeg_does(syntax, pictures):
    """Parse (kind, frame_num, order, options) pictures, and return their display order."""
    stream = syntax.sets()
    for index, (kind, frame_num, order, options) in enumerate(pictures):
        stream.append(syntax.slice(kind, frame_num, order, shade=20 + 3 * index, **options))
    samples = avc.parse(stream)
    frames = avc.decode_stream(stream)
    shades = sorted({frame[0] for frame in frames})
    order = avc.display_order(samples)
    assert order == [shades.index(frame[0]) for frame in frames]
    return order


@pytest.mark.parametrize(
    "params",
    [
        avc.PYRAMID,
        avc.OPEN_GOP,
        avc.REFRESH,
        f"{avc.PYRAMID}:slices=4",
        f"{avc.PYRAMID}:aud=1:slices=2",
        f"{avc.PYRAMID}:interlaced=1",
        "keyint=99:bframes=16:b-adapt=0:b-pyramid=strict",
        "keyint=1",
    ],
)
def test_x264_pictures_are_found_and_ranked(params):
    samples, packets = avc.parse(avc.x264(params)), avc.encode(params)
    assert [packets[index][1] for index in avc.display_order(samples)] == list(range(36))
    assert avc.decode_samples(samples) == avc.decode_stream(avc.x264(params))


def test_h264_8_2_1_1_type_0_wraps_both_ways():
    pictures = [("IDR", 0, 0, {})]
    for n in range(1, 20):
        pictures += [("P", n, 6 * n, {}), ("b", n + 1, 6 * n - 4, {}), ("b", n + 1, 6 * n - 2, {})]
    assert shown_as_ffmpeg_does(Syntax(), pictures)[-3:] == [56, 57, 55]


def test_h264_8_2_1_a_frame_is_ranked_by_its_earlier_field():
    pictures = [("IDR", 0, 0, {}), ("P", 1, 6, {}), ("b", 2, 8, {"bottom": -4})]
    assert shown_as_ffmpeg_does(Syntax(), pictures) == [0, 2, 1]


def test_h264_8_2_1_2_type_1_follows_its_cycle_past_a_wrap_of_frame_num():
    pictures = [("IDR", 0, 0, {})]
    for n in range(1, 20):
        pictures += [("P", n, 0, {}), ("b", n + 1, 0, {}), ("b", n + 1, -2, {})]
    assert shown_as_ffmpeg_does(Syntax(order_type=1, cycle=(6, 8)), pictures)[-3:] == [57, 56, 55]


def test_h264_8_2_1_3_type_2_is_decode_order():
    pictures = [("IDR", 0, 0, {})]
    for n in range(1, 20):
        pictures += [("p", n, 0, {}), ("P", n, 0, {})]
    syntax = Syntax(order_type=2, reorder=None)
    assert shown_as_ffmpeg_does(syntax, pictures) == list(range(39))
    assert avc.parse(syntax.sets() + syntax.gop(2))[0].description.reorder == 0


@pytest.mark.parametrize("order_type", [0, 1, 2])
def test_h264_8_2_1_mmco_5_restarts_the_count(order_type):
    step = 4 * (order_type == 0)
    before = [("IDR", 0, 0, {}), ("P", 1, step, {}), ("P", 2, 2 * step, {})]
    after = [("P", 3, 3 * step, {"reset": True}), ("P", 1, step, {}), ("P", 2, 2 * step, {})]
    assert shown_as_ffmpeg_does(Syntax(order_type=order_type), before + after) == list(range(6))


def test_h264_8_2_5_2_allowed_gaps_are_not_losses():
    syntax = Syntax(gaps=True, order_type=2)
    slices = [syntax.slice("P" if n else "IDR", n) for n in range(0, 40, 3)]
    samples = avc.parse(syntax.sets() + slices)
    assert avc.display_order(samples) == list(range(14))
    assert not any(sample.lost for sample in samples)


@pytest.mark.parametrize(
    ("syntax", "depth"),
    [
        (Syntax(reorder=1), 1),
        (Syntax(reorder=None, level=40, width=120, rows=68), 4),
        (Syntax(reorder=None, level=30, width=45, rows=18, fields=True), 5),
        (Syntax(reorder=None, level=10, width=120, rows=68), 16),
        (Syntax(reorder=None, profile=100, constraints=0x10), 0),
    ],
)
def test_h264_e_2_1_reorder_depth_is_declared_or_inferred(syntax, depth):
    syntax.pcm = False
    assert avc.parse(syntax.sets() + syntax.gop(1))[0].description.reorder == depth


@pytest.mark.parametrize("delimited", [False, True])
@pytest.mark.parametrize("parities", [("top", "bottom"), ("bottom", "top")])
def test_h264_3_30_a_pair_of_fields_is_one_sample(parities, delimited):
    syntax = Syntax(fields=True)
    stream = syntax.sets()
    for *pair, frame_num, order in [("IDR", "P", 0, 0), ("P", "P", 1, 8), ("b", "b", 2, 4)]:
        for index, kind in enumerate(pair):
            field = syntax.slice(
                kind, frame_num, order + index, field=parities[index], shade=20 + order
            )
            stream += [DELIMITER] * delimited + [field]
    samples = avc.parse(stream)
    assert [avc.kinds(sample) for sample in samples] == [[5, 1], [1, 1], [1, 1]]
    assert [sample.length for sample in samples] == [2, 2, 2]
    assert avc.display_order(samples) == [0, 2, 1]
    assert samples[0].flags & (DEPENDS_MASK | NON_SYNC) == INDEPENDENT
    assert avc.decode_samples(samples) == avc.decode_stream(stream) != []


@pytest.mark.parametrize(
    ("fields", "lengths"),
    [
        ([("P", 1, "top"), ("P", 2, "bottom")], [1, 1]),
        ([("p", 1, "top"), ("p", 1, "top")], [1, 1]),
        ([("p", 1, "top"), ("P", 1, "bottom")], [1, 1]),
        ([("p", 1, "top"), ("p", 1, None)], [1, 2]),
        ([("p", 1, "top"), ("p", 1, "bottom"), ("p", 1, "top")], [2, 1]),
        ([("P", 1, "top"), ("p", 1, "bottom"), ("P", 2, None)], [2, 2]),
    ],
)
def test_h264_3_30_a_lone_field_is_a_sample_of_half_the_length(fields, lengths):
    syntax = Syntax(fields=True)
    slices = [syntax.slice(k, n, 2 + i, field=f) for i, (k, n, f) in enumerate(fields)]
    samples = avc.parse(syntax.sets() + syntax.gop(1) + slices)
    assert [sample.length for sample in samples[1:]] == lengths


def test_h264_7_4_3_the_field_after_mmco_5_has_frame_num_0():
    syntax = Syntax(fields=True)
    pair = [
        syntax.slice("P", 1, 4, field="top", reset=True),
        syntax.slice("P", 0, 1, field="bottom"),
    ]
    samples = avc.parse([*syntax.sets(), *syntax.gop(1), *pair, syntax.slice("P", 1, 4)])
    assert [(s.length, s.restart) for s in samples] == [(2, True), (2, True), (2, False)]


@pytest.mark.parametrize("hrd", [False, True])
def test_h264_table_e_6_pic_struct_sets_the_length(hrd):
    syntax = Syntax(pic_struct=True, hrd=hrd)
    stream = syntax.sets()
    for pic_struct, picture in zip([0, 3, 4, 5, 6, 7, 8], syntax.gop(7), strict=True):
        timing = Bits().u(13 * hrd, 0x1FFF * hrd).u(4, pic_struct).u(3, 0).flag(1)
        stream += [sei((1, timing.bytes())), picture]
    assert [sample.length for sample in avc.parse(stream)] == [2, 2, 2, 3, 3, 4, 6]


def test_h264_7_4_1_2_4_streams_joined_end_to_end_repeat_idr_pic_id():
    syntax = Syntax()
    assert len(avc.parse((syntax.sets() + syntax.gop(1)) * 3)) == 3
