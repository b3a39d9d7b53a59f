"""Rules of 14496-15, and the container against H.264 and HEVC bitstreams."""

import asyncio

import pytest

import packager
from packager.bitstream.annexb import split_prefixed
from packager.isobmff.groups import Rap, Roll, Sap
from packager.isobmff.hevc import NalArray
from packager.isobmff.layers import LhvC
from packager.isobmff.nal_groups import Stsa, Sync, Tscl
from packager.isobmff.structure import TrackReference, Tref
from packager.media import NON_SYNC
from tests.support import avc
from tests.support.shared import shared
from tests.support.validation import Mp4, assert_breaks, cases, found, nal, output

AVC, HEVC = "avc/fragments.mp4", "hevc/fragments.mp4"
DELIMITER = nal(b"\x09\xf0")


def put(m, unit, index=1):
    return m.data(index, lambda data: nal(unit) + data)


def pps(m):
    return bytes(m["avcC"].picture_parameter_sets[0])


def mark(m, shift, value, index=None):
    """Set a field of two bits in the flags of one sample, or of all."""
    m.flags(lambda n, old: old & ~(3 << shift) | value << shift if index in (None, n) else old)


def everything_sync(m):
    m.drop("stss")


def mark_first_open_gop(m):
    m.set("stss", sample_number=[1, next(s.number for s in m.samples()[1:] if s.flags >> 25 & 1)])


def join_two_samples(m):
    first, second, *rest = m.column("size")
    m.set("trun", sample_size=[first + second, 0, *rest])


def lose_the_pps(m):
    """Only the first GOP has it."""
    put(m, pps(m), 0).set("avcC", picture_parameter_sets=[]).set("avc1", kind="avc3")


def change_the_chroma(m):
    key_frame = avc.stream_units(avc.encode(frames=1, pixels="yuv444p")[0][0])
    m.data(11, lambda _: b"".join(map(nal, key_frame)))


def false_leading(m):
    m.set("sdtp", dependencies=[byte & 0x3F | 0x80 for byte in m["sdtp"].dependencies])


def shorten_roll(m):
    for sgpd in m.all("sgpd"):
        for entry in sgpd.entries:
            entry.roll_distance = 1


def intra_as_dependent(m):
    m.set("sdtp", dependencies=[0x10] * len(m["sdtp"].dependencies))


def flatten_sap_types(m):
    for entry in (entry for box in m.all("sgpd") for entry in box.entries):
        if isinstance(entry, Sap):
            entry.sap_type = 1


def hevc_pps(m):
    return m["hvcC"].arrays[2].nal_units[0]


def refer(m, kind):
    return m.add("trak", Tref(children=[TrackReference(kind=kind, track_ids=[2])]))


