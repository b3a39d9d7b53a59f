"""Ciphers, subsamples and IVs, down to the byte."""

import asyncio
import random

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

import packager
from packager import bitstream
from packager.bitstream import portable
from packager.cmaf.encryption.ciphers import ChainDecryptor, ChainEncryptor
from packager.codecs import require
from packager.diagnostics import Diagnostics
from tests.support import av1, avc
from tests.support.encryption import (
    KEYS,
    KIDS,
    SCHEMES,
    SECRETS,
    ffmpeg_hashes,
    keyings,
    kids_of,
    samples_of,
)
from tests.support.output import fragment, joined, pyramid
from tests.support.presentation import ffmpeg, pictures

each_scheme = pytest.mark.parametrize("scheme", SCHEMES)


def places(size, run, stride):
    return [at for at in range(0, size - 15, 16) if at % stride < run]


@pytest.mark.parametrize("module", [bitstream, portable])
@pytest.mark.parametrize(("run", "stride"), [(16, 160), (80, 160), (32, 32)])
def test_gather_and_scatter_take_whole_blocks(module, run, stride):
    data = memoryview(random.Random(1).randbytes(501))[1:]
    for size in range(len(data)):
        starts = places(size, run, stride)
        blocks = module.gather(data[:size], run, stride)
        assert blocks == b"".join(data[at : at + 16] for at in starts)
        expected = bytearray(data[:size])
        for at in starts:
            expected[at : at + 16] = bytes(16)
        assert module.scatter(data[:size], bytes(len(blocks)), run, stride) == expected
    with pytest.raises(ValueError, match="do not fit"):
        module.scatter(data, bytes(17), run, stride)
    with pytest.raises(ValueError, match="whole blocks"):
        module.gather(data, 16, 0)


@pytest.mark.parametrize("pattern", [(1, 9), (0, 0)])
def test_each_range_of_cbcs_starts_from_the_constant_iv(pattern):
    """23001-7 10.4, against a new context for each range."""
    generator = random.Random(2)
    secret, iv = generator.randbytes(16), generator.randbytes(16)
    encryptor, decryptor = (
        ChainEncryptor(secret, iv, pattern),
        ChainDecryptor(secret, pattern, False),
    )
    decryptor.restart(iv)
    for size in (0, 5, 16, 17, 160, 175, 176, 15, 1000):
        data = generator.randbytes(size)
        expected = bytearray(data)
        context = Cipher(algorithms.AES(secret), modes.CBC(iv)).encryptor()
        for at in places(size, 16, 16 * sum(pattern) or 16):
            expected[at : at + 16] = context.update(data[at : at + 16])
        sealed, opened = [], []
        encryptor.apply(data, sealed)
        decryptor.apply(b"".join(sealed), opened)
        assert (b"".join(sealed), b"".join(opened)) == (expected, data)


def decrypts(tmp_path, data, scheme, codec="h264", **options):
    """Have FFmpeg decrypt what a Fragmenter makes of a stream. Return each sample's subsamples."""
    clear, sealed = tmp_path / "clear.mp4", tmp_path / "sealed.mp4"
    clear.write_bytes(joined(fragment(data, codec, **options)))
    sealed.write_bytes(joined(fragment(data, codec, encrypt=scheme, key=KEYS[0], **options)))
    packets = ffmpeg_hashes(clear, "video", copy=True)
    assert ffmpeg_hashes(sealed, "video", SECRETS[0], copy=True) == packets
    assert ffmpeg_hashes(sealed, "video", copy=True) != packets
    assert asyncio.run(packager.validate(sealed))["valid"]
    return [row[2] for row in keyings(sealed)]


