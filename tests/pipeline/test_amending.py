"""A finished title gets tracks added, replaced and removed, and its manifests edited."""

import asyncio
import itertools
import os
import shutil
from zlib import crc32

import pytest

import packager
from packager import Input
from packager.sinks import switch
from tests.pipeline.test_loading import RECORD, assert_renders_the_same
from tests.pipeline.test_names import CDN, frames, ids
from tests.released import support as released
from tests.support import avc
from tests.support import output as o
from tests.support.encryption import KEYS, KIDS, SECRETS, ffmpeg_hashes
from tests.support.live import Rig, sound
from tests.support.servers import Bucket, nginx

SUBTITLE = "1\n00:00:01,000 --> 00:00:03,000\n{}\n"


@pytest.fixture
def src(tmp_path):
    """Inputs of 4.32 s. The videos have a key frame every 0.48 s."""
    files = {
        "v.264": avc.x264() * 3,
        "small.264": avc.x264(size=(48, 32)) * 3,
        "changing.264": avc.x264() * 2 + avc.x264(size=(64, 48)),
        "en.aac": sound() * 203,
        "de.aac": sound(44100) * 186,
        "de.srt": SUBTITLE.format("Halo").encode(),
        "fixed.srt": SUBTITLE.format("Hallo").encode(),
    }
    (folder := tmp_path / "src").mkdir()
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return folder


def media(files):
    return {name: data for name, data in files.items() if name.endswith((".m4s", ".mp4", ".vtt"))}


def all_but_headers(files):
    """An init segment tells of the other tracks of its run."""
    return {name: data for name, data in files.items() if "init" not in name}


async def errors(path):
    findings = (await packager.validate(path))["findings"]
    return [each["id"] for each in findings if each["severity"] == "error"]


CASES = {
    "default": {},
    "long segments": {"segment_duration": 1.3, "trick_play": True},
    "names": {"segment_template": "s$Time$.mp4", "base_url": CDN, "mpd_name": "a.mpd"},
    "hls": {"manifests": "hls"},
    "ad cues": {"ad_cues": "0.96+1.44"},
    "ad periods": {"ad_cues": "0.96+1.44", "ad_markers": "periods"},
    "thumbnails": {"thumbnails": True, "thumbnail_interval": 1},
}


@pytest.mark.parametrize("case", CASES)
async def test_adding_gives_what_packaging_together_does(case, src, tmp_path, out):
    first = [src / "v.264", src / "en.aac"]
    late = [src / "de.aac", Input(src / "small.264", name="a"), src / "de.srt"]
    await packager.package(first + late, tmp_path / "whole", **CASES[case])
    await packager.package(first, out, **CASES[case])
    before = {name: (out / name).stat().st_ino for name in media(o.tree(out))}
    for each in late:
        assert (await packager.package(each, out, add=True)).warnings == ()
    assert all_but_headers(o.tree(out)) == all_but_headers(o.tree(tmp_path / "whole"))
    assert {name: (out / name).stat().st_ino for name in before} == before


@pytest.mark.parametrize("profile", ["default", "on-demand"])
async def test_a_dub_and_a_rung_begin_each_period(profile, src, out):
    await packager.package([src / "changing.264", src / "en.aac"], out, profile=profile)
    await packager.package([src / "de.aac", src / "small.264", src / "de.srt"], out, add=True)
    files = o.tree(out)
    assert ids(files["manifest.mpd"]) == ["video1", "video2", "audio1", "audio2", "text1"] * 2
    playlists = [data for name, data in files.items() if name.endswith("media.m3u8")]
    assert [data.count(b"DISCONTINUITY") for data in playlists] == [1] * 5
    assert await errors(out) == []
    assert frames(out / "video2/media.m3u8") == frames(src / "small.264")


@pytest.mark.parametrize("name", released.FOLDERS)
async def test_what_the_first_release_wrote(name, tmp_path, out):
    for fixture in (name, "media"):
        released.unpack(fixture, tmp_path)
    before, shown = media(o.tree(out)), frames(out / "master.m3u8")
    listed = [track.name for track in (await packager.edit(out)).tracks]
    assert listed[:2] == ["video1", "audio1"] and not (out / RECORD).exists()
    late = [Input(tmp_path / "audio.aac", language="de"), Input(tmp_path / "text.vtt", name="de")]
    await packager.package(late, out, add=True)
    await packager.edit(out, set="audio1.language=en")
    after = media(o.tree(out))
    assert {k: v for k, v in before.items() if k.count(".") == 1}.items() < after.items()
    assert frames(out / "master.m3u8") == shown
    assert frames(out / "audio2/media.m3u8", "a") == frames(out / "audio1/media.m3u8", "a")
    assert await errors(out) == []


