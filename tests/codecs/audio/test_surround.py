"""The parsers of DTS, DTS-UHD, AC-4 and MPEG-H."""

from random import Random

import pytest

from packager.codecs import recognise, require
from packager.codecs.ac4.toc import record_of, toc_size
from packager.codecs.audio.measured import stsd_of
from packager.errors import InputError
from packager.isobmff.ac4 import Dac4
from packager.isobmff.dts import Ddts, Udts
from packager.isobmff.mpegh import MhaC, MhaP
from tests.fuzz.contract import SEPARATOR, check
from tests.support.audio import bit_text, bits, id3, parse, parse_packets, payloads
from tests.support.surround import (
    ac4_frame,
    ac4_stream,
    case,
    dts_core,
    dts_extension,
    mhas,
    mpegh_config,
    packets_of,
    stream,
    uhd_frame,
)

each_codec = pytest.mark.parametrize("codec", ["dts", "dtsuhd", "ac4", "mpegh"])
XLL, LBR = b"\x41\xa2\x95\x47", b"\x0a\x80\x19\x21"


def access_points(samples):
    return [index for index, sample in enumerate(samples) if sample.sap]


def generations(samples):
    return [sample.description.generation for sample in samples]


def clean(codec, data, step=None):
    samples, warnings = parse(codec, data, step)
    assert not warnings
    return samples


@each_codec
@pytest.mark.parametrize("step", [None, 1, 97])
def test_frames_and_access_points_are_found_however_a_stream_is_cut(codec, step):
    data, frames, points, length = stream(codec)
    assert recognise(data[:4096])[0] is require(codec)
    samples = clean(codec, data, step)
    assert (payloads(samples), access_points(samples)) == (frames, points)
    assert {sample.length for sample in samples} == {length}


@each_codec
def test_a_frame_that_is_cut_short_is_left_out_and_reported(codec):
    data, frames, _, _ = stream(codec)
    end = len(b"".join(frames[:10])) + 40 * (codec == "ac4")
    samples, warnings = parse(codec, data[: end - 9] + data[end:-9])
    assert payloads(samples) == frames[:9] + frames[10:-1]
    assert samples[9].lost == 1 and "bytes skipped" in warnings[0]


@pytest.mark.parametrize("codec", ["dtsuhd", "ac4", "mpegh"])
def test_a_stream_begins_at_its_first_access_point(codec):
    data, frames, _, _ = stream(codec)
    data = data[len(frames[0]) + 4 * (codec == "ac4") :]
    samples, warnings = parse(codec, data)
    assert payloads(samples) == frames[10:] and warnings
    with pytest.raises(InputError, match="audio was found"):
        parse(codec, data[:200])


@pytest.mark.parametrize("codec", ["dts", "ac4"])
def test_tags_are_no_damage(codec):
    data, frames, _, _ = stream(codec)
    assert payloads(clean(codec, id3(b"x" * 300) + data + id3(b"y") + data, 50)) == 2 * frames


@pytest.mark.parametrize(
    ("layout", "rate", "channels", "speakers", "amode"),
    [("mono", 32000, 1, 0x1, 0), ("stereo", 44100, 2, 0x2, 2), ("5.1(side)", 48000, 6, 0xF, 9)],
)
def test_a_dts_core_is_described(layout, rate, channels, speakers, amode):
    description = clean("dts", dts_core(layout, rate))[0].description
    box = description.entry.find(Ddts)
    assert (description.codecs, *description.audio[:2]) == ("dtsc", rate, channels)
    assert (box.stream_construction, box.channel_layout, box.core_layout) == (1, speakers, amode)
    assert box.max_bitrate == box.avg_bitrate == pytest.approx(768000, rel=0.01)


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("form", ["14 bits", "padded", "plain"])
def test_dts_as_discs_store_it_becomes_the_plain_form(form, swapped):
    frames, data = stream("dts")[1][:6], bytearray()
    for frame in frames:
        if form == "14 bits":
            text = bit_text(frame)
            words = (text[at : at + 14].ljust(14, "0") for at in range(0, len(text), 14))
            data += bits("".join(word[0] * 2 + word for word in words))
        else:
            data += frame.ljust(2048 * (form == "padded"), b"\0")
    if swapped:
        data[::2], data[1::2] = data[1::2], data[::2]
    assert payloads(clean("dts", bytes(data), 300)) == frames


