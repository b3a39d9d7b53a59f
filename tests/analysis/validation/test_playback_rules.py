"""Presentations that conform box by box, and still do not play from start to end."""

import re
import shutil
import subprocess

import pytest

from packager.analysis.validation.rule import all_rules
from tests.support.presentation import ffmpeg, pictures
from tests.support.shared import tool
from tests.support.validation import Mp4, found

RULES = {rule.id for rule in all_rules() if rule.check.__module__.endswith("playback")}
X264 = "-c:v libx264 -preset veryfast -g 50 -sc_threshold 0"
DASH = "-seg_duration 2 -hls_playlist 1"
MANIFESTS = ("m.mpd", "master.m3u8")
LIVE = 'type="dynamic" availabilityStartTime="2020-01-01T00:00:00Z"'
SWITCH = '<SupplementalProperty schemeIdUri="urn:mpeg:dash:adaptation-set-switching:2016"/>'
PQ = '<SupplementalProperty schemeIdUri="urn:mpeg:mpegB:cicp:TransferCharacteristics" value="16"/>'


def faults(path):
    return found(path) & RULES


def edit(path, pattern, replacement, count=1):
    new, made = re.subn(pattern, replacement, path.read_text(), count=count, flags=re.DOTALL)
    assert made
    path.write_text(new)


def encode(folder, video=6, audio=6, options=DASH, name="m.mpd"):
    """Have FFmpeg package video and audio of some lengths."""
    sound = f"-f lavfi -i sine=d={audio}:r=16000"
    return ffmpeg(pictures(video), sound, X264, "-b:v 80k -b:a 24k", options, folder / name)


def go_live(folder):
    edit(folder / "m.mpd", 'type="static"', LIVE)
    edit(folder / "m.mpd", "mediaPresentationDuration", "minimumUpdatePeriod")
    for playlist in folder.glob("media_*.m3u8"):
        edit(playlist, "#EXT-X-ENDLIST", "")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return encode(tmp_path_factory.mktemp("sound")).parent


@pytest.fixture
def title(made, tmp_path):
    return shutil.copytree(made, tmp_path / "title")


@pytest.mark.parametrize(
    ("video", "audio", "static", "live"),
    [
        (4, 4.2, set(), set()),
        (4, 3.8, set(), set()),
        (4, 2, {"period-gap"}, set()),
        (2, 9, {"period-gap"}, {"period-gap"}),
        (2, 18, {"period-uncovered"}, {"period-uncovered"}),
        (18, 2, {"period-uncovered"}, {"period-uncovered"}),
    ],
)
def test_a_track_that_ends_early(tmp_path, video, audio, static, live):
    path = encode(tmp_path, video, audio)
    edit(path, r'Duration="PT[\d.]+', f'Duration="PT{max(video, audio)}')  # FFmpeg's is the video's
    assert [faults(tmp_path / name) for name in MANIFESTS] == [static] * 2
    go_live(tmp_path)
    assert [faults(tmp_path / name) for name in MANIFESTS] == [live] * 2