CASES = cases(
    ("sample-framing", AVC, lambda m: m.data(1, lambda data: data[:-1])),
    ("bitstream-damaged", AVC, lambda m: put(m, b"\x67\xff")),
    ("one-access-unit", AVC, join_two_samples),
    ("composition-order", "avc/plain.mp4", lambda m: m.drop("ctts")),
    ("composition-order", "hevc/plain.mp4", lambda m: m.drop("ctts")),
    ("sync-unmarked", AVC, lambda m: m.flags(lambda n, flags: flags | NON_SYNC)),
    ("flag-independent", AVC, lambda m: mark(m, 24, 2, 1)),
    ("flag-dependent", "avc/plain.mp4", intra_as_dependent),
    ("flag-disposable", AVC, lambda m: mark(m, 22, 2, 1)),
    ("flag-leading", AVC, lambda m: mark(m, 26, 1, 1)),
    ("flag-leading", "hevc/plain.mp4", false_leading),
    ("rap-member", AVC, lambda m: m.group(Rap(), 1)),
    ("roll-distance", "refresh/plain.mp4", shorten_roll),
    ("entry-size", AVC, lambda m: m.set("avc1", width=112)),
    ("entry-size", HEVC, lambda m: m.set("hvc1", height=32)),
    ("entry-format-changes", AVC, change_the_chroma),
    ("entry-start", AVC, lambda m: m.flags(lambda n, flags: flags | NON_SYNC)),
    ("length-size", AVC, lambda m: m.set("avcC", length_size_minus_one=2)),
    ("video-handler", AVC, lambda m: m.set("hdlr", handler_type="soun")),
    ("sets-in-band", AVC, lambda m: put(m, pps(m))),
    ("sets-in-band", HEVC, lambda m: put(m, hevc_pps(m))),
    ("filler", AVC, lambda m: put(m, b"\x0c\xff\x80")),
    ("filler", AVC, lambda m: put(m, b"\x06\x03\x01\xff\x80")),
    ("sets-missing", AVC, lose_the_pps),
    ("base-track", AVC, lambda m: m.set("avc1", kind="lvc1")),
    ("avc-sync", "open/plain.mp4", mark_first_open_gop),
    ("avc-no-picture", AVC, lambda m: m.data(1, lambda _: DELIMITER)),
    ("avc-extractors", AVC, lambda m: put(m, b"\x1f\x80\x00\x00")),
    ("avc-sub-sequence-sei", AVC, lambda m: put(m, b"\x06\x0a\x01\xff\x80")),
    ("avc-set-track", AVC, lambda m: refer(m, "avcp").set("avc1", kind="avc3")),
    ("avcc-profile", AVC, lambda m: m.set("avcC", level_indication=9)),
    ("avcc-profile", AVC, lambda m: m.set("avcC", profile_indication=77)),
    ("avcc-format", AVC, lambda m: m.set(m["avcC"].format, bit_depth_luma_minus8=2)),
    ("avcc-syntax", AVC, lambda m: m.set("avcC", format=None)),
    (
        "avcc-order",
        AVC,
        lambda m: m.set("avcC", picture_parameter_sets=[b"\x68\x53\x8f\x20", pps(m)]),
    ),
    ("hevc-sync", "hevc/plain.mp4", everything_sync),
    ("hevc-sync-rasl", "hevc/plain.mp4", mark_first_open_gop),
    ("hevc-access-groups", "hevc/plain.mp4", flatten_sap_types),
    ("hevc-sync-group", HEVC, lambda m: m.group(Sync(nal_unit_type=21))),
    ("hevc-sync-coverage", HEVC, lambda m: m.group(Sync(nal_unit_type=20), 1)),
    ("hevc-temporal-groups", HEVC, lambda m: m.group(Tscl(temporal_layer_id=2))),
    ("hevc-stsa-nested", HEVC, lambda m: m.group(Stsa(), 1)),
    ("hvcc-profile", HEVC, lambda m: m.set("hvcC", general_level_idc=1)),
    ("hvcc-format", HEVC, lambda m: m.set("hvcC", chroma_format_idc=3)),
    ("hvcc-incomplete", HEVC, lambda m: m.set(m["hvcC"].arrays[1], array_completeness=0)),
    ("array-completeness", HEVC, lambda m: put(m, hevc_pps(m)).set("hvc1", kind="hev1")),
    ("hvcc-arrays", HEVC, lambda m: m["hvcC"].arrays.append(NalArray(nal_unit_type=38))),
    ("lhevc-groups", HEVC, lambda m: m.add("hvc1", LhvC())),
    ("hevc-layers-unannounced", HEVC, lambda m: put(m, b"\x02\x09\x80")),
)


@pytest.mark.parametrize(("rule", "name", "change"), CASES)
def test_rule(tmp_path_factory, rule, name, change):
    assert_breaks(tmp_path_factory, rule, name, change)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.set("avcC", level_indication=51),  # 5.3.2.1.1: "equal to or greater"
        lambda m: m.flags(lambda n, flags: flags & NON_SYNC),  # 14496-12 8.6.4.3: unknown
        lambda m: put(m, b"\x0c\xff\x80").set("avc1", kind="avc3"),  # Table 1
        lambda m: m.group(Roll(roll_distance=3), 1),
    ],
)
def test_other_right_answers_pass(tmp_path_factory, change):
    boxes = Mp4(output(tmp_path_factory, AVC))
    change(boxes)
    boxes.drop("mfra").drop("sidx").save()
    assert not found(boxes.path)


async def test_redundant_slices(tmp_path):
    """Rule "flag-redundant", 14496-12 8.6.4.3."""
    await packager.package([shared("media/avc/gen_jm_redundant.264")], tmp_path / "a.mp4")
    assert not await asyncio.to_thread(found, tmp_path / "a.mp4", "error")
    boxes = Mp4(tmp_path / "a.mp4")
    boxes.set("sdtp", dependencies=[b & ~3 | 2 for b in boxes["sdtp"].dependencies]).save()
    assert await asyncio.to_thread(found, boxes.path, "error") == {"flag-redundant"}


def test_slice_order(tmp_path):
    """Rule "avc-slice-order", 14496-15 5.3.1."""
    source, path = shared("media/avc/jcodec_dispersed.264"), tmp_path / "a.mp4"
    asyncio.run(packager.package([source], path, fragmented=True))
    assert not found(path)

    def reverse(data):
        units, _ = split_prefixed(data, 4)
        return b"".join(nal(unit) for unit, _ in reversed(units))

    Mp4(path).data(1, reverse).save()
    assert found(path, "error") == {"avc-slice-order"}
