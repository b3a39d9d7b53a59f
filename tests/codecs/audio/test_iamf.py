"""IAMF, against FFmpeg's muxers and demuxers, which take it apart into its substreams."""

import asyncio
import io
import random
import subprocess

import av
import pytest
from aiohttp import web

import packager
from packager.bitstream.obu import leb128
from packager.codecs.audio.iamf import IamfParser
from packager.codecs.audio.iamf_syntax import read_obus
from packager.errors import InputError
from packager.isobmff.audio import Iacb
from packager.origin.listen import listening
from tests.fuzz.contract import SEPARATOR, check
from tests.support import audio
from tests.support.audio import parse, payloads, roll
from tests.support.channels import pieces
from tests.support.extraction import extract, package
from tests.support.output import elements, stored, track_pieces, tree
from tests.support.shared import shared, tool

#: Each substream's layout, the element's options and layers, and the layout of the mix.
SHAPES = {
    "stereo": (["stereo"], "layer=ch_layout=stereo", "stereo"),
    "layers": (
        ["stereo"] * 5 + ["mono"] * 2,
        "demixing=parameter_id=998,layer=ch_layout=stereo,layer=ch_layout=7.1.4:output_gain=1",
        "7.1.4",
    ),
    "scene": (
        ["mono"] * 4,
        "audio_element_type=scene,layer=ch_layout=ambisonic 1:ambisonics_mode=mono",
        "stereo",
    ),
}


def make(path, codec="libopus", shape="stereo", rate=48000, *more):
    layouts, element, mix = SHAPES[shape]
    command = [tool("ffmpeg"), "-v", "error"]
    for number, layout in enumerate(layouts):
        command += [
            "-f",
            "lavfi",
            "-i",
            f"aevalsrc=sin({2000 + number}*t)/4:c={layout}:s={rate}:d=1",
        ]
    for number in range(len(layouts)):
        command += ["-map", str(number), "-streamid", f"{number}:{number}"]
    streams = "".join(f":st={number}" for number in range(len(layouts)))
    joint = ":" if element.startswith("audio_") else ","
    gain = "parameter_id=100:parameter_rate=48000"
    groups = (
        f"type=iamf_audio_element:id=1{streams}{joint}{element}",
        f"type=iamf_mix_presentation:id=2:stg=0,submix={gain}|element=stg=0:{gain}"
        f"|layout=sound_system={mix}",
    )
    command += [word for group in groups for word in ("-stream_group", group)]
    subprocess.run([*command, "-c:a", codec, *more, path], check=True, timeout=60)
    return path


def substreams(data):
    with av.open(io.BytesIO(data)) as container:
        return [(packet.stream_index, bytes(packet)) for packet in container.demux() if packet.size]


def obu(kind, payload=b"", flags=0):
    return bytes([kind << 3 | flags, len(payload)]) + payload


def descriptors(rate=16000, flags=0):
    """Three channels of LPCM in frames of 4 samples, in the substreams 0 and 20."""
    return (
        obu(31, b"iamf\0\1", flags)
        + obu(0, b"\1ipcm\4\0\0\1\x10" + rate.to_bytes(4), flags)
        + obu(1, b"\2\0\1\2\0\x14\0\x20\xf0\2\1\7", flags)
        + obu(2, b"\3", flags)
    )


def unit(start=0, end=0):
    trim, flags = (bytes([end, start]), 2) if start or end else (b"", 0)
    return (
        obu(3, b"\7") + obu(6, trim + b"L" * 16, flags) + obu(5, trim + b"\x14" + b"C" * 8, flags)
    )


