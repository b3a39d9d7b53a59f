"""Tracks, segments and manifests under names of the user's choice, and behind a base URL."""

import asyncio
import html
import re
import subprocess
from urllib.parse import unquote, urljoin

import aiohttp
import pytest

import packager
from packager import Input
from packager.origin.listen import listening
from packager.origin.preview.routes import folder_application
from packager.sinks import switch
from tests.pipeline.test_loading import RECORD, assert_renders_the_same, inputs
from tests.support import avc
from tests.support import output as o
from tests.support.encryption import KEYS, KIDS
from tests.support.live import Rig, sound
from tests.support.servers import Bucket
from tests.support.shared import tool

CDN = "https://cdn.example/film/"
NAMED = {"mpd_name": "film.mpd", "master_name": "film.m3u8"}


@pytest.fixture
def audio(tmp_path):
    (path := tmp_path / "a.aac").write_bytes(sound() * 68)
    return path


@pytest.fixture
def video(tmp_path):
    (path := tmp_path / "v.264").write_bytes(avc.x264())
    return path


def ids(mpd):
    return [each.get("id") for each in o.elements(mpd, "Representation")]


def frames(path, stream="v:0", *options):
    """Return a hash of each frame that the FFmpeg program, which can read an MPD, decodes."""
    words = [tool("ffmpeg"), "-v", "error", *options, "-i", path, "-map", f"0:{stream}"]
    words += ["-fps_mode", "passthrough", "-f", "framecrc", "-"]
    rows = subprocess.run(words, check=True, capture_output=True, timeout=60).stdout.splitlines()
    return [row.split()[5] for row in rows if not row.startswith(b"#")]


async def faults(path):
    return [each["id"] for each in (await packager.validate(path))["findings"]]


async def test_inserting_a_rung_moves_nothing(video, audio, tmp_path):
    (small := tmp_path / "s.264").write_bytes(avc.x264(size=(48, 32)))
    first, second = packager.MemorySink(), packager.MemorySink()
    await packager.package([Input(video, name="main-1080p"), video, audio], first)
    ladder = [Input(small, name="x"), Input(video, name="main-1080p"), video, audio]
    await packager.package(ladder, second)
    assert ids(second.files["manifest.mpd"]) == ["x", "main-1080p", "video1", "audio1"]
    media = {name: data for name, data in first.files.items() if name.endswith(".m4s")}
    assert media.items() < second.files.items()


@pytest.mark.parametrize(
    ("name", "expected"),
    [("hd", ["hd", "hd_audio1", "hd_audio2"]), ("hd,en", ["hd", "en", "hd_audio2"])],
)
async def test_the_tracks_of_a_container(name, expected, video, audio, tmp_path, out):
    await packager.package([audio, video, audio], tmp_path / "in.mp4")
    report = await packager.package(Input(tmp_path / "in.mp4", name=name), out)
    assert [track.name for track in report.tracks] == expected
    with pytest.raises(packager.UsageError, match="3 tracks to name, and 4 names"):
        await packager.package(Input(tmp_path / "in.mp4", name="a,b,c,d"), out)


async def test_a_name_selects_a_key(video, audio, out):
    named = [Input(video, name="hd"), Input(audio, name="de-DE"), Input(audio, name="deDE"), audio]
    keys = [f"hd={KEYS[0]}", f"de-DE={KEYS[1]}", f"dede={KEYS[2]}", KEYS[3]]
    report = await packager.package(named, out, encrypt="cenc", key=keys)
    sets = o.elements((out / "manifest.mpd").read_bytes(), "AdaptationSet")
    stated = [each[0].get("{urn:mpeg:cenc:2013}default_KID").replace("-", "") for each in sets]
    assert (stated, report.warnings) == (KIDS[:4], ())
    with pytest.raises(packager.UsageError, match="a key is for vidoe"):
        await packager.package(video, out, encrypt="cenc", key=[f"vidoe={KEYS[0]}", KEYS[1]])


@pytest.mark.parametrize(
    ("template", "second"),
    [
        ("seg-$Number%05d$.m4s", "hd/seg-00002.m4s"),
        ("$RepresentationID$/$RepresentationID$_$Time$.mp4", "hd/hd_43200.mp4"),
    ],
)
async def test_ffmpeg_finds_the_segments_of_a_template(template, second, video, audio, out):
    named = [Input(video, name="hd"), audio]
    await packager.package(named, out, segment_duration=0.4, segment_template=template, **NAMED)
    assert second in o.tree(out)
    for manifest in NAMED.values():
        assert frames(out / manifest) == frames(video) != []
    assert await faults(out) == []
    (out / second).unlink()
    assert not (await packager.validate(out))["valid"]


