"""One MP4 file: its tables, its fragments' index, and sizes past 32 bits."""

import io
from fractions import Fraction

import av
import pytest

from packager.cmaf.header import Header
from packager.cmaf.movie import MovieTrack, plain_movie
from packager.codecs import require
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.isobmff.fragments import Mehd, Mfro, Tfra
from packager.isobmff.groups import Sgpd
from packager.isobmff.movie import Mvhd
from packager.isobmff.reader import find_all, read_boxes
from packager.isobmff.tables import Cslg, Stsd
from tests.support.presentation import X264, clip, ffmpeg, opened, pictures, run, seen


@pytest.fixture(scope="module")
def film(tmp_path_factory):
    return clip(tmp_path_factory.mktemp("single") / "film.mp4", 5)


def one(boxes, kind):
    return find_all(boxes, kind)[0]


def test_the_tables_of_a_plain_file(film, tmp_path):
    run(film, tmp_path / "out.mp4")
    boxes = read_boxes((tmp_path / "out.mp4").read_bytes(), strict=True)
    assert [box.kind for box in boxes] == ["ftyp", "moov", "mdat"]
    with opened(tmp_path / "out.mp4") as container:
        packets = [packet for packet in container.demux() if packet.size]
        video = [packet for packet in packets if packet.stream.type == "video"]
        assert [i for i, packet in enumerate(video) if packet.is_keyframe] == [0, 25, 50, 75, 100]
        by_place = [p.dts * p.time_base for p in sorted(packets, key=lambda p: p.pos)]
    assert all(max(by_place[: i + 1]) - time < 1 for i, time in enumerate(by_place))
    # 8.6.1.4. Decode times are the sums of the durations, which are all alike here.
    offsets = [packet.pts - 512 * index for index, packet in enumerate(video)]
    cslg = one(boxes, Cslg)
    assert cslg.least_decode_to_display_delta == min(offsets) == -cslg.composition_to_dts_shift
    assert cslg.greatest_decode_to_display_delta == max(offsets)
    assert (cslg.composition_start_time, cslg.composition_end_time) == (0, 125 * 512)


def test_a_change_of_size_takes_another_sample_entry(tmp_path):
    parts = [ffmpeg(pictures(1, s), X264, tmp_path / f"{s}.h264") for s in ("96x64", "64x48")]
    (tmp_path / "both.h264").write_bytes(b"".join(part.read_bytes() for part in parts))
    run(tmp_path / "both.h264", tmp_path / "out.mp4")
    entries = one(read_boxes((tmp_path / "out.mp4").read_bytes()), Stsd).children
    assert [(entry.width, entry.height) for entry in entries] == [(96, 64), (64, 48)]
    assert [p.digest for p in seen(tmp_path / "out.mp4")] == [p.digest for p in seen(*parts)]


def test_a_fragmented_file_has_its_length_first_and_an_index_last(film, tmp_path):
    run(film, tmp_path / "out.mp4", fragmented=True)
    data = (tmp_path / "out.mp4").read_bytes()
    boxes = read_boxes(data, strict=True)
    assert Fraction(one(boxes, Mehd).fragment_duration, one(boxes, Mvhd).timescale) == 5
    assert data[-one(boxes, Mfro).mfra_size :][4:8] == b"mfra"
    video, audio = find_all(boxes, Tfra)
    # These are composition times, of which the edit takes off the two frames of reordering.
    assert [point.time for point in video.entries] == [2 * 512, 52 * 512, 102 * 512]
    for point in (*video.entries, *audio.entries):
        assert data[point.moof_offset + 4 :][:4] == b"moof"


def test_offsets_past_4_gib(tmp_path):
    """The samples only claim their sizes, and the file has a hole where they would be."""
    source = ffmpeg(pictures(3), X264, "-bf 0", tmp_path / "in.h264")
    parser = require("h264").parser()(ParserOptions(), Diagnostics())
    samples = parser.feed(source.read_bytes()) + parser.flush()
    for index, sample in enumerate(samples):
        sample.dts = sample.pts = index
        sample.duration, sample.size = 1, 1 << 26
    header = Header(samples[0].description, 25)
    track = MovieTrack(header, False)
    track.add(header, samples)
    head, *extents = plain_movie([track])
    assert b"co64" in head and sum(extent.size for extent in extents) == 75 << 26
    assert head[-16:] == b"\0\0\0\1mdat" + (16 + (75 << 26)).to_bytes(8)
    with av.open(io.BytesIO(head)) as container:
        places = [entry.pos for entry in container.streams[0].index_entries]
    assert places == [len(head) + (index << 26) for index in range(75)]


def test_the_rates_of_temporal_layers_are_those_of_the_whole_track(tmp_path):
    """14496-15 8.4.5. The first segment is a still picture, and the rest is noise."""
    noise = ["-vf", "noise=alls=60:allf=t:enable=gte(t\\,2)"]
    raw = ffmpeg("-f lavfi -i color=s=96x64:d=6", *noise, tmp_path / "in.y4m")
    source = tmp_path / "in.hevc"
    # PyAV's x265, because those before 4.0 take this option as a switch.
    options = {"x265-params": "keyint=25:temporal-layers=2:qp=20:log-level=none"}
    with av.open(raw) as frames, av.open(source, "w") as container:
        stream = container.add_stream("libx265", 25, options, width=96, height=64)
        for frame in frames.decode(video=0):
            frame.pict_type = 0
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    report = run(source, tmp_path / "out.mp4")
    groups = find_all(read_boxes((tmp_path / "out.mp4").read_bytes()), Sgpd)
    (layers,) = [box.entries for box in groups if box.grouping_type == "tscl"]
    assert abs(layers[-1].tl_avg_bit_rate - report.tracks[0].bitrate / 1000) <= 2
    assert layers[-1].tl_max_bit_rate > 1.3 * layers[-1].tl_avg_bit_rate
    assert layers[-1].tl_avg_frame_rate == 25 * 256
