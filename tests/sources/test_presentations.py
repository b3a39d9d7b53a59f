"""MPDs and playlists as inputs."""

import re
import shutil
import subprocess
from fractions import Fraction
from itertools import pairwise

import pytest

import packager
from packager import Input
from packager.sources.presentations import listings
from tests.sources.test_input_io import serving
from tests.sources.test_losses import given
from tests.support.presentation import (
    X264,
    assert_same,
    clip,
    ffmpeg,
    files_of,
    heard,
    mpd,
    pictures,
    run,
    seen,
    sound,
    stored,
)
from tests.support.servers import Bucket
from tests.support.shared import tool

CUES = [("00:00:00.500", "00:00:01.500", "one"), ("00:00:01.800", "00:00:02.800", "two")]
VOD = "-hls_time 1 -hls_playlist_type vod"
FFMPEG = {
    "timeline.mpd": "-seg_duration 1",
    "template.mpd": "-seg_duration 1 -use_timeline 0 -an",
    "list.mpd": "-seg_duration 1 -use_template 0",
    "ranges.mpd": "-seg_duration 1 -single_file 1",
    "ts.m3u8": VOD,
    "ranges.m3u8": f"{VOD} -hls_flags single_file",
    "fmp4.m3u8": f"{VOD} -hls_segment_type fmp4",
}
SHAKA = {
    "base.mpd": ("out=v.mp4", "out=a.mp4", "out=t.vtt"),
    "ttml.mpd": ("out=v.mp4", "out=a.mp4", "out=t.mp4,format=ttml+mp4"),
    "time.mpd": [f"init_segment={n}.mp4,segment_template={n}$Time$.m4s" for n in "vat"],
    "packed.m3u8": [f"segment_template=$Number$.{suffix}" for suffix in ("ts", "aac", "vtt")],
}


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    """A film of 3 s with subtitles, an advert of 2 s in another format, and the two in a row."""
    folder = tmp_path_factory.mktemp("media")
    film = clip(folder / "film.mp4")
    advert = ffmpeg(pictures(2, "128x96"), sound(2), X264, "-c:a aac -ac 2", folder / "advert.mp4")
    (folder / "both.mp4").write_bytes(film.read_bytes() + advert.read_bytes())
    blocks = (f"{start} --> {end}\n{text}\n" for start, end, text in CUES)
    (folder / "de.vtt").write_text("\n".join(["WEBVTT\n", *blocks]))
    return folder


def shown(output, name="video1"):
    return sorted(seen(*files_of(output, name)))


def digests(pictures):
    return [picture.digest for picture in pictures]


def cues(output):
    """Return each cue's times in seconds after the first picture, and its text."""
    text = "".join(path.read_text() for path in output.glob("text1/*.vtt"))
    found = set(re.findall(r"00:00:(\S+) --> 00:00:(\S+).*\n(.*)", text))
    zero = shown(output)[0].time
    return sorted((round(float(a) - zero, 2), round(float(b) - zero, 2), c) for a, b, c in found)


def by_ffmpeg(source, name, folder, more=""):
    folder.mkdir(exist_ok=True)
    return ffmpeg("-i", source, "-c copy", FFMPEG[name], more, folder / name)


@pytest.mark.parametrize("name", ["manifest.mpd", "master.m3u8"])
@pytest.mark.parametrize(
    "options",
    [{}, {"profile": "on-demand"}, {"profile": "low-latency"}, {"edit_lists": True}],
    ids=str,
)
def test_our_own_title_with_a_change_of_format_comes_back(media, options, name, tmp_path):
    sound = Input(media / "both.mp4", language="en", role="description", label="Told")
    run([sound, media / "de.vtt"], tmp_path / "a", segment_duration=1, **options)
    report = run(tmp_path / "a" / name, tmp_path / "b", strict=True)
    assert not report.warnings
    before, after = shown(tmp_path / "a"), shown(tmp_path / "b")
    assert digests(after) == digests(seen(media / "film.mp4", media / "advert.mp4"))
    assert len({round(b.time - a.time, 3) for a, b in zip(before, after, strict=True)}) == 1
    assert [heard(file).data for file in files_of(tmp_path / "b", "audio1")] == [
        heard(file).data for file in files_of(tmp_path / "a", "audio1")
    ]
    assert cues(tmp_path / "b") == cues(tmp_path / "a") != []
    audio = mpd(tmp_path / "b").find(".//AdaptationSet[@lang='en']")
    assert (audio.find("Role").get("value"), audio.findtext("Label")) == ("description", "Told")


def test_a_playlist_with_a_change_of_size_becomes_one_sound_file(media, tmp_path):
    run(Input(media / "both.mp4", tracks="video"), tmp_path / "a")
    run(tmp_path / "a/master.m3u8", tmp_path / "b.mp4", strict=True)
    assert digests(seen(tmp_path / "b.mp4")) == digests(shown(tmp_path / "a"))


