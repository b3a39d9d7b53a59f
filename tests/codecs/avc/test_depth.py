"""Depth views, and the tracks of views that have extractors (14496-15 7.6, A.5, A.6).

No encoder of depth is at hand, so the streams are built here.
"""

from dataclasses import dataclass

import pytest

from packager.errors import UnsupportedError
from packager.isobmff.mvc import DepthResolution, Vwid
from tests.support import avc
from tests.support.avc_layers import Layer, extract, layered, mvc, package, tracks, view
from tests.support.avc_syntax import Syntax, annexb
from tests.support.extraction import decoded
from tests.support.validation import Mp4, found

VIEWS = {4: (), 2: (4,), 7: (2,)}
DPS = b"\x70\xa5\x80"


@dataclass
class Depth(Layer):
    """A view in NAL units of type 21. In profile 139 it may be a texture."""

    profile: int = 138
    is_depth: bool = True

    def sps(self):
        bits = self.sequence_data().flag(1).ue(len(VIEWS) - 1)
        for number in VIEWS:
            bits.ue(number).flag(1, 1)
        for references in 2 * list(VIEWS.values())[1:]:
            bits.ue(len(references), *references, 0)
        bits.ue(0).u(8, self.level).ue(0).u(3, 0).ue(0, 7).flag(1, 1).ue(2, 3)
        return b"\x6f" + bits.flag(0, 0, 0).rbsp()

    def slice(self, kind, *args, level=0, **kwargs):
        nal = super().slice(kind, *args, level=level, **kwargs)
        extension, idr = nal[1:4], kind == "IDR"
        if self.profile == 139:
            index = list(VIEWS).index(self.number)
            text = f"1{index:08b}{self.is_depth:d}{not idr:d}{level:03b}{idr:d}1"
            extension = int(text, 2).to_bytes(2)
        return bytes([nal[0] & 0x60 | 21]) + extension + nal[4:]


def depth(number, **fields):
    return Depth(number=number, **{"sps_id": 2, "pps_id": 2, **fields})


def mvd():
    base, (second, third) = Syntax(profile=100, width=2), (view(n, VIEWS, width=2) for n in (2, 7))
    units = layered(base, [second, depth(2), third, depth(7), depth(4)])
    for at, unit in enumerate(units):  # the base's depth comes directly after it
        if unit[0] & 31 in (1, 5):
            units.insert(at + 1, units.pop(at + 5))
    return units


def avc_3d():
    """Each further texture comes after all depths, and a depth parameter set before those."""
    textures = [depth(n, profile=139, is_depth=False, sps_id=3, pps_id=3, width=2) for n in (2, 7)]
    depths = [depth(4), depth(2), depth(7)]
    units = layered(Syntax(profile=100, width=2), [view(2, VIEWS), *depths, *textures])
    units = [unit for unit in units if unit[0] & 31 != 20]
    units.insert(next(at for at, unit in enumerate(units) if unit[0] & 31 == 21), DPS)
    return units


def pictures(units):
    return [unit for unit in units if unit[0] & 31 in (1, 5, 14, 16, 20, 21)]


def sets(units):
    return {unit for unit in units if unit[0] & 31 in (7, 8, 15)}


@pytest.mark.parametrize(
    ("stream", "records"), [(mvd(), ["mvcC", "mvdC"]), (avc_3d(), ["mvdC", "a3dC"])]
)
def test_one_track_holds_all_views_and_plays_as_its_base(stream, records, tmp_path):
    path = package(tmp_path, stream, strict=True, frame_rate=25, boxes="strk")
    ((track, samples, _),) = tracks(path)
    entry = track.entries[0]
    assert [box.kind for box in entry.children if box.kind[3] == "C"] == ["avcC", *records]
    size = entry.find(DepthResolution)
    assert (entry.width, size.depth_width, len(samples)) == (32, 16, 8)
    rows = [(v.view_id, v.texture_in_track, v.depth_in_track) for v in entry.find(Vwid).views]
    assert rows == [(4, 1, 1), (2, 1, 1), (7, 1, 1)]
    assert not found(path)
    base = [unit for unit in stream if unit[0] & 31 in (1, 5, 14)]
    assert pictures(extract(path, layers=[4])) == base
    assert decoded(path) == decoded(tmp_path / "extracted.264", "h264") and len(decoded(path)) == 8
    again = package(tmp_path, path, output="again.mp4", strict=True)
    assert pictures(extract(again)) == pictures(stream)


