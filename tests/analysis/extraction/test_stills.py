"""Key frames as images, judged by libavif, libheif and FFmpeg."""

import asyncio
import subprocess
from functools import cache

import av
import numpy as np
import pytest

import packager
from packager import cli
from packager.isobmff.entries import Colr, Pasp
from packager.isobmff.images import Pixi
from packager.isobmff.movie import Tkhd
from packager.isobmff.reader import read_boxes
from tests.support.extraction import extract, package
from tests.support.shared import shared, tool
from tests.support.validation import found

ENCODERS = {
    "heic": "-c:v libx265 -preset ultrafast -x265-params log-level=0:keyint=5:min-keyint=5",
    "avif": "-c:v libaom-av1 -cpu-used 8 -usage realtime -g 5",
    "jpg": "-c:v libx264 -preset ultrafast -g 5",
    "vp9": "-c:v libvpx-vp9 -deadline realtime -g 5",
}
BT709 = "-vf scale=out_color_matrix=bt709,setparams=colorspace=bt709"
KEY = "11" * 16 + ":" + "22" * 16


def run(program, *words):
    command = [tool(program), *map(str, words)]
    return subprocess.run(command, check=True, capture_output=True, timeout=120).stdout


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    """Three seconds, with a key frame at each."""

    @cache
    def make(kind, more=BT709):
        path = tmp_path_factory.mktemp("video") / "video.mp4"
        words = f"-f lavfi -i testsrc2=160x96:r=5:d=3 {ENCODERS[kind]} {more}".split()
        run("ffmpeg", *words, path)
        return path

    return make


def pictures(path):
    with av.open(str(path)) as container:
        return [f.to_ndarray(format="rgb24").astype(int) for f in container.decode(video=0)]


def opened(image):
    """Return a still as its own library shows it. libheif applies the transformations."""
    if image.suffix == ".jpg":
        return pictures(image)[0]
    run("heif-convert", image, image.with_suffix(".png"))
    return pictures(image.with_suffix(".png"))[0]


def alike(one, other):
    """Decoders differ in how they scale chroma, so compare the typical pixel."""
    return one.shape == other.shape and np.quantile(abs(one - other).max(axis=2), 0.5) <= 6


def nearest(image, frames):
    return np.argmin([abs(image - frame).mean() for frame in frames])


@pytest.mark.parametrize("kind", ENCODERS)
def test_the_still_is_the_last_key_frame_up_to_the_time(video, tmp_path, kind):
    frames, still = pictures(video(kind)), tmp_path / f"still.{kind.replace('vp9', 'jpg')}"
    for at, index in ((None, 0), ("0:01", 5), (1.9, 5), (2.9, 10)):
        extract(video(kind), still, at=at)
        image = opened(still)
        assert nearest(image, frames) == index
        assert alike(image, frames[index])


@pytest.mark.parametrize("kind", ["avif", "heic"])
def test_an_item_decodes_to_the_very_samples_of_the_video(video, tmp_path, kind):
    source = video(kind, "-pix_fmt yuv420p10le -vf setsar=4/3,setparams=color_trc=smpte2084")
    still = tmp_path / f"still.{kind}"
    assert cli.main(["extract", str(source), "-o", str(still), "--at", "1"]) == 0
    raw = ("-frames:v", 1, "-f", "rawvideo", "-")
    wanted = run("ffmpeg", "-i", source, "-vf", r"select=eq(n\,5)", *raw)
    assert run("ffmpeg", "-i", still, *raw) == wanted
    ftyp, meta, _ = read_boxes(still.read_bytes())
    assert ftyp.major_brand == {"avif": "avif", "heic": "heix"}[kind]
    assert list(meta.find(Pixi).bits_per_channel) == [10] * 3
    assert (meta.find(Pasp).h_spacing, meta.find(Pasp).v_spacing) == (4, 3)
    assert meta.find(Colr).transfer_characteristics == 16
    assert not found(still)
    (item,) = asyncio.run(packager.inspect(still))["items"]
    assert item["primary"]


