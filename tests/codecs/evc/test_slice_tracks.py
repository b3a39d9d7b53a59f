"""14496-15 12.5. The streams are built here, and have no picture data."""

import pytest

import packager
from tests.support import evc
from tests.support.encryption import samples_of
from tests.support.extraction import extract, package
from tests.support.validation import Mp4, found


def stream(folder, order=(0, 1, 2), sets=(), later=None):
    first = [evc.picture(evc.IDR, tile=tile) for tile in order]
    second = [*sets, *(evc.picture(tile=tile) for tile in later or order)]
    units = [evc.sps(size=(176, 48)), evc.pps(tiles=3), *first, *second]
    (folder / "in.evc").write_bytes(evc.raw(units))
    return folder / "in.evc"


@pytest.mark.parametrize("output", ["out", "a.mp4"])
@pytest.mark.parametrize("sets", [(), (evc.aps(0), evc.aps(1))])
def test_the_slices_are_joined_in_the_order_of_their_tiles(tmp_path, output, sets):
    path = package(stream(tmp_path, (2, 0, 1), sets), tmp_path / output, split="tiles")
    assert not found(path, "error")
    assert extract(path, tmp_path / "back.evc") == stream(tmp_path, sets=sets).read_bytes()


@pytest.mark.parametrize(("sets", "kind"), [((), "evs1"), ((evc.aps(0),), "evs2")])
def test_the_boxes_of_slice_tracks(tmp_path, sets, kind):
    path = package(stream(tmp_path, sets=sets), tmp_path / "a.mp4", split="tiles")
    boxes = Mp4(path)
    entries = [(box.children[0].kind, box.children[0].width) for box in boxes.all("stsd")]
    assert entries == [("evm1", 176), (kind, 64), (kind, 48)]
    assert [[list(s.tile_id) for s in box.slices] for box in boxes.all("evsC")] == [[[1]], [[2]]]
    assert [list(box.track_ids) for box in boxes.all("evcr")] == [[1], [1]]
    assert evc.split(samples_of(path)[-1].read()) == [*sets, evc.picture(tile=2)]
    boxes.drop("evsC").save()
    assert "evc-slice-track" in found(path)


@pytest.mark.parametrize(
    ("order", "later", "cause"), [((0,), None, "and has 1"), ((0, 1), (0, 2), "tiles change")]
)
def test_a_stream_with_no_steady_slices_is_refused(tmp_path, order, later, cause):
    with pytest.raises(packager.UnsupportedError, match=cause):
        package(stream(tmp_path, order, later=later), tmp_path / "a.mp4", split="tiles")
