"""Operating points, switching and picture in picture, in one MP4 file."""

import av
import pytest

import packager
from packager.codecs.nal.bit_strings import bits_of, with_bits
from packager.codecs.vvc.subpictures import SubpictureStream
from tests.support import avc, vvc, vvc_writer
from tests.support.extraction import package
from tests.support.validation import Mp4, found

OPEG = {"split": "layers", "boxes": "opeg"}


def broken(path, change):
    boxes = Mp4(path)
    change(boxes)
    boxes.save()
    return found(path, "error")


def references(boxes):
    return [(box.kind, list(box.track_ids)) for tref in boxes.all("tref") for box in tref.children]


def described(boxes, kind):
    return [e for sgpd in boxes.all("sgpd") if sgpd.grouping_type == kind for e in sgpd.entries]


@pytest.mark.parametrize("fragmented", [False, True])
def test_opeg_takes_the_place_of_vopi(tmp_path, fragmented):
    source = vvc.stream("SPATSCAL_A")
    path = vvc.package(source, tmp_path / "a.mp4", fragmented=fragmented, **OPEG)
    boxes = Mp4(path)
    (group,) = boxes["grpl"].children
    assert (group.kind, list(group.entity_id)) == ("opeg", [1, 2, 3])
    assert [list(point.entity_idx) for point in group.operating_points] == [[0], [0, 1], [0, 1, 2]]
    assert references(boxes) == [("vreg", [group.group_id])] * 3
    assert not described(boxes, "vopi") and not found(path, "error")
    slices = vvc.slices(vvc.units(source.read_bytes()))
    for choice, top in [({}, 50), ({"layers": [30]}, 30), ({"track": 2}, 30), ({"track": 1}, 0)]:
        kept = vvc.slices(vvc.units(vvc.extracted(path, **choice)))
        assert kept == [unit for unit in slices if unit[0] <= top]
    assert "opeg-members" in broken(path, lambda boxes: boxes.set("opeg", group_id=7))
    with pytest.raises(packager.InputError, match="opeg group that the file lacks"):
        vvc.extracted(path)


def test_opeg_keeps_independent_layers(tmp_path):
    source = vvc.stream("OLS_A")
    back = vvc.extracted(vvc.package(source, tmp_path / "a.mp4", **OPEG))
    assert vvc.slices(vvc.units(back)) == vvc.slices(vvc.units(source.read_bytes()))


def ladder(folder, *rungs, start=8):
    w = vvc_writer
    for number, (side, level) in enumerate(rungs):
        units = [w.sps(size=(side, side), level=level), w.pps((side, side)), w.picture(8, 0)]
        units += [w.picture(0, 1, uses=1), w.picture(start, 2 * (start == 9))]
        (folder / f"{number}.266").write_bytes(vvc.joined(units))
    return [folder / f"{number}.266" for number in range(len(rungs))]


def test_swtk_ranks_a_ladder(tmp_path):
    inputs = ladder(tmp_path, (128, 51), (64, 35), (128, 51))
    path = package(inputs, tmp_path / "a.mp4", boxes="swtk", in_band_parameter_sets=True)
    group = Mp4(path)["swtk"]
    assert (list(group.entity_id), list(group.track_switch_hierarchy_id)) == ([1, 2, 3], [1, 0, 1])
    assert not found(path, "error")
    upturned = broken(path, lambda boxes: boxes.set("swtk", track_switch_hierarchy_id=[0, 1, 0]))
    assert "swtk-members" in upturned


@pytest.mark.parametrize(
    ("rungs", "start", "in_band", "cause"),
    [
        ([(128, 51), (64, 35)], 8, False, "add --in-band-parameter-sets"),
        ([(128, 51), (64, 35)], 9, True, "open GOP"),
        ([(128, 35), (64, 51)], 8, True, "only rise"),
        ([(64, 51)], 8, True, "two or more"),
    ],
)
def test_swtk_is_not_claimed_where_a_switch_would_fail(
    tmp_path, caplog, rungs, start, in_band, cause
):
    inputs = ladder(tmp_path, *rungs, start=start)
    path = package(inputs, tmp_path / "a.mp4", boxes="swtk", in_band_parameter_sets=in_band)
    assert cause in caplog.text and not Mp4(path).all("swtk")


