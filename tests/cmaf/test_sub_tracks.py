"""Sub-tracks, tiers and the scheme aSEI (14496-12 8.14; 14496-15 4.11, 4.13, 10.4, Annex B)."""

import asyncio

import pytest

import packager
from packager.errors import UsageError
from packager.isobmff.picture import Seii
from packager.isobmff.tiers import Ldep, Svdr, Tiri
from packager.isobmff.tiles import NalMapping
from packager.mp4.tree import child
from tests.support import avc, avc_layers, hevc
from tests.support.avc_layers import mvc, slices, svc
from tests.support.avc_syntax import Syntax, annexb, sei
from tests.support.extraction import decoded, extract, nal_units, package
from tests.support.output import SUFFIXES, cmafpack, pyramid
from tests.support.shared import shared
from tests.support.validation import Mp4, found

TILED = "media/hevc/gen_kvazaar_mcts_2x2.265"


def made(folder, data, suffix=".264", output="out.mp4", **options):
    source = folder / f"source{suffix}"
    source.write_bytes(data)
    return package(source, folder / output, **{"boxes": "strk", "frame_rate": 25, **options})


@pytest.mark.parametrize("codec", ["h264", "hevc", "av1"])
def test_each_temporal_sub_track_decodes_to_some_of_the_pictures(codec, tmp_path):
    layers = "keyint=12:open-gop=0:bframes=3:b-adapt=0:temporal-layers=3"
    data = hevc.encode(layers, 36) if codec == "hevc" else pyramid(codec)
    path = made(tmp_path, data, SUFFIXES[codec], segment_duration=0.4)
    boxes, whole = Mp4(path), decoded(path)
    assert not found(path) and list(boxes["tsel"].attribute_list) == ["tesc"]
    groups = {(box.alternate_group, box.switch_group) for box in boxes.all("stri")}
    assert groups == {(boxes["tkhd"].alternate_group, boxes["tsel"].switch_group)} == {(1, 1)}
    counts = []
    for box in boxes.all("stri"):
        target = tmp_path / f"part{SUFFIXES[codec]}"
        extract(path, target, sub_track=box.sub_track_id)
        pictures, rest = decoded(target), iter(whole)
        assert all(picture in rest for picture in pictures)
        counts.append(len(pictures))
    assert len(counts) > 1 and counts == sorted(set(counts)) and counts[-1] == 36


def test_prefix_units_give_the_levels_of_h264(tmp_path):
    path = package(shared("media/layered/svc_temporal_android.264"), tmp_path / "a.mp4")
    parted = package(path, tmp_path / "b.mp4", boxes="strk")
    lowest = extract(parted, tmp_path / "b.264", sub_track=2)
    assert lowest == extract(path, tmp_path / "a.264", max_temporal_level=1)
    assert 1 < len(decoded(tmp_path / "b.264")) < len(decoded(path))


def test_each_tile_decodes_alone_as_in_the_whole_picture(tmp_path):
    path = tmp_path / "tiles.mp4"
    assert not cmafpack("package", shared(TILED), "-o", path, "--boxes", "strk").returncode
    assert not found(path)
    regions = next(box for box in Mp4(path).all("sgpd") if box.grouping_type == "trif").entries
    assert len(regions) == 4
    for number, r in enumerate(regions, 1):
        extract(path, tmp_path / "tile.265", sub_track=number)
        crop = (r.horizontal_offset, r.vertical_offset, r.region_width, r.region_height)
        assert decoded(tmp_path / "tile.265") == decoded(path, crop=crop)
    line = "sub-track 4: tiles {2}x{3}+{0}+{1}".format(*crop)
    assert line in cmafpack("inspect", path).stdout.decode()
    assert not cmafpack("extract", path, "--sub-track", 4, "-o", tmp_path / "4.265").returncode
    assert (tmp_path / "4.265").read_bytes() == (tmp_path / "tile.265").read_bytes()


def test_a_still_of_a_tile_lacks_the_aperture_of_the_whole(tmp_path):
    source = packager.Input(shared(TILED), aperture="500x250")
    path = package(source, tmp_path / "out.mp4", boxes="strk")
    assert b"clap" in extract(path, tmp_path / "whole.heic")
    assert b"clap" not in extract(path, tmp_path / "tile.heic", sub_track=2)


def test_svc_has_a_tier_for_each_level_of_each_layer(tmp_path):
    path = made(tmp_path, annexb(svc()), boxes="scnm")
    boxes = Mp4(path)
    tiers, maps = ([*b.entries] for k in ("scif", "scnm") for b in groups_of(boxes, k))
    primary = {child(e, Tiri).tier_id: e for e in tiers if e.group_id == e.primary_group_id}
    bounds = [child(primary[n], Svdr).maximum for n in range(8)]
    wanted = [(d, q, t) for d, q in ((0, 0), (1, 0), (1, 1), (2, 0)) for t in (0, 1)]
    assert [(b.dependency_id, b.quality_id, b.temporal_id) for b in bounds] == wanted
    assert [child(primary[n], Tiri).visual_width for n in (0, 2, 6)] == [16, 32, 64]
    assert list(child(primary[4], Ldep).dependency_tier_id) == [0, 2]
    by_id = {entry.group_id: entry for entry in tiers}
    flags = [[by_id[n].is_tier_idr for n in entry.group_id] for entry in maps]
    assert flags == [[1] * 4, [0] * 4, [0] * 4]
    assert not boxes.all("strk") and not found(path)