@pytest.mark.parametrize("in_band", [False, True])
@pytest.mark.parametrize("split", ["layers", "extractors"])
@pytest.mark.parametrize(
    ("stream", "kinds"),
    [(mvc(), "mvc mvc"), (mvd(), "mvd mvc mvd mvc mvd"), (avc_3d(), "mvd mvd a3d mvd a3d")],
    ids=["mvc", "mvd", "3d"],
)
def test_each_view_gets_a_track_and_comes_back(stream, kinds, split, in_band, tmp_path):
    options = {"split": split, "in_band_parameter_sets": in_band, "frame_rate": 25}
    path = package(tmp_path, stream, strict=True, **options)
    _, *others = tracks(path)
    digit = 1 + (split == "extractors") + 2 * in_band
    assert [t.entries[0].kind for t, _, _ in others] == [f"{k}{digit}" for k in kinds.split()]
    last = [unit[0] & 31 for unit in others[-1][2][1]]
    assert (31 in last) == (split == "extractors")
    back = extract(path)
    assert pictures(back) == pictures(stream) and sets(back) <= sets(stream)
    assert len(avc.parse(back)) == 8 and not found(path)
    manifest = package(tmp_path, stream, output="out", **options) / "manifest.mpd"
    assert pictures(extract(manifest)) == pictures(stream) and not found(manifest, "error")


def test_extractors_have_the_header_of_what_they_bring_in_a_5_a_6(tmp_path):
    *_, (_, _, samples) = tracks(package(tmp_path, avc_3d(), split="extractors"))
    source = [unit for unit in avc_3d() if unit[0] & 31 == 21][3]
    # The fifth scal reference, at the same time and from byte 0
    assert samples[0][0] == b"\x7f" + source[1:3] + b"\5\0" + (4 + len(source)).to_bytes(8)
    *_, (_, _, samples) = tracks(package(tmp_path, mvc(), split="extractors"))
    source = next(unit for unit in mvc() if unit[0] & 31 == 20)
    assert samples[0][0] == b"\x7f" + source[1:4] + b"\2\0" + (4 + len(source)).to_bytes(8)


def test_a_depth_track_names_its_texture_and_comes_out_with_it_7_6_1(tmp_path):
    path = package(tmp_path, mvd(), split="layers")
    track = tracks(path)[3][0]
    assert {k: list(v) for k, v in track.references.items()} == {
        "sbas": [1],
        "scal": [2],
        "deps": [3],
    }
    (row,) = track.entries[0].find(Vwid).views
    assert (row.view_id, row.view_order_index, row.texture_in_track) == (2, 1, 0)
    assert [(r.ref_view_id, r.dependent_component_idc) for r in row.references] == [(4, 1)]
    wanted = [u for u in pictures(mvd()) if u[0] & 31 < 20 or int.from_bytes(u[2:4]) >> 6 != 7]
    assert pictures(extract(path, track=4)) == pictures(extract(path, layers=[2])) == wanted
    Mp4(path).drop("deps").save()
    assert "depth-reference" in found(path)


def test_depth_can_have_a_parameter_set_track(tmp_path):
    path = package(tmp_path, avc_3d(), split="parameter-sets")
    back = extract(path)
    assert pictures(back) == pictures(avc_3d()) and len(avc.parse(back)) == 8


def test_views_with_extractors_can_be_encrypted(tmp_path):
    key = f"{'1' * 32}:{'2' * 32}"
    path = package(tmp_path, mvc(), split="extractors", encrypt="cenc", key=key)
    assert pictures(extract(path, key=key)) == pictures(mvc())


def test_depth_without_its_picture_is_damage():
    stream = mvd()
    _, notes = avc.parse_noting([*stream, stream[-1]])
    assert "no picture of a texture view" in str(notes)


def test_depth_is_not_encrypted(tmp_path):
    source = tmp_path / "depth.264"
    source.write_bytes(annexb(mvd()))
    with pytest.raises(UnsupportedError, match="depth views"):
        package(tmp_path, source, encrypt="cenc", key=f"{'1' * 32}:{'2' * 32}")