@each_scheme
def test_a_long_clear_stretch_takes_several_subsamples(tmp_path, scheme):
    """BytesOfClearData has 16 bits (23001-7 7.2)."""
    units = avc.stream_units(avc.x264())
    size = 140_000
    message = b"\6\5" + b"\xff" * (size // 255) + bytes([size % 255]) + b"u" * size + b"\x80"
    units.insert(2, message)
    first = decrypts(tmp_path, b"".join(b"\0\0\0\1" + unit for unit in units), scheme)[0]
    assert first[:2] == [(0xFFFF, 0)] * 2 and first[2][1] > 0


@pytest.mark.parametrize(("scheme", "most"), [("cenc", 40), ("cbcs", 42)])
def test_more_subsamples_than_saiz_can_describe_are_refused(tmp_path, scheme, most):
    """14496-12 8.7.8: a size has 8 bits."""

    def slices(count):
        options = f"-vf noise=alls=30 -c:v libx264 -qp 10 -x264-params slices={count}"
        return ffmpeg(pictures(0.04, "64x720"), options, tmp_path / "in.h264").read_bytes()

    assert len(decrypts(tmp_path, slices(most), scheme)[0]) == most
    with pytest.raises(packager.UnsupportedError, match=f"{most + 1} subsamples.*fewer slices"):
        fragment(slices(most + 1), encrypt=scheme, key=KEYS[0])


@pytest.mark.parametrize("in_band", [False, True])
def test_headers_follow_parameter_sets_that_change(tmp_path, in_band):
    streams = [avc.x264(), avc.x264("keyint=12:cabac=0:weightp=0:bframes=0")]
    options = {"in_band_parameter_sets": in_band, "encrypt": "cbcs", "key": KEYS[0], "strict": True}

    def ranges(data):
        pieces, found = fragment(data, segment_duration=0.4, **options), []
        for piece in pieces:
            if isinstance(piece, packager.InitSegment):
                init = bytes(piece)
            else:
                found += [[size for _, size in row[2]] for row in keyings(init + bytes(piece))]
        return found

    first, second = map(ranges, streams)
    assert ranges(b"".join([*streams, streams[0]])) == first + second + first


def test_av1_has_the_same_ranges_however_it_is_framed(tmp_path):
    units = av1.encode(12, "keyint=12")
    whole = decrypts(tmp_path, av1.low_overhead(units), "cbcs", "av1")
    assert decrypts(tmp_path, av1.annexb(units), "cbcs", "av1") == whole


def test_a_slice_with_a_damaged_header_is_not_left_clear():
    diagnostics = Diagnostics()
    finder = require("h264").clear_ranges(diagnostics)
    finder.describe(avc.parse(avc.x264())[0].description)
    unit = b"\x65" + bytes([0x80, 1]) * 50
    sample = len(unit).to_bytes(4) + unit
    pieces = finder.find([sample[:9], sample[9:]])
    assert [(bytes(data), clear) for data, clear in pieces] == [(sample[:4], 4), (unit, 1)]
    assert diagnostics.total == 1


@pytest.mark.parametrize("codec", ["h264", "hevc", "av1"])
def test_cbcs_repeats_itself_and_cenc_does_not(codec):
    def made(scheme, step):
        return joined(fragment(pyramid(codec), codec, step, encrypt=scheme, key=KEYS[0]))

    assert made("cbcs", 100) == made("cbcs", 1 << 20)
    ivs = [row[1] for _ in range(2) for row in keyings(made("cenc", 1 << 20))]
    assert len(set(ivs)) == len(ivs) == 72 and {len(iv) for iv in ivs} == {8}


def test_a_fragmenter_rotates_keys_after_a_clear_lead():
    options = {"segment_duration": 0.48, "clear_lead": 0.48, "key_rotation": 0.48}
    data = joined(fragment(avc.x264(), encrypt="cenc", key=KEYS[:2], **options))
    assert kids_of(data) == [None] * 12 + [KIDS[1]] * 12 + [KIDS[0]] * 12
    assert [sample.entry.kind for sample in samples_of(data)[::12]] == ["avc1", "encv", "encv"]


@pytest.mark.parametrize(
    "options",
    [{"encrypt": "cenc"}, {"key": KEYS[0]}, {"encrypt": "cenc", "key": f"audio={KEYS[0]}"}],
)
def test_a_fragmenter_never_falls_back_to_the_clear(options):
    with pytest.raises(packager.UsageError):
        packager.Fragmenter("h264", **options)


def test_a_codec_whose_headers_cannot_be_measured_is_refused():
    with pytest.raises(packager.UnsupportedError, match="lcevc cannot be encrypted"):
        packager.Fragmenter("lcevc", encrypt="cenc", key=KEYS[0])


def broken_rules(tmp_path, data):
    (tmp_path / "broken.mp4").write_bytes(data)
    findings = asyncio.run(packager.validate(tmp_path / "broken.mp4"))["findings"]
    return {finding["id"] for finding in findings if finding["severity"] == "error"}


def patched(data, box, offset, new):
    at = data.index(box) + 4 + offset
    return data[:at] + new + data[at + len(new) :]


def test_validate_finds_faults_of_protection(tmp_path):
    cenc, cbcs = (joined(fragment(avc.x264(), encrypt=name, key=KEYS[0])) for name in SCHEMES)
    assert broken_rules(tmp_path, patched(cenc, b"tenc", 5, b"\x19")) == {"scheme-parameters"}
    assert broken_rules(tmp_path, patched(cenc, b"senc", 7, b"\1")) == {"senc-count"}
    total = sum(keyings(cbcs)[0][2][0])
    for clear in (0, 4):
        row = clear.to_bytes(2) + (total - clear).to_bytes(4)
        assert broken_rules(tmp_path, patched(cbcs, b"senc", 10, row)) == {"nal-headers-clear"}