async def test_a_recording_whose_window_has_moved_on(src, out):
    async with Rig(out, frames=5, rate=5, window=9) as rig:
        await rig.play(30)
    report = await packager.package([src / "de.aac", src / "de.srt"], out, add=True)
    assert "filled with silence" in report.warnings[0]
    assert b"00:00:21.000 --> " in (out / "text1/1.vtt").read_bytes()
    assert await errors(out) == [] and not (out / "video1/9.m4s").exists()
    await assert_renders_the_same(out, o.tree(out))


async def test_what_a_channel_retains_is_not_given_up(src, out):
    async with Rig(out, frames=5, rate=5, window=9, retain=60) as rig:
        await rig.play(20)
    with pytest.raises(packager.InputError, match="retains more"):
        await packager.package(src / "de.srt", out, add=True)
    assert (out / "video1/1.m4s").exists()


@pytest.mark.parametrize(
    ("name", "data", "warning"),
    [
        ("a.aac", lambda: sound() * 50, "ends at 1.07 s, and the presentation at 4.32 s, so it is"),
        ("a.aac", lambda: sound() * 900, "what it has after 4.32 s is left out"),
        ("a.264", avc.x264, "so the picture is held"),
        ("a.264", lambda: avc.x264() * 9, "what it has after 4.32 s is left out"),
    ],
)
async def test_a_new_track_covers_the_title_and_no_more(name, data, warning, src, out):
    await packager.package(src / "v.264", out)
    (src / name).write_bytes(data())
    report = await packager.package(src / name, out, add=True)
    assert warning in " ".join(report.warnings)
    assert report.duration == pytest.approx(4.32, abs=0.03)
    assert await errors(out) == []


async def test_a_change_of_format_needs_a_cut_in_the_title(src, out):
    await packager.package(src / "v.264", out, segment_duration=0.9)
    before = o.tree(out)
    (src / "a.aac").write_bytes(sound() * 65 + sound(32000) * 90)
    with pytest.raises(packager.InputError, match=r"changes its format at 1\.387 s"):
        await packager.package(src / "a.aac", out, add=True)
    assert o.tree(out) == before
    await packager.package(src / "changing.264", out, add=True)
    assert (out / "manifest.mpd").read_text().count("<Period") == 2 and await errors(out) == []


@pytest.mark.parametrize("profile", ["default", "on-demand"])
@pytest.mark.parametrize("place", ["folder", "store"])
async def test_a_corrected_subtitle_replaces_its_namesake(profile, place, src, out, monkeypatch):
    bucket = Bucket(monkeypatch) if place == "store" else None
    url, tree = (bucket.url, bucket.tree) if bucket else (out, lambda: o.tree(out))
    old = Input(src / "de.srt", name="de", role="caption")
    await packager.package([src / "v.264", old], url, profile=profile)
    before = tree()
    await packager.package(Input(src / "fixed.srt", name="de"), url, add=True)
    after = tree()
    text = b"".join(data for name, data in after.items() if name.startswith("de/"))
    assert b"Hallo" in text and b"Halo" not in text and len(after) == len(before)
    assert {name.partition("/")[0] for name in media(before).keys() & after} == {"video1"}
    assert b'lang="de"' in after["manifest.mpd"] and b'"caption"' in after["manifest.mpd"]
    await assert_renders_the_same(url, after)
    if not bucket:
        (out / RECORD).unlink()
        await assert_renders_the_same(url, after)
    report = await packager.package(Input(src / "de.srt", role="caption"), url, add=True)
    assert "`--name de` would have replaced it" in report.warnings[0]


async def test_an_encrypted_title_takes_no_clear_track_by_accident(src, out, monkeypatch):
    monkeypatch.delenv("CMAFPACK_KEYS", raising=False)
    drm = "widevine,playready=https://a.example/{kid}"
    await packager.package(src / "v.264", out, encrypt="cbcs", key=KEYS[0], drm=drm)
    with pytest.raises(packager.UsageError, match="encrypted, so audio1 needs a key"):
        await packager.package(src / "de.aac", out, add=True)
    with pytest.raises(packager.UsageError, match="encrypted with cbcs"):
        await packager.package(src / "de.aac", out, add=True, encrypt="cenc", key=KEYS[1])
    await packager.package(src / "de.srt", out, add=True)
    keys = [f"video1={KEYS[0]}", f"de={KEYS[1]}"]
    report = await packager.package(Input(src / "de.aac", name="de"), out, add=True, key=keys)
    assert report.warnings == ()
    assert f"https://a.example/{KIDS[1]}" in (out / "manifest.mpd").read_text()
    (src / "de.mp4").write_bytes(b"".join(o.track_pieces(o.tree(out), "de")))
    heard = ffmpeg_hashes(src / "de.mp4", "audio", SECRETS[1], copy=True)
    assert heard != ffmpeg_hashes(src / "de.mp4", "audio", copy=True)
    assert heard[:186] == [crc32(sound(44100)[7:])] * 186
    assert await errors(out) == []


