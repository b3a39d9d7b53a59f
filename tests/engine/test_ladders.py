"""Several renditions, languages and subtitles in one presentation, as DASH and as HLS."""

import asyncio
import re
import subprocess
from itertools import accumulate
from math import ceil

import av
import pytest

from packager import Input, MemorySink, Session
from packager.isobmff.fragments import Sidx
from packager.isobmff.movie import Elng, Tkhd, TrackKind, Trak, Tsel
from packager.isobmff.reader import find_all, read_boxes
from packager.manifests.render import render
from packager.options.table import Settings
from packager.pipeline.loading import load
from packager.pipeline.starting import target_of
from tests.support.presentation import (
    COMMAND,
    X264,
    fetch,
    ffmpeg,
    files_of,
    lay_out,
    mpd,
    pictures,
    playlist,
    run,
    seen,
    sound,
    stored,
)
from tests.support.shared import checker, shared, tool

CUES = "1\n00:00:01,000 --> 00:00:05,000\nOne & all\n"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ladder")
    hevc = "-c:v libx265 -preset ultrafast -x265-params keyint=25:scenecut=0:log-level=none"
    hdr = ":transfer=smpte2084:colorprim=bt2020:colormatrix=bt2020nc -pix_fmt yuv420p10le"
    ffmpeg(pictures(7, "192x128"), X264, folder / "high.h264")
    ffmpeg(pictures(7), X264, folder / "low.h264")
    ffmpeg(pictures(7), X264, "-g 40", folder / "askew.h264")
    ffmpeg(pictures(7), hevc, folder / "sdr.hevc")
    ffmpeg(pictures(7), hevc + hdr, folder / "hdr.hevc")
    for name in ("en.aac", "de.aac", "en.ac3"):
        ffmpeg(sound(7), folder / name)
    (folder / "en.srt").write_text(CUES)
    return folder


def ladder(files):
    names = ("high.h264", "low.h264", "sdr.hevc", "hdr.hevc", "en.aac", "en.ac3")
    return [
        *(files / name for name in names),
        Input(files / "de.aac", language="de-CH", role="dub", label='Schwyz "<&>"'),
        Input(files / "en.srt", role="caption"),
    ]


