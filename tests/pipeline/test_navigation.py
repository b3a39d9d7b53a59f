"""A title's thumbnails and chapters."""

import io
import json
import re

import av
import pytest

import packager
from packager.manifests.render import render
from packager.options.table import Settings
from packager.pipeline.loading import load
from packager.pipeline.package import package_title
from packager.pipeline.starting import make_run, target_of
from tests.support import avc
from tests.support import output as o
from tests.support.encryption import KEYS
from tests.support.presentation import ffmpeg, mpd, run, sound
from tests.support.servers import Bucket

FAST = {"thumbnails": True, "thumbnail_interval": 1}


def greys(path, first, seconds, size="96x54", options=""):
    """Write a video whose grey tells the second: `first`, and 4 more for each."""
    source = f"-f lavfi -i color=s={size}:r=2:d={seconds},geq=lum={first}+4*floor(T):cb=128:cr=128"
    return ffmpeg(source, "-g 2 -pix_fmt yuv420p", options, path)


def two_periods(folder):
    parts = [greys(folder / "a.h264", 20, 27), greys(folder / "b.h264", 128, 3, "64x64")]
    (folder / "both.h264").write_bytes(b"".join(part.read_bytes() for part in parts))
    (folder / "c.txt").write_text("0:00 One\n0:28.5 <Two>")
    return folder / "both.h264"


def tiles(files):
    """Return the start and the RGB pixels of each thumbnail in the WebVTT index."""
    found, index = [], files["thumbnails/index.vtt"].decode()
    for start, name, place in re.findall(r":(\d\d\.\d+) --> .*\n(.*)#xywh=(.*)", index):
        x, y, width, height = map(int, place.split(","))
        with av.open(io.BytesIO(files[f"thumbnails/{name}"])) as sprite:
            pixels = next(sprite.decode()).to_ndarray(format="rgb24")
        found.append((float(start), pixels[y : y + height, x : x + width]))
    return found


