"""MV-HEVC, SHVC and alpha, in one track and in a track for each layer (14496-15 clause 9)."""

import asyncio
import random
import xml.etree.ElementTree as ET
from contextlib import suppress

import m3u8
import pytest

import packager
from packager.errors import PackagerError, UnsupportedError
from packager.isobmff.apple import Blin, Dadj, Hfov, StereoViews
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.groups import Sgpd
from packager.isobmff.hevc import HvcC
from packager.isobmff.layers import LhvC
from packager.isobmff.reader import find_all, read_boxes
from packager.isobmff.structure import TrackReference
from packager.media import DISPOSABLE, NON_SYNC, REFERENCED_MASK
from tests.support import hevc_writer as w
from tests.support.extraction import decoded, extract, hevc_slices, nal_units, package
from tests.support.hevc import describe, encode, parse, units
from tests.support.hevc_writer import annexb, picture
from tests.support.shared import checker, media, shared

RAW = [name for name in media("layered") if name.endswith(".265")] or ["media/layered"]
SPATIAL = ["mvhevc_stereo_spatial.mp4", "mvhevc_multiview.mov", "mvhevc_water_180.mov"]
SIZES = [(64, 64), (128, 128), (256, 192)]


def headers(references=([], [0], [0])):
    upper = [unit for layer in (1, 2) for unit in w.layer_headers(layer)]
    return [w.layered_vps(list(references), SIZES), w.sps(), w.pps(), *upper]


def access_unit(kind, order=0, layers=(0, 1, 2), upper=None):
    refs = [order - 1] if kind < w.BLA_W_LP else []
    kinds = {layer: upper if layer and upper is not None else kind for layer in layers}
    return [picture(k, order, refs, pps_id=i, layer=i) for i, k in kinds.items()]


def three_layers():
    """Layer 2 has a picture in only some access units."""
    stream = headers()
    for _ in range(2):
        stream += access_unit(w.IDR_N_LP)
        for order in range(1, 6):
            stream += access_unit(w.TRAIL_R, order, (0, 1) if order % 2 else (0, 1, 2))
    return stream


def boxes(path, kind):
    return list(find_all(read_boxes(path.read_bytes()), kind))


def test_each_record_has_the_sets_of_its_layers_14496_15_9_4_3():
    entry = describe(three_layers(), strict=True).entry
    stored = [[n for a in entry.find(kind).arrays for n in a.nal_units] for kind in (HvcC, LhvC)]
    vps, sps, pps, sps1, pps1, sps2, pps2 = headers()
    assert (entry.kind, entry.width) == ("hvc1", 64)
    assert stored == [[vps, sps, pps], [sps1, sps2, pps1, pps2]]


def test_operating_points_hold_only_necessary_layers_14496_15_9_6_2():
    oinf, linf = describe(three_layers()).default_groups
    points = [
        ([(i.layer_id, i.ptl_idx, i.is_output_layer) for i in point.layers], point.max_pic_width)
        for point in oinf.operating_points
    ]
    assert points == [
        ([(0, 2, 1)], 64),
        ([(0, 2, 0), (1, 3, 1)], 128),
        ([(0, 2, 0), (2, 3, 1)], 256),
    ]
    levels = [(p.general_profile_idc, p.general_level_idc) for p in oinf.profile_tier_levels]
    assert levels == [(1, 93), (1, 60), (7, 120)]
    described = [(row.direct_ref_layer_id, row.dimension_identifier) for row in oinf.layers]
    assert described == [([], [0]), ([0], [1]), ([0], [2])]
    assert [(row.layer_id, row.max_temporal_id) for row in linf.layers] == [(0, 0), (1, 0), (2, 0)]


def test_flags_are_true_of_all_layers_14496_15_9_5_5_and_9_5_6():
    stream = [*headers(), *access_unit(w.IDR_N_LP), *access_unit(w.TRAIL_N, 1)]
    stream += [picture(w.TRAIL_N, 2, [0]), picture(w.TRAIL_R, 2, [0], pps_id=1, layer=1)]
    stream += [*access_unit(w.CRA, 3, upper=w.TRAIL_R), *access_unit(w.IDR_N_LP)]
    samples, _ = parse(stream, strict=True)
    assert [not sample.flags & NON_SYNC for sample in samples] == [True, False, False, False, True]
    assert [s.flags & REFERENCED_MASK == DISPOSABLE for s in samples[1:3]] == [True, False]


def test_a_layer_that_starts_late_is_described_and_gets_its_sets():
    stream = [*headers(), *access_unit(w.IDR_N_LP, layers=[0]), *access_unit(w.IDR_N_LP)]
    first, second = parse(stream, strict=True)[0]
    assert first.description.entry.find(LhvC) is None
    assert second.description.entry.kind == "hev1" and second.description.entry.find(LhvC)
    assert set(headers()) < set(units(second))


def test_a_set_that_replaces_one_of_the_base_layer_comes_between_their_slices():
    replacement = bytes([0x44, 0x09]) + w.pps(qp=3)[2:]
    base, upper = picture(w.IDR_N_LP), picture(w.IDR_N_LP, layer=1)
    [sample] = parse([*headers(), base, replacement, upper], strict=True)[0]
    found = units(sample)
    assert w.pps() not in found[found.index(base) :]
    assert found.index(base) < found.index(replacement) < found.index(upper)


def test_pictures_with_no_base_are_counted_or_refused():
    start = [*headers(), *access_unit(w.IDR_N_LP)]
    _, warnings = parse([*start, *access_unit(w.TRAIL_R, 1, [1])])
    assert "base picture is missing: 1" in warnings[0]
    rates = [access_unit(w.TRAIL_R, n, layers) for n in range(1, 30) for layers in ([0, 1], [1])]
    doubled = [unit for units in rates for unit in units]
    with pytest.raises(UnsupportedError, match="when the base layer has none"):
        parse([*start, *doubled])


