"""Rules for VVC, EVC, LCEVC, layers and tiles (14496-15 clauses 6, 7 and 9 to 13)."""

import shutil
from functools import cache

import pytest

from packager.isobmff.entries import Pasp
from packager.isobmff.evc import Pss1
from packager.isobmff.groups import Rap, Sap, Sgpd
from packager.isobmff.movie import Tkhd
from packager.isobmff.nal_groups import Stsa
from packager.isobmff.reader import walk
from packager.isobmff.vvc import VvcNalArray
from packager.media import NON_SYNC
from tests.support import evc, vvc_writer
from tests.support.extraction import package
from tests.support.split_streams import write_inputs
from tests.support.validation import Mp4, cases, found, nal


@cache
def packaged(root, name):
    """A name that ends in a + is packaged with its parameter sets in band."""
    (folder := root / "layer-rules" / name).mkdir(parents=True, exist_ok=True)
    inputs, options = write_inputs(name.removesuffix("+"), folder)
    options |= {"in_band_parameter_sets": True} if name.endswith("+") else {}
    return package(inputs, folder / "a.mp4", fragmented=True, segment_duration=9, **options)


def focus(m, track):
    """Leave only one track's fragment, which the changes to samples are then made to."""
    pairs = [(a, b) for a, b in zip(m.boxes, m.boxes[1:], strict=False) if a.kind == "moof"]
    for pair in pairs:
        if next(box for box in walk(pair[:1]) if box.kind == "tfhd").track_id != track:
            m.boxes = [box for box in m.boxes if all(box is not other for other in pair)]
    m.drop("mfra").save()
    m.boxes = Mp4(m.path).boxes
    return m


def put(unit, track=1, index=1):
    return lambda m: focus(m, track).data(index, lambda data: nal(unit) + data)


def keep(wanted, track=1, index=0):
    """Leave only some of a sample's NAL units."""

    def change(data):
        return b"".join(nal(unit) for unit in evc.split(data) if wanted(unit))

    return lambda m: focus(m, track).data(index, change)


def sync(index, track=1):
    return lambda m: focus(m, track).flags(lambda n, old: old & ~NON_SYNC if n == index else old)


def stream(**fields):
    return lambda m: m.set(m["vvcC"].stream, **fields)


def ptl(**fields):
    return lambda m: m.set(m["vvcC"].stream.native_ptl, **fields)


def complete(record, value):
    def change(m):
        for array in m[record].arrays:
            array.array_completeness = value

    return change


def without_pps(record):
    return lambda m: m.set(record, arrays=m[record].arrays[:-1])


def groups(m, kind):
    return [box for box in m.all("sgpd") if box.grouping_type == kind]


def repeat_group(kind):
    def change(m):
        stbl = m.all("stbl")[1]
        stbl.children = [*stbl.children, Sgpd.parse(groups(m, kind)[0].body())]

    return change


def misname_layer(m):
    groups(m, "linf")[0].entries[0].layers[1].layer_id = 2


def shift_levels(m):
    sbgp = next(box for box in m.all("sbgp") if box.grouping_type == "tele")
    sbgp.group_description_index = [0x10001] * len(sbgp.sample_count)


def show_late(m):
    count = focus(m, 2)["trun"].sample_count
    m.set("trun", sample_composition_time_offset=[1] * count)


def subset_sps_in_avcc(m):
    sets = [*m["avcC"].sequence_parameter_sets, *m["svcC"].sequence_parameter_sets]
    m.set("avcC", sequence_parameter_sets=sets)


def bare_idr(m):
    focus(m, 2).data(4, lambda _: nal(evc.lcevc(4, b"")))


def upper_layer_predicted(m):
    focus(m, 1).data(0, lambda data: data + nal(b"\x02\x11\x80"))