@pytest.mark.parametrize("template", ["$RepresentationID$-$Number%03d$.mp4", "t$Time$.m4s"])
async def test_a_named_title_is_read_back_with_or_without_its_record(template, tmp_path, out):
    given = [each if isinstance(each, Input) else Input(each) for each in inputs(tmp_path)]
    names = ["z-big", "small", "orig", "de", "text.en"]
    given = [Input(each.location, name=name) for each, name in zip(given, names, strict=True)]
    await packager.package(given, out, segment_duration=1, segment_template=template, base_url=CDN)
    files = o.tree(out)
    await assert_renders_the_same(out, files)
    (out / RECORD).unlink()
    await assert_renders_the_same(out, files)


@pytest.mark.parametrize("place", ["folder", "store"])
async def test_a_later_run_removes_the_named_files_and_no_others(place, video, out, monkeypatch):
    bucket = Bucket(monkeypatch) if place == "store" else None
    url, tree = (bucket.url, bucket.tree) if bucket else (out, lambda: o.tree(out))
    options = {"segment_template": "s$Number$.mp4", "base_url": CDN, "trick_play": True, **NAMED}
    await packager.package(Input(video, name="hd"), url, **options)
    if not bucket:
        (out / "hd/poster.mp4").write_bytes(b"mine")
    report = await packager.package(video, url, manifests="dash")
    assert report.warnings[0].endswith("removes hd, hd-trick")
    expected = {"manifest.mpd", RECORD, "video1/init.mp4", "video1/1.m4s"}
    assert set(tree()) == expected | (set() if bucket else {"hd/poster.mp4"})
    await packager.package(video, url, manifests="hls")
    assert "manifest.mpd" not in tree() and "master.m3u8" in tree()


async def test_base_urls_lead_where_shaka_packagers_do(video, tmp_path, out):
    await packager.package(video, source := tmp_path / "in.mp4")
    other, template = "https://b.example/a%20b/", "hd/seg-$Number%03d$.m4s"
    stream = f"in={source},stream=video,init_segment=hd/init.mp4,segment_template={template}"
    flags = f"--base_urls {CDN},{other} --hls_base_url {CDN} --generate_static_live_mpd"
    flags += " --mpd_output film.mpd --hls_master_playlist_output film.m3u8"
    shaka = await asyncio.to_thread(shaka_package, tmp_path, stream, flags)
    urls = [CDN.rstrip("/"), "https://b.example/a b"]
    options = {"base_url": urls, "segment_template": template[3:], **NAMED}
    await packager.package(Input(source, name="hd"), out, **options)

    def locations(files):
        # Shaka Packager encodes even the slashes.
        bases = [unquote(unquote(each.text)) for each in o.elements(files["film.mpd"], "BaseURL")]
        (addressing,) = o.elements(files["film.mpd"], "SegmentTemplate")
        (playlist,) = re.findall(r"(?m)^[^#\n].*", files["film.m3u8"].decode())
        text = files[playlist.removeprefix(CDN)].decode()
        named = re.findall(r'(?m)(?:^(?=[^#\n])|URI=")([^"\n]+)', text)
        paths = [addressing.get(key) for key in ("initialization", "media")]
        return bases, paths, playlist, [urljoin(playlist, each) for each in named]

    assert locations(o.tree(out)) == locations(shaka)
    assert await faults(out) == []


def shaka_package(folder, stream, flags):
    (folder := folder / "shaka").mkdir()
    words = [tool("packager"), f"{stream},playlist_name=hd/media.m3u8", *flags.split()]
    subprocess.run(words, cwd=folder, check=True, capture_output=True, timeout=60)
    return o.tree(folder)


async def test_a_url_stays_text(video, out):
    await packager.package(video, out, base_url='/a&b/"<é>"/{$x}%')
    url = "/a&b/%22%3C%C3%A9%3E%22/%7B$x%7D%25/"
    assert o.elements((out / "manifest.mpd").read_bytes(), "BaseURL")[0].text == url
    assert f'URI="{url}video1/iframes.m3u8"' in (out / "master.m3u8").read_text()
    assert await faults(out) == []


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        *(([name], {}, "a track's name may") for name in ("../x", "a/b", ".a", "a b", "", "é")),
        *(([name], {}, "kept for") for name in ("Thumbnails", "manifest.mpd", "a-trick", "audio1")),
        (["hd", "HD"], {}, "differ only in case"),
        (["video1", None], {}, "two tracks would be named video1"),
        ([None, "Video1"], {}, "two tracks would be named"),
        (["hd", "hd-layer1"], {"split": "layers"}, "--split may make"),
        ([None], {"segment_template": "../$Number$.m4s"}, "track's folder"),
        ([None], {"segment_template": "seg.m4s"}, "single quotes"),
        ([None], {"segment_template": "$Number$-$Time$.m4s"}, "needs one"),
        ([None], {"segment_template": "init-$Number$.mp4"}, "names of init segments"),
        ([None], {"segment_template": "$Number$.m3u8"}, "must end in"),
        ([None], {"segment_template": "$Time$.m4s", "profile": "on-demand"}, "no segment template"),
        ([None], {"mpd_name": "../a.mpd"}, "must end in .mpd"),
        ([None], {"master_name": "a.mpd"}, "must end in .m3u8"),
        ([None], {"manifests": "smooth"}, "unknown kind of manifest"),
        *(([None], {"base_url": u}, "must be like") for u in ("cdn/", f"{CDN}?a", "http://a:b@c/")),
    ],
)
async def test_a_bad_name_is_refused_before_anything_is_written(names, options, message, out):
    with pytest.raises(packager.UsageError, match=message):
        await packager.package([Input(o.CLIP, name=name) for name in names], out, **options)
    assert not out.exists()


