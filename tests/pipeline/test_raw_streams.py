"""Raw streams from end to end, judged by FFmpeg."""

import asyncio
import json

import pytest

import packager
from packager.mp4.movie import Movie
from packager.sources.local_files import open_media
from tests.support import av1, avc, hevc
from tests.support import output as o
from tests.support.avc_syntax import Syntax, annexb
from tests.support.shared import checker, media, shared

#: Streams that FFmpeg cannot decode cleanly, and the pictures in them.
UNDECODED = {
    "jcodec_dispersed.264": 2,
    "jcodec_foreground.264": 2,
    "gen_jm_datapart.264": 20,
    "gen_jm_redundant.264": 20,
    "msdk_test_stream.265": 101,
}
#: These end in a cut picture, which FFmpeg conceals differently from run to run.
CUT = ("gpac_counter.265", "loewe_midgop.265")


def slices(units, is_hevc):
    return [u for u in units if (u[0] >> 1 < 32 if is_hevc else 1 <= u[0] & 0x1F <= 5)]


def stored_units(out):
    samples = o.stored(o.track_pieces(o.tree(out)))
    units = [bytes(nal) for s in samples for nal, _ in avc.split_prefixed(s.read(), 4)[0]]
    return len(samples), units


def assert_judged_right(folder, codec="h264"):
    source = folder / f"source{o.SUFFIXES[codec]}"
    assert checker().check(source, folder / "out" / "manifest.mpd") == []


@pytest.mark.parametrize("name", media("avc", "hevc", "av1"))
def test_public_streams(name, out, tmp_path):
    path = shared(name)
    if path.name in CUT:
        units = hevc.split(path.read_bytes())
        last = max(n for n, unit in enumerate(units) if slices([unit], True) and unit[2] >= 0x80)
        path = tmp_path / path.name
        path.write_bytes(annexb(units[:last]))
    asyncio.run(packager.package(path, out, segment_duration=1))
    if path.name in UNDECODED:
        count, units = stored_units(out)
        is_hevc, source = path.suffix == ".265", avc.stream_units(path.read_bytes())
        assert count == UNDECODED[path.name]
        assert slices(units, is_hevc) == slices(source, is_hevc)
    else:
        assert checker().check(path, out / "manifest.mpd") == []


@pytest.mark.parametrize("name", CUT)
def test_a_cut_last_picture_is_kept(name, out):
    path = shared(f"media/hevc/{name}")
    asyncio.run(packager.package(path, out))
    assert slices(stored_units(out)[1], True)[-1] == slices(hevc.split(path.read_bytes()), True)[-1]


ENCODED = {
    **{f"{codec} pyramid": (codec, lambda codec=codec: o.pyramid(codec)) for codec in o.SUFFIXES},
    "x264 open": ("h264", lambda: avc.x264(avc.OPEN_GOP)),
    "x264 refresh": ("h264", lambda: avc.x264(avc.REFRESH)),
    "x264 slices": ("h264", lambda: avc.x264(f"{avc.PYRAMID}:slices=3:aud=1:interlaced=1")),
    "x264 deep": ("h264", lambda: avc.x264("keyint=20:bframes=16:b-adapt=0", size=(90, 50))),
    "x265 open": ("hevc", lambda: hevc.encode("keyint=12:open-gop=1:bframes=4", 36)),
    "x265 radl": ("hevc", lambda: hevc.encode("keyint=12:min-keyint=12:open-gop=0:radl=2", 36)),
}


@pytest.mark.parametrize("name", ENCODED)
def test_encoders_streams(name, tmp_path):
    codec, make = ENCODED[name]
    report = o.package(make(), tmp_path, codec, segment_duration=0.4)
    assert report.tracks[0].samples == 36 and report.tracks[0].segments > 1
    assert o.shown(o.track_pieces(o.tree(tmp_path / "out"))) == o.every(36)
    assert_judged_right(tmp_path, codec)


async def written(codec, chunks, **options):
    sink = packager.MemorySink()
    async with packager.Session(sink, **options) as session:
        track = session.add_track(codec)
        for chunk in chunks:
            await track.write(chunk)
    return sink.files


@pytest.mark.parametrize(
    "name", ["h264 pyramid", "x264 open", "x265 open", "av1 pyramid", "ivf", "av1 annex b"]
)
def test_every_way_in_gives_the_same_bytes(name, tmp_path):
    framing = {"ivf": av1.ivf, "av1 annex b": av1.annexb}.get(name)
    codec, make = ENCODED.get(name, ("av1", lambda: framing(av1.encode(36, "keyint=12"))))
    data = make()
    o.package(data, tmp_path, codec, segment_duration=0.4)
    files = o.tree(tmp_path / "out")
    o.cmafpack("package", "-", "-o", tmp_path / "piped", "--segment-duration", 0.4, input=data)
    assert o.tree(tmp_path / "piped") == files
    for step in (3, 188, len(data)):
        assert asyncio.run(written(codec, o.slices_of(data, step), segment_duration=0.4)) == files
    for step in (1, 4096):
        pieces = o.fragment(data, codec, step, segment_duration=0.4)
        assert list(map(bytes, pieces)) == o.track_pieces(files)