@pytest.mark.parametrize(("audio", "expected"), [(4.1, set()), (16, {"period-uncovered"})])
def test_transport_streams_are_judged_by_their_listed_lengths(tmp_path, audio, expected):
    options = "-hls_list_size 0 -master_pl_name master.m3u8 -var_stream_map"
    sources = f"{pictures(4)} -f lavfi -i sine=d={audio} {X264} -b:v 80k {options}"
    command = [tool("ffmpeg"), *sources.split(), "v:0,agroup:a a:0,agroup:a", "%v.m3u8"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert faults(tmp_path / "master.m3u8") == expected


@pytest.mark.parametrize(("stream", "rule"), [(0, "period-gap"), (1, "period-uncovered")])
def test_a_track_that_starts_late_unless_its_window_has_moved(title, stream, rule):
    playlist = title / f"media_{stream}.m3u8"
    head = f'(<Representation id="{stream}".*?startNumber=)"1"(.*?)<S t="0" d="(\\d+)"'
    rest = r'\1"2"\2<S t="\3" ' + ("" if stream else r'd="\3" r="1"')
    edit(title / "m.mpd", head + (r" />\s*<S" if stream else ' r="2"'), rest)
    edit(playlist, r"#EXTINF.*?00001.m4s\n", "")
    edit(playlist, "SEQUENCE:1", "SEQUENCE:0")
    assert [faults(title / name) for name in MANIFESTS] == [{rule}] * 2
    go_live(title)
    assert faults(title / "master.m3u8") == {rule}
    edit(playlist, "SEQUENCE:0", "SEQUENCE:2")
    assert [faults(title / name) for name in MANIFESTS] == [set()] * 2


def test_a_hole_unless_it_is_declared(title):
    edit(title / "m.mpd", r'd="(\d+)" r="2" />', r'd="\1"/><S t="51200" n="3" d="\1"/>')
    edit(title / "media_0.m3u8", r"(\S+00002.m4s)", r"#EXT-X-GAP\n\1")
    assert [faults(title / name) for name in MANIFESTS] == [{"period-gap"}, set()]
    edit(title / "media_0.m3u8", r"#EXT-X-GAP.*?#EXTINF", "#EXTINF")
    assert faults(title / "master.m3u8") == {"period-gap"}


def test_discontinuities_at_different_times(title):
    edit(title / "media_0.m3u8", r"(00001.m4s\n)", r"\1#EXT-X-DISCONTINUITY\n")
    edit(title / "media_1.m3u8", r"(00002.m4s\n)", r"\1#EXT-X-DISCONTINUITY\n")
    assert faults(title / "master.m3u8") == {"period-gap"}
    edit(title / "media_0.m3u8", r"(00002.m4s\n)", r"\1#EXT-X-DISCONTINUITY\n")
    edit(title / "media_0.m3u8", "#EXT-X-DISCONTINUITY\n", "")
    assert not faults(title / "master.m3u8")


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("start", "offset", "expected"),
    [
        (0, 0.04, {"period-access-point"}),
        (0, 1.6, {"period-access-late"}),
        (0, 2, set()),
        (60, 0.04, set()),
        (60, 2.4, {"period-access-point"}),
    ],
)
def test_a_period_that_starts_between_key_frames(title, live, start, offset, expected):
    path = title / "m.mpd"
    edit(path, 'Duration="PT6', f'Duration="PT{start + 6}')
    edit(path, 'start="PT0.0S"', f'start="PT{start}S"')
    for scale in (12800, 16000):
        edit(
            path, f'(timescale="{scale}")', rf'\1 presentationTimeOffset="{round(scale * offset)}"'
        )
    if live:
        go_live(title)
    assert faults(path) == expected


def test_a_key_frame_that_an_edit_hides(title):
    init = Mp4(title / "init-stream0.m4s")
    init["elst"].entries[-1].media_time += 2560
    init.save()
    assert [faults(title / name) for name in MANIFESTS] == [{"period-access-point"}] * 2


def test_hidden_pictures_that_none_needs(tmp_path):
    path = encode(tmp_path, options=f"-g 1 {DASH}")
    edit(path, '(timescale="12800")', r'\1 presentationTimeOffset="2560"')
    assert not faults(path) - {"bandwidth-understated"}


def test_a_playlist_that_begins_with_no_key_frame(tmp_path):
    options = "-hls_time 0.5 -hls_list_size 0 -hls_segment_type fmp4 -hls_flags split_by_time"
    path = encode(tmp_path, options=options, name="a.m3u8")
    assert not faults(path)
    edit(path, r"#EXTINF.*?a0.m4s\n", "")
    assert faults(path) == {"period-access-point"}
    edit(path, "SEQUENCE:0", "SEQUENCE:1")
    assert not faults(path)


@pytest.mark.parametrize(
    ("old", "new", "rare"),
    [
        ("mp4a.40.2", "ec-3", True),
        ("mp4a.40.2", "opus", False),
        (r"avc1\.\w+", "vvc1.1.L51", True),
        (r"avc1\.\w+", "hvc1.1.6.L93.90", False),
        (r"avc1\.\w+", "av01.0.04M.08", False),
    ],
)
def test_a_codec_with_no_alternative(title, old, new, rare):
    for name in MANIFESTS:
        edit(title / name, old, new, count=0)
        assert faults(title / name) == ({"codec-unsupported"} if rare else set())