def with_matrix(source, target, a, b, c, d):
    boxes = read_boxes(source.read_bytes())
    for box in boxes:
        for tkhd in box.find_all(Tkhd):
            tkhd.matrix = [a << 16, b << 16, 0, c << 16, d << 16, 0, 0, 0, 1 << 30]
    target.write_bytes(b"".join(map(bytes, boxes)))
    return target


TURNS = [(1, 0, 0, 1), (0, 1, -1, 0), (-1, 0, 0, -1), (0, -1, 1, 0)]
MIRRORS = [(-1, 0, 0, 1), (1, 0, 0, -1), (0, 1, 1, 0), (0, -1, -1, 0)]


@pytest.mark.parametrize("matrix", TURNS + MIRRORS)
def test_a_still_is_cropped_and_turned_as_the_track_is(video, tmp_path, matrix):
    cropped = package([packager.Input(video("heic"), aperture="96x64+16+8")], tmp_path / "a.mp4")
    turned = with_matrix(cropped, tmp_path / "b.mp4", *matrix)
    a, b, c, d = matrix
    wanted = pictures(video("heic"))[0][8:72, 16:112]
    wanted = wanted.transpose(1, 0, 2)[::b, ::c] if b else wanted[::d, ::a]
    for name in ("still.heic", "still.jpg"):
        extract(turned, tmp_path / name)
        assert alike(opened(tmp_path / name), wanted)


def test_libavif_takes_an_aperture_that_splits_chroma_samples(video, tmp_path):
    cropped = package([packager.Input(video("avif"), aperture="97x63+15+9")], tmp_path / "a.mp4")
    extract(with_matrix(cropped, tmp_path / "b.mp4", *TURNS[1]), tmp_path / "still.avif")
    told = run("avifdec", "--info", tmp_path / "still.avif").decode()
    assert "X: 14, Y: 8, W: 96, H: 62" in told
    assert "irot (Rotation)      : 3" in told


@pytest.mark.parametrize(
    ("name", "still"),
    [
        ("layered/mvhevc_stereo_spatial.mp4", "a.heic"),
        ("layered/svc_temporal_android.mp4", "a.jpg"),  # its NAL units end in zeros
    ],
)
def test_a_layered_recording_gives_its_base(tmp_path, name, still):
    extract(shared(f"media/{name}"), tmp_path / still)
    raw = ("-frames:v", 1, "-s", "64x64", "-pix_fmt", "rgb24", "-f", "rawvideo", "-")
    paths = (shared(f"media/{name}"), tmp_path / still)
    one, other = (np.frombuffer(run("ffmpeg", "-i", path, *raw), np.uint8) for path in paths)
    assert abs(one.astype(int) - other).mean() < 6


def test_a_jpeg_has_square_pixels(video, tmp_path):
    extract(video("jpg", "-vf setsar=3/2"), tmp_path / "still.jpg")
    assert opened(tmp_path / "still.jpg").shape == (96, 240, 3)


def test_a_still_comes_alike_from_an_encrypted_presentation_with_sets_in_band(video, tmp_path):
    options = {"encrypt": "cenc", "key": KEY, "in_band_parameter_sets": True}
    mpd = package([video("heic")], tmp_path / "out", segment_duration=1, **options)
    for manifest in (mpd, mpd.with_name("master.m3u8")):
        extract(manifest, tmp_path / "still.heic", at=2, key=KEY)
        assert nearest(opened(tmp_path / "still.heic"), pictures(video("heic"))) == 10


@pytest.mark.parametrize(
    ("kind", "name", "options", "message"),
    [
        ("heic", "a.avif", {}, r"name the output \.heic to keep it as it is, or \.jpg"),
        ("avif", "a.heic", {}, r"name the output \.avif to keep"),
        ("jpg", "a.heic", {}, r"name the output \.jpg to decode it"),
        ("jpg", "a.jpg", {"at": 4}, "ends at 3 s, before 4 s"),
        ("jpg", "a.jpg", {"at": "soon"}, "takes times such as"),
        ("jpg", "a.264", {"at": 1}, "--at is for a still"),
    ],
)
def test_a_still_that_cannot_be_is_refused(video, tmp_path, kind, name, options, message):
    with pytest.raises(packager.UsageError, match=message):
        extract(video(kind), tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
