"""DTS, DTS-UHD, AC-4 and MPEG-H, from each kind of input to each kind of output."""

import asyncio
import re
import subprocess
import sys

import pytest

import packager
from packager.codecs.audio.measured import stsd_of
from packager.isobmff.mpegh import MhaC
from packager.isobmff.sound import Chnl
from tests.sources.test_losses import given
from tests.support.encryption import KEYS, SCHEMES, keyings, one_file, samples_of, shaka_decrypt
from tests.support.live import Auditor
from tests.support.output import stored, track_pieces, tree
from tests.support.presentation import ffmpeg, pictures, run, sound
from tests.support.shared import shared
from tests.support.surround import case, mpegh_config, packets_of, stream, transport_stream
from tests.support.validation import found

each_codec = pytest.mark.parametrize("codec", ["dts", "dtsuhd", "ac4", "mpegh"])
STRINGS = {"dts": "dtsc", "dtsuhd": "dtsx", "ac4": "ac-4.02.01.01", "mpegh": "mhm1.0x0D"}


def contents(samples):
    return [bytes(sample.read()) for sample in samples]


def written(path, data):
    path.write_bytes(data)
    return path


def extracted(path, **options):
    asyncio.run(packager.extract(path, out := path.with_name("extracted"), **options))
    return out.read_bytes()


@each_codec
@pytest.mark.parametrize("form", ["raw", "ts"])
def test_segments_begin_at_access_points_and_hold_every_frame(codec, form, tmp_path):
    data, frames, points, _ = stream(codec)
    source = written(tmp_path / "in", data if form == "raw" else transport_stream(codec))
    report = run(source, out := tmp_path / "out", segment_duration=0.15, strict=True)
    init, *segments = track_pieces(tree(out), "audio1")
    samples = stored([init, *segments])
    assert (contents(samples), report.warnings) == (frames, ())
    assert [index for index, sample in enumerate(samples) if sample.is_sync] == points
    assert len(segments) > 1 and all(stored([init, each])[0].is_sync for each in segments)
    for name in ("manifest.mpd", "master.m3u8"):
        assert f'"{STRINGS[codec]}"' in (out / name).read_text()
        assert found(out / name) == {"codec-unsupported"}
    assert extracted(out / "manifest.mpd") == data


@each_codec
async def test_a_channel_takes_them(codec):
    data = transport_stream(codec)

    async def sent():
        yield data

    async with packager.Channel(sent(), sink := Auditor()) as channel:
        report = await channel.wait()
    assert {fault.partition(":")[0] for fault in sink.faults} == {"codec-unsupported"}
    assert (report.damaged, report.tracks[0].codecs) == (False, STRINGS[codec])
    init = [data for name, data in sink.files.items() if name.endswith(".mp4")]
    segments = [data for name, data in sorted(sink.files.items()) if name.endswith(".m4s")]
    assert contents(stored(init + segments)) == stream(codec)[1]


@pytest.mark.parametrize(
    ("codec", "strings", "layouts"),
    [
        ("ac4", ["ac-4.02.02.00"], ["2"]),
        ("dts", ["dtse"], ["6"]),
        ("mpegh", ["mhm1.0x10", "mhm1.0x11", "mhm1.0x11"], ["2", "14", "6"]),
    ],
)
def test_public_mp4_files(codec, strings, layouts, tmp_path):
    out, whole = tmp_path / "out", tmp_path / "whole.mp4"
    assert not run(case(codec), out).warnings
    text = (out / "manifest.mpd").read_text()
    assert re.findall('codecs="(.*?)"', text) == strings
    assert re.findall('<AudioChannelConfiguration .* value="(.*?)"', text) == layouts
    assert not run(out / "master.m3u8", tmp_path / "again").warnings
    assert not run(out / "manifest.mpd", whole).warnings
    assert contents(samples_of(whole)) == packets_of(case(codec))
    assert not found(whole)


def test_an_mp4_file_at_a_url_may_have_its_moov_last(tmp_path):
    run(case("ac4"), path := tmp_path / "a.mp4")
    data = path.read_bytes()
    start, end = data.index(b"moov") - 4, data.index(b"mdat") - 4
    free = (end - start).to_bytes(4) + b"free".ljust(end - start - 4, b"\0")
    path.write_bytes(data[:start] + free + data[end:] + data[start:end])
    with given(path, "url") as url:
        run(url, out := tmp_path / "out.mp4", strict=True)
    assert contents(samples_of(out)) == packets_of(case("ac4"))