async def test_a_rendition_from_another_machine_and_from_a_session(src, tmp_path, out):
    await packager.package(src / "v.264", out)
    await packager.package(src / "small.264", tmp_path / "other", segment_duration=0.4)
    await packager.package(Input(tmp_path / "other/manifest.mpd", name="sd"), out, add=True)
    async with packager.Session(out, add=True) as session:
        audio, text = session.add_track("aac", name="en"), session.add_text(name="subs")
        await text.write("Hello", start=3, end=4)
        await audio.write((src / "en.aac").read_bytes())
    assert b"Hello" in (out / "subs/2.vtt").read_bytes()
    assert [each.segments for each in (await packager.edit(out)).tracks] == [2, 2, 2, 2]
    assert frames(out / "manifest.mpd", "v:1") == frames(src / "small.264")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("HD", {}, "differ only in case"),
        ("hd", {}, "hd is video in the title"),
        (None, {"segment_template": "a$Number$.m4s"}, "keeps its segment template"),
        (None, {"profile": "on-demand"}, "a file for each segment"),
        (None, {"profile": "live"}, "not a channel"),
        (None, {"key": KEYS[0]}, "not encrypted"),
    ],
)
async def test_what_cannot_be_added(name, options, message, src, out):
    with pytest.raises(packager.InputError, match="holds no manifest"):
        await packager.package(src / "de.aac", out, add=True)
    assert not out.exists()
    await packager.package(Input(src / "v.264", name="hd"), out)
    before = o.tree(out)
    with pytest.raises(packager.UsageError, match=message):
        await packager.package(Input(src / "de.aac", name=name), out, add=True, **options)
    assert o.tree(out) == before


@pytest.mark.parametrize("rules", ["", "location ~ json$ { return 403; }"])
async def test_a_server_gets_what_a_folder_gets_even_if_it_takes_no_record(
    rules, src, tmp_path, out
):
    with nginx(tmp_path, rules) as server:
        for place in (server.url, out):
            await packager.package([Input(src / "v.264", name="hd"), src / "en.aac"], place)
            await packager.package(
                [src / "de.aac", Input(src / "de.srt", name="de")], place, add=True
            )
            await packager.package(Input(src / "fixed.srt", name="de"), place, add=True)
            await packager.edit(place, remove="audio1", base_url=CDN)
    assert o.tree(server.root) == {k: v for k, v in o.tree(out).items() if k != RECORD or not rules}


async def test_a_batch_adds_once_and_a_second_dub_of_one_kind_is_pointed_out(src, out):
    await packager.package(src / "v.264", out)
    (src / "jobs.toml").write_text('[[jobs]]\noutput = "../out"\nadd = true\ninputs = ["de.aac"]')
    for outcome in (b"1 done", b"1 skipped"):
        assert outcome in o.cmafpack("batch", src / "jobs.toml").stdout
    report = await packager.package(src / "de.aac", out, add=True)
    assert report.warnings[0].startswith("audio2 is just like audio1")


class Fragile(packager.MemorySink):
    """Refuses one call. If it `dies`, it refuses all later ones too, as if the run were killed."""

    def __init__(self, files, at, dies):
        self.files, self.left, self.dies = dict(files), at, dies

    def count(self):
        self.left -= 1
        if self.left == -1 or (self.left < 0 and self.dies):
            raise OSError("refused")

    async def put(self, name, parts):
        self.count()
        await super().put(name, parts)

    async def delete(self, name):
        if self.dies:
            self.count()
        await super().delete(name)


@pytest.mark.parametrize("dies", [False, True])
async def test_a_sink_that_fails_at_any_call_keeps_a_whole_title(dies, src):
    old, new = packager.MemorySink(), packager.MemorySink()
    first = [src / "v.264", Input(src / "en.aac", name="en")]
    await packager.package(first, old, ad_cues="0.96", segment_duration=9)
    late, new.files = [Input(src / "de.aac", name="en"), src / "de.srt"], dict(old.files)
    await packager.package(late, new, add=True)
    for at in itertools.count():
        sink = Fragile(old.files, at, dies)
        try:
            await packager.package(late, sink, add=True)
            break
        except packager.OutputError:
            pass
        whole = old if sink.files["manifest.mpd"] == old.files["manifest.mpd"] else new
        assert media(whole.files).items() <= sink.files.items()
        assert dies or sink.files == old.files
        sink.left = 1000
        await packager.edit(sink)
        assert whole.files.items() <= sink.files.items()
    assert at > 12 and sink.files == new.files