@pytest.mark.parametrize(
    ("codec", "shape", "rate", "codecs", "rolls", "value", "channels"),
    [
        ("libopus", "layers", 48000, "iamf.000.000.Opus", [-4], "19", 12),
        ("flac", "scene", 96000, "iamf.000.000.fLaC", [], "4", 4),
        ("pcm_s16le", "stereo", 16000, "iamf.000.000.ipcm", [], "2", 2),
    ],
)
def test_a_raw_sequence_is_one_track(codec, shape, rate, codecs, rolls, value, channels, tmp_path):
    source = make(tmp_path / "in.iamf", codec, shape, rate)
    data = source.read_bytes()
    assert roll(parse("iamf", data, 100)[0][0]) == rolls
    title = package(source, tmp_path / "out", strict=True)
    files, mpd = tree(title.parent), title.read_bytes()
    (track,) = elements(mpd, "Representation")
    assert (track.get("codecs"), track.get("audioSamplingRate")) == (codecs, str(rate))
    assert elements(mpd, "AudioChannelConfiguration")[0].get("value") == value
    assert substreams(b"".join(track_pieces(files, "audio1"))) == substreams(data)
    assert extract(title, tmp_path / "out.iamf") == data
    assert parse("iamf", data)[0][0].description.audio.channels == channels
    assert not asyncio.run(packager.validate(title))["errors"]
    title.write_text(title.read_text().replace("iamf.000.", "iamf.001."))
    assert asyncio.run(packager.validate(title))["errors"]


@pytest.mark.parametrize("form", ["+faststart", "-faststart", "+frag_every_frame+delay_moov"])
@pytest.mark.parametrize("way", ["file", "stream", "channel"])
def test_an_mp4_file_keeps_its_samples(form, way, tmp_path):
    source = make(tmp_path / "in.mp4", "libopus", "layers", 48000, "-movflags", form)
    data, out = source.read_bytes(), tmp_path / "out"

    async def channel():
        async with packager.Channel(pieces(data), out, realtime=False) as running:
            await running.wait()

    if way == "channel":
        asyncio.run(channel())
    else:
        package(source if way == "file" else pieces(data), out, strict=True)
    files = tree(out)
    assert len(elements(files["manifest.mpd"], "Representation")) == 1
    names = sorted((n for n in files if n.endswith(("mp4", "m4s"))), key=lambda n: "init" not in n)
    ours, theirs = stored([files[name] for name in names]), stored([data])
    skipped = len(theirs) - len(ours)  # a channel has no edit list to hide the priming with
    assert skipped <= (way == "channel")
    assert [bytes(s.read()) for s in ours] == [bytes(s.read()) for s in theirs[skipped:]]
    assert bytes(ours[0].entry.find(Iacb)) == bytes(theirs[0].entry.find(Iacb))


@pytest.mark.asyncio
async def test_at_a_url_with_its_moov_box_last(tmp_path):
    assert make(tmp_path / "in.mp4", "pcm_s16le", "layers").read_bytes().index(b"moov") > 1 << 20
    make(tmp_path / "in.iamf")
    application = web.Application()
    application.router.add_static("/", tmp_path)
    async with listening(application, "0") as url:
        report = await packager.package(url + "in.mp4", tmp_path / "out")
        with pytest.raises(packager.UnsupportedError, match="raw from a file or a pipe"):
            await packager.package(url + "in.iamf", tmp_path / "raw")
    assert [track.codecs for track in report.tracks] == ["iamf.000.000.ipcm"]


@pytest.mark.parametrize("scheme", ["cenc", "cbcs"])
def test_encryption_can_be_undone(scheme, tmp_path):
    source, key = make(tmp_path / "in.iamf"), f"{'1' * 32}:{'2' * 32}"
    locked = package(source, tmp_path / "locked.mp4", key=key, encrypt=scheme)
    assert substreams(source.read_bytes())[9][1] not in locked.read_bytes()
    clear = package(packager.Input(locked, decrypt_key=key), tmp_path / "clear.mp4")
    assert extract(clear, tmp_path / "out.iamf") == source.read_bytes()