@pytest.fixture(scope="module", params=["segments", "on-demand"])
def out(request, files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    output, report = lay_out(ladder(files), folder, request.param, trick_play=True)
    assert not report.warnings
    return output


def test_sets_are_by_codec_range_and_language(out):
    shared("specs/DASH-MPD.xsd")
    checker().schema().validate(out / "manifest.mpd")
    sets = {
        " ".join(r.get("id") for r in found.iter("Representation")): found
        for found in mpd(out).iter("AdaptationSet")
    }
    assert [name for name in sets if "trick" not in name] == [
        "video1 video2",
        *("video3", "video4", "audio1", "audio2", "audio3", "text1"),
    ]
    assert "true" in map(sets["video1 video2"].get, ("segmentAlignment", "subsegmentAlignment"))
    german = sets["audio3"]
    assert (german.get("lang"), german.find("Role").get("value")) == ("de-CH", "dub")
    assert german.find("Label").text == 'Schwyz "<&>"'
    mode = sets["video1-trick video2-trick"].find("EssentialProperty")
    assert mode.get("value") == sets["video1 video2"].get("id")


def test_key_frames_that_do_not_line_up(files, tmp_path):
    report = run([files / "high.h264", files / "askew.h264"], tmp_path)
    assert "video1 starts a segment at 2.000 s and video2 does not" in report.warnings[0]
    assert mpd(tmp_path).find(".//AdaptationSet").get("segmentAlignment") is None


def rates(folder, uri):
    """RFC 8216bis 4.1: the peak and the average segment bit rate of a media playlist."""
    listed = playlist(folder / uri)
    rows = [(8 * len(fetch((folder / uri).parent, s)), s.duration) for s in listed.segments]
    runs = [
        (bits, seconds)
        for start in range(len(rows))
        for bits, seconds in accumulate(rows[start:], lambda a, b: (a[0] + b[0], a[1] + b[1]))
    ]
    target = listed.target_duration
    peak = max(bits / time for bits, time in runs if target / 2 <= time <= 1.5 * target + 0.5)
    return peak, runs[len(rows) - 1][0] / runs[len(rows) - 1][1]


def test_bandwidths_are_those_of_the_files(out):
    """4.4.6.2: the largest sum over any playable combination of renditions."""
    master = playlist(out / "master.m3u8")
    assert len(master.playlists) == 8
    for variant in master.playlists:
        info = variant.stream_info
        parts = [[rates(out, variant.uri)]] + [
            [rates(out, media.uri) for media in master.media if media.group_id == group]
            for group in (info.audio, info.subtitles)
        ]
        for index, stated in enumerate((info.bandwidth, info.average_bandwidth)):
            assert 0 <= stated - sum(max(r[index] for r in part) for part in parts) + 0.01 < 4
    for keys in master.iframe_playlists:
        assert abs(keys.iframe_stream_info.bandwidth - ceil(rates(out, keys.uri)[0])) <= 1


def test_the_master_playlist_says_what_apple_asks_for(out):
    master = playlist(out / "master.m3u8")
    assert master.is_independent_segments and len(master.iframe_playlists) == 4
    infos = [variant.stream_info for variant in master.playlists]
    assert [info.video_range for info in infos[:4]] == ["SDR", "SDR", "SDR", "PQ"]
    assert all(info.frame_rate == 25 and info.resolution for info in infos)
    assert [info.codecs.split(",")[1:] for info in infos[::4]] == [
        ["mp4a.40.2"],
        ["ac-3", "mp4a.40.2"],
    ]
    # 4.4.6.1.1: groups of one type have the same members.
    groups = [
        [(m.name, m.language, m.default, m.autoselect) for m in master.media if m.group_id == group]
        for group in ("audio1", "audio2")
    ]
    assert groups[0] == groups[1] and [row[2] for row in groups[0]] == ["YES", "NO"]
    assert "transcribes-spoken-dialog" in master.media[-1].characteristics


def test_media_playlists_agree_on_their_lengths(out):
    for path in out.glob("*/*.m3u8"):
        listed = playlist(path)
        assert listed.is_endlist and listed.playlist_type == "vod"
        assert all(round(s.duration) <= listed.target_duration for s in listed.segments)
        assert abs(sum(segment.duration for segment in listed.segments) - 7) < 0.05
        assert listed.target_duration == 2 or path.parent.name == "text1"


@pytest.mark.parametrize(("name", "source"), [("video1", "high.h264"), ("video3", "sdr.hevc")])
def test_trick_play_shows_the_key_frames(out, files, name, source):
    shown = [picture.digest for picture in seen(files / source)]
    listed = playlist(out / name / "iframes.m3u8")
    assert listed.is_i_frames_only
    for segment, wanted in zip(listed.segments, shown[::50], strict=True):
        alone = fetch(out / name, segment.init_section) + fetch(out / name, segment)
        assert seen(alone)[0].digest == wanted
    parts = sorted(
        (out / f"{name}-trick").iterdir(), key=lambda path: (path.suffix != ".mp4", path)
    )
    trick = seen(b"".join(path.read_bytes() for path in parts))
    assert [picture.digest for picture in trick] == shown[::50]
    assert [round(picture.time) for picture in trick] == [0, 2, 4, 6]


def test_the_ranges_of_the_on_demand_profile(files, tmp_path):
    run([files / "high.h264", files / "en.aac", files / "en.srt"], tmp_path, profile="on-demand")
    assert "isoff-on-demand" in mpd(tmp_path).get("profiles")
    for representation in mpd(tmp_path).iter("Representation"):
        path = tmp_path / representation.find("BaseURL").text
        data, base = path.read_bytes(), representation.find("SegmentBase")
        first, last = map(int, base.get("indexRange").split("-"))
        assert base.find("Initialization").get("range") == f"0-{first - 1}"
        (index,) = read_boxes(data[first : last + 1], strict=True)
        assert isinstance(index, Sidx)
        *starts, end = accumulate((r.referenced_size for r in index.references), initial=last + 1)
        assert end == len(data) and [data[at + 4 : at + 8] for at in starts] == [b"moof"] * 4


@pytest.mark.parametrize("layout", ["plain", "fragmented"])
def test_shaka_packager_reads_a_single_file(files, layout, tmp_path):
    output, _ = lay_out([files / "high.h264", files / "en.aac"], tmp_path, layout)
    streams = [
        f"in={output},stream={kind},out={tmp_path}/{kind}.mp4" for kind in ("video", "audio")
    ]
    subprocess.run([tool("packager"), *streams], check=True, capture_output=True)
    again = seen(tmp_path / "video.mp4")
    assert [p.digest for p in again] == [p.digest for p in seen(files / "high.h264")]


def test_tracks_of_one_file_say_how_they_differ(files, tmp_path):
    """14496-12 8.3.2, 8.4.6, 8.10.3 and 8.10.4."""
    output, _ = lay_out(ladder(files), tmp_path, "plain")
    traks = find_all(read_boxes(output.read_bytes()), Trak)
    heads = [trak.find(Tkhd) for trak in traks]
    assert [head.alternate_group for head in heads] == [1, 1, 1, 1, 2, 2, 2, 3]
    assert [head.flags & 1 for head in heads] == [1, 0, 0, 0, 1, 0, 0, 1]
    switches = [trak.find(Tsel).switch_group for trak in traks[:7]]
    assert switches[0] == switches[1] != switches[2]
    assert "bitr" in traks[0].find(Tsel).attribute_list
    assert "mela" in traks[6].find(Tsel).attribute_list
    assert traks[6].find(Elng).extended_language == "de-CH"
    assert traks[6].find(TrackKind).value == "dub"


@pytest.mark.parametrize("layout", ["segments", "on-demand"])
def test_each_period_is_a_discontinuity_in_every_playlist(files, layout, tmp_path):
    parts = [
        ffmpeg(pictures(3, size), X264, tmp_path / f"{size}.h264") for size in ("96x64", "64x64")
    ]
    source = tmp_path / "both.h264"
    source.write_bytes(b"".join(part.read_bytes() for part in parts))
    output, _ = lay_out([source, files / "en.aac", files / "en.srt"], tmp_path, layout)
    assert [period.get("start") for period in mpd(output).iter("Period")] == ["PT0S", "PT3S"]
    for path in output.glob("*/*.m3u8"):
        segments = playlist(path).segments
        (place,) = [index for index, segment in enumerate(segments) if segment.discontinuity]
        assert abs(sum(segment.duration for segment in segments[:place]) - 3) < 0.02
    shown = [p for p in seen(*files_of(output, "video1")) if p.time < 6]  # the audio lasts longer
    assert [p.digest for p in shown] == [p.digest for p in seen(*parts)]


def test_captions_are_announced(tmp_path):
    run(shared("media/containers/sintel-captions.ts"), tmp_path)
    master = (tmp_path / "master.m3u8").read_text()
    assert re.search('TYPE=CLOSED-CAPTIONS.*INSTREAM-ID="CC1"', master)
    assert 'CLOSED-CAPTIONS="captions"' in master
    assert mpd(tmp_path).find(".//Accessibility").get("value").startswith("CC1")


def test_a_job_file_says_what_the_library_can(files, tmp_path):
    job = files / "job.toml"
    job.write_text(
        'segment_duration = 1\n[[inputs]]\npath = "low.h264"\nbitrate = "1.5M"\n'
        '[[inputs]]\npath = "en.aac"\nlanguage = "fr"\nrole = "main"\nlabel = "Français"\n',
        encoding="utf-8",
    )
    subprocess.run([*COMMAND, job, "-o", tmp_path / "job"], check=True, capture_output=True)
    flags = "--bitrate 1.5M en.aac --language fr --role main --label Français --segment-duration 1"
    command = [*COMMAND, "low.h264", *flags.split(), "-o", tmp_path / "flags"]
    subprocess.run(command, check=True, capture_output=True, cwd=files)
    audio = Input(files / "en.aac", language="fr", role="main", label="Français")
    run(
        [Input(files / "low.h264", bitrate=1_500_000), audio], tmp_path / "call", segment_duration=1
    )
    assert stored(tmp_path / "job") == stored(tmp_path / "flags") == stored(tmp_path / "call")
    assert mpd(tmp_path / "job").find(".//Representation").get("bandwidth") == "1500000"


@pytest.mark.parametrize("profile", ["default", "live", "low-latency"])
def test_the_frame_rate_is_the_highest(profile, tmp_path):
    """RFC 8216bis 4.4.6.2. A screen recording is slow but for half a second."""
    thinned = r"-vf select=between(t\,3\,3.5)+not(mod(n\,10)) -fps_mode vfr"
    source = ffmpeg(pictures(5, rate=50), thinned, X264, "-g 5", tmp_path / "screen.mp4")
    sink = MemorySink()

    async def write():
        async with Session(sink, profile=profile) as session:
            track = session.add_track("h264", timescale=90000)
            with av.open(ffmpeg("-i", source, "-c copy", tmp_path / "screen.ts")) as file:
                for packet in (packet for packet in file.demux() if packet.size):
                    await track.write_frame(bytes(packet), pts=packet.pts)
        return dict(render(await load(target_of(sink, Settings()).sink, "")))

    loaded = asyncio.run(write())
    assert b"FRAME-RATE=50.000" in sink.files["master.m3u8"]
    assert loaded["master.m3u8"] == sink.files["master.m3u8"]
