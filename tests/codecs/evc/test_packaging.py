"""Streams of the xeve encoder through the packager, judged by FFmpeg and by xevd's counts."""

import asyncio

import av
import pytest

import packager
from packager.isobmff.evc import EvcC
from packager.isobmff.reader import find_all, read_boxes
from tests.support import evc
from tests.support.presentation import mpd, run
from tests.support.shared import shared

# The picture order counts that the xevd decoder prints.
CLOSED = [0, 8, 4, 2, 6, 1, 3, 5, 7, 12, 10, 14, 9, 11, 13, 15]
OPEN = [16, 8, 4, 2, 1, 3, 6, 5, 7, 12, 10, 9, 11, 14, 13, 15]
STREAMS = {
    "baseline_closed": (
        CLOSED + [16 + n for n in CLOSED] + [32 + n for n in (0, 4, 2, 6, 1, 3, 5, 7)],
        [0, 16, 32],
    ),
    "baseline_lowdelay": (list(range(30)), [0, 10, 20]),
    "main_open": ([0, *OPEN, *(16 + n for n in OPEN)], [0, 16, 32]),  # FFmpeg reads `rap `
}


def source(name, suffix="evc"):
    return shared(f"media/evc/gen_xeve_{name}.{suffix}")


def packets(path):
    with av.open(path, options={"fflags": "+noparse"}) as container:
        found = [p for p in container.demux() if p.size]
        first = min(p.pts for p in found)
        return [(25 * (p.pts - first) * p.time_base, p.is_keyframe, bytes(p)) for p in found]


@pytest.mark.parametrize("name", STREAMS)
def test_ffmpeg_reads_the_times_and_extract_returns_the_stream(name, tmp_path):
    run([source(name)], tmp_path / "out.mp4", frame_rate=25, strict=True)
    found = packets(tmp_path / "out.mp4")
    assert ([t for t, _, _ in found], [t for t, key, _ in found if key]) == STREAMS[name]
    asyncio.run(packager.extract(tmp_path / "out.mp4", tmp_path / "out.evc"))
    back, units = (evc.split(path.read_bytes()) for path in (tmp_path / "out.evc", source(name)))
    # The SPS and the PPS come at every access point, whether or not the source had them there.
    sets = units[:2]
    assert back[:2] == sets
    assert [u for u in back if u not in sets] == [u for u in units if u not in sets]


def test_open_gops_start_segments(tmp_path):
    report = run([source("main_open")], tmp_path, frame_rate=25, segment_duration=0.5)
    assert report.tracks[0].segments == 3
    assert mpd(tmp_path).find(".//AdaptationSet").get("startWithSAP") == "3"


def test_a_file_of_ffmpegs_muxer_gives_the_same_record_and_samples(tmp_path):
    theirs = source("baseline_lowdelay", "mp4")
    run([theirs], tmp_path / "muxed.mp4", strict=True)
    run([source("baseline_lowdelay")], tmp_path / "raw.mp4", frame_rate=25)
    assert packets(tmp_path / "muxed.mp4") == packets(tmp_path / "raw.mp4")
    ours, their = (
        next(iter(find_all(read_boxes(path.read_bytes()), EvcC)))
        for path in (tmp_path / "raw.mp4", theirs)
    )
    assert ours.body()[:16] == their.body()[:16]
    assert [a.nal_units for a in ours.arrays] == [a.nal_units for a in their.arrays[:2]]


def test_extract_drops_levels(tmp_path):
    run([source("main_open")], tmp_path / "out.mp4", frame_rate=25)
    asyncio.run(packager.extract(tmp_path / "out.mp4", tmp_path / "low.evc", max_temporal_level=1))
    samples, _ = evc.parse((tmp_path / "low.evc").read_bytes())
    assert [sample.order for sample in samples] == [0, 16, 8, 32, 24]


async def test_inspect_names_the_pictures():
    (track,) = (await packager.inspect(source("main_open")))["tracks"]
    assert [gop["pictures"] for gop in track["gops"]] == ["I", "B" * 15 + "I", "B" * 15 + "I"]
    assert track["parameter_sets"][0]["fields"]["profile_idc"] == 1
