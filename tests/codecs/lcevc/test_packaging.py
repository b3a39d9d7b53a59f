"""An LCEVC track beside its base (14496-15 13.4.2), judged by FFmpeg's demuxer."""

import asyncio
import io
import subprocess

import av
import pytest

import packager
from tests.support import evc
from tests.support.avc import x264
from tests.support.evc import annexb, enhancement, lcevc, lcevc_config
from tests.support.presentation import LAYOUTS, ffmpeg, lay_out, mpd, playlist, run
from tests.support.shared import shared, tool

COUNT, PERIOD = 36, 12


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    path = tmp_path_factory.mktemp("base") / "base.264"
    settings = f"keyint={PERIOD}:scenecut=0:bframes=3:b-adapt=0:transfer=smpte2084"
    path.write_bytes(x264(settings, COUNT))
    return path


def written(folder, units, name="enhancement.lvc"):
    (folder / name).write_bytes(annexb(units))
    return folder / name


def packets(file, index=0):
    with av.open(io.BytesIO(file) if isinstance(file, bytes) else file) as container:
        found = [p for p in container.demux(container.streams[index]) if p.size]
        times = [(p.pts * p.time_base, p.dts * p.time_base, p.is_keyframe) for p in found]
        return times, [bytes(p)[4:] for p in found]


def files_of(output, name):
    """Return a track as files, one for each Period. An enhancement has no HLS playlist."""
    if output.is_file():
        return [output]
    files = []
    for track in mpd(output).iterfind(f".//Representation[@id='{name}']"):
        template = track.find("SegmentTemplate")
        if template is None:
            return [output / track.find("BaseURL").text]
        first = int(template.get("startNumber"))
        count = sum(1 + int(run.get("r", 0)) for run in template.iter("S"))
        names = [f"{name}/{number}.m4s" for number in range(first, first + count)]
        names.insert(0, template.get("initialization"))
        files.append(b"".join((output / each).read_bytes() for each in names))
    return files


def both(output):
    index = int(output.is_file())
    return packets(files_of(output, "video1")[0]), packets(files_of(output, "video2")[0], index)


def segments(folder, name):
    return [run.attrib for run in mpd(folder).iterfind(f".//Representation[@id='{name}']//S")]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_samples_have_the_times_of_the_base(base, layout, tmp_path):
    units = enhancement(COUNT, PERIOD)
    output, _ = lay_out([base, written(tmp_path, units)], tmp_path, layout, segment_duration=0.4)
    (times, _), enhanced = both(output)
    assert times != sorted(times)
    assert enhanced == (times, units)


