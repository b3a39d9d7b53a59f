"""A finished title is read back, and gives the same manifests again."""

import asyncio

import pytest

import packager
from packager.manifests.render import render
from packager.options.table import Settings
from packager.origin.listen import listening
from packager.origin.preview.routes import folder_application
from packager.pipeline.loading import load
from packager.pipeline.starting import target_of
from tests.released import support as released
from tests.support import avc
from tests.support import output as o
from tests.support.encryption import KEYS
from tests.support.live import Rig, sound
from tests.support.servers import Bucket
from tests.support.shared import media, shared

RECORD = "cmafpack-title.json"
DRM = "playready=https://a.example/{kid},fairplay,widevine,clearkey=https://b.example/"
CASES = {
    "default": {},
    "trick play": {"trick_play": True, "subtitle_format": "stpp"},
    "on-demand": {"profile": "on-demand"},
    "a chain": {"profile": "on-demand", "sidx": "daisy-chain", "segment_duration": 0.4},
    "a hierarchy": {"profile": "on-demand", "sidx": "hierarchical", "boxes": "ssix"},
    "cenc": {"encrypt": "cenc", "key": [f"video={KEYS[0]}", f"audio={KEYS[1]}"]},
    "rotation": {
        "encrypt": "cbcs",
        "key": KEYS[:3],
        "key_rotation": 1,
        "clear_lead": 1,
        "drm": DRM,
    },
}


async def loaded(location):
    target = target_of(location, Settings())
    await target.sink.open()
    try:
        return await load(target.sink, target.name)
    finally:
        await target.sink.close()


async def assert_renders_the_same(location, files):
    manifests = {name: data for name, data in files.items() if name.endswith((".mpd", ".m3u8"))}
    assert dict(render(await loaded(location))) == manifests != {}


def as_of_today(files):
    """The first release left an unknown language out."""
    master = files["master.m3u8"].replace(b",DEFAULT=", b',LANGUAGE="und",DEFAULT=')
    return files | {"master.m3u8": master}


def inputs(folder):
    """A ladder whose picture size and sample rate change, with dubs and subtitles."""
    files = {
        "a.264": avc.x264() * 2 + avc.x264(size=(64, 48)),
        "b.264": avc.x264(size=(48, 32)) * 3,
        "en.aac": sound() * 100 + sound(32000) * 65,
        "de.aac": sound() * 200,
        "en.srt": b"1\n00:00:01,000 --> 00:00:03,000\nHello\n",
    }
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return [
        packager.Input(folder / "a.264", bitrate="1M"),
        packager.Input(folder / "b.264", label="Small & <plain>"),
        folder / "en.aac",
        packager.Input(folder / "de.aac", role="main", label='Deutsch, "laut"'),
        packager.Input(folder / "en.srt", role="forced-subtitle"),
    ]


@pytest.mark.parametrize("case", CASES)
async def test_from_its_record_and_from_its_manifests_alone(case, tmp_path, out):
    await packager.package(inputs(tmp_path), out, **{"segment_duration": 1} | CASES[case])
    files = o.tree(out)
    assert files["manifest.mpd"].count(b"<Period") == 3
    async with listening(folder_application(out), "0") as url:
        for _ in ("with the record", "without"):
            await assert_renders_the_same(out, files)
            await assert_renders_the_same(url, files)
            (out / RECORD).unlink(missing_ok=True)


@pytest.mark.parametrize("profile", ["default", "on-demand"])
async def test_from_a_store(profile, monkeypatch):
    bucket = Bucket(monkeypatch)
    await packager.package(o.CLIP, bucket.url, profile=profile)
    await assert_renders_the_same(bucket.url, bucket.tree())
    bucket.client.delete_object(Bucket=bucket.name, Key=RECORD)
    await assert_renders_the_same(bucket.url, bucket.tree())


@pytest.mark.parametrize("name", released.FOLDERS)
async def test_what_the_first_release_wrote(name, tmp_path, out):
    released.unpack(name, tmp_path)
    await assert_renders_the_same(out, as_of_today(o.tree(out)))


@pytest.mark.parametrize("options", [{"window": 0}, {"window": 10, "latency": 12}])
async def test_a_channel_once_it_has_ended(options, out):
    async with Rig(packager.MemorySink(), frames=5, rate=5, **options) as rig:
        await rig.play(30)
        with pytest.raises(packager.InputError, match="has not ended"):
            await loaded(rig.sink)
    await assert_renders_the_same(rig.sink, rig.sink.files)


@pytest.mark.parametrize("name", media("containers", "audio"))
@pytest.mark.parametrize("profile", ["default", "on-demand"])
def test_shared_media_from_its_manifests_alone(name, profile):
    sink = packager.MemorySink()
    asyncio.run(packager.package(shared(name), sink, profile=profile, encode_audio=True))
    del sink.files[RECORD]
    if "scte35" in name:  # they would be lost
        with pytest.raises(packager.InputError, match="can describe ad breaks"):
            asyncio.run(loaded(sink))
    else:
        asyncio.run(assert_renders_the_same(sink, sink.files))


async def test_a_record_that_an_earlier_release_left_behind_is_passed_over(out, tmp_path):
    await packager.package(o.CLIP, tmp_path / "later")
    released.unpack("default", tmp_path)
    (out / RECORD).write_bytes((tmp_path / "later" / RECORD).read_bytes())
    await assert_renders_the_same(out, as_of_today(o.tree(out)))
    await packager.package(o.CLIP, out)
    assert o.tree(out) == o.tree(tmp_path / "later")


@pytest.mark.parametrize(
    ("victim", "message"),
    [(RECORD, "is damaged"), ("manifest.mpd", "no finished title"), ("video1/2.m4s", "is missing")],
)
async def test_damage_is_named_and_does_not_stop_a_new_run(victim, message, out):
    await packager.package(o.CLIP, out, segment_duration=1)
    (out / RECORD).unlink()
    (out / victim).write_bytes(b"{" * (victim != "video1/2.m4s"))
    with pytest.raises(packager.InputError, match=message):
        await loaded(out)
    await packager.package(o.CLIP, out, segment_duration=4)
    assert sorted(path.name for path in out.glob("video1/*.m4s")) == ["1.m4s", "2.m4s"]


@pytest.mark.parametrize("given", [None, "90k"])
async def test_a_dependent_tracks_own_rate_is_told_from_its_bases(given, out):
    source = packager.Input(shared("media/layered/mvhevc_stereo_spatial.265"), bitrate=given)
    await packager.package(source, out, split="layers")
    files, labels = o.tree(out), [r.labels for r in (await loaded(out)).renditions]
    assert b"dependencyId" in files["manifest.mpd"]
    (out / RECORD).unlink()
    await assert_renders_the_same(out, files)
    assert [r.labels for r in (await loaded(out)).renditions] == labels
