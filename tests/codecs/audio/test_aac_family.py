"""AAC-LD, AAC-ELD and xHE-AAC. The configurations are those that FDK AAC and exhale write."""

import asyncio
import random
from array import array

import pytest

import packager
from packager.codecs.audio.aac import AacParser
from packager.codecs.audio.latm import LatmParser, loas_frame
from packager.errors import InputError, UnsupportedError, UsageError
from packager.media import NON_SYNC
from tests.fuzz.contract import SEPARATOR, check
from tests.support import audio
from tests.support.audio import bit_text, bits, payloads, roll
from tests.support.extraction import decoded, extract, package
from tests.support.output import stored, track_pieces, tree
from tests.support.shared import shared

WITH_PRE_ROLL = "f94643221cc058500020009d2046ecb0"
WITHOUT_PRE_ROLL = "f948442214c000"
IPF, INDEPENDENT, DEPENDENT = b"\xc1\1\2", b"\x81\3\4", b"\x01\5\6"
USAC = "11111 001010 0011 0010"
#: A configuration and its bits, then the object type, rate, channels and samples of a frame.
CONFIGS = [
    ("b99100", 22, 23, 48000, 2, 512),
    ("b98d00", 22, 23, 48000, 1, 480),
    ("b9b100", 22, 23, 48000, 6, 512),
    ("f8e65000", 30, 39, 48000, 2, 480),
    ("f8e6c000", 30, 39, 48000, 6, 512),
    ("f8e6412ee000", 48, 39, 48000, 2, 512),  # SBR at a single rate
    ("f8ec51ad00ae00", 53, 39, 48000, 2, 960),  # and at a dual rate
    ("f8ecc1b3209d9904fcc82780", 95, 39, 48000, 6, 1024),
    ("f8ec21b1209c486f4e100000", 93, 39, 48000, 2, 1024),  # ELDv2, with one coded channel
    (WITHOUT_PRE_ROLL, 53, 42, 44100, 2, 1024),
    (WITH_PRE_ROLL, 127, 42, 48000, 2, 1024),
    ("f94623611cc011f44280010004e90235e580", 140, 42, 48000, 1, 2048),
]


def parse(config, frames):
    return audio.parse_packets("aac", bytes.fromhex(config), [(frame, None) for frame in frames])


def version_0(config, frame):
    """Make a LOAS frame that does not say where its configuration ends."""
    body = bits(f"0 0 1 {0:013b} {config} 000 11111111 0 0 {len(frame):08b} {bit_text(frame)}")
    return (0x2B7 << 13 | len(body)).to_bytes(3) + body


@pytest.mark.parametrize(("config", "size", "kind", "rate", "channels", "length"), CONFIGS)
def test_the_configuration_gives_the_format_and_is_kept(config, size, kind, rate, channels, length):
    data = bytes.fromhex(config)
    for samples, _ in (
        parse(config, [IPF] * 3),
        audio.parse("aac_latm", version_0(bit_text(data)[:size], IPF) * 3),
        audio.parse("aac_latm", loas_frame(data, IPF) * 3),
    ):
        description = samples[0].description
        assert (description.codecs, description.audio[:2]) == (f"mp4a.40.{kind}", (rate, channels))
        assert audio.extradata_of(description) == data
        assert payloads(samples) == [IPF] * 3 and samples[0].length == length


@pytest.mark.parametrize(
    ("config", "rate", "channels", "length"),
    [
        ("10010 000 00001 0000 00 00 0", 38400, 1, 768),
        (f"11111 {44000:024b} 001 00000 00011 {0:015b} 0001 01 00 10 0", 44000, 3, 1024),
        # SBR at 4:1 with every field of its header, and MPEG Surround with every field of its own.
        (
            f"00011 100 00010 0000 01 00 {0:011b} 11 {0:011b} 11 000000 10 0000 1 {0:012b} 0",
            *(48000, 2, 4096),
        ),
    ],
)
def test_the_rarer_forms_of_a_usac_config(config, rate, channels, length):
    samples, _ = audio.parse("aac_latm", version_0(USAC + config, INDEPENDENT) * 2)
    assert (samples[0].description.audio[:2], samples[0].length) == ((rate, channels), length)
    assert audio.extradata_of(samples[0].description) == bits(USAC + config)
    assert payloads(samples) == [INDEPENDENT] * 2


@pytest.mark.parametrize(
    ("config", "sync", "rolls"),
    [
        (WITH_PRE_ROLL, [0, 2, 6], [[1], [], [], [], [1], [], []]),
        (WITHOUT_PRE_ROLL, [0, 2, 4, 6], [[1], [], [1], [], [1], [], [1]]),
    ],
)
def test_independent_frames_are_sync_samples_only_where_no_ipf_can_be_had(config, sync, rolls):
    frames = [INDEPENDENT, DEPENDENT, IPF, DEPENDENT, INDEPENDENT, DEPENDENT, IPF]
    samples, said = parse(config, [DEPENDENT, *frames])
    assert payloads(samples) == frames and "no frame that a decoder can start with" in said[0]
    assert [n for n, sample in enumerate(samples) if not sample.flags & NON_SYNC] == sync
    assert [n for n, sample in enumerate(samples) if sample.sap] == sync
    assert list(map(roll, samples)) == rolls
    assert {group.entry.kind for sample in samples for group in sample.groups} == {"prol"}


