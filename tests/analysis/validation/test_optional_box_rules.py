"""Our output keeps each rule about optional boxes, and breaks it once it is changed."""

import shutil

import pytest

from packager import Input
from packager.isobmff.structure import Trgr
from tests.support.boxes import made, with_metadata
from tests.support.presentation import clip
from tests.support.validation import Mp4, cases, found


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rules")
    film = clip(folder / "film.mp4", 9, "-b_strategy 0")
    source = Input(film, loudness=-23, aperture="80x60", stereo="top-bottom")
    made(source, folder / "plain.mp4", boxes="subs,stz2,alst,chnl,trgr")
    made(film, folder / "out", profile="on-demand", sidx="hierarchical", boxes="ssix")
    shutil.copy(folder / "out/video1/media.mp4", folder / "indexed.mp4")
    with_metadata(folder / "metadata.mp4")
    return folder


def _move_cut(mp4):
    first, second = mp4["subs"].entries[0].subsamples
    first.subsample_size, second.subsample_size = second.subsample_size, first.subsample_size


@pytest.mark.parametrize(
    ("rule", "name", "change"),
    cases(
        ("sidx-nested", "indexed", lambda m: m.set(m["sidx"].references[0], subsegment_duration=1)),
        ("leva-levels", "indexed", lambda m: m.set(m["leva"].levels[0], track_id=9)),
        ("ssix-order", "indexed", lambda m: m.set(m["ssix"].subsegments[0].ranges[0], level=9)),
        ("subs-repeated", "plain", lambda m: m.add("stbl", m["subs"])),
        ("subsample-units", "plain", _move_cut),
        ("stz2-field-size", "plain", lambda m: m.set("stz2", field_size=32)),
        (
            "alst-first-output",
            "plain",
            lambda m: m.set(m["sgpd"].entries[0], first_output_sample=0),
        ),
        ("clap-outside", "plain", lambda m: m.set("clap", horiz_off_n=9)),
        ("restricted-scheme", "plain", lambda m: m.set("stvi", stereo_scheme=3)),
        ("chnl-count", "plain", lambda m: m.set("chnl", defined_layout=6)),
        (
            "loudness-reliability",
            "plain",
            lambda m: m.set(m["tlou"].entries[0], reliability_for_tp=4),
        ),
        ("trgr-repeated", "plain", lambda m: m.add("trak", Trgr())),
        ("metadata-form", "metadata", lambda m: m.set("mett", mime_format="")),
    ),
)
def test_rule(files, tmp_path, rule, name, change):
    path = shutil.copy(files / f"{name}.mp4", tmp_path / "copy.mp4")
    assert found(path) == set()
    mp4 = Mp4(path)
    change(mp4)
    mp4.save()
    assert rule in found(path)
