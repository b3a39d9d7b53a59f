"""Every layout of 14496-15, through `package` and `live`, then `validate` and `extract`."""

import asyncio
import subprocess

import pytest

import packager
from packager.mp4.movie import Movie
from packager.sources.local_files import open_media
from tests.support import evc
from tests.support.extraction import extract, nal_units, package
from tests.support.output import COMMAND
from tests.support.split_streams import SPARSE_BASE, STREAMS, write_inputs
from tests.support.validation import LAYOUTS, Mp4, report

#: Which NAL units are slices, by the extension of a stream.
IS_SLICE = {
    ".264": lambda nal: nal[0] & 0x1F in (1, 5, 20),
    ".265": lambda nal: nal[0] >> 1 < 32,
    ".266": lambda nal: nal[1] >> 3 < 12,
    ".evc": lambda nal: nal[0] >> 1 <= 24,
    ".lvc": lambda nal: True,
}


def slices(path):
    split = evc.split if path.suffix == ".evc" else nal_units
    return [bytes(nal) for nal in split(path.read_bytes()) if IS_SLICE[path.suffix](nal)]


def assert_whole(output, inputs):
    """No manifest or file has an error, and each input comes back with all its slices."""
    paths = sorted(output.glob("m*.m*")) if output.is_dir() else [output]
    for path in paths:
        assert [f for f in report(path)["findings"] if f["severity"] == "error"] == []
    for number, source in enumerate(inputs[:2], 1):
        name = f"video{number}" if output.is_dir() else number
        target = output.with_name(f"back{source.suffix}")
        extract(paths[0], target, track=name if number > 1 else None)
        assert slices(target) == slices(source) != []
        if source.suffix == ".264":  # LCEVC is a stream of its own
            assert not any(nal[0] in b"\x79\x7b" for nal in nal_units(target.read_bytes()))


def live(inputs, output, options):
    """The first input comes through a pipe."""
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    command = [*COMMAND, "live", "-", *inputs[1:], "-o", output, "-q", *flags]
    done = subprocess.run(command, input=inputs[0].read_bytes(), capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", STREAMS)
def test_package(tmp_path, name):
    inputs, options = write_inputs(name, tmp_path)
    # Only a plain file has a place for sdep.
    for layout in ["plain.mp4"] if name == "avc-switching" else LAYOUTS:
        package(inputs, tmp_path / layout, segment_duration="0.12", **options, **LAYOUTS[layout])
        assert_whole(tmp_path / layout, inputs)


@pytest.mark.parametrize("profile", ["live", "low-latency"])
@pytest.mark.parametrize(
    "name",
    ["vvc-sets", "evc", "lcevc", "svc-layers", "sparse-views", "mv-hevc-layers", "hevc-tiles"],
)
def test_live(tmp_path, name, profile):
    inputs, options = write_inputs(name, tmp_path)
    live(inputs, tmp_path / "out", {**options, "profile": profile, "segment_duration": "0.48"})
    assert_whole(tmp_path / "out", inputs)
    assert (tmp_path / "out/manifest.mpd").read_text().count("<Period") == 1


def samples_of(path):
    """Return the decode time and the size of each sample, by track."""
    with open_media(path) as file:
        movie = Movie(file)
        return [[(s.dts, s.size) for s in movie.samples(track_id=n)] for n in sorted(movie.tracks)]


def joined(folder):
    path = folder / "joined"
    segments = sorted(folder.glob("*.m4s"), key=lambda p: int(p.name.split(".")[0]))
    whole = [p for p in segments if p.name.count(".") == 1]
    path.write_bytes(b"".join(p.read_bytes() for p in (*folder.glob("init*"), *whole)))
    return path


@pytest.mark.parametrize("layout", ["plain.mp4", "fragments.mp4", "low-latency"])
def test_sparse_tracks_keep_their_decode_times_7_6_2(tmp_path, layout):
    inputs, options = write_inputs("sparse-views", tmp_path)
    options["segment_duration"] = "0.48"
    output = tmp_path / layout
    if output.suffix:
        base, other = samples_of(package(inputs, output, **options, **LAYOUTS[layout]))
    else:
        live(inputs, output, {**options, "profile": layout})
        base, other = (samples_of(joined(p))[0] for p in sorted(output.glob("video1*")))
    times = [3600 * n for n in range(36)]
    assert [dts for dts, size in base if size] == [
        t for t in times if t // 3600 % 12 in SPARSE_BASE
    ]
    assert [dts for dts, _ in other] == times
    assert [dts for dts, size in other if not size] == times[12::12]
    assert all(size for _, size in base) or layout == "low-latency"


def test_a_layer_that_appears_inside_a_low_latency_segment_is_refused(tmp_path):
    inputs, options = write_inputs("sparse-layers", tmp_path)
    with pytest.raises(AssertionError, match="comes to need another track"):
        live(inputs, tmp_path / "out", {**options, "profile": "low-latency"})


@pytest.mark.parametrize("fragmented", [False, True])
def test_a_file_of_vvc_layers_lists_them_11_5_3(tmp_path, fragmented):
    inputs, options = write_inputs("vvc-layers", tmp_path)
    asyncio.run(packager.package(inputs, tmp_path / "a.mp4", fragmented=fragmented, **options))
    boxes = Mp4(tmp_path / "a.mp4")
    (group,) = boxes.all("vvcb")
    assert list(group.entity_id) == [1, 2] and group.group_id > 2
    assert any(box is group.parent.parent for box in boxes.boxes)  # the file's own meta