@pytest.mark.parametrize("live", [False, True])
def test_segments_begin_at_immediate_playout_frames(live, tmp_path):
    frames = ([IPF, *[DEPENDENT] * 34, INDEPENDENT, *[DEPENDENT] * 34]) * 4
    source = tmp_path / "in.loas"
    source.write_bytes(b"".join(loas_frame(bytes.fromhex(WITH_PRE_ROLL), f) for f in frames))

    async def channel():
        options = {"segment_duration": 1, "realtime": False}
        async with packager.Channel(source, tmp_path / "out", **options) as running:
            await running.wait()

    if live:
        asyncio.run(channel())
    else:
        package(source, tmp_path / "out", segment_duration=1)
    files = tree(tmp_path / "out")
    init = next(data for name, data in files.items() if "init" in name)
    segments = [stored([init, data]) for name, data in files.items() if name.endswith(".m4s")]
    assert [len(samples) for samples in segments] == [70] * 4 and b"stss" in init
    for samples in segments:
        assert [bytes(sample.read()) for sample in samples if sample.is_sync] == [IPF]
        assert samples[0].is_sync
    assert b'codecs="mp4a.40.42"' in files["manifest.mpd"] and b"mp4a.40.42" in files["master.m3u8"]


@pytest.mark.parametrize("config", [row[0] for row in CONFIGS[:5]])
def test_ffmpeg_decodes_the_silent_frame(config):
    (sample,), said = parse(config, [IPF])
    frames = audio.decode(sample.description, [sample.description.audio.silence] * 3)
    assert [frame.samples for frame in frames] == [sample.length] * 3
    assert not any(any(array("f", plane)) for frame in frames for plane in audio.pcm(frame))
    assert "--encode-audio" in said[0]


def test_eld_is_right_after_its_roll_distance_and_not_before():
    codec, config, packets = audio.demux(shared("cases/codecs/aac-eld.mp4").read_bytes())
    samples, _ = audio.parse_packets(codec, config, packets[:120])
    frames, back = payloads(samples), -roll(samples[0])[0]

    def heard(start):
        return audio.pcm(audio.decode(samples[0].description, frames[start:])[-1])

    assert heard(0) == heard(119 - back) != heard(120 - back)


@pytest.mark.parametrize("name", ["xhe-aac", "aac-eld"])
def test_a_file_sounds_the_same_and_survives_encryption_and_loas(name, tmp_path):
    source = shared(f"cases/codecs/{name}.mp4")
    _, config, packets = audio.demux(source.read_bytes())
    assert decoded(package(source, tmp_path / "out.mp4")) == decoded(source)
    key = f"{'1' * 32}:{'2' * 32}"
    title = package(packager.Input(source, end=3), tmp_path / "title", key=key, encrypt="cbcs")
    assert packets[5][0] not in b"".join(track_pieces(tree(title.parent), "audio1"))
    assert not asyncio.run(packager.validate(title))["errors"]
    samples, _ = audio.parse("aac_latm", extract(title, tmp_path / "out.loas", key=key))
    assert len(samples) > 250 and audio.extradata_of(samples[0].description) == config
    assert payloads(samples) == [data for data, _ in packets[: len(samples)]]
    with pytest.raises(UsageError, match="choose loas"):
        extract(tmp_path / "out.mp4", tmp_path / "out.aac")


def test_the_right_key_is_not_taken_for_a_wrong_one(tmp_path):
    """The first bytes of these frames differ, as those of ciphertext do."""
    source, key = shared("cases/codecs/aac-eld.mp4"), f"{'1' * 32}:{'2' * 32}"
    title = package(packager.Input(source, end=3), tmp_path / "title", key=key, encrypt="cenc")
    opened = package(packager.Input(title, decrypt_key=key), tmp_path / "out.mp4")
    packets = [[data for data, _ in audio.demux(f.read_bytes())[2][:100]] for f in (opened, source)]
    assert packets[0] == packets[1]


def test_it_is_encoded_on_request(tmp_path):
    source = packager.Input(shared("cases/codecs/aac-eld.mp4"), end=1)
    report = asyncio.run(packager.package(source, tmp_path, encode_audio=True))
    assert report.tracks[0].codecs == "mp4a.40.2" and not report.warnings


def test_encoding_says_when_ffmpeg_cannot_decode_it(tmp_path):
    source = tmp_path / "in.loas"
    source.write_bytes(loas_frame(bytes.fromhex("f8ec51ad00ae00"), bytes(range(1, 99))) * 200)
    with pytest.raises(UnsupportedError, match=r"cannot decode.*without --encode-audio"):
        package(source, tmp_path / "out", encode_audio=True)


def test_ffmpeg_reads_our_loas(tmp_path):
    source = tmp_path / "in.aac"
    source.write_bytes(audio.encode(audio.RAW["aac"]))
    extract(package(source, tmp_path / "out.mp4"), tmp_path / "out.loas")
    assert decoded(tmp_path / "out.loas") == decoded(source)


@pytest.mark.parametrize(
    ("config", "error", "cause"),
    [
        ("f8e62004", UnsupportedError, "AAC-ELD with epConfig 1"),
        ("f8e60000", InputError, "channelConfiguration is 0"),
        ("f94643e214c000", InputError, "coreSbrFrameLengthIndex 7"),
        (WITH_PRE_ROLL[:-4], InputError, "damaged"),
    ],
)
def test_an_unusable_configuration_is_named(config, error, cause):
    with pytest.raises(error, match=cause):
        parse(config, [IPF])


def test_mutations_raise_only_our_errors():
    generator, survivors = random.Random(1), 0
    for _ in range(600):
        config = bytearray.fromhex(generator.choice(CONFIGS)[0])
        for _ in range(generator.randint(1, 3)):
            config[generator.randrange(len(config))] ^= 1 << generator.randrange(8)
        survivors += check(AacParser, SEPARATOR.join([config, IPF, DEPENDENT]))
        check(LatmParser, version_0(bit_text(config), IPF) * 2)
    assert survivors > 100