@pytest.mark.parametrize("suffix", ["mkv", "mp4", "ts"])
def test_dts_beside_video_is_decoded_as_its_source_is(suffix, tmp_path):
    options = "-c:v libx264 -preset ultrafast -g 10 -strict -2 -c:a dca -ac 6"
    source = ffmpeg(pictures(1), sound(1), options, tmp_path / f"in.{suffix}")
    run(source, out := tmp_path / "out", segment_duration=0.4, strict=True)
    command = [sys.executable, shared("tools/check_media.py"), source, out / "manifest.mpd"]
    assert subprocess.run(command, capture_output=True, text=True).stdout.strip() == "ok"
    assert 'CHANNELS="6"' in (out / "master.m3u8").read_text()


def test_mha1_changes_with_its_sample_entry(tmp_path):
    frames = [bytes([0xC0 if index % 5 == 0 else 0x20, index]) for index in range(10)]

    async def write(layout):
        entry = stsd_of("mha1", [MhaC(mpegh3da_config=mpegh_config(layout))])
        async with packager.Session(path := tmp_path / f"{layout}.mp4") as session:
            track = session.add_track("mpegh", extradata=entry)
            for frame in frames:
                await track.write_frame(frame)
        return path

    parts = [asyncio.run(write(layout)) for layout in (2, 6)]
    run(parts, both := tmp_path / "both.mp4", join=True)
    run(both, out := tmp_path / "out", strict=True)
    text = (out / "manifest.mpd").read_text()
    assert re.findall('<AudioChannelConfiguration .* value="(.*?)"', text) == ["2", "6"]
    run(written(tmp_path / "in.mhas", extracted(both)), again := tmp_path / "again.mp4")
    assert [data[-2:] for data in contents(samples_of(again))] == 2 * frames


@each_codec
@pytest.mark.parametrize("scheme", SCHEMES)
def test_encryption(codec, scheme, tmp_path):
    data, frames, _, _ = stream(codec)
    run(written(tmp_path / "in", data), out := tmp_path / "out", encrypt=scheme, key=KEYS[0])
    path = one_file(out, "audio1")
    assert not set(contents(samples_of(path))) & set(frames)
    assert not found(path, "error")
    assert contents(samples_of(shaka_decrypt(path, "audio"))) == frames
    run(packager.Input(path, decrypt_key=KEYS[0]), clear := tmp_path / "clear.mp4", strict=True)
    assert contents(samples_of(clear)) == frames
    subsamples = [tuple(each) for each in keyings(path)[0][2] or ()]
    toc, size = len(frames[0]) - 40, 32 if scheme == "cenc" else 40  # of AC-4, which stays clear
    assert subsamples == [(toc + 40 - size, size)] * (codec == "ac4")


@pytest.mark.parametrize("order", [("ac4", "dts"), ("dts", "ac4")])
def test_one_encrypted_file_holds_ac4_and_audio_that_is_encrypted_whole(order, tmp_path):
    parts = [written(tmp_path / codec, stream(codec)[0]) for codec in order]
    run(parts, path := tmp_path / "a.mp4", join=True, encrypt="cenc", key=KEYS[0])
    run(packager.Input(path, decrypt_key=KEYS[0]), clear := tmp_path / "clear.mp4")
    assert contents(samples_of(clear)) == [frame for codec in order for frame in stream(codec)[1]]


def test_validate_finds_false_sync_samples_and_strings(tmp_path):
    run(case("ac4"), path := tmp_path / "a.mp4")
    path.write_bytes(path.read_bytes().replace(b"stss", b"free"))
    assert "audio-sync" in found(path)
    for codec, true, false in (("ac4", ".02.00", ".02.03"), ("mpegh", "0x10", "0x0B")):
        run(case(codec), out := tmp_path / codec)
        manifest = out / "manifest.mpd"
        assert not found(manifest, "error")
        manifest.write_text(manifest.read_text().replace(true, false))
        assert found(manifest, "error")


@pytest.mark.parametrize("form", ["raw", "mp4"])
def test_what_cannot_be_encoded_is_carried_with_a_warning(form, tmp_path):
    source = case("ac4") if form == "mp4" else written(tmp_path / "in", stream("ac4")[0])
    report = run(source, tmp_path / "out", encode_audio=True)
    assert report.tracks[0].codecs.startswith("ac-4") and "not encoded" in report.warnings[0]


@pytest.mark.parametrize(("codec", "layouts"), [("mpegh", [2]), ("dts", [])])
def test_chnl_is_written_only_for_a_known_order_of_channels(codec, layouts, tmp_path):
    run(written(tmp_path / "in", stream(codec)[0]), path := tmp_path / "a.mp4", boxes="chnl")
    boxes = samples_of(path)[0].entry.find_all(Chnl)
    assert [box.defined_layout for box in boxes] == layouts