@pytest.mark.parametrize("name", FFMPEG)
def test_what_ffmpeg_writes_is_read_from_a_folder_and_a_url(media, name, tmp_path):
    manifest = by_ffmpeg(media / "film.mp4", name, tmp_path / "in")
    assert not run(manifest, tmp_path / "file", strict=True).warnings
    if "-an" in FFMPEG[name]:
        assert shown(tmp_path / "file") == seen(media / "film.mp4")
    else:
        like = manifest if name.endswith("m3u8") else media / "film.mp4"
        assert_same(ffmpeg("-i", like, "-c copy", tmp_path / "like.mp4"), tmp_path / "file")
    with given(manifest, "url") as url:
        run(url, tmp_path / "url", strict=True)
    assert stored(tmp_path / "url") == stored(tmp_path / "file")


@pytest.mark.parametrize("name", SHAKA)
def test_what_shaka_packager_writes_is_read_with_its_subtitles(media, name, tmp_path):
    video, audio, text = SHAKA[name]
    output = "--mpd_output" if name.endswith("mpd") else "--hls_master_playlist_output"
    command = [
        tool("packager"),
        f"in={media}/film.mp4,stream=video,{video}",
        f"in={media}/film.mp4,stream=audio,{audio},lang=fr",
        f"in={media}/de.vtt,stream=text,{text},lang=de",
        *(f"{output}={name}", "--segment_duration=1", "--generate_static_live_mpd"),
    ]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=60)
    report = run(tmp_path / name, tmp_path / "out", strict=True)
    assert not report.warnings
    assert {t.kind: t.language for t in report.tracks} == {
        "video": None,
        "audio": "fr",
        "text": "de",
    }
    assert digests(shown(tmp_path / "out")) == digests(seen(media / "film.mp4"))
    ours, theirs = heard(*files_of(tmp_path / "out", "audio1")), heard(media / "film.mp4")
    moved = ours.start + Fraction(ours.lead_over(theirs), ours.rate) - theirs.start
    assert abs(moved - shown(tmp_path / "out")[0].time) < 0.001
    assert cues(tmp_path / "out") == [(0.5, 1.5, "one"), (1.8, 2.8, "two")]


def period(folder, name, seconds, skip=0):
    """Return the Period of one of our titles, to be played for some seconds from others on."""
    text = re.search("<Period.*?>(.*)</Period>", (folder / name / "manifest.mpd").read_text(), re.S)
    sets = re.sub(
        r'timescale="(\d+)"',
        lambda m: f'{m[0]} presentationTimeOffset="{int(skip * int(m[1]))}"',
        text[1],
    )
    return f'<Period duration="PT{seconds}S"><BaseURL>{name}/</BaseURL>{sets}</Period>'


def test_an_advert_in_the_middle_of_a_gop_hides_what_its_periods_do_not_show(media, tmp_path):
    small = ffmpeg(pictures(3, "64x48"), X264, tmp_path / "small.mp4")
    run([media / "film.mp4", small, media / "de.vtt"], tmp_path / "film", segment_duration=1)
    run(media / "advert.mp4", tmp_path / "advert")
    periods = [("film", 1.2), ("advert", 2), ("film", 1.8, 1.2)]
    text = "".join(period(tmp_path, *each) for each in periods)
    (tmp_path / "in.mpd").write_text(f'<?xml version="1.0"?><!-- a -->\n<MPD>{text}</MPD>')
    report = run(tmp_path / "in.mpd", tmp_path / "out")
    assert any("lacks track video2, so video1 takes" in each for each in report.warnings)
    for name, source in (("video1", media / "film.mp4"), ("video2", small)):
        film, ours = digests(seen(source)), shown(tmp_path / "out", name)
        lasting = [a for a, b in pairwise(ours) if b.time - a.time > 0.01] + ours[-1:]
        assert digests(lasting) == film[:30] + digests(seen(media / "advert.mp4")) + film[30:]
        assert all(abs(each.time - n / 25) < 0.002 for n, each in enumerate(lasting))
    assert abs(sum(heard(f).seconds for f in files_of(tmp_path / "out", "audio1")) - 5) < 0.05
    assert cues(tmp_path / "out") == [(0.5, 1.2, "one"), (3.2, 3.5, "one"), (3.8, 4.8, "two")]


def test_a_discontinuity_may_bring_another_clock_container_and_codec(media, tmp_path):
    other = ffmpeg("-i", media / "advert.mp4", "-c:v copy -c:a ac3", tmp_path / "other.mp4")
    film = by_ffmpeg(media / "film.mp4", "ts.m3u8", tmp_path, "-output_ts_offset 95440")
    advert = by_ffmpeg(other, "fmp4.m3u8", tmp_path)
    parts = [
        re.search("#EXT(-X-MAP|INF).*(?=#EXT-X-END)", p.read_text(), re.S)[0]
        for p in (film, advert)
    ]
    body = "#EXT-X-DISCONTINUITY\n".join([parts[0], *parts, parts[1]])
    (tmp_path / "in.m3u8").write_text(
        f"\ufeff#EXTM3U\n#EXT-X-TARGETDURATION:1.0\n{body}#EXT-X-ENDLIST"
    )
    report = run(tmp_path / "in.m3u8", tmp_path / "out")
    assert not report.damaged and not any("jump" in each for each in report.warnings)
    ours = shown(tmp_path / "out")
    assert digests(ours) == digests(seen(*[media / "film.mp4"] * 2, other, other))
    assert {round(b.time - a.time, 3) for a, b in pairwise(ours)} == {Fraction(1, 25)}
    codecs = [each.get("codecs") for each in mpd(tmp_path / "out").iter("Representation")]
    assert {"mp4a.40.2", "ac-3"} < set(codecs)


