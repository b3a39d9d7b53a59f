"""The sample entry, and what may be in a sample under it."""

from fractions import Fraction

import pytest

from packager.isobmff.entries import Clli, Colr, Mdcv, Pasp
from tests.support import avc
from tests.support.avc_syntax import DELIMITER, Syntax, sei


def boxes(sample):
    return {box.kind: box for box in sample.description.entry.children}


def test_5_3_2_1_2_the_record_of_a_main_profile_stream():
    syntax = Syntax(constraints=0x40)
    (sample,) = avc.parse(syntax.sets() + syntax.gop(1))
    sps, pps = (len(unit).to_bytes(2) + unit for unit in syntax.sets())
    assert avc.record(sample).body() == b"\x01\x4d\x40\x1e\xff\xe1" + sps + b"\x01" + pps
    assert sample.description.codecs == "avc1.4d401e"
    assert sample.description.frame_rate == 25


@pytest.mark.parametrize(
    ("pixels", "tail", "depth"),
    [
        ("yuv420p", "fdf8f800", 0x18),
        ("yuv422p10le", "fefafa00", 0x18),
        ("yuv444p", "fff8f800", 0x18),
        ("gray", "fcf8f800", 0x28),
    ],
)
@pytest.mark.parametrize("params", ["cqm=jvt", "interlaced=1"])
def test_5_3_2_1_2_4_4_and_4_5_format_depth_and_cropped_size(params, pixels, tail, depth):
    sample = avc.parse(avc.x264(params, 1, (70, 52), pixels))[0]
    entry = sample.description.entry
    assert avc.record(sample).body()[-4:].hex() == tail
    assert (entry.width, entry.height, entry.depth) == (70, 52, depth)


@pytest.mark.parametrize("profile", [77, 100])
def test_5_3_2_1_1_where_an_sps_extension_goes(profile):
    syntax, extension = Syntax(profile=profile), b"\x6d\xd0"
    (sample,) = avc.parse([syntax.sps(), extension, syntax.pps(), *syntax.gop(1)])
    record = avc.record(sample)
    sets = record.format.sequence_parameter_set_extensions if record.format else []
    assert [*record.sequence_parameter_sets, *sets] == [syntax.sps(), extension]
    assert (bool(sets), avc.kinds(sample)) == (profile == 100, [5])


@pytest.mark.parametrize("aspect", [(16, 11), (64, 45)])
def test_h264_table_e_1_pixel_aspect(aspect):
    sample = avc.parse(avc.x264("sar={}/{}".format(*aspect), 1))[0]
    assert boxes(sample)["pasp"] == Pasp(h_spacing=aspect[0], v_spacing=aspect[1])
    assert sample.description.video.pixel_aspect == Fraction(*aspect)


def test_colour_and_hdr_metadata_from_x264():
    params = (
        "colorprim=bt2020:transfer=smpte2084:colormatrix=bt2020nc:fullrange=on:cll=1000,400:"
        "mastering-display=G(1,2)B(3,4)R(5,6)WP(7,8)L(10000000,50)"
    )
    found = boxes(avc.parse(avc.x264(params, 1))[0])
    assert found["colr"] == Colr(
        colour_primaries=9, transfer_characteristics=16, matrix_coefficients=9, full_range_flag=1
    )
    assert found["clli"] == Clli(max_content_light_level=1000, max_pic_average_light_level=400)
    assert found["mdcv"] == Mdcv(
        display_primaries=[1, 2, 3, 4, 5, 6],
        white_point=[7, 8],
        max_display_mastering_luminance=10000000,
        min_display_mastering_luminance=50,
    )


def test_the_preferred_transfer_replaces_that_of_the_vui():
    sample = avc.parse(avc.x264("transfer=bt2020-10:alternative-transfer=arib-std-b67", 1))[0]
    assert boxes(sample)["colr"].transfer_characteristics == 18


def test_the_entry_states_only_what_is_known_and_constant():
    syntax = Syntax()
    first, second = syntax.gop(2)
    samples = avc.parse([*syntax.sets(), sei((144, b"1234")), first, sei((144, b"5678")), second])
    assert set(boxes(samples[-1])) == {"avcC", "pasp"}


def test_captions_survive_and_are_announced():
    syntax = Syntax()
    triplets = bytes.fromhex("fc9420 fd1c20 ff0221 fe4100 fa0000")
    captions = sei((4, b"\xb5\x00\x31GA94\x03\x45\xff" + triplets + b"\xff"))
    first, second = syntax.gop(2)
    samples = avc.parse([*syntax.sets(), first, captions, second])
    assert avc.units(samples[1]) == [captions, second]
    assert samples[1].description.captions == ("CC1", "CC4", "SERVICE1")
    assert samples[1].description.generation == 0


def test_5_2_table_1_what_an_avc1_sample_must_not_hold():
    syntax = Syntax()
    kept, filler = (5, bytes(16) + b"\0\0\1" * 100), (3, b"\xff" * 9)
    before = [DELIMITER, *syntax.sets(), sei(filler), sei((10, b"\xc0"), kept, filler)]
    (sample,) = avc.parse([*before, *syntax.gop(1), b"\x0c\xff\xff\x80"])
    assert avc.units(sample) == [sei(kept), *syntax.gop(1)]


def test_5_3_1_end_markers_and_unspecified_units_join_the_picture_before():
    syntax = Syntax()
    samples = avc.parse([*syntax.sets(), *syntax.gop(1), b"\x7c\x01\x19", b"\x0a"] * 2 + [b"\x0b"])
    assert [avc.kinds(sample) for sample in samples] == [[5, 28, 10], [5, 28, 10, 11]]


def test_5_4_2_1_1_nothing_can_be_taken_for_an_aggregator_or_extractor():
    syntax = Syntax()
    samples, _ = avc.parse_noting([*syntax.sets(), *syntax.gop(1), b"\x1e\x80", b"\x1f\x80"])
    assert avc.kinds(samples[0]) == [5]