CHANGES = {
    "h264 size": ("h264", 3, lambda: avc.x264() + avc.x264(size=(64, 48)) + avc.x264()),
    "h264 colour": ("h264", 2, lambda: avc.x264() + avc.x264(f"{avc.PYRAMID}:colorprim=bt2020")),
    "h264 pps": ("h264", 1, lambda: avc.x264() + avc.x264(f"{avc.PYRAMID}:chroma-qp-offset=4")),
    "h264 sps": ("h264", 1, lambda: avc.x264() + avc.x264(f"{avc.PYRAMID}:level=31:ref=5")),
    "hevc size": ("hevc", 2, lambda: o.pyramid("hevc") + hevc.encode(size=(64, 64))),
    "hevc pps": ("hevc", 1, lambda: o.pyramid("hevc") + hevc.encode("cbqpoffs=3")),
    "av1 size": ("av1", 2, lambda: o.pyramid("av1") + av1.low_overhead(av1.encode(size=(64, 64)))),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_in_a_pipe_makes_a_period_only_where_one_is_needed(name, tmp_path, out):
    codec, count, make = CHANGES[name]
    (tmp_path / f"source{o.SUFFIXES[codec]}").write_bytes(make())
    done = o.cmafpack("package", "-", "-o", out, "--segment-duration", 1, "--json", input=make())
    periods = o.elements((out / "manifest.mpd").read_bytes(), "Period")
    assert [period.get("start") for period in periods] == ["PT0S", "PT1.440S", "PT2.880S"][:count]
    (track,) = json.loads(done.stdout)["tracks"]
    assert track["duration"] == track["samples"] / 25
    assert_judged_right(tmp_path, codec)


def test_a_pps_that_changes_on_every_frame_makes_no_period(tmp_path, out):
    stream = [Syntax().sps()]
    for n in range(60):
        syntax = Syntax(qp=n % 20)
        stream += [syntax.pps(), syntax.slice("P" if n % 10 else "IDR", n % 10, n % 10 * 2)]
    o.package(annexb(stream), tmp_path, segment_duration=0.4)
    assert len(o.elements((out / "manifest.mpd").read_bytes(), "Period")) == 1
    with open_media(out / "video1" / "init.mp4") as init:
        assert Movie(init).tracks[1].entry(1).kind == "avc3"
    assert_judged_right(tmp_path)


def test_the_manifest_announces_colour_and_a_measured_bandwidth(tmp_path, out):
    colour = "colorprim=bt2020:transfer=smpte2084:colormatrix=bt2020nc"
    o.package(avc.x264(f"{avc.PYRAMID}:{colour}"), tmp_path, segment_duration=0.48)
    files = o.tree(out)
    mpd = files["manifest.mpd"]
    found = o.elements(mpd, "SupplementalProperty") + o.elements(mpd, "EssentialProperty")
    values = {each.get("schemeIdUri").rpartition(":")[2]: each.get("value") for each in found}
    assert (values["ColourPrimaries"], values["TransferCharacteristics"]) == ("9", "16")
    rates = [len(segment) * 8 / 0.48 for segment in o.track_pieces(files)[1:]]
    bandwidth = int(o.elements(mpd, "Representation")[0].get("bandwidth"))
    assert sum(rates) / len(rates) <= bandwidth <= max(rates) + 1


DAMAGE = {
    "junk": (lambda data: b"\x55" * 100 + data, "first at byte 0"),
    "zeros": (lambda data: data + bytes(50), "trailing zero bytes removed: 50"),
    "delimiters": (lambda data: annexb([b"\x09\xf0"] * 3) + data, "delimiters removed: 2"),
    "cut": (lambda data: data + b"\0\0\1\x41", "cut NAL units dropped: 1"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_gives_one_warning_or_under_strict_an_error(name, tmp_path, out):
    damage, message = DAMAGE[name]
    with pytest.raises(packager.InputError, match=r"at byte \d+, refused by --strict"):
        o.package(damage(avc.x264()), tmp_path, strict=True)
    assert not (out / "manifest.mpd").exists()
    (warning,) = o.package(damage(avc.x264()), tmp_path).warnings
    assert message in warning
    assert o.track_pieces(o.tree(out)) == list(map(bytes, o.fragment(avc.x264())))


def test_a_start_in_mid_gop_says_how_much_is_dropped(tmp_path, out):
    report = o.package(b"".join(data for data, _ in avc.encode()[5:]), tmp_path)
    assert "no access point comes before them: 7" in report.warnings[0]
    assert o.shown(o.track_pieces(o.tree(out))) == o.every(24)
