"""MP4 inputs with tracks that serve others: none is taken for a video of its own."""

import asyncio
import re

import pytest

import packager
from packager import boxes
from tests.codecs.avc.test_depth import avc_3d, mvd
from tests.codecs.evc.test_slice_tracks import stream as sliced_evc
from tests.codecs.vvc.test_relations import inset_inputs
from tests.sources.test_losses import given
from tests.support import avc_layers, vvc
from tests.support.presentation import clip, run
from tests.support.split_streams import write_inputs

ADVICE = "join it with `cmafpack extract`"
_H264 = {"depth": (mvd, "layers"), "3d-avc": (avc_3d, "extractors")}


def split_file(name, folder, **more):
    if name in _H264:
        return avc_layers.package(folder, _H264[name][0](), split=_H264[name][1], **more)
    if name == "evc-slices":
        inputs, options = [sliced_evc(folder)], {"split": "tiles"}
    else:
        inputs, options = write_inputs(name, folder)
    run(inputs, folder / "split.mp4", **options, **more)
    return folder / "split.mp4"


def layout(path):
    """Return each track's sample entry, with the types of its references."""
    with boxes.File(path) as file:
        return [
            (trak.find("**/stsd/*").type, *(box.type for box in trak.find_all("tref/*")))
            for trak in file.find_all("moov/trak")
        ]


def assert_the_advice_works(path, name):
    codec = {"vvc": "266", "evc": "evc", "hev": "265", "shv": "265"}.get(name[:3], "264")
    joined = path.with_name(f"joined.{codec}")
    count = asyncio.run(packager.extract(path, joined))
    run(joined, whole := path.with_name("whole.mp4"), frame_rate=25)
    assert len(layout(whole)) == 1
    assert asyncio.run(packager.extract(whole, joined)) == count > 0


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("svc-layers", "mvc-layers", "shvc-layers", "vvc-layers", *_H264)),
        ("vvc-layers", {"boxes": "opeg"}),
        ("vvc-layers", {"fragmented": True}),
        ("vvc-layers", {"boxes": "opeg", "fragmented": True}),
    ],
)
def test_only_the_base_layer_is_taken(tmp_path, name, options):
    path, out = split_file(name, tmp_path, **options), tmp_path / "again.mp4"
    (warning,) = run(path, out).warnings
    assert ADVICE in warning and re.search(r"the video in tracks? 1\b", warning)
    assert layout(out) == [layout(path)[0][:1]]
    with pytest.raises(packager.UnsupportedError, match=ADVICE):
        run(packager.Input(path, tracks=1), out, carry_unknown=True)
    assert_the_advice_works(path, name)


def test_the_base_layer_need_not_be_the_first_track(tmp_path):
    path = split_file("vvc-layers", tmp_path, boxes="opeg")
    with boxes.File(path) as file:
        first, second = file.find_all("moov/trak")
        first.find("tkhd")["track_ID"], second.find("tkhd")["track_ID"] = 2, 1
        file.find("moov").add(second, before=first)
        file.write(path)
    (warning,) = run(path, tmp_path / "again.mp4").warnings
    assert "the video in track 0 is" in warning


def test_layers_at_a_url_with_the_moov_box_last(tmp_path):
    path = split_file("vvc-layers", tmp_path)
    with boxes.File(path) as file:
        file.add("free", data=bytes(1 << 21))
        file.add(file.find("moov"))
        file.write(path)
    with given(path, "url") as url:
        (warning,) = run(url, tmp_path / "again.mp4").warnings
    assert ADVICE in warning


@pytest.mark.parametrize("name", ["vvc-sets", "avc-sets", "vvc-tiles", "hevc-tiles", "evc-slices"])
def test_a_video_of_which_no_track_plays_alone_is_refused(tmp_path, name):
    path = split_file(name, tmp_path)
    for carry_unknown in (False, True):
        with pytest.raises(packager.UnsupportedError, match=ADVICE):
            run(path, tmp_path / "again.mp4", carry_unknown=carry_unknown)
    assert_the_advice_works(path, name)


def test_lcevc_stays_with_its_base(tmp_path):
    assert not run(split_file("lcevc", tmp_path), tmp_path / "again.mp4").warnings
    assert layout(tmp_path / "again.mp4") == [("avc1",), ("lvc1", "sbas")]


def test_switching_pictures_are_no_video(tmp_path):
    (warning,) = run(split_file("avc-switching", tmp_path), tmp_path / "again.mp4").warnings
    assert "track 2 has only the pictures that switch" in warning
    assert layout(tmp_path / "again.mp4") == [("avc1",), ("avc1",)]


def test_an_inset_is_kept_only_as_an_inset(tmp_path):
    path, out = tmp_path / "a.mp4", tmp_path / "again.mp4"
    run(inset_inputs(tmp_path), path)
    (warning,) = run(path, out).warnings
    assert "--tracks 1 --inset X,Y" in warning and layout(out) == [("vvc1",)]
    both = [packager.Input(path, tracks=0), packager.Input(path, tracks=1, inset="128,0")]
    assert not run(both, out).warnings
    assert vvc.extracted(out, inset=True) == vvc.extracted(path, inset=True)
    with boxes.File(out) as file:
        assert file.find("moov/trak[2]/tkhd")["matrix"][6] == 128 << 16


def test_hints_are_named_as_such(tmp_path):
    path, out = tmp_path / "a.mp4", tmp_path / "again.mp4"
    source = clip(tmp_path / "in.ts", 1)
    run(source, path, hint="rtp,ts")
    warnings = run(path, out).warnings
    assert len(warnings) == 3 and all("is a hint track" in each for each in warnings)
    assert layout(out) == [("avc1",), ("mp4a",)]
    run(source, path, hint="received")
    with pytest.raises(packager.InputError, match="only hint tracks; `cmafpack extract`"):
        run(path, out)


def test_an_inset_needs_video(tmp_path):
    source = clip(tmp_path / "in.ts", 1)
    with pytest.raises(packager.UsageError, match="--inset is for video"):
        run([source, packager.Input(source, tracks="audio", inset="0,0")], tmp_path / "a.mp4")