@pytest.mark.parametrize("harm", ["missing", "empty", "cut", "cut at a packet"])
@pytest.mark.parametrize(
    ("name", "segment"),
    [
        ("ts.m3u8", "ts1.ts"),
        ("ts.m3u8", "ts2.ts"),
        ("timeline.mpd", "*0-00002*"),
        ("template.mpd", "*0-00003*"),
    ],
)
def test_a_missing_or_cut_segment_is_never_passed_over(media, name, segment, harm, tmp_path):
    manifest = by_ffmpeg(media / "film.mp4", name, tmp_path, "-an")
    path = next(tmp_path.glob(segment))
    if harm == "missing":
        path.unlink()
        with pytest.raises(packager.InputError, match=path.name):
            run(manifest, tmp_path / "out")
        return
    size = {
        "empty": 0,
        "cut": path.stat().st_size - 10,
        "cut at a packet": path.stat().st_size // 282 * 188,
    }[harm]
    path.write_bytes(path.read_bytes()[:size])
    report = run(manifest, tmp_path / "out")
    assert report.damaged and any(path.name in w and "cut short" in w for w in report.warnings)


@pytest.mark.parametrize("more", ["", "-an"])
@pytest.mark.parametrize("name", ["ts.m3u8", "fmp4.m3u8"])
def test_a_pause_in_the_pictures_is_not_taken_for_a_cut(name, more, tmp_path):
    pauses = r"-vf select=lt(mod(t\,3)\,1.7) -fps_mode vfr -c:v libx264 -g 40"
    source = ffmpeg(pictures(9.3, rate=30), sound(9.3), pauses, tmp_path / "a.mp4")
    manifest = by_ffmpeg(source, name, tmp_path, f"{more} -hls_time 2")
    assert not run(manifest, tmp_path / "out").damaged
    assert len(shown(tmp_path / "out")) == len(seen(source))


def test_a_title_in_a_store_is_read_and_cannot_lead_elsewhere(media, tmp_path, monkeypatch):
    bucket = Bucket(monkeypatch)
    run(media / "film.mp4", tmp_path / "a", profile="on-demand")
    for name, data in stored(tmp_path / "a").items():
        bucket.put(f"in/{name}", data)
    for name in ("manifest.mpd", "master.m3u8"):
        run(f"{bucket.url}/in/{name}", tmp_path / name[-3:], strict=True)
        assert_same(media / "film.mp4", tmp_path / name[-3:])
    for place in (f"file://{media}/film.mp4", f"{media}/film.mp4", "s3://other/film.mp4"):
        url = bucket.put("bad.m3u8", f"#EXTM3U\n#EXTINF:3,\n{place}\n#EXT-X-ENDLIST\n".encode())
        with pytest.raises(packager.InputError, match=r"is not read|no such object"):
            run(url, tmp_path / "bad")


def test_a_manifest_from_a_pipe_may_name_only_urls(media, tmp_path):
    manifest = by_ffmpeg(media / "film.mp4", "ts.m3u8", tmp_path)
    text = manifest.read_text()
    manifest.write_text(text.replace("\nts", f"\n{tmp_path}/ts"))
    with given(manifest, "pipe") as pipe, pytest.raises(packager.InputError, match="is not read"):
        run(pipe, tmp_path / "out")
    with serving(tmp_path) as url:
        manifest.write_text(text.replace("\nts", f"\n{url}/ts"))
        with given(manifest, "pipe") as pipe:
            run(pipe, tmp_path / "out", strict=True)
    assert digests(shown(tmp_path / "out")) == digests(seen(media / "film.mp4"))


@pytest.mark.parametrize("profile", ["default", "live"])
@pytest.mark.parametrize("name", ["ts.m3u8", "timeline.mpd"])
def test_a_live_manifest_is_followed_to_its_end(media, name, profile, tmp_path, monkeypatch):
    whole = by_ffmpeg(media / "film.mp4", name, tmp_path, "-an")
    early = re.sub(r"#EXT-X-PLAYLIST-TYPE:VOD|#EXTINF[^#]*ts2(?s:.*)", "", whole.read_text())
    early = early.replace('"static"', '"dynamic"').replace('r="2"', 'r="1"')
    (live := tmp_path / f"live-{name}").write_text(early)
    read, reads = listings.read_manifest, []

    def read_again(*arguments):
        reads.append(shutil.copy(whole, live))
        return read(*arguments)

    monkeypatch.setattr(listings, "read_manifest", read_again)
    with given(live, "url") as url:
        run(url, tmp_path / "out", profile=profile, strict=True)
    assert reads and digests(shown(tmp_path / "out")) == digests(seen(media / "film.mp4"))