def test_a_rare_codec_needs_a_variant_without_it(title):
    path = title / "master.m3u8"
    variant = re.search(r"#EXT-X-STREAM-INF.*\n.*\n", path.read_text())[0]
    edit(path, "mp4a.40.2", "mp4a.40.2,ec-3")
    assert faults(path) == {"codec-unsupported"}
    edit(path, r"\Z", variant)
    assert not faults(path)


@pytest.mark.parametrize(
    ("old", "new", "inside", "split"),
    [
        ("avc1", "avc3", "", True),
        (' width="96"', ' width="48"', "", True),
        ("avc1", "avc1", "", False),
        ("avc1", "av01", "", False),
        ("avc1", "avc3", SWITCH, False),
        ("avc1", "avc3", PQ, False),
        ("avc1", "avc3", '<Role schemeIdUri="urn:mpeg:dash:role:2011" value="sign"/>', False),
    ],
)
def test_a_rung_in_a_set_of_its_own(title, old, new, inside, split):
    path = title / "m.mpd"
    if inside == SWITCH:
        edit(path, "<Representation", SWITCH + "<Representation")
    first = re.search(r"<AdaptationSet.*?</AdaptationSet>", path.read_text(), re.DOTALL)[0]
    second = first.replace(old, new).replace("<Representation", inside + "<Representation")
    edit(path, "</Period>", second + "</Period>")
    assert faults(path) == ({"ladder-split"} if split else set())


def test_a_dependent_bandwidth_includes_its_base(title):
    path = title / "m.mpd"
    base = re.search(r"<Representation.*?</Representation>", path.read_text(), re.DOTALL)[0]
    upper = base.replace('id="0"', 'id="up" dependencyId="0"').replace("$RepresentationID$", "0")
    edit(path, "</AdaptationSet>", upper + "</AdaptationSet>")
    assert faults(path) == {"bandwidth-understated"}
    edit(path, r'(id="up".*?bandwidth=)"\d+', r'\1"200000')
    assert not faults(path)


def test_a_live_bandwidth_far_below_the_real_one(title):
    go_live(title)
    for name in MANIFESTS:
        edit(title / name, r'(bandwidth="|:BANDWIDTH=)\d+', r"\g<1>40000")
        assert faults(title / name) == {"bandwidth-understated"}


@pytest.mark.parametrize("options", ["--generate_static_live_mpd", "--hls_playlist_type=LIVE"])
def test_what_shaka_packager_writes_has_none_of_these(tmp_path, options):
    encode(tmp_path, 6, 6.1, options="-c:a aac", name="in.ts" if "LIVE" in options else "in.mp4")
    source = next(tmp_path.iterdir()).name
    streams = [
        f"in={source},stream={kind},init_segment={name}.mp4,segment_template={name}$Number$.m4s{more}"
        for kind, name, more in (
            ("video", "v", ""),
            ("video", "t", ",trick_play_factor=1"),
            ("audio", "a", ""),
        )
    ]
    outputs = "--segment_duration=2 --mpd_output=m.mpd --hls_master_playlist_output=master.m3u8"
    command = [tool("packager"), *streams, *outputs.split(), options]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    if "LIVE" in options:
        edit(tmp_path / "m.mpd", r'(availabilityStartTime=")\d+', r"\g<1>2020")
    assert [faults(tmp_path / name) for name in MANIFESTS] == [set()] * 2


@pytest.mark.parametrize("layout", ["-use_timeline 0", "-single_file 1 -global_sidx 1"])
def test_without_a_timeline_the_media_tells(tmp_path, layout):
    assert not faults(encode(tmp_path, 4, 4.1, f"{DASH} {layout}"))
    path = encode(tmp_path, 4, 3, f"{DASH} {layout}")
    assert faults(path) == {"period-gap"}
    edit(path, "(<Segment(Template|List))", r'\1 presentationTimeOffset="500000"')
    assert "period-access-point" in faults(path)