def test_an_external_base_layer_is_refused():
    vps, *others = headers()
    with pytest.raises(UnsupportedError, match="external"):
        parse([vps[:2] + b"\x04" + vps[3:], *others, *access_unit(w.IDR_N_LP, layers=[1])])


@pytest.mark.parametrize("in_band", [False, True])
def test_a_track_for_each_layer_14496_15_9_5_1(in_band, tmp_path):
    (source := tmp_path / "in.265").write_bytes(data := annexb(three_layers()))
    options = {"split": "layers", "segment_duration": 0.2, "in_band_parameter_sets": in_band}
    manifest = package([source], tmp_path / "out", **options)
    found = ET.parse(manifest).iterfind(".//{*}Representation")
    base, upper = ("hev1", "lhe1") if in_band else ("hvc1", "lhv1")
    assert [(r.get("codecs")[:4], r.get("width"), r.get("dependencyId")) for r in found] == [
        (base, "64", None),
        (upper, "128", "video1"),
        (upper, "256", "video1"),
    ]
    inits = [tmp_path / f"out/video1{part}/init.mp4" for part in ("", "-layer2")]
    groups = [[box.grouping_type for box in boxes(init, Sgpd)] for init in inits]
    assert groups == [["oinf", "linf"], ["linf"]]
    references = {box.kind: list(box.track_ids) for box in boxes(inits[1], TrackReference)}
    assert references == {"sbas": [1], "oref": [1]}
    target = tmp_path / "out.265"
    assert hevc_slices(extract(manifest, target)) == hevc_slices(data)
    for choice in ({"layers": [2]}, {"track": "video1-layer2"}):
        assert hevc_slices(extract(manifest, target, **choice)) == hevc_slices(data, (0, 2))


@pytest.mark.parametrize("split", ["none", "layers"])
def test_changed_headers_give_a_result_or_one_of_our_errors(split, tmp_path):
    data, chance, passed = annexb(three_layers()), random.Random(split), 0
    for _ in range(60):
        changed = bytearray(data)
        for _ in range(3):
            changed[chance.randrange(260)] ^= 1 << chance.randrange(8)
        (source := tmp_path / "in.265").write_bytes(changed)
        with suppress(PackagerError):
            packaged = package([source], tmp_path / "out.mp4", split=split, format="hevc")
            passed += bool(extract(packaged, tmp_path / "out.265", layers=[1]))
    assert passed > 10


@pytest.mark.parametrize(("split", "why"), [("layers", "only one layer"), ("switching", "not by")])
def test_a_split_that_cannot_be_made_is_refused(split, why, tmp_path):
    (source := tmp_path / "in.265").write_bytes(encode())
    with pytest.raises(UnsupportedError, match=why):
        package([source], tmp_path / "out", split=split)


@pytest.mark.parametrize("split", ["none", "layers"])
@pytest.mark.parametrize("name", RAW)
def test_every_slice_of_every_layer_returns(name, split, tmp_path):
    source, target = shared(name), tmp_path / "out.265"
    for output in ("out", "out.mp4"):
        packaged = package([source], tmp_path / output, split=split, segment_duration=0.5)
        assert hevc_slices(extract(packaged, target)) == hevc_slices(source.read_bytes())
    base = extract(packaged, target, layers=[0])
    assert hevc_slices(base) == hevc_slices(source.read_bytes(), [0])
    assert all(unit[1] < 8 for unit in nal_units(base))
    report = asyncio.run(packager.validate(packaged))
    assert not report["findings"]


@pytest.mark.parametrize("split", ["none", "layers"])
@pytest.mark.parametrize("name", ["gen_x265_alpha.265", "mvhevc_heif_B025.265", SPATIAL[0]])
def test_the_base_layer_passes_the_independent_check(name, split, tmp_path):
    source = shared(f"media/layered/{name}")
    assert not checker().check(source, package([source], tmp_path / "out", split=split))


@pytest.mark.parametrize("name", SPATIAL[:1])
def test_both_views_decode(name, tmp_path):
    source = shared(f"media/layered/{name}")
    views = decoded(source, view_ids="-1")
    assert len(views) == 2 * len(decoded(source))
    assert decoded(package([source], tmp_path / "out.mp4"), view_ids="-1") == views
    raw = package([source.with_suffix(".265")], tmp_path / "raw.mp4")
    assert decoded(raw, view_ids="-1") == views
    extract(package([source], tmp_path / "out", split="layers"), tmp_path / "out.265")
    assert decoded(tmp_path / "out.265", "hevc", view_ids="-1") == views


@pytest.mark.parametrize("name", SPATIAL)
def test_spatial_video_keeps_its_boxes_and_is_announced(name, tmp_path):
    source = shared(f"media/layered/{name}")
    package([source], tmp_path / "out")
    init = tmp_path / "out/video1/init.mp4"
    for kind in (StereoViews, Blin, Dadj, Hfov, LhvC):
        assert boxes(init, kind) == boxes(source, kind) != []
    ours, theirs = (boxes(path, VisualSampleEntry)[0].find(HvcC) for path in (init, source))
    assert [a.nal_units for a in ours.arrays] == [a.nal_units for a in theirs.arrays]
    playlist = m3u8.load(str(tmp_path / "out/master.m3u8"))
    layouts = [variant.stream_info.req_video_layout for variant in playlist.playlists]
    assert (playlist.version, layouts) == (12, ['"CH-STEREO"', None])
