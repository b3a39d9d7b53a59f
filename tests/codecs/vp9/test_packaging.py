"""Streams of libvpx, judged by FFmpeg's decoder and by Shaka Packager."""

import asyncio
import io
import json

import pytest

import packager
from packager.codecs.vp9.frames import split_superframe
from packager.isobmff.vp9 import CoLL, SmDm, VpcC
from tests.support import vp9
from tests.support.channels import pieces
from tests.support.encryption import (
    KEYS,
    SECRETS,
    ffmpeg_hashes,
    keyings,
    one_file,
    samples_of,
    shaka_decrypt,
    shaka_encrypt,
)
from tests.support.extraction import extract
from tests.support.mp4 import encode
from tests.support.output import cmafpack
from tests.support.presentation import ffmpeg, run
from tests.support.shared import shared
from tests.support.validation import Mp4, found


@pytest.fixture
def webm(tmp_path_factory):
    return vp9.two_passes(tmp_path_factory.getbasetemp())


def pictures(path, secret=None):
    return ffmpeg_hashes(path, "video", secret)


def apart(webm, path):
    """Write an IVF file in which each frame of a superframe is a packet."""
    frames = [bytes(f) for packet in vp9.packets_of(webm) for f in split_superframe(packet)[0]]
    assert len(frames) > 50
    path.write_bytes(vp9.ivf(frames))
    return path


@pytest.mark.parametrize("form", ["webm", "mp4", "ivf", "bytes", "apart", "title"])
def test_every_picture_comes_through(webm, out, tmp_path, form):
    source = io.BytesIO(webm.read_bytes()) if form == "bytes" else webm
    if form in ("mp4", "ivf"):
        source = ffmpeg("-i", webm, "-c copy", tmp_path / f"in.{form}")
    elif form == "apart":
        source = apart(webm, tmp_path / "in.ivf")
    elif form == "title":
        run(webm, tmp_path / "title")
        source = tmp_path / "title" / "master.m3u8"
    report = run(source, out, segment_duration=1, strict=True)
    (track,) = report.tracks
    assert (track.samples, track.segments, track.width, report.warnings) == (50, 2, 512, ())
    assert pictures(one_file(out, "video1")) == pictures(webm)
    assert found(out / "manifest.mpd") == set()


@pytest.mark.parametrize(("name", "count"), [("vp9.webm", 82), ("vp9-10-bit.webm", 72)])
def test_public_files(name, count, out):
    source = shared(f"cases/codecs/{name}")
    assert run(source, out, strict=True).tracks[0].samples == count
    assert pictures(one_file(out, "video1")) == pictures(source)


async def test_a_channel(webm, out):
    async with packager.Channel(pieces(webm.read_bytes()), out, segment_duration=1) as channel:
        await asyncio.wait_for(channel.wait(), 60)
    assert pictures(one_file(out, "video1")) == pictures(webm)
    assert 'CODECS="vp09.00.' in (out / "master.m3u8").read_text()


def test_hdr_is_taken_from_the_container(tmp_path, out):
    colour = "setparams=color_primaries=bt2020:color_trc=smpte2084:colorspace=bt2020nc"
    first = encode(tmp_path / "a.mp4", f"{vp9.VP9} -vf format=yuv420p10le,{colour}")
    # 0.68, 0.32 and so on, at 1000 and 0.5 cd/m2.
    display = {"primaries": [44564, 20972, 17367, 45220, 9830, 3932], "white_point": [20493, 21561]}
    stated = [
        SmDm(**display, luminance_max=1000 << 8, luminance_min=1 << 13),
        CoLL(max_cll=900, max_fall=300),
    ]
    movie = Mp4(first)
    movie["vp09"].children += stated
    first.write_bytes(b"".join(map(bytes, movie.boxes)))  # the moov is last, so no sample moves
    for source in (first, ffmpeg("-i", first, "-c copy", tmp_path / "a.webm")):
        assert run(source, out).tracks[0].codecs == "vp09.02.10.10.01.09.16.09.00"
        assert "VIDEO-RANGE=PQ" in (out / "master.m3u8").read_text()
        init = Mp4(out / "video1" / "init.mp4")
        assert [init["SmDm"], init["CoLL"]] == stated
        assert init["mdcv"].display_primaries[4] == 34000 and init["clli"]