def test_the_manifests(base, tmp_path):
    # Further IDR pictures of the enhancement must not cut it where its base is not cut.
    extra = written(tmp_path, enhancement(COUNT, PERIOD // 2))
    run([base, extra, extra], tmp_path / "out", segment_duration=0.2)
    assert segments(tmp_path / "out", "video3") == segments(tmp_path / "out", "video1")
    sets = mpd(tmp_path / "out").findall(".//AdaptationSet")
    assert [s.find("Representation").get("dependencyId") for s in sets] == [None, *["video1"] * 2]
    values = [
        {
            p.get("schemeIdUri").split(":")[-2]: p.get("value")
            for p in s.iter("SupplementalProperty")
        }
        for s in sets
    ]
    assert [each["adaptation-set-switching"] for each in values] == ["2,3", "1,3", "1,2"]
    assert [each["cicp"] for each in values] == ["16"] * 3
    variants = playlist(tmp_path / "out" / "master.m3u8").playlists
    assert [variant.uri for variant in variants] == ["video1/media.m3u8"]


def test_a_new_size_starts_a_segment(base, tmp_path):
    units = enhancement(PERIOD, PERIOD) + enhancement(24, PERIOD, lcevc_config((384, 256)))
    run([base, written(tmp_path, units)], tmp_path / "out", segment_duration=10)
    files = files_of(tmp_path / "out", "video2")
    assert [packets(file)[1] for file in files] == [units[:PERIOD], units[PERIOD:]]


@pytest.mark.parametrize(
    ("count", "warning"), [(30, "ends 6 pictures before its base"), (40, "last 4 pictures")]
)
def test_lengths_may_differ(base, count, warning, tmp_path):
    inputs = [base, written(tmp_path, enhancement(count, PERIOD))]
    report = run(inputs, tmp_path / "out", segment_duration=0.1)
    assert [track.samples for track in report.tracks] == [COUNT, min(count, COUNT)]
    assert warning in " ".join(report.warnings)


def test_streams_that_are_out_of_step_are_refused(base, tmp_path):
    with pytest.raises(packager.InputError, match="picture 13 of the base is a key frame"):
        run([base, written(tmp_path, enhancement(COUNT, 10))], tmp_path / "out")


def test_it_needs_a_base(tmp_path):
    with pytest.raises(packager.UsageError, match="give its base as the input before it"):
        run([written(tmp_path, enhancement(2, 2))], tmp_path / "out")


@pytest.mark.parametrize("first", [0, 1])
async def test_either_stream_may_come_first_in_a_session(base, first, tmp_path):
    units = enhancement(COUNT, PERIOD)
    async with packager.Session(tmp_path, segment_duration=0.4) as session:
        tracks = [session.add_track("h264"), session.add_track("lcevc")]
        streams = [base.read_bytes(), annexb(units)]
        for which in (first, 1 - first):
            await tracks[which].write(streams[which])
            await tracks[which].close()
    (times, _), enhanced = both(tmp_path)
    assert enhanced == (times, units)


async def test_waiting_is_limited(monkeypatch):
    monkeypatch.setattr(packager.limits, "SEGMENT_PARTS", 10)
    with pytest.raises(packager.InputError, match="more than 10 pictures"):
        async with packager.Session(packager.MemorySink()) as session:
            session.add_track("evc")
            await session.add_track("lcevc").write(annexb(enhancement(20, 5)))


def test_a_base_in_a_container_gives_its_timescale(base, tmp_path):
    source = ffmpeg("-i", base, "-video_track_timescale 12800 -g 99 -bf 2", tmp_path / "base.mp4")
    run([source, written(tmp_path, enhancement(COUNT, COUNT))], tmp_path / "out")
    (times, _), (enhanced, _) = both(tmp_path / "out")
    assert enhanced == times
    assert [t.get("timescale") for t in mpd(tmp_path / "out").iter("SegmentTemplate")] == [
        "12800"
    ] * 2


def test_an_evc_base(tmp_path):
    (tmp_path / "base").write_bytes(evc.raw([evc.sps(), evc.pps(), evc.picture(1), evc.picture()]))
    units = [lcevc(0, lcevc_config()), lcevc(1)]
    report = run([tmp_path / "base", written(tmp_path, units)], tmp_path / "out")
    assert [(track.codecs[:4], track.samples) for track in report.tracks] == [
        ("evc1", 2),
        ("lvc1", 2),
    ]


@pytest.mark.parametrize("suffixes", [("264", "lvc"), ("mp4", "mp4")])
def test_a_published_pair_keeps_its_times_and_its_units(suffixes, tmp_path):
    def path(name, suffix):
        return shared(f"media/lcevc/dual_track_{name}.{suffix}")

    output = tmp_path / "out.mp4"
    run([path("base", suffixes[0]), path("enh", suffixes[1])], output, strict=True)
    (ours, units), (theirs, published) = packets(output, 1), packets(path("enh", "mp4"))
    assert units == published
    assert [(t - ours[0][0], key) for t, _, key in ours] == [
        (t - theirs[0][0], key) for t, _, key in theirs
    ]
    asyncio.run(packager.extract(output, tmp_path / "back.lvc", track=2))
    assert (tmp_path / "back.lvc").read_bytes() == path("enh", "lvc").read_bytes()
    listing = subprocess.run([tool("ffprobe"), output], capture_output=True, text=True).stderr
    assert "1920x1080" in listing


@pytest.mark.parametrize("name", ["cactus_lcevc_sei.264", "test_176x144_lcevc_h264.264"])
def test_an_enhancement_in_h264_sei_survives(name, tmp_path):
    source = shared(f"media/lcevc/{name}")
    run([source], tmp_path / "out.mp4")
    stored = (tmp_path / "out.mp4").read_bytes()
    units = [unit.rstrip(b"\0") for unit in source.read_bytes().split(b"\0\0\1")]
    messages = [unit for unit in units if unit.startswith(b"\6\4")]
    assert len(messages) >= 10
    assert all(evc.raw([unit]) in stored for unit in messages)
