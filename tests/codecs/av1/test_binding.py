"""The rules of the AV1 ISOBMFF binding. Clause numbers are those of version 1.3.0."""

import struct
from fractions import Fraction

import av
import pytest

from packager import media as flags
from packager.bitstream import obu
from packager.isobmff.av1 import Av1C
from packager.isobmff.dolby_vision import DoviConfig
from packager.isobmff.entries import Clli, Colr, Mdcv, Pasp
from tests.support import av1
from tests.support.av1 import INTRA_ONLY, KEY, SWITCH, contents, frame, metadata, sequence, show
from tests.support.shared import shared

START = sequence() + frame(KEY)


def samples_of(*units, **options):
    samples, warnings = av1.parse(av1.low_overhead(units), **options)
    assert not warnings
    return samples


def described(*units, **options):
    return samples_of(*units, **options)[-1].description


def groups(sample):
    return [group.entry.kind for group in sample.groups]


@pytest.mark.parametrize("pix_fmt", ["yuv420p", "yuv420p10le"])
def test_the_record_equals_ffmpegs_2_3(pix_fmt, tmp_path):
    units = av1.encode(pix_fmt=pix_fmt)
    (tmp_path / "a.ivf").write_bytes(av1.ivf(units))
    with av.open(tmp_path / "a.ivf") as source, av.open(tmp_path / "a.mp4", "w") as target:
        stream = target.add_stream_from_template(source.streams[0], opaque=True)
        packet = next(source.demux())
        packet.stream = stream
        target.mux(packet)
    with av.open(tmp_path / "a.mp4") as container:
        theirs = container.streams[0].codec_context.extradata
    ours = described(*units).entry.find(Av1C).body()
    assert ours[:3] + ours[4:] == theirs[:3] + theirs[4:]  # FFmpeg never gives a delay


@pytest.mark.parametrize(
    ("fields", "codecs"),
    [
        ({"colour": (1, 1, 1), "level": 1}, "av01.0.01M.08"),
        ({"colour": (9, 16, 9), "level": 13, "tier": 1}, "av01.0.13H.08.0.110.09.16.09.0"),
        ({}, "av01.0.00M.08.0.110.02.02.02.0"),
    ],
)
def test_the_codecs_string_agrees_with_colr_5(fields, codecs):
    description = described(sequence(**fields) + frame(KEY))
    assert description.codecs == codecs
    assert description.brands == ("av01",)
    colr = description.entry.find(Colr)
    points = (colr.colour_primaries, colr.transfer_characteristics, colr.matrix_coefficients)
    assert points == fields.get("colour", (2, 2, 2))


def test_the_largest_render_size_gives_the_display_size_and_pasp_2_2_4():
    description = described(sequence() + frame(KEY, render=(96, 40)), frame(render=(80, 48)))
    entry = description.entry
    assert (entry.width, entry.height, description.display_size) == (64, 48, (96, 48))
    assert entry.find(Pasp) == Pasp(h_spacing=3, v_spacing=2)
    assert entry.compressorname.rstrip(b"\0") == b"\012AOM Coding"
    assert description.generation == 0


@pytest.mark.parametrize(("frames", "expected"), [([3, 1, 1], 1), ([1, 1, 3], 2)])
def test_the_examples_of_initial_presentation_delay_2_3_4(frames, expected):
    units = [frame(shown=False) * (count - 1) + frame() for count in frames]
    record = described(sequence(delay=3) + frame(KEY), *units).entry.find(Av1C)
    assert record.initial_presentation_delay_present
    assert record.initial_presentation_delay_minus_one == expected


@pytest.mark.parametrize("header", [sequence(), sequence(delay=1, rate=25)])
def test_no_delay_is_claimed_without_one_for_this_rate_2_3_4(header):
    record = described(header + frame(KEY), frame_rate=Fraction(50)).entry.find(Av1C)
    assert not record.initial_presentation_delay_present