def groups_of(boxes, kind):
    return [box for box in boxes.all("sgpd") if box.grouping_type == kind]


@pytest.mark.parametrize(("stream", "layers"), [(svc(), 4), (mvc(), 3)], ids=["svc", "mvc"])
def test_a_sub_track_of_layers_has_them_up_to_its_level(stream, layers, tmp_path):
    path = made(tmp_path, annexb(stream), in_band_parameter_sets=True)
    assert not found(path) and len(Mp4(path).all("strk")) == 2 * layers
    units = slices(stream)
    pictures = [units[at : at + layers + 1] for at in range(0, len(units), layers + 1)]
    for number in range(2 * layers):
        top, level = divmod(number, 2)
        wanted = [unit for picture in pictures[:: 2 - level] for unit in picture[: top + 2]]
        back = avc_layers.extract(path, sub_track=number + 1)
        assert slices(back) == wanted and len(avc.parse_noting(back)[0]) == 4 << level


def test_the_base_of_a_real_svc_stream_decodes_at_each_level(tmp_path):
    source = shared("media/layered/gen_openh264_svc_2s3t.264")
    path = package(source, tmp_path / "out.mp4", boxes="strk")
    assert not found(path, "error")
    for level in range(3):
        data = extract(path, tmp_path / "part.264", sub_track=level + 1)
        assert decoded(tmp_path / "part.264", "h264") == decoded(path)[:: 4 >> level]
        assert not any(unit[0] & 31 in (15, 20) for unit in nal_units(data))


def test_what_cannot_be_had_is_said(tmp_path, caplog):
    base = Syntax()
    still = annexb([*base.sets(), *base.gop(1)])
    path = made(tmp_path, still, boxes="strk,scnm")
    assert "no strk box" in caplog.text and "no scnm box" in caplog.text
    with pytest.raises(UsageError, match="no sub-track 1; it has none"):
        extract(path, tmp_path / "part.264", sub_track=1)
    for options in ({"output": "folder"}, {"fragmented": True}):
        with pytest.raises(UsageError, match="cannot have the box strk"):
            made(tmp_path, still, **options)


def with_messages(*messages):
    """The messages come only in the second segment."""
    base = Syntax()
    return annexb([*base.sets(), *base.gop(4), sei(*messages), *base.gop(4)])


SIDE_BY_SIDE = (45, bytes([0x81, 0x81, 0, 0, 0, 0x12]))
USER_DATA = (5, b"\x11" * 17)


@pytest.mark.parametrize("output", ["out.mp4", "folder"])
def test_a_message_that_changes_the_picture_restricts_the_entry(output, tmp_path):
    data = with_messages(USER_DATA, SIDE_BY_SIDE)
    path = made(tmp_path, data, output=output, boxes="aSEI", segment_duration=0.16)
    boxes = Mp4(path if path.suffix == ".mp4" else path.parent / "video1/init.mp4")
    assert (boxes["frma"].data_format, boxes["schm"].scheme_type) == ("avc1", "aSEI")
    assert boxes["resv"].find(Seii).body() == bytes([0, 1, 0, 45, 0, 1, 0, 5])
    assert path.suffix == ".mp4" or 'codecs="resv.aSEI.avc1.' in path.read_text()
    assert not found(path, "error")
    assert slices(avc_layers.extract(path)) == slices(nal_units(data))


def test_other_messages_are_only_listed(tmp_path):
    cancelled, upright = (45, b"\xd0"), (47, bytes([0, 0, 0x14]))
    path = made(tmp_path, with_messages(USER_DATA, cancelled, upright), boxes="aSEI")
    seii = Mp4(path)["avc1"].find(Seii)
    assert (list(seii.required_sei_id), list(seii.not_required_sei_id)) == ([], [5, 45, 47])
    assert len(decoded(path)) == 8


def _first(boxes, kind):
    return groups_of(boxes, kind)[0].entries[0]


FAULTS = [
    ("sub-track-boxes", "svc", lambda b: b.set("stri", sub_track_id=2)),
    ("sub-track-boxes", "svc", lambda b: b.drop("stri")),
    ("sub-track-members", "svc", lambda b: b.set("stti", tier_id=[99])),
    ("sub-track-members", "tiles", lambda b: b.set("tstb", tile_group_id=[9])),
    ("sub-track-members", "sei", lambda b: b.set("stsg", group_description_index=[9])),
    ("tier-description", "svc", lambda b: b.set(_first(b, "scif").children[1], kind="free")),
    ("nal-map", "svc", lambda b: b.set(_first(b, "scnm"), group_id=[1, 2, 3, 99])),
    (
        "nal-map",
        "tiles",
        lambda b: _first(b, "nalm").entries.__setitem__(-1, NalMapping(nalu_start_number=99)),
    ),
    ("sei-scheme", "sei", lambda b: b.drop("seii")),
]


@pytest.mark.parametrize(("rule", "stream", "change"), FAULTS, ids=[row[0] for row in FAULTS])
def test_validate_finds_each_fault(rule, stream, change, tmp_path):
    if stream == "tiles":
        path = package(shared(TILED), tmp_path / "out.mp4", boxes="strk")
    else:
        data = annexb(svc()) if stream == "svc" else with_messages(SIDE_BY_SIDE)
        path = made(tmp_path, data, boxes="strk,aSEI")
    assert rule not in found(path)
    boxes = Mp4(path)
    change(boxes)
    boxes.save()
    assert rule in found(path)
    assert asyncio.run(packager.inspect(path))["tracks"][0]["sub_tracks"]