def test_aac_in_it(tmp_path):
    """FFmpeg writes no such sequence, but it reads one."""
    others = list(read_obus(make(tmp_path / "in.iamf").read_bytes()))
    specific = b"\4\x11\x40\x15" + bytes(11) + b"\5\2\x12\x10"
    codec = obu(0, b"\0mp4a\x80\x08\xff\xff" + specific)
    frames = payloads(parse("aac", audio.encode("-b:a 16k " + audio.RAW["aac"], 44100))[0])
    data = b"".join([others[0].data, codec, others[2].data, others[3].data])
    data += b"".join(b"\x30" + leb128(len(frame)) + frame for frame in frames)
    out = package(pieces(data), tmp_path / "out.mp4")
    first = parse("iamf", data)[0][0]
    assert (first.description.codecs, roll(first)) == ("iamf.000.000.mp4a.40.2", [-1])
    assert substreams(out.read_bytes()) == [(0, frame) for frame in frames]
    with av.open(out) as container:
        assert container.streams[0].rate == first.description.audio.sample_rate == 44100


def test_a_5_1_file_is_one_track(tmp_path):
    source = shared("cases/codecs/iamf-5.1.mp4")
    (track,) = asyncio.run(packager.package(source, tmp_path / "out.mp4")).tracks
    assert track.codecs == "iamf.000.000.Opus"
    assert substreams((tmp_path / "out.mp4").read_bytes()) == substreams(source.read_bytes())


def test_trimming_becomes_an_edit_and_a_short_last_sample(tmp_path):
    source = tmp_path / "in.iamf"
    source.write_bytes(descriptors() + unit(4) + unit(4) + unit(1) + unit() + unit(0, 3))
    samples = stored([package(source, tmp_path / "out.mp4").read_bytes()])
    assert [sample.duration for sample in samples] == [4, 4, 4, 4, 1]
    assert [(e.media_time, e.segment_duration) for e in samples[0].track.edits] == [(9, 8)]
    assert (samples[0].entry.channelcount, samples[0].entry.samplerate) == (0, 0)


@pytest.mark.parametrize("step", [1, None])
def test_delimiters_and_repeats_are_removed_and_new_descriptors_are_followed(step):
    marked = obu(4) + unit()
    data = descriptors() + marked + descriptors(flags=4) + marked + descriptors(48000) + unit()
    samples, said = parse("iamf", data, step)
    assert payloads(samples) == [unit()] * 3 and not said
    found = [(s.description.generation, *s.description.audio[:2]) for s in samples]
    assert found == [(0, 16000, 3), (0, 16000, 3), (1, 48000, 3)]
    assert samples[0].description.codecs == "iamf.000.001.ipcm"


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (obu(4) + unit()[:21] + obu(4), "lacks some substreams"),
        (unit(3, 2), "more samples are trimmed"),
        (bytes(40) + unit() + descriptors(flags=4), "bytes skipped"),
    ],
)
def test_damage_in_a_raw_sequence_is_counted(damage, cause):
    samples, said = parse("iamf", descriptors() + unit() + damage + unit(), 7)
    assert payloads(samples) == [unit()] * 2 and cause in said[0]


def test_damaged_samples_are_counted_and_a_damaged_configuration_is_named():
    packets = [(data, None) for data in (unit(), bytes(30), unit()[:-1], unit())]
    samples, said = audio.parse_packets("iamf", descriptors(), packets)
    assert [sample.lost for sample in samples] == [0, 2] and "dropped" in said[0]
    with pytest.raises(InputError, match="lack a codec, an audio element or a mix"):
        audio.parse_packets("iamf", descriptors()[:-3], packets)


def test_mutations_raise_only_our_errors():
    generator, survivors = random.Random(1), 0
    parts = [descriptors(), unit(4), unit(1), descriptors(flags=4), unit(0, 1)]
    for _ in range(1000):
        data = bytearray(generator.choice([b"", SEPARATOR]).join(parts))
        for _ in range(generator.randint(1, 3)):
            data[generator.randrange(len(data))] = generator.randrange(256)
        survivors += check(IamfParser, bytes(data))
    assert survivors > 300