def test_a_zeroed_dts_frame_is_not_taken_for_padding():
    frames = stream("dts")[1]
    samples, warnings = parse("dts", b"".join([*frames[:3], bytes(1024), *frames[4:]]))
    assert samples[3].lost == 1 and warnings


def test_a_dts_extension_joins_its_core_and_a_lasting_change_begins_a_generation():
    core = stream("dts")[1][0]
    extension = dts_extension(XLL + b"U" * 40, f"00 {0x201:012b}", 0x84B, 8)
    frames = [core + extension] * 2 + [core, core + extension] + [core] * 6
    samples = clean("dts", b"".join(frames), 100)
    assert (payloads(samples), generations(samples)) == (frames, [0] * 8 + [1] * 2)
    first = samples[0].description
    assert (first.codecs, first.audio.channels, samples[8].description.codecs) == (
        "dtsh",
        8,
        "dtsc",
    )
    assert first.entry.find(Ddts).stream_construction == 14
    whole = [(b"".join(frames[:2]), None)]
    assert payloads(parse_packets("dts", stsd_of("dtsh", []), whole)[0]) == frames[:2]


@pytest.mark.parametrize(
    ("mode", "start", "other", "kind"),
    [("01", XLL, b"UUUU", "dtsl"), ("10", LBR + b"\2", LBR + b"\1", "dtse")],
)
def test_dts_with_no_core_starts_only_at_some_frames(mode, start, other, kind):
    frames = [dts_extension(head + b"U" * 30, mode) for head in (start, other, other, start)]
    samples = clean("dts", b"".join(frames))
    assert (access_points(samples), samples[0].description.codecs) == ([0, 3], kind)


def test_dts_uhd_states_its_speakers_and_its_largest_frame():
    frames = [uhd_frame(True), uhd_frame(False, size=5000), uhd_frame(True, layout=1)]
    samples = clean("dtsuhd", b"".join(frames))
    assert (payloads(samples), generations(samples)) == (frames, [0, 0, 1])
    boxes = [sample.description.entry.find(Udts) for sample in samples]
    assert boxes[0].body().hex() == "01200180a03f8000"  # 5.1.4
    assert [box.max_payload_code for box in boxes] == [1, 2, 1]
    assert [sample.description.audio.channels for sample in samples] == [10, 10, 2]


def test_the_dac4_from_a_frame_is_the_one_that_its_encoder_wrote():
    frame = packets_of(case("ac4"))[0]
    assert bytes(record_of(frame)) in case("ac4").read_bytes()
    assert toc_size(frame) == 17


@pytest.mark.parametrize(
    ("mode", "channels", "value", "hls"),
    [
        ("0", 1, "1", ""),
        ("1110", 6, "6", ""),
        ("1111001", 8, "12", ""),
        ("1111010 0", 7, "020007", ""),
        ("1111101 0", 8, "14", ""),
        ("11111101 0 1 11", 10, "16", "10/IMSA"),
        ("11111101 1 1 01", 10, "0000CF", "10/IMSA"),
        ("111111110", 24, "13", "24/IMSA"),
    ],
)
def test_the_channels_of_ac4(mode, channels, value, hls):
    description = clean("ac4", ac4_stream([ac4_frame(True, mode)]))[0].description
    assert (description.codecs, description.properties[0].value) == ("ac-4.02.01.01", value)
    assert description.audio[1:3] == (channels, hls)


def test_ac4_frames_of_a_fractional_length_do_not_drift():
    samples = clean("ac4", ac4_stream([ac4_frame(True, rate_index=3)] * 30))
    assert {s.length for s in samples} == {1601, 1602} and sum(s.length for s in samples) == 48048