def test_a_lost_alpha_channel_is_told(tmp_path, out):
    source = encode(tmp_path / "a.webm", f"{vp9.VP9} -pix_fmt yuva420p")
    (warning,) = run(source, out).warnings
    assert warning.endswith("the alpha channel of track 0 is left out")


@pytest.mark.parametrize("scheme", ["cenc", "cbcs"])
def test_encryption(webm, tmp_path, out, scheme):
    source = apart(webm, tmp_path / "in.ivf")
    run(source, tmp_path / "clear")
    run(source, out, encrypt=scheme, key=KEYS[0])
    clear, ours = one_file(tmp_path / "clear", "video1"), one_file(out, "video1")
    theirs = shaka_encrypt(clear, "video", scheme)
    assert pictures(ours, SECRETS[0]) == pictures(webm)
    unchanged = set(vp9.packets_of(ours)) & set(vp9.packets_of(clear))
    assert all(len(packet) < 32 for packet in unchanged)  # a header, and less than a block
    assert vp9.packets_of(shaka_decrypt(ours, "video")) == vp9.packets_of(clear)
    ranges = [[row[2] for row in keyings(path)] for path in (ours, theirs)]
    if scheme == "cenc":  # the binding has the odd bytes first, and Shaka Packager has them last
        ranges = [[[size for _, size in row if size] for row in rows] for rows in ranges]
    assert ranges[0] == ranges[1]
    assert samples_of(ours)[0].entry.find(VpcC) == samples_of(theirs)[0].entry.find(VpcC)
    assert found(ours, "error") == set() and "vp9-protected-ranges" not in found(theirs)
    run(packager.Input(theirs, decrypt_key=KEYS[0]), tmp_path / "again.mp4")
    assert pictures(tmp_path / "again.mp4") == pictures(webm)


def test_extract_and_inspect(webm, tmp_path, out):
    run(webm, out)
    extract(out / "manifest.mpd", tmp_path / "a.ivf")
    assert vp9.packets_of(tmp_path / "a.ivf") == vp9.packets_of(webm)
    (track,) = json.loads(cmafpack("inspect", tmp_path / "a.ivf", "--json").stdout)["tracks"]
    assert [gop["pictures"] for gop in track["gops"]] == ["I" + "P" * 24] * 2


def _first_range(movie, clear):
    data = bytearray(bytes(movie["senc"]))
    size = sum(keyings(movie.path)[0][2][0])
    data[26:32] = clear.to_bytes(2) + (size - clear).to_bytes(4)  # after the count and the IV
    movie.path.write_bytes(movie.path.read_bytes().replace(bytes(movie["senc"]), data))
    movie.boxes = Mp4(movie.path).boxes


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("vpcc-values", lambda m: m.set("vpcC", matrix_coefficients=0)),
        ("vpcc-fields", lambda m: m.set("vpcC", bit_depth=10)),
        ("vpcc-level", lambda m: m.set("vpcC", level=0)),
        ("vp9-entry-size", lambda m: m.set("vp09", height=32)),
        ("vp9-sync", lambda m: m.flags(lambda index, flags: 0)),
        ("vp9-hidden-alone", lambda m: m.data(1, lambda _: vp9.inter(shown=False))),
        ("vp9-protected-ranges", lambda m: _first_range(m, 2)),
    ],
)
def test_rules(tmp_path, rule, change):
    source, path = io.BytesIO(vp9.ivf([vp9.key(), vp9.inter()])), tmp_path / "a.mp4"
    options = {"encrypt": "cenc", "key": KEYS[0]} if "protected" in rule else {}
    run(source, path, fragmented=True, **options)
    assert rule not in found(path)
    change(movie := Mp4(path))
    movie.save()
    assert rule in found(path)


@pytest.mark.parametrize(
    ("string", "findings"),
    [("00.41.08", {"codecs-inexact"}), ("02.41.10", {"codecs-wrong"}), ("0", {"codecs-wrong"})],
)
def test_the_codecs_string_is_checked(webm, out, string, findings):
    true, mpd = run(webm, out).tracks[0].codecs, out / "manifest.mpd"
    mpd.write_text(mpd.read_text().replace(true, f"vp09.{string}"))
    assert found(mpd) == findings