def inset_inputs(folder, place="128,0", renumbered=True):
    """The first subpicture as a stream of its own, with the id of the second."""
    samples = vvc.parse(vvc.stream("SUBPIC_C").read_bytes())[0][:3]
    units = [*vvc.units(vvc.stream("SUBPIC_C").read_bytes())[:2], *vvc.stored(*samples)]
    alone, own = SubpictureStream(renumbered), []
    for unit in units:
        if unit[1] >> 3 >= 12:
            own += map(bytes, alone.rewrite(unit))
        elif (bits := bits_of(unit)).startswith("0000"):
            own.append(with_bits(unit, f"000{renumbered:d}" + bits[4:]))
    (folder / "main.266").write_bytes(vvc.joined(units))
    (folder / "inset.266").write_bytes(vvc.joined(own))
    return [folder / "main.266", packager.Input(folder / "inset.266", inset=place)]


@pytest.mark.parametrize("fragmented", [False, True])
def test_an_inset_replaces_a_subpicture(tmp_path, fragmented):
    path = package(inset_inputs(tmp_path), tmp_path / "a.mp4", fragmented=fragmented)
    (entry,) = described(Mp4(path), "pprr")
    assert (entry.region_id_type, list(entry.region_id)) == (0, [1])
    assert not found(path, "error")
    main, inset = ((tmp_path / name).read_bytes() for name in ("main.266", "inset.266"))
    merged, region = vvc.extracted(path, inset=True), (128, 0, 128, 128)
    assert vvc.decoded(merged, region) == vvc.decoded(inset) != vvc.decoded(main, region)
    below = (0, 128, 416, 112)
    assert vvc.decoded(merged, below) == vvc.decoded(main, below) != []
    assert vvc.slices(vvc.units(vvc.extracted(path))) == vvc.slices(vvc.units(main))


@pytest.mark.parametrize(
    ("place", "renumbered", "cause"),
    [("100,0", True, "no subpicture"), ("128,0", False, "not those of subpicture 2")],
)
def test_pprr_is_not_claimed_of_an_inset_that_does_not_fit(
    tmp_path, caplog, place, renumbered, cause
):
    path = package(inset_inputs(tmp_path, place, renumbered), tmp_path / "a.mp4")
    assert cause in caplog.text and not described(Mp4(path), "pprr")
    with pytest.raises(packager.UnsupportedError, match="no pprr"):
        vvc.extracted(path, inset=True)


def mixed_inputs(folder, place):
    (folder / "small.264").write_bytes(avc.x264("keyint=4:bframes=0", frames=4))
    return [inset_inputs(folder)[0], packager.Input(folder / "small.264", inset=place)]


def test_an_inset_of_any_codec_is_placed_in_front(tmp_path):
    path = package(mixed_inputs(tmp_path, "40,30"), tmp_path / "a.mp4")
    boxes = Mp4(path)
    main, inset = boxes.all("tkhd")
    assert references(boxes) == [("supm", [1])] and inset.layer < main.layer
    assert tuple(inset.matrix[6:8]) == (40 << 16, 30 << 16)
    assert main.flags & inset.flags & 1 and not main.alternate_group + inset.alternate_group
    with av.open(str(path)) as container:
        assert len(list(container.decode(video=1))) == 4
    assert not found(path, "error")
    assert "supplementary-track" in broken(path, lambda boxes: boxes.set("tkhd", layer=0))


@pytest.mark.parametrize(
    ("place", "output", "step", "cause"),
    [
        ("400,0", "a.mp4", 1, "lie inside"),
        ("0,0", "out", 1, "one .mp4 file"),
        ("0,0", "a.mp4", -1, "before it"),
        ("left", "a.mp4", 1, "like 1280,720"),
    ],
)
def test_an_inset_that_has_no_place_is_refused(tmp_path, place, output, step, cause):
    with pytest.raises(packager.UsageError, match=cause):
        package(mixed_inputs(tmp_path, place)[::step], tmp_path / output)