def test_a_stored_dac4_holds_until_the_stream_changes():
    stereo, surround = ac4_frame(True), ac4_frame(True, "1110")
    stored = record_of(stereo)
    stored.bitrate.bit_rate = 64000
    packets = [(frame, None) for frame in (stereo, stereo, surround)]
    samples, _ = parse_packets("ac4", stsd_of("ac-4", [stored]), packets)
    assert [s.description.entry.find(Dac4).bitrate.bit_rate for s in samples] == [64000, 64000, 0]
    assert generations(samples) == [0, 0, 1]


def test_the_first_versions_of_ac4_are_refused_by_name():
    frame = ac4_frame(True)
    with pytest.raises(InputError, match="bitstream_version is 1"):
        parse("ac4", ac4_stream([bytes([frame[0] ^ 0xC0]) + frame[1:]]))


def test_mpegh_follows_its_configuration_and_its_truncations():
    samples = clean("mpegh", b"".join(packets_of(case("mpegh"))), 1000)
    assert access_points(samples) == [0, 24, 29, 49, 58, 74]
    short = {index: s.length for index, s in enumerate(samples) if s.length != 1024}
    assert short == {28: 128, 29: 896, 57: 256, 58: 768, 86: 384}
    found = [samples[index].description for index in (0, 29, 58)]
    assert [(d.generation, d.codecs, d.audio.channels, d.properties[0].value) for d in found] == [
        (0, "mhm1.0x10", 2, "2"),
        (1, "mhm1.0x11", 8, "14"),
        (2, "mhm1.0x11", 6, "6"),
    ]
    assert bytes(found[0].entry.find(MhaC)) in case("mpegh").read_bytes()


def test_a_change_that_no_manifest_states_takes_mhac_out_of_the_entry():
    sets = f"0111 0010 {0x0012:016b}"
    first, second = mpegh_config(2, f"1 00 {sets}"), mpegh_config(2, f"1 01 0000 0000 {sets}")
    samples = clean("mpegh", mhas(first) + mhas(second) + mhas(second))
    assert generations(samples) == [0, 0, 0]
    assert [bool(s.description.entry.find(MhaC)) for s in samples] == [True, False, False]
    assert list(samples[2].description.entry.find(MhaP).compatible_set_indication) == [0x12]


@pytest.mark.parametrize(("pre_roll", "points"), [(True, [0, 3]), (False, [0, 2, 3])])
def test_mha1_starts_at_independent_frames_with_any_pre_roll(pre_roll, points):
    entry = stsd_of("mha1", [MhaC(mpegh3da_config=mpegh_config(pre_roll=pre_roll))])
    packets = [(bytes([first, 1]), None) for first in (0x80, 0x40, 0x80, 0xC0)]
    samples, _ = parse_packets("mpegh", entry, packets)
    assert (access_points(samples), samples[0].description.codecs) == (points, "mha1.0x0D")


def seeds(codec):
    """Return inputs for `check`: a stream, and the samples of an MP4 file."""
    data, frames, _, _ = stream(codec)
    kind = require(codec).bindings[0].entries[0]
    found = [data[:3000], SEPARATOR.join([stsd_of(kind, []), *frames[:3]])]
    if codec == "dts":
        found.append(frames[0] + dts_extension(XLL * 9, f"00 {0x201:012b}") * 2)
    return found


@each_codec
def test_mutations_keep_the_contract(codec):
    random, parser, parsed = Random(codec), require(codec).parser(), 0
    for seed in seeds(codec) * 60:
        data = bytearray(seed)
        for _ in range(random.randint(1, 5)):
            at = random.randrange(random.choice([80, len(data)]))
            data[at : at + random.choice([1, 1, 1, 9])] = random.randbytes(random.choice([1, 1, 2]))
        parsed += check(parser, bytes(data))
    assert parsed > 30