async def test_a_folder_whose_run_is_killed_at_any_step(src, tmp_path, out, monkeypatch):
    await packager.package([src / "v.264", Input(src / "de.srt", name="de")], out)
    old, copies = o.tree(out), []

    def sync(_):
        copies.append(shutil.copytree(out, tmp_path / f"at{len(copies)}"))

    with monkeypatch.context() as patch:
        patch.setattr(switch, "sync", sync)
        await packager.package(Input(src / "fixed.srt", name="de"), out, add=True)
    outcomes = []
    for copy in copies[::2]:
        assert await errors(copy) == []
        await packager.edit(copy)
        outcomes.append([old, o.tree(out)].index(o.tree(copy)))
    assert outcomes == sorted(outcomes) and set(outcomes) == {0, 1}


async def test_two_runs_that_overlap_both_count(src):
    sink = packager.MemorySink()
    await packager.package(src / "v.264", sink)
    async with packager.Session(sink, add=True) as session:
        await session.add_track("aac", name="en").write((src / "en.aac").read_bytes())
        await packager.package(Input(src / "de.aac", name="de"), sink, add=True)
    assert ids(sink.files["manifest.mpd"]) == ["video1", "de", "en"]


async def test_editing_gives_what_packaging_so_does_and_writes_no_media(src, tmp_path, out):
    (chapters := src / "chapters.txt").write_text("00:00 One\n00:02 Two\n")
    kept = {"thumbnails": True, "chapters": chapters, "ad_cues": "0.96+1", "trick_play": True}
    given = [src / "v.264", src / "en.aac", Input(src / "de.aac", name="dub5.1")]
    await packager.package([*given, Input(src / "small.264", name="sd")], out, **kept)
    before = {name: (out / name).stat().st_ino for name in media(o.tree(out)) if name[:2] != "sd"}
    label, names = 'Österreich <"&>', {"base_url": CDN, "master_name": "a.m3u8"}
    changes = {"dub5.1.language": "de-AT", "dub5.1.role": "dub", "dub5.1.label": label}
    await packager.edit(out, remove="sd", set=changes, **names)
    given[2] = Input(src / "de.aac", name="dub5.1", language="de-AT", role="dub", label=label)
    await packager.package(given, tmp_path / "whole", **kept, **names)
    assert all_but_headers(o.tree(out)) == all_but_headers(o.tree(tmp_path / "whole"))
    assert {name: (out / name).stat().st_ino for name in before} == before
    await packager.edit(out, remove="thumbnails,chapters", manifests="dash", base_url="")
    left = {RECORD, "manifest.mpd", "video1", "video1-trick", "audio1", "dub5.1"}
    assert set(await asyncio.to_thread(os.listdir, out)) == left
    assert b"BaseURL" not in (out / "manifest.mpd").read_bytes() and await errors(out) == []


async def test_thumbnails_keep_the_period_of_a_track_that_goes(src, out):
    await packager.package(
        [src / "v.264", src / "changing.264"], out, thumbnails=True, segment_duration=0.4
    )
    await packager.edit(out, remove="video2")
    assert ids((out / "manifest.mpd").read_bytes()) == ["video1", "thumbnails"] * 2
    before = o.tree(out)
    await packager.edit(out)
    assert o.tree(out) == before and await errors(out) == []


def test_the_command_moves_the_default_and_names_what_is_wrong(src, out):
    given = [Input(src / "en.aac", role="main"), Input(src / "de.aac", role="dub")]
    asyncio.run(packager.package(given, out))
    done = o.cmafpack("edit", out, "--set", "audio2.default=true", "--set", "audio1.language=")
    assert done.returncode == 0 and b"audio2" in done.stdout
    master = (out / "master.m3u8").read_text()
    assert 'LANGUAGE="de",DEFAULT=YES' in master and 'LANGUAGE="und",DEFAULT=NO' in master
    before = o.tree(out)
    assert [e.get("value") for e in o.elements(before["manifest.mpd"], "Role")] == ["dub", "main"]
    for arguments, message in [
        ({"remove": "audoi1"}, "did you mean 'audio1'"),
        ({"remove": ["audio1", "audio2"]}, "no audio and no video"),
        ({"remove": "audio1", "set": "audio2.role=boss"}, "unknown role"),
        ({"set": "language=de"}, "TRACK.KEY=VALUE"),
        ({"segment_duration": 4}, "unknown option of edit"),
    ]:
        with pytest.raises(packager.UsageError, match=message):
            asyncio.run(packager.edit(out, **arguments))
    assert o.tree(out) == before
