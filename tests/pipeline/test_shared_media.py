"""Field recordings in every layout, decoded by FFmpeg beside their sources."""

from functools import cache

import pytest

from tests.support.presentation import (
    LAYOUTS,
    assert_same,
    files_of,
    heard,
    lay_out,
    mpd,
    opened,
    run,
    seen,
)
from tests.support.shared import checker, media, shared

#: Too slow to decode four times. The plain file shares the least with segments.
LONG = ("scte35", "cursed", "timestamp_gap", "edit_list", "sample_with_colr", "loewe")
#: These have tests of their own.
SPECIAL = ("dolbyVision", "dovi-p7")


@cache
def schema():
    return checker().schema()


def container(name):
    return shared(f"media/containers/{name}")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", media("containers", "audio"))
def test_it_decodes_like_its_source(name, layout, tmp_path):
    source = shared(name)
    output, report = lay_out(source, tmp_path, layout)
    if output.is_dir():
        schema().validate(output / "manifest.mpd")
    if source.name.startswith(LONG) and layout in ("on-demand", "fragmented"):
        with opened(files_of(output, "video1")[0]) as ours:
            assert sum(bool(p.size) for p in ours.demux(video=0)) == report.tracks[0].samples
    elif (source.name, layout) == ("avc-multi-stsd.mp4", "fragmented"):
        # FFmpeg reads every fragment with the first sample entry.
        assert seen(output)[:2] == seen(source)[:2]
    elif source.name.startswith(SPECIAL):
        theirs = [picture.digest for picture in seen(source)]
        assert [p.digest for p in seen(*files_of(output, "video1"))][: len(theirs)] == theirs
    else:
        assert_same(source, output)


def test_a_plain_file_keeps_an_edit_at_the_end(tmp_path):
    source = container("dolbyVision-hdr.mov")
    output, report = lay_out(source, tmp_path, "plain")
    assert_same(source, output)
    assert sum("is data in mebx" in warning for warning in report.warnings) == 3
    with opened(source) as theirs, opened(output) as ours:
        assert next(ours.decode(video=0)).rotation == next(theirs.decode(video=0)).rotation != 0


def test_a_dolby_vision_layer_depends_on_its_base(tmp_path):
    report = run(container("dovi-p7.mp4"), tmp_path, trick_play=True)
    # The file gives its last two pictures the same time.
    assert any("contradict" in warning for warning in report.warnings)
    layer = mpd(tmp_path).find(".//Representation[@id='video2']")
    assert (layer.get("dependencyId"), layer.get("codecs")) == ("video1", "dvh1.07.04")
    assert b"vdep" in (tmp_path / "video2/init.mp4").read_bytes()
    assert "video2" not in (tmp_path / "master.m3u8").read_text()


def test_a_varying_frame_rate_is_stated_as_a_round_one(tmp_path):
    run(container("cursed-vfr.mp4"), tmp_path)
    assert mpd(tmp_path).find(".//Representation").get("frameRate") == "33"


def test_hdr_boxes_are_kept_byte_for_byte(tmp_path):
    source = container("sample_with_colr_mdcv_and_clli.mp4")
    run(source, tmp_path)
    data, init = source.read_bytes(), (tmp_path / "video1/init.mp4").read_bytes()
    for kind in (b"colr", b"mdcv", b"clli"):
        at = data.index(kind) - 4
        assert data[at : at + data[at + 3]] in init
    assert "VIDEO-RANGE=PQ" in (tmp_path / "master.m3u8").read_text()


def test_the_padding_at_the_end_of_webm_audio_is_cut_off(tmp_path):
    source = container("gen_av1_opus.webm")
    output, _ = lay_out(source, tmp_path, "plain")
    with opened(output) as ours:
        audio = ours.streams.audio[0]
        assert audio.duration * audio.time_base == heard(source).seconds == 2