async def test_an_input_among_the_named_files_is_safe(video, out):
    await packager.package(Input(video, name="hd"), out, profile="on-demand")
    before = o.tree(out)
    for name in ("hd", "other"):
        with pytest.raises(packager.UsageError, match="which this run would replace"):
            await packager.package(Input(out / "hd/media.mp4", name=name), out)
    assert o.tree(out) == before


class NamedRig(Rig):
    async def __aenter__(self):
        await self.session.__aenter__()
        self.video = self.session.add_track("h264", name="cam")
        self.audio = self.session.add_track("aac", timescale=90000, name="cam-mic")
        return self


@pytest.mark.parametrize(
    ("profile", "manifests"), [("live", "dash"), ("low-latency", "hls"), ("live", "dash,hls")]
)
async def test_a_channel_keeps_its_names_across_a_restart(profile, manifests, out):
    options = {"profile": profile, "frames": 5, "rate": 5, "window": 8, "manifests": manifests}
    options |= {"segment_template": "s$Number%04d$.mp4", **NAMED}
    async with NamedRig(out, leave_open=True, **options) as rig:
        await rig.play(10)
    with pytest.raises(packager.InputError, match=r"started with mpd_name 'film\.mpd'"):
        await NamedRig(out, **options | {"mpd_name": None}).__aenter__()
    async with NamedRig(out, now=rig.now + 2, base_url=CDN, **options) as rig:
        with pytest.raises(packager.UsageError, match="two tracks would be named cam"):
            rig.session.add_track("aac", name="cam")
        await rig.play(30)
    top = {name for name in o.tree(out) if "/" not in name}
    wanted = {"dash": "film.mpd", "hls": "film.m3u8"}
    assert top == {"live-state.json", *(wanted[kind] for kind in manifests.split(","))}
    assert "cam/s0001.mp4" not in o.tree(out) and "cam-mic/s0020.mp4" in o.tree(out)
    assert (await packager.validate(out))["valid"]
    await packager.package(o.CLIP, out)
    assert sorted(path.name for path in out.iterdir() if path.is_dir()) == ["video1"]


async def test_a_restart_cannot_give_a_name_to_another_kind(out):
    async with NamedRig(out, frames=5, rate=5, leave_open=True) as rig:
        await rig.play(5)
    async with Rig(out, now=rig.now, frames=5, rate=5) as rig:
        for name, message in (("cam", "has been video"), ("Cam-Mic", "differ only in case")):
            with pytest.raises(packager.UsageError, match=message):
                rig.session.add_track("aac", name=name)
        await rig.play(5)


async def test_a_named_title_plays_at_each_step_of_its_replacement(video, out, monkeypatch):
    options = {"segment_template": "a.$Number$.mp4", "base_url": CDN, **NAMED}
    await packager.package(Input(video, name="old.1"), out, **options)
    seen = []

    def look(_):
        mpd, master = ((out / name).read_text() for name in NAMED.values())
        paths = re.findall(r'media="(.*?)"', mpd.replace("$Number$", "1"))
        paths += re.findall(f'{CDN}([^"\n]*)', master)
        seen.extend((path, (out / path).exists()) for path in paths)

    monkeypatch.setattr(switch, "sync", look)
    await packager.package(Input(video, name="new.1"), out, **options)
    assert ("cmafpack-next/new.1/media.m3u8", True) in seen and all(there for _, there in seen)


async def assert_the_page_leads_to_a_segment(url):
    async with aiohttp.ClientSession(raise_for_status=True) as client:

        async def text(address):
            async with client.get(address) as response:
                return (await response.read()).decode("latin-1")

        page = html.unescape(await text(url))
        master, local = re.search(r'"hls": "(.*?)".*?"local": "(.*?)"', page).groups()
        assert f"\n{CDN}cam/media.m3u8\n" in await text(url + master)
        url = f"{url}{master}?{local}"
        for _ in ("playlist", "segment"):
            url = urljoin(url, re.findall(r"(?m)^[^#\n].*", await text(url))[0])
        assert url.endswith("/cam/s1.mp4") and "mdat" in await text(url)


async def test_the_origin_and_serve_find_the_files(out):
    options = {"segment_template": "s$Number$.mp4", "base_url": CDN, **NAMED}
    async with NamedRig(out, frames=5, rate=5, **options) as rig:
        (origin := packager.Origin()).add("news", rig.session)
        await rig.play(5)
        async with listening(origin.app, "0") as url:
            await assert_the_page_leads_to_a_segment(f"{url}news/")
    async with listening(folder_application(out), "0") as url:
        await assert_the_page_leads_to_a_segment(url)
