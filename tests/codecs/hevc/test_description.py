"""The sample entry, timing, and where parameter sets go."""

from fractions import Fraction

import pytest

from packager.isobmff.dolby_vision import DoviConfig
from packager.isobmff.hevc import HvcC
from tests.support import hevc_writer as w
from tests.support.hevc import describe, entry_units, kinds, parse, units
from tests.support.hevc_writer import headers, nal, picture, sei, vui

IDR = picture(w.IDR_N_LP)
GOP = [IDR, picture(w.TRAIL_R, 1, [0])]


@pytest.mark.parametrize(
    ("profile", "codecs"),
    [
        ({"constraints": 0xB0}, "hvc1.1.6.L93.B0"),
        ({"profile": 2, "tier": 1, "level": 153, "compatible": 1 << 29}, "hvc1.2.4.H153.90"),
        ({"profile": 4, "compatible": 0x08000000, "constraints": 0}, "hvc1.4.10.L93"),
    ],
)
def test_codecs_string_14496_15_e_3(profile, codecs):
    assert describe([*headers(**profile), IDR]).codecs == codecs


def test_hvc1_has_complete_arrays_and_no_sets_in_samples_14496_15_8_3_1_and_8_4_1():
    samples, _ = parse([*headers(), *GOP, *headers(), *GOP], strict=True)
    description = samples[-1].description
    arrays = description.entry.find(HvcC).arrays
    assert [(a.nal_unit_type, a.array_completeness) for a in arrays] == [(32, 1), (33, 1), (34, 1)]
    assert (description.entry.kind, entry_units(description)) == ("hvc1", headers())
    assert description.entry.compressorname.startswith(b"\013HEVC Coding\0")
    assert [kinds(sample) for sample in samples] == [[20], [1], [20], [1]]


def test_hev1_repeats_its_sets_at_each_sync_sample_14496_15_8_4_3():
    samples, _ = parse([*headers(), *GOP, *GOP], in_band=True)
    description = samples[-1].description
    assert description.codecs.startswith("hev1.") and description.entry.kind == "hev1"
    assert not any(array.array_completeness for array in description.entry.find(HvcC).arrays)
    assert [kinds(sample) for sample in samples] == [[32, 33, 34, 20], [1]] * 2


def test_a_redefined_pps_goes_in_band_with_no_new_generation_14496_15_8_4_2():
    stream = [*headers(), IDR]
    for order in range(1, 6):
        stream += [w.pps(qp=order), picture(w.TRAIL_R, order, [order - 1])]
    samples, _ = parse([*stream, IDR], strict=True)
    assert {sample.description.generation for sample in samples} == {0}
    assert samples[-1].description.entry.kind == "hev1"
    assert [units(s)[-2] for s in samples[1:]] == [w.pps(qp=qp) for qp in (1, 2, 3, 4, 5, 5)]


def test_a_pps_in_band_takes_the_temporal_id_of_its_picture_h265_7_4_2_2():
    stream = [*headers(sub_layers=2), *GOP, w.pps(qp=3), picture(w.TRAIL_N, 2, [1], level=1)]
    samples, _ = parse([*stream, picture(w.TRAIL_R, 3, [1])], strict=True)
    assert [units(sample)[-2] for sample in samples[2:]] == [w.pps(qp=3, level=1), w.pps(qp=3)]


def test_the_record_covers_every_sps_14496_15_8_3_2_1_1():
    first = headers(level=120, constraints=0xB0, usability=vui(segmentation=8))
    second = headers(tier=1, compatible=0x40000000, sub_layers=2, usability=vui(segmentation=4))
    description = describe([*first, *GOP, *second, *GOP])
    record = description.entry.find(HvcC)
    assert (description.generation, description.codecs) == (0, "hev1.1.2.H120.90")
    assert (record.min_spatial_segmentation_idc, record.parallelism_type) == (4, 0)
    assert (record.num_temporal_layers, record.temporal_id_nested) == (2, 0)


@pytest.mark.parametrize(("wavefronts", "expected"), [(False, 1), (True, 3)])
def test_parallelism_type_14496_15_8_3_2_1_3(wavefronts, expected):
    stream = [w.vps(), w.sps(usability=vui(segmentation=8)), w.pps(wavefronts=wavefronts), IDR]
    assert describe(stream).entry.find(HvcC).parallelism_type == expected


@pytest.mark.parametrize(
    "change", [{"crop": (0, 1, 0, 0)}, {"chroma": 2}, {"usability": vui(colour=(9, 16, 9))}]
)
def test_a_new_format_or_colour_space_needs_a_new_entry_14496_15_8_3_2_1_1(change):
    samples, _ = parse([*headers(), *GOP, *headers(**change), *GOP], strict=True)
    assert [sample.description.generation for sample in samples] == [0, 0, 1, 1]
    assert samples[-1].description.entry.kind == "hvc1"


@pytest.mark.parametrize(
    ("chroma", "size"), [(0, (61, 57)), (1, (58, 50)), (2, (58, 57)), (3, (61, 57))]
)
def test_cropped_size_14496_15_4_5(chroma, size):
    entry = describe([*headers(chroma=chroma, crop=(1, 2, 3, 4)), IDR]).entry
    assert (entry.width, entry.height) == size


