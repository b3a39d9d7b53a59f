"""AAC: configurations, implicit SBR and PS, and the forms of ADTS and LATM."""

import random

import pytest

from packager.errors import InputError, UnsupportedError
from tests.support import audio
from tests.support.audio import RAW, bit_text, bits, encode, extradata_of, parse, payloads
from tests.support.shared import shared

SCE = "000 0000 01100100 00000000000 000"
CPE = "001 0000 0" + " 01100100 00000000000 000" * 2
LFE = "011 0000 01100100 00000000000 000"


def fill(payload):
    """14496-3 4.4.2.7."""
    data = bits(payload) if payload else b""
    count = f"{len(data):04b}" if len(data) < 15 else f"1111{len(data) - 14:08b}"
    return "110" + count + bit_text(data)


def sbr(rng, *, ps=False):
    """Return a fill element that has the outline of SBR data (4.4.2.8)."""
    extension = "1 0100 10" + bit_text(rng.randbytes(4))[2:] if ps else "0"
    return fill("1101 0" + bit_text(rng.randbytes(rng.randint(4, 20))) + extension)


def adts(block, rate_index=6, channels=1, *, crc=False, extra=0):
    size = len(block) + 7
    header = f"{0xFFF:b} 000 {not crc:b} 01 {rate_index:04b} 0 {channels:03b} 0000 {size:013b}"
    return bits(f"{header} {0x7FF:b} {extra:02b}") + block


def blocks():
    return payloads(parse("aac", encode(RAW["aac"], 48000, "mono"))[0])


@pytest.mark.parametrize(
    ("after", "alignment"),
    [
        pytest.param("", "0", id="nothing"),
        pytest.param("", "1", id="Dolby's alignment bits"),
        pytest.param(fill("0" * 800) + fill(""), "0", id="padding"),
        pytest.param("100 0000 0 00000010" + "01" * 8, "0", id="ancillary data"),
    ],
)
@pytest.mark.parametrize(("ps", "codecs"), [(False, "mp4a.40.5"), (True, "mp4a.40.29")])
def test_implicit_sbr_is_found_whatever_follows_it(after, alignment, ps, codecs):
    rng = random.Random(2)
    frames = [(SCE + sbr(rng, ps=ps) + after + "111").replace(" ", "") for _ in range(20)]
    data = b"".join(adts(bits(frame + alignment * (-len(frame) % 8))) for frame in frames)
    samples, _ = parse("aac", data, 50)
    assert {(s.description.codecs, s.length) for s in samples} == {(codecs, 2048)}
    assert samples[0].description.audio[:2] == (48000, 1 + ps)
    assert extradata_of(samples[0].description).hex() == "130856e59" + ("d4880" if ps else "8")


def test_implicit_sbr_is_found_before_an_lfe_element():
    rng = random.Random(3)
    frames = [SCE + sbr(rng) + CPE + sbr(rng) + CPE + sbr(rng) + LFE + "111" for _ in range(20)]
    samples, _ = parse("aac", b"".join(adts(bits(frame), channels=6) for frame in frames))
    assert samples[0].description.codecs == "mp4a.40.5"


def test_he_aac_is_found_and_lc_is_not_mistaken_from_any_frame_on():
    he = audio.demux(shared("media/audio/he_aac.aac").read_bytes())[2]
    lc = audio.demux(encode(RAW["aac"], 22050, seconds=6))[2]
    for packets, codecs in ((he, "mp4a.40.5"), (lc, "mp4a.40.2")):
        for start in range(len(packets) - 12):
            samples, _ = audio.parse_packets("aac", b"", packets[start : start + 20])
            assert samples[0].description.codecs == codecs


@pytest.mark.parametrize(
    ("config", "codecs", "rate", "channels", "length"),
    [
        ("1190", "mp4a.40.2", 48000, 2, 1024),
        ("1194", "mp4a.40.2", 48000, 2, 960),
        ("178061a810", "mp4a.40.2", 50000, 2, 1024),
        ("2b118800", "mp4a.40.5", 48000, 2, 2048),
        ("131056e598", "mp4a.40.5", 48000, 2, 2048),
        ("29918800", "mp4a.40.5", 48000, 2, 1024),
        ("eb098800", "mp4a.40.29", 48000, 2, 2048),
    ],
)
def test_explicit_configurations(config, codecs, rate, channels, length):
    """14496-3 1.6.2.1 and 1.6.5."""
    (sample,), _ = audio.parse_packets("aac", bytes.fromhex(config), [(bits(CPE + "111"), None)])
    description = sample.description
    assert (description.codecs, description.audio[:2]) == (codecs, (rate, channels))
    assert sample.length == length


@pytest.mark.parametrize(
    ("config", "error", "cause"),
    [
        ("f8862000", UnsupportedError, "object type 36"),
        ("11", InputError, "damaged"),
        ("", InputError, "no configuration"),
    ],
)
def test_an_unusable_configuration_is_named(config, error, cause):
    with pytest.raises(error, match=cause):
        audio.parse_packets("aac", bytes.fromhex(config), [(block, None) for block in blocks()])


@pytest.mark.parametrize("config", ["", "1188", "1210", "00"])
def test_adts_inside_a_container_is_unwrapped_whatever_the_container_says(config):
    packets = [(adts(block, 3), None) for block in blocks()]
    samples, messages = audio.parse_packets("aac", bytes.fromhex(config), packets)
    assert (payloads(samples), messages) == (blocks(), [])
    assert extradata_of(samples[0].description).hex() == "1188"


def test_a_new_configuration_is_a_new_generation_and_a_repeated_one_is_not():
    parser, samples = audio.new_parser("aac"), []
    for config in ("1188", "1188", "1208"):
        parser.configure(bytes.fromhex(config))
        samples += parser.feed_packet(blocks()[5], None)
    assert [sample.description.generation for sample in samples + parser.flush()] == [0, 0, 1]


def test_checksums_are_removed_and_several_blocks_are_split():
    """14496-3 1.A.3.2."""
    a, b, c = blocks()[:3]
    pair = (len(b) + 2).to_bytes(2) + b"CC" + b + b"CC" + c + b"CC"
    samples, _ = parse("aac", adts(b"CC" + a, 3, crc=True) + adts(pair, 3, crc=True, extra=1))
    assert payloads(samples) == [a, b, c]


def test_latm_frames_before_the_first_configuration_are_kept():
    packets = audio.demux(encode(RAW["aac_latm"]))[2]
    whole, _ = audio.parse_packets("aac_latm", b"", packets)
    late, messages = audio.parse_packets("aac_latm", b"", packets[3:])
    assert (payloads(late), messages) == (payloads(whole)[3:], [])
    assert [sample.stamp for sample in late] == [stamp for _, stamp in packets[3:]]
    with pytest.raises(InputError, match="no StreamMuxConfig"):
        audio.parse_packets("aac_latm", b"", packets[3:9])
