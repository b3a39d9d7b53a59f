"""One stream as several tracks, and back (14496-15 11.1.3 to 11.1.5, 11.6)."""

import pytest

from packager.codecs.vvc.sps import Sps
from packager.errors import UnsupportedError, UsageError
from packager.isobmff.groups import Sgpd
from packager.isobmff.movie import Tkhd, Trak
from packager.isobmff.reader import find_all, read_boxes
from packager.isobmff.structure import TrackReference
from tests.support import vvc
from tests.support.presentation import mpd


def tracks(path):
    return list(find_all(read_boxes(path.read_bytes()), Trak))


def references(trak):
    return {box.kind: list(box.track_ids) for box in find_all([trak], TrackReference)}


def entries(trak):
    return {box.grouping_type: box.entries for box in find_all([trak], Sgpd)}


@pytest.mark.parametrize("output", ["out", "out.mp4"])
@pytest.mark.parametrize(
    ("name", "split"),
    [
        ("SUBPIC_C", "tiles"),
        ("MNUT_B", "tiles"),
        ("RAP_C", "parameter-sets"),
        ("GDR_C", "parameter-sets"),
        ("SUBPIC_C", "parameter-sets"),
        ("OLS_A", "layers"),
        ("SPATSCAL_A", "layers"),
    ],
)
def test_the_tracks_give_the_stream_back(name, split, output, tmp_path):
    source = vvc.stream(name).read_bytes()
    result = vvc.extracted(vvc.package(vvc.stream(name), tmp_path / output, split=split))
    assert vvc.slices(vvc.units(result)) == vvc.slices(vvc.units(source))
    assert set(vvc.units(result)) >= set(vvc.units(source))
    if split != "layers" and name != "MNUT_B":  # FFmpeg cannot decode those
        assert vvc.decoded(result) == vvc.decoded(source)


@pytest.mark.parametrize("tile", [1, 4, 6, 8])
def test_one_subpicture_decodes_as_its_part_of_the_whole(tile, tmp_path):
    source = vvc.stream("SUBPIC_C").read_bytes()
    manifest = vvc.package(vvc.stream("SUBPIC_C"), tmp_path / "out", split="tiles")
    place = list(mpd(tmp_path / "out").iter("EssentialProperty"))[tile - 1]
    assert place.get("schemeIdUri") == "urn:mpeg:dash:srd:2014"
    _, *region, width, height = map(int, place.get("value").split(","))
    assert (width, height) == (416, 240)
    frames = vvc.decoded(vvc.extracted(manifest, tile=tile))
    assert len(frames) == 32 and frames == vvc.decoded(source, region)


def test_the_boxes_of_subpicture_tracks(tmp_path):
    """11.2.1, 11.3.2.1, 11.3.4, 11.4.18."""
    path = vvc.package(vvc.stream("SUBPIC_C"), tmp_path / "out.mp4", split="tiles")
    base, *parts = tracks(path)
    assert references(base) == {"subp": list(range(2, 10))}
    assert list(entries(base)["sulm"][0].group_id) == [e.group_id for e in entries(base)["trif"]]
    assert not entries(base)["spor"][0].subpic_id_info_flag
    sps = Sps(vvc.units(vvc.stream("SUBPIC_C").read_bytes())[0])
    for part, place, identifier in zip(
        parts, entries(base)["trif"], sps.subpicture_ids, strict=True
    ):
        assert not part.find(Tkhd).flags & 2  # track_in_movie
        assert b"vvs1" in bytes(part) and b"vvnC" in bytes(part) and b"ctts" not in bytes(part)
        assert entries(part)["trif"][0].body() == place.body()
        assert entries(part)["spid"][0].first.subpic_id == identifier
    with pytest.raises(UsageError, match="choose from 1 to 8"):
        vvc.extracted(path, tile=9)
    assert vvc.extracted(path, track=3) == vvc.extracted(path, tile=2)


def test_the_non_vcl_track_takes_every_aps(tmp_path):
    """11.3.3."""
    path = vvc.package(vvc.stream("RAP_C"), tmp_path / "out.mp4", split="parameter-sets")
    video, sets = tracks(path)
    assert references(video) == {"vvcN": [2]}
    assert not sets.find(Tkhd).flags & 2
    vvc.package(vvc.stream("RAP_C"), tmp_path / "out", split="parameter-sets")
    main, other = (
        b"".join(segment.read_bytes() for segment in (tmp_path / "out" / name).glob("*.m4s"))
        for name in ("video1", "video1-parameters")
    )
    wanted = [nal for nal in vvc.units(vvc.stream("RAP_C").read_bytes()) if nal[1] >> 3 == 17]
    assert wanted and all(nal in other and nal not in main for nal in wanted)


def test_the_boxes_of_layer_tracks(tmp_path):
    """11.4.10.1: one track has vopi, and the others refer to it."""
    found = tracks(vvc.package(vvc.stream("SPATSCAL_A"), tmp_path / "out.mp4", split="layers"))
    assert list(map(references, found)) == [{}, {"vref": [1]}, {"vref": [1]}]
    assert ["vopi" in entries(trak) for trak in found] == [True, False, False]
    assert [entries(trak)["linf"][0].layers[0].layer_id for trak in found] == [0, 30, 50]


@pytest.mark.parametrize("options", [{}, {"split": "layers"}])
def test_a_chosen_layer_comes_with_those_that_it_needs(options, tmp_path):
    source = vvc.units(vvc.stream("SPATSCAL_A").read_bytes())
    manifest = vvc.package(vvc.stream("SPATSCAL_A"), tmp_path / "out", **options)
    middle = vvc.units(vvc.extracted(manifest, layers=[30]))
    assert vvc.slices(middle) == [nal for nal in vvc.slices(source) if nal[0] <= 30]
    frames = vvc.decoded(vvc.extracted(manifest, layers=[0]))
    assert len(frames) == 8
    assert frames == vvc.decoded(vvc.joined(nal for nal in source if not nal[0]))


@pytest.mark.parametrize(
    ("name", "split", "cause"),
    [
        ("RAP_C", "tiles", "has no subpictures"),
        ("RAP_C", "layers", "has one layer"),
        ("OLS_A", "tiles", "several layers"),
        ("OLS_A", "parameter-sets", "several layers"),
        ("RAP_C", "switching", "cannot be split by switching"),
    ],
)
def test_what_cannot_be_split_says_why(name, split, cause):
    with pytest.raises(UnsupportedError, match=cause):
        vvc.parse(vvc.stream(name).read_bytes(), split=split)


def test_a_change_of_subpicture_layout_is_refused():
    data = vvc.stream("SUBPIC_C").read_bytes() + vvc.stream("MNUT_B").read_bytes()
    with pytest.raises(UnsupportedError, match="change their layout"):
        vvc.parse(data, split="tiles")