CASES = cases(
    ("vvc-sync", "vvc", sync(1)),
    ("vvc-sync", "vvc-tiles", put(vvc_writer.picture(0, 1), 2, 0)),
    ("vvc-access-points", "vvc", sync(2)),
    ("vvc-access-points", "vvc-refresh", sync(1)),
    ("vvc-access-points", "vvc", lambda m: m.group(Sap(sap_type=1), 2)),
    ("vvc-rap-group", "vvc", lambda m: m.group(Rap(), 2)),
    ("vvc-temporal-groups", "vvc", shift_levels),
    ("vvc-temporal-groups", "vvc", lambda m: m.group(Stsa(), 1)),
    ("vvcc-syntax", "vvc", lambda m: m["vvcC"].arrays.append(VvcNalArray(nal_unit_type=25))),
    ("vvcc-completeness", "vvc", complete("vvcC", 0)),
    ("vvcc-completeness", "vvc+", complete("vvcC", 1)),
    ("array-completeness", "vvc+", complete("vvcC", 1)),
    ("array-completeness", "evc", put(evc.pps())),
    ("vvcc-profile", "vvc", ptl(general_level_idc=16)),
    ("vvcc-profile", "vvc", ptl(general_constraint_info=1)),
    ("vvcc-format", "vvc", stream(max_picture_width=128)),
    ("vvcc-format", "vvc", stream(bit_depth_minus8=0)),
    ("sets-missing", "vvc", keep(lambda unit: unit[1] >> 3 != 17)),
    ("sets-missing", "vvc", without_pps("vvcC")),
    ("sets-missing", "evc", without_pps("evcC")),
    ("configuration-missing", "vvc-sets", lambda m: m.drop("vvnC")),
    ("vvc-part-track", "vvc-sets", lambda m: m.set("tkhd", 1, flags=Tkhd.ENABLED_IN_MOVIE)),
    ("vvc-part-units", "vvc-sets", put(vvc_writer.picture(0, 1), 2, 0)),
    ("vvc-part-units", "vvc-tiles", put(vvc_writer.pps(), 2)),
    ("vvc-subpicture-offset", "vvc-tiles", show_late),
    ("vvcb-members", "vvc-layers", lambda m: m.set("vvcb", entity_id=[1])),
    ("vvcb-members", "vvc-layers", lambda m: m.set("vvcb", entity_id=[1, 2, 3])),
    ("vvcb-missing", "vvc-layers", lambda m: m.drop("meta")),
    ("evc-sync", "evc", sync(1)),
    ("evc-sets-group", "evc", put(evc.aps(1), index=2)),
    ("evc-sets-group", "evc", lambda m: m.group(Pss1(sps_present=1), 1)),
    ("evcc-sets", "evc", without_pps("evcC")),
    ("evcc-fields", "evc", lambda m: m.set("evcC", level_idc=30)),
    ("evcc-fields", "evc", lambda m: m.set("evcC", pic_width_in_luma_samples=8)),
    ("lcevc-sync", "lcevc", sync(1, 2)),
    ("lcevc-configuration", "lcevc", bare_idr),
    ("lvcc-configurations", "lcevc", lambda m: m.set("lvcC", arrays=[])),
    ("lvcc-fields", "lcevc", lambda m: m.set("lvcC", bit_depth_luma_minus8=4)),
    ("base-track", "svc-layers", lambda m: m.drop("sbas")),
    ("base-track", "shvc-layers", lambda m: m.drop("sbas")),
    ("base-track", "mvc-layers", lambda m: m.set("mdhd", 1, timescale=7)),
    ("avcc-base-only", "svc", subset_sps_in_avcc),
    ("avc-layers-unannounced", "mvc", lambda m: m.drop("mvcC")),
    ("avc-extractors", "svc", put(b"\x1f\x80\x00\x00")),
    ("avc-prefix", "svc", keep(lambda unit: unit[0] & 0x1F != 14)),
    ("avc-layers-sync", "svc-layers", sync(1, 2)),
    ("avc-layers-sync", "mvc", sync(1)),
    ("vwid-missing", "mvc", lambda m: m.drop("vwid")),
    ("extractor-reference", "svc-layers", lambda m: m.drop("scal")),
    ("operating-points-repeated", "shvc-layers", repeat_group("oinf")),
    ("operating-points-repeated", "vvc-layers", repeat_group("vopi")),
    ("layer-unlisted", "shvc", misname_layer),
    ("lhevc-sync", "shvc", upper_layer_predicted),
    ("lhevc-sync", "shvc-layers", sync(1, 2)),
    ("lhevc-sync", "hevc-tiles", sync(1, 2)),
    ("tile-base", "hevc-tiles", lambda m: m.drop("tbas")),
    ("tile-base", "hevc-tiles", lambda m: m.drop("sabt")),
    ("tile-base", "hevc-tiles", lambda m: m.set("hvc2", kind="hvc1")),
    ("tile-entry", "hevc-tiles", lambda m: m.add("hvt1", Pasp())),
    ("tile-units", "hevc-tiles", put(b"\x02\x01\x80")),
    ("tile-units", "hevc-tiles", put(b"\x44\x01\x80", 2)),
)


@pytest.mark.parametrize(("rule", "name", "change"), CASES)
def test_rule(tmp_path_factory, tmp_path, rule, name, change):
    path = tmp_path / "a.mp4"
    shutil.copy(packaged(tmp_path_factory.getbasetemp(), name), path)
    assert rule not in found(path)
    boxes = Mp4(path)
    change(boxes)
    boxes.save()
    assert rule in found(path)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("vvc", ptl(general_level_idc=102)),  # 11.2.4.2.3: "equal to or greater"
        ("evc", lambda m: m.set("evcC", pic_width_in_luma_samples=0)),  # 12.3.3: not stated
        ("lcevc", lambda m: m.set(m["lvcC"].arrays[0], nal_units=[b"\x01\x40"])),  # bare blocks
    ],
)
def test_other_right_answers_pass(tmp_path_factory, tmp_path, name, change):
    shutil.copy(packaged(tmp_path_factory.getbasetemp(), name), tmp_path / "a.mp4")
    boxes = Mp4(tmp_path / "a.mp4")
    change(boxes)
    boxes.drop("mfra").save()
    assert not found(boxes.path)
