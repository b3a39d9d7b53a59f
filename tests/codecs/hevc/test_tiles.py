"""A track for each tile (14496-15 clause 10), and one tile as a stream."""

import xml.etree.ElementTree as ET

import pytest

from packager.errors import UnsupportedError, UsageError
from packager.isobmff.groups import Sgpd
from packager.isobmff.movie import Tkhd
from packager.isobmff.reader import find_all, read_boxes
from packager.isobmff.structure import TrackReference
from tests.support import hevc_writer as w
from tests.support.extraction import decoded, extract, hevc_slices, nal_units, package
from tests.support.hevc import encode
from tests.support.hevc_writer import annexb, picture, ue
from tests.support.shared import shared

#: Columns of one and three blocks, and two rows of two.
UNEVEN = ue(1, 1) + "0" + ue(0, 1) + "0"
ADDRESSES = (0, 1, 6, 8, 9)  # the second tile has two slices


def tiled(tmp_path, addresses=ADDRESSES, later=UNEVEN):
    stream = [w.vps(), w.sps(), w.pps(tiles=UNEVEN)]
    stream += [picture(w.IDR_N_LP, address=address, end=ue(0)) for address in addresses]
    stream += [w.sei((132, bytes(49)), kind=w.SUFFIX_SEI), w.pps(tiles=later)]
    stream += [picture(w.TRAIL_R, 1, [0], address=address, end=ue(0)) for address in addresses]
    (path := tmp_path / "in.265").write_bytes(annexb([*stream, w.nal(w.EOS)]))
    return path


def test_tracks_refer_to_each_other_and_state_their_regions_14496_15_10_5(tmp_path):
    output = package([tiled(tmp_path)], tmp_path / "out.mp4", split="tiles")
    tree = read_boxes(output.read_bytes())
    references = [(box.kind, list(box.track_ids)) for box in find_all(tree, TrackReference)]
    assert references == [("sabt", [2, 3, 4, 5]), *[("tbas", [1])] * 4]
    regions = [
        (entry.horizontal_offset, entry.vertical_offset, entry.region_width, entry.region_height)
        for box in find_all(tree, Sgpd)
        if box.grouping_type == "trif"
        for entry in box.entries
    ]
    assert regions == [(0, 0, 16, 32), (16, 0, 48, 32), (0, 32, 16, 32), (16, 32, 48, 32)]
    assert all(box.flags == Tkhd.ENABLED_IN_MOVIE for box in find_all(tree, Tkhd))


def test_adaptation_sets_state_their_places_23009_1_annex_h(tmp_path):
    manifest = package([tiled(tmp_path)], tmp_path / "out", split="tiles")
    sets = ET.parse(manifest).findall(".//{*}AdaptationSet")
    assert sets[0].find("{*}EssentialProperty").get("value") == "1,0,0,0,0,64,64"
    assert sets[4].find("{*}SupplementalProperty").get("value") == "1,16,32,48,32,64,64"
    found = [member.find("{*}Representation").attrib for member in sets]
    described = [(r["codecs"][:4], r.get("dependencyId")) for r in found]
    assert described == [("hvc2", None), *[("hvt1", "video1")] * 4]


def test_suffix_units_of_the_base_track_return_after_the_slices_14496_15_10_5_4(tmp_path):
    source = tiled(tmp_path)
    result = extract(package([source], tmp_path / "out", split="tiles"), tmp_path / "out.265")
    original = nal_units(source.read_bytes())
    del original[9]  # the repeated PPS
    assert nal_units(result) == original


def test_one_tile_gets_addresses_and_a_size_of_its_own(tmp_path):
    manifest = package([tiled(tmp_path)], tmp_path / "out", split="tiles")
    _, sps, pps, first, second, *_ = nal_units(extract(manifest, tmp_path / "out.265", tile=2))
    assert (sps, pps, first) == (w.sps(size=(48, 32)), w.pps(), picture(w.IDR_N_LP))
    header = "00" + ue(0) + w.u(3, 4) + ue(w.INTRA) + w.se(0)  # block 4 of 6
    assert second == w.nal(w.IDR_N_LP, w.rbsp(header) + w.SLICE_DATA)
    with pytest.raises(UsageError, match="1 to 4"):
        extract(manifest, tmp_path / "out.265", tile=5)


@pytest.mark.parametrize(
    ("options", "why"),
    [({"addresses": (0, 8)}, "spans several tiles"), ({"later": ue(1, 1) + "10"}, "grid")],
)
def test_streams_that_cannot_be_split(options, why, tmp_path):
    with pytest.raises(UnsupportedError, match=why):
        package([tiled(tmp_path, **options)], tmp_path / "out", split="tiles")


def test_a_stream_without_tiles_cannot_be_split(tmp_path):
    (source := tmp_path / "in.265").write_bytes(encode())
    with pytest.raises(UnsupportedError, match="only one tile"):
        package([source], tmp_path / "out", split="tiles")


@pytest.mark.parametrize("output", ["out", "out.mp4"])
def test_each_tile_decodes_alone_as_it_does_in_the_picture(output, tmp_path):
    source, target = shared("media/hevc/gen_kvazaar_mcts_2x2.265"), tmp_path / "out.265"
    packaged = package([source], tmp_path / output, split="tiles", segment_duration=0.5)
    assert hevc_slices(extract(packaged, target)) == hevc_slices(source.read_bytes())
    assert decoded(target) == decoded(source)
    for index in range(4):
        extract(packaged, target, tile=index + 1)
        assert decoded(target) == decoded(
            source, crop=(index % 2 * 256, index // 2 * 128, 256, 128)
        )