def second_of(pixels):
    return round((int(pixels[len(pixels) // 2, 80, 1]) * 219 / 255 + 16 - 20) / 4)


@pytest.mark.parametrize("profile", ["default", "on-demand"])
async def test_each_period_has_its_sprites_and_chapters(tmp_path, out, profile):
    source, options = two_periods(tmp_path), {"chapters": tmp_path / "c.txt", **FAST}
    assert not (await packager.package(source, out, profile=profile, **options)).warnings
    files = o.tree(out)
    found = tiles(files)
    assert [(start, second_of(pixels)) for start, pixels in found] == [(n, n) for n in range(30)]
    assert found[0][1].shape[:2] == (90, 160)
    assert found[-1][1][45, 20].max() < 8  # the square picture has bars
    mpd(out)
    templates = o.elements(files["manifest.mpd"], "AdaptationSet[@contentType='image']/*[@media]")
    assert [(t.get("startNumber"), t.get("duration")) for t in templates] == [
        ("1", "1000"),
        ("28", "1000"),
    ]
    playlist = files["thumbnails/media.m3u8"].decode()
    assert re.findall(r"EXTINF:(\d+)|DISCONTINUITY", playlist) == [*"1" * 27, "", *"111"]
    events = o.elements(files["manifest.mpd"], "Event")
    assert [(e.get("presentationTime"), e.text) for e in events] == [
        ("0", "One"),
        ("1500", "<Two>"),
    ]
    listed = json.loads(files["chapters/chapters.json"])
    assert [(each["start-time"], each["duration"]) for each in listed] == [(0, 28.5), (28.5, 1.5)]
    assert b"00:00:28.500 --> 00:00:30.000\n&lt;Two&gt;" in files["chapters/chapters.vtt"]
    for name in ("manifest.mpd", "master.m3u8"):
        assert not (await packager.validate(out / name))["findings"]
    for _ in ("with its record", "and without"):
        sink = target_of(out, Settings()).sink
        await sink.open()
        again = dict(render(await load(sink, "out")))
        await sink.close()
        assert again == {name: files[name] for name in again} and len(again) == 8
        (out / "cmafpack-title.json").unlink(missing_ok=True)
    (out / "thumbnails/3.jpg").unlink()
    for name in ("manifest.mpd", "master.m3u8"):
        assert "3.jpg" in str((await packager.validate(out / name))["findings"])


@pytest.mark.parametrize(
    "turn", ["", "-display_rotation 90", "-display_rotation 180", "-display_hflip"]
)
def test_a_thumbnail_looks_as_ffmpeg_shows_the_picture(tmp_path, out, turn):
    coded = ffmpeg(
        "-f lavfi -i testsrc2=s=96x72:d=0.2,setsar=4/3 -colorspace bt709", tmp_path / "a.mp4"
    )
    source = ffmpeg(turn, "-i", coded, "-c copy", tmp_path / "b.mp4")
    run(source, out, **FAST)
    ((_, ours),) = tiles(o.tree(out))
    assert ours.shape[:2] == (284 if "90" in turn else 90, 160)
    with av.open(
        ffmpeg("-i", source, f"-frames 1 -s 160x{len(ours)}", tmp_path / "c.png")
    ) as still:
        theirs = next(still.decode()).to_ndarray(format="rgb24")
    assert abs(ours.astype(int) - theirs).mean() < 9


@pytest.mark.parametrize("codec", ["hevc", "av1", "open", "refresh"])
def test_any_access_point_gives_a_picture(tmp_path, out, codec):
    streams = {"open": avc.OPEN_GOP, "refresh": avc.REFRESH}
    data = avc.x264(streams[codec]) if codec in streams else o.pyramid(codec)
    name = "h264" if codec in streams else codec
    report = o.package(
        data, tmp_path, name, frame_rate=25, thumbnails=True, thumbnail_interval=0.48
    )
    assert not [warning for warning in report.warnings if "thumbnail" in warning]
    pictures = [pixels for _, pixels in tiles(o.tree(out))]
    assert len({pixels.tobytes() for pixels in pictures}) == 3
    assert all(pixels[:, :80].std() > 10 < pixels[:, 80:].std() for pixels in pictures)


@pytest.mark.parametrize("record", [True, False])
def test_replacing_a_title_leaves_nothing_of_the_old(tmp_path, out, record):
    source = two_periods(tmp_path)
    run(source, out, chapters=tmp_path / "c.txt", **FAST)
    assert not run(source, out, chapters=tmp_path / "c.txt", **FAST).warnings
    if not record:
        (out / "cmafpack-title.json").unlink()
    (warning,) = run(source, out).warnings
    assert warning.endswith("removes chapters, thumbnails")
    assert [path.name for path in out.iterdir() if path.is_dir()] == ["video1"]


def test_an_encrypted_title_in_a_store_gets_clear_thumbnails_and_a_warning(tmp_path, monkeypatch):
    bucket, source = Bucket(monkeypatch), greys(tmp_path / "a.mp4", 20, 27)
    (warning,) = run(source, bucket.url, encrypt="cenc", key=KEYS[0], **FAST).warnings
    assert "thumbnails are not encrypted" in warning
    assert [second_of(pixels) for _, pixels in tiles(bucket.tree())] == list(range(27))
    assert len(bucket.tree("thumbnails/")) == 4  # two sprites, and what lists them


def test_a_source_gives_its_chapters_to_a_folder(tmp_path, out):
    (tmp_path / "c.txt").write_text(
        ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1\nSTART=1\nEND=2\ntitle=A"
    )
    source = ffmpeg(sound(2), "-i", tmp_path / "c.txt", "-c:a flac", tmp_path / "a.mka")
    assert run(source, out, **FAST).warnings == ("there is no picture to make thumbnails of",)
    assert "00:00:01.000 --> 00:00:02.000\nA" in (out / "chapters/chapters.vtt").read_text()


def test_what_cannot_hold_them_is_refused(tmp_path):
    with pytest.raises(packager.UsageError, match="not a single file"):
        run(o.CLIP, tmp_path / "out.mp4", thumbnails=True)
    with pytest.raises(packager.UsageError, match="not for live"):
        run(o.CLIP, tmp_path / "out", thumbnails=True, profile="live")
    with pytest.raises(packager.UsageError, match="even number"):
        run(o.CLIP, tmp_path / "out", thumbnail_width=161)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("manifest", ["manifest.mpd", "master.m3u8"])
async def test_a_title_as_an_input_keeps_its_chapters_and_tells_of_its_breaks(tmp_path, manifest):
    old, new = tmp_path / "old", tmp_path / "new"
    await packager.package(two_periods(tmp_path), old, chapters=tmp_path / "c.txt", ad_cues="4+2")
    [warning] = (await packager.package(old / manifest, new)).warnings
    assert "ad breaks in its manifest are left out" in warning
    assert o.tree(new / "chapters") == o.tree(old / "chapters") != {}
    assert not (await packager.package(old / manifest, new, ad_cues="4+2")).warnings


async def test_chapters_that_cannot_be_read_get_a_warning(tmp_path, out):
    await packager.package(two_periods(tmp_path), out, chapters=tmp_path / "c.txt")
    (out / "chapters" / "chapters.json").write_text("[1]")
    [warning] = (await packager.package(out / "master.m3u8", tmp_path / "new")).warnings
    assert "its chapters are left out" in warning


@pytest.mark.parametrize("parts", [1, 2])
async def test_a_cut_that_keeps_chapters_does_not_ask_to_remove_them(tmp_path, out, parts):
    film, asked = tmp_path / "film.mp4", []

    async def confirm(names, _):
        asked.append(names)
        return True

    (tmp_path / "c.txt").write_text("0:00 One\n0:02 Two")
    await packager.package(greys(tmp_path / "a.h264", 20, 4), film, chapters=tmp_path / "c.txt")
    await packager.package(film, out)
    for source, expected in ((film, []), (tmp_path / "a.h264", [["chapters"]])):
        cut = make_run(out, "default", {"join": True})
        await package_title([packager.Input(source, start=1)] * parts, cut, confirm=confirm)
        assert asked == expected