def test_each_field_is_a_sample_and_the_entry_has_the_frame_size_14496_15_4_5():
    samples, _ = parse([*headers(usability=vui((50, 1), fields=True)), *GOP])
    description = samples[0].description
    assert [sample.length for sample in samples] == [1, 1]
    assert (description.frame_rate, description.entry.height) == (25, 128)
    assert description.video.interlaced


@pytest.mark.parametrize(
    ("pic_struct", "length"), [(0, 2), (3, 2), (4, 2), (5, 3), (6, 3), (7, 4), (8, 6)]
)
def test_pic_struct_gives_the_length_h265_table_d_2(pic_struct, length):
    stream = [sei((1, bytes([pic_struct << 4 | 5]))), IDR]
    assert parse([*headers(usability=vui(pic_struct=True)), *stream])[0][0].length == length
    assert parse([*headers(usability=vui()), *stream])[0][0].length == 2


@pytest.mark.parametrize(
    ("in_vps", "usability", "rate"),
    [
        (None, "", None),
        (None, vui((30000, 1001)), Fraction(30000, 1001)),
        (None, vui((90000, 1)), None),
        (None, vui((90000, 1), ticks=1500), 60),
        (None, vui((50, 1), ticks=1, pic_struct=True), 25),
        (None, vui((25, 1), ticks=1, pic_struct=True), 25),
        (None, vui((24, 1), draft=True), 24),
        (None, vui((24, 1), segmentation=4)[:-12], 24),
        ((24, 1), "", 24),
        ((24, 1), vui((30, 1)), 30),
    ],
    ids=[
        "none",
        "VUI",
        "only a clock",
        "elemental duration",
        "clock counts fields",
        "clock counts frames",
        "VUI of a draft",
        "VUI cut short",
        "VPS",
        "VUI before VPS",
    ],
)
def test_frame_rate_h265_e_3(in_vps, usability, rate):
    stream = [w.vps(rate=in_vps), w.sps(usability=usability), w.pps(), sei((1, b"\x31")), IDR]
    assert describe(stream, strict=True).frame_rate == rate


def test_a_stream_with_no_vps_is_packaged_with_a_warning():
    samples, warnings = parse([w.sps(), w.pps(), *GOP])
    assert len(samples) == 2 and len(warnings) == 1 and "VPS" in warnings[0]


def rpu(profile=1, full_range=0, depth=12, residual=False):
    bits = w.u(8, 25) + w.u(6, 2) + w.u(11, 18) + w.u(4, profile) + "0000 1 0 00" + w.ue(23) + "01"
    bits += w.u(1, full_range) + w.ue(2, 2, depth - 8) + "0000" + ("10" if residual else "01")
    return nal(62, w.rbsp(bits))


@pytest.mark.parametrize(
    ("data", "transfer", "box", "codecs", "layer", "compatibility", "brands"),
    [
        ([rpu()], 16, "dvvC", "dvh1.08.03", 0, 1, ("db1p",)),
        ([rpu()], 1, "dvvC", "dvh1.08.03", 0, 2, ("db2g",)),
        ([rpu()], 18, "dvvC", "dvh1.08.03", 0, 4, ("db4h",)),
        ([rpu()], 14, "dvvC", "dvh1.08.03", 0, 4, ("db4g",)),
        ([nal(63, IDR), rpu(residual=True)], 16, "dvcC", "dvh1.07.03", 1, 6, ()),
        ([nal(63, IDR), rpu(depth=14, residual=True)], 1, "dvcC", "dvh1.04.03", 1, 2, ("db2g",)),
    ],
)
def test_compatible_dolby_vision(data, transfer, box, codecs, layer, compatibility, brands):
    sets = headers(size=(1920, 1080), usability=vui((24, 1), (9, transfer, 9)))
    (sample,), _ = parse([*sets, IDR, *data], strict=True)
    description = sample.description
    config = description.entry.find(DoviConfig)
    assert units(sample) == [IDR, *data]
    assert (description.entry.kind, config.kind, len(config.body())) == ("hvc1", box, 24)
    assert (config.el_present_flag, config.dv_bl_signal_compatibility_id) == (layer, compatibility)
    assert (description.supplemental_codecs, description.supplemental_brands) == (codecs, brands)


@pytest.mark.parametrize(("in_band", "kind"), [(False, "dvh1"), (True, "dvhe")])
def test_dolby_vision_profile_5_is_not_offered_as_plain_hevc(in_band, kind):
    stream = [*headers(size=(3840, 2160), usability=vui((60, 1))), IDR, rpu(0, 1)]
    description = describe(stream, in_band=in_band)
    assert (description.entry.kind, description.codecs) == (kind, f"{kind}.05.09")
    assert not description.supplemental_codecs


def test_other_data_in_type_62_is_kept_and_not_taken_for_dolby_vision():
    (sample,), _ = parse([*headers(), IDR, nal(62, b"private")], strict=True)
    assert kinds(sample) == [20, 62] and sample.description.entry.find(DoviConfig) is None