def test_padding_and_redundant_headers_are_left_out_2_4():
    padding, redundant = av1.obu(obu.PADDING, b"xx\x80"), av1.obu(obu.REDUNDANT_FRAME_HEADER, b"a")
    assert contents(samples_of(sequence() + padding + frame(KEY) + redundant)) == [START]


@pytest.mark.parametrize(
    ("unit", "expected"),
    [
        (frame(), flags.DEPENDENT | flags.REFERENCED),
        (frame(refresh=0), flags.DEPENDENT | flags.DISPOSABLE),
        (show(3), flags.DEPENDENT | flags.DISPOSABLE),
        (frame(shown=False) + frame(refresh=0), flags.DEPENDENT | flags.REFERENCED),
        (frame(INTRA_ONLY), flags.INDEPENDENT | flags.REFERENCED),
        (frame(INTRA_ONLY, shown=False) + frame(ref=0), flags.INDEPENDENT | flags.REFERENCED),
        (frame(INTRA_ONLY, shown=False) + frame(ref=1), flags.DEPENDENT | flags.REFERENCED),
        (frame(INTRA_ONLY, shown=False) + show(0), flags.INDEPENDENT | flags.REFERENCED),
        (frame(SWITCH), flags.DEPENDENT | flags.REFERENCED),
    ],
)
def test_sample_flags_2_4(unit, expected):
    first, _, sample = samples_of(START, frame(refresh=8), unit)
    always = flags.NOT_LEADING | flags.NOT_REDUNDANT
    assert first.flags == always | flags.INDEPENDENT | flags.REFERENCED
    assert sample.flags == always | expected | flags.NON_SYNC
    assert (first.sap, sample.sap) == (1, 0)


def test_a_hidden_key_frame_is_never_a_sync_sample_2_4():
    (sample,) = samples_of(sequence() + frame(KEY, shown=False, refresh=255) + frame())
    assert sample.sap == 1
    assert sample.flags & flags.NON_SYNC


@pytest.mark.parametrize("between", [0, 3, 255])
def test_forward_key_frames_2_5(between):
    forward = frame(KEY, shown=False, refresh=4) + frame()
    samples = samples_of(START, forward, *[frame()] * between, show(2), frame())
    assert [groups(s) for s in samples] == [[], ["av1m", "av1f"]] + [[]] * (between + 2)
    assert samples[1].groups[1].entry.fwd_distance == between
    assert (samples[1].sap, contents(samples)[1]) == (4, sequence() + forward)
    assert samples[-2].flags & flags.REFERENCED  # showing it resets every slot


@pytest.mark.parametrize("rest", [[frame()], [*[frame()] * 256, show(2)], [START, show(2)]])
def test_a_forward_key_frame_that_is_not_shown_in_time_has_no_group_2_5(rest):
    samples = samples_of(START, frame(KEY, shown=False, refresh=4) + frame(), *rest)
    assert (len(samples), groups(samples[1]), samples[1].sap) == (2 + len(rest), ["av1m"], 0)


def test_dav1d_starts_from_each_forward_key_frame_as_2_3_4_says():
    samples, _ = av1.parse(shared("media/av1/gen_aom_fwdkf.ivf").read_bytes())
    units = contents(samples)
    pictures = av1.decode(units)
    marked = [at for at, sample in enumerate(samples) if "av1f" in groups(sample)]
    assert len(marked) == 3
    for at in marked:
        recovery = at + 1 + samples[at].groups[-1].entry.fwd_distance
        joined, _ = av1.parse(av1.low_overhead(units[at:]))
        assert av1.decode(contents(joined)) == pictures[recovery:]


def test_switch_frames_2_7():
    samples = samples_of(START, frame(SWITCH), frame(shown=False) + frame(SWITCH))
    assert [groups(sample) for sample in samples] == [[], ["av1s"], ["av1m"]]


def test_metadata_groups_2_8():
    unit = metadata(5, b"abc") * 2 + metadata(4, b"\xb5\x12\x34\x56") + metadata(256, b"")
    first, second = samples_of(START, unit + frame(), unit + frame())[1:]
    assert [group.parameter for group in first.groups] == [0x05000000, 0x04B51234]
    assert groups(first) == ["av1M", "av1M"]
    assert first.groups == second.groups


def test_hdr_metadata_is_converted_and_stated_while_it_is_static_2_3_4():
    points = (0.708, 0.292, 0.170, 0.797, 0.131, 0.046, 0.3127, 0.329)
    display = metadata(2, struct.pack(">8H2I", *(round(p * 65536) for p in points), 256000, 82))
    light = metadata(1, struct.pack(">2H", 1000, 400))
    units = [sequence() + light + display + frame(KEY), metadata(1, bytes(4)) + frame()]
    first, second = (sample.description.entry for sample in samples_of(*units))
    assert first.find(Mdcv) == Mdcv(
        display_primaries=[8500, 39850, 6550, 2300, 35400, 14600],
        white_point=[15635, 16450],
        max_display_mastering_luminance=10_000_000,
        min_display_mastering_luminance=50,
    )
    assert first.find(Clli) == Clli(max_content_light_level=1000, max_pic_average_light_level=400)
    assert first.find(Av1C).config_obus == sequence() + light + display
    assert second.find(Clli) is None
    assert second.find(Av1C).config_obus == sequence() + display


def test_hdr10_plus_and_captions_survive_and_are_announced():
    hdr10_plus = metadata(4, b"\xb5\x00\x3c\x00\x01\x04\x01")
    captions = metadata(4, b"\xb5\x00\x31GA94\x03\x42\xff\xfc\x94\x20\xfc\xc1\xc2\xff")
    unit = sequence() + hdr10_plus + captions + frame(KEY)
    (sample,) = samples_of(unit)
    assert contents([sample]) == [unit]
    assert sample.description.captions == ("CC1",)
    assert [p.value for p in sample.description.properties] == ["SMPTE2094-40"]


@pytest.mark.parametrize(
    ("colour", "kind", "compatibility", "brands"),
    [((9, 16, 9), "av01", 1, ("db1p",)), ((9, 18, 9), "av01", 4, ("db4h",)), (None, "dav1", 0, ())],
)
def test_dolby_vision(colour, kind, compatibility, brands):
    rpu = av1.pack((27, 0x1BE6841), (9, 80), (6, 2), (11, 18), (8, 16), (1, 0))
    dolby = metadata(4, b"\xb5\x00\x3b\x00\x00\x08\x00" + rpu)
    description = described(sequence((1920, 1080), colour=colour, rate=30) + dolby + frame(KEY))
    config = description.entry.find(DoviConfig)
    assert (description.entry.kind, config.kind) == (kind, "dvvC")
    assert config.dv_bl_signal_compatibility_id == compatibility
    assert (description.supplemental_codecs or description.codecs) == "dav1.10.04"
    assert description.supplemental_brands == brands


@pytest.mark.parametrize("other", [{"size": (32, 32)}, {"level": 4}, {"colour": (9, 16, 9)}])
def test_what_the_entry_states_needs_a_new_generation_2_3_2(other):
    samples = samples_of(START, frame(), sequence(**other) + frame(KEY), START)
    assert [sample.description.generation for sample in samples] == [0, 0, 1, 2]
    assert samples[2].description.entry.find(Av1C).config_obus == sequence(**other)


def test_other_coding_tools_only_take_the_header_out_of_the_record_2_3_2():
    description = described(START, sequence(cdef=1) + frame(KEY))
    assert (description.generation, description.entry.find(Av1C).config_obus) == (0, b"")


def test_buffer_delays_may_change_inside_a_sequence_av1_7_5():
    first, second = samples_of(
        sequence(rate=25, buffer=5) + frame(KEY, model=True),
        sequence(rate=25, buffer=9) + frame(model=True),
    )
    assert first.description is second.description
