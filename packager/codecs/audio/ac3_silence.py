"""Silent AC-3 and E-AC-3 frames (ETSI TS 102 366 4.3 and E.1.2).

With all SNR offsets at zero no mantissa has any bits (6.2.2.1), and with dither off each is zero.
"""

from typing import Final

from packager.codecs.audio.ac3_syntax import BLOCKS, LAST_AC3_BSID, Syncframe, frame_size
from packager.codecs.audio.coding import Bits, crc16, pack

_SYNC: Final = b"\x0b\x77"
_CHANNELS: Final = (2, 1, 2, 3, 3, 4, 4, 5)  # of each acmod, without LFE
_D45: Final = 3
_FLAT: Final = (7, 62)  # three exponents that equal the one before
_DIALNORM: Final = (5, 31)


def silence(frames: list[Syncframe], sizes: list[int]) -> bytes:
    """Make a silent sample like a set of frames, if there is a way."""
    if any(frame.substream.objects for frame in frames):  # they need object metadata
        return b""
    parts = [
        _plain(frame, size) if frame.substream.bsid <= LAST_AC3_BSID else _enhanced(frame, size, at)
        for at in range(0, 6, frames[0].blocks)
        for frame, size in zip(frames, sizes, strict=True)
    ]
    return b"".join(parts) if all(parts) else b""


def _exponents(channels: int, lfeon: int) -> list[Bits]:
    """Return chbwcod for the least bandwidth, and the exponents with each gainrng."""
    full = [(4, 15), *[_FLAT] * 6, (2, 0)]
    return [(6 * channels, 0), *full * channels, *[(4, 15), _FLAT, _FLAT] * lfeon]


def _plain(frame: Syncframe, size: int) -> bytes:
    stream = frame.substream
    acmod, lfeon, channels = stream.acmod, stream.lfeon, _CHANNELS[stream.acmod]
    programmes = 1 if acmod else 2
    start = 0x0B77 << 32 | stream.fscod << 14 | stream.bsid << 3
    code = next(code for code in range(64) if frame_size(start | code << 8) == size)
    levels = (acmod & 1 and acmod != 1) + (acmod >= 4 or acmod == 2)
    fields = [(2, stream.fscod), (6, code), (5, stream.bsid), (3, frame.bsmod), (3, acmod)]
    fields += [(2 * levels, 0), (1, lfeon), *[_DIALNORM, (3, 0)] * programmes, (5, 0)]
    # The first block: no switching, dither, range control or coupling; rematrixing off.
    fields += [(2 * channels + programmes, 0), (2, 2), *[(5, 16)] * (acmod == 2)]
    fields += [*[(2, _D45)] * channels, (lfeon, lfeon), *_exponents(channels, lfeon)]
    fields += [(1, 1), (11, 0), (1, 1)]  # baie and snroffste; zeros make the rest reuse it all
    body = pack(fields).ljust(size - 6, b"\0")
    # crc1 comes before the five eighths that it covers (6.10.1), so divide by their length.
    covered = 2 * ((size >> 2) + (size >> 4)) - 4
    crc1 = crc16(body[:covered])
    for _ in range(8 * covered + 16):
        crc1 = (crc1 ^ 0x18005 if crc1 & 1 else crc1) >> 1
    return _sealed(crc1.to_bytes(2) + body)


def _enhanced(frame: Syncframe, size: int, first_block: int) -> bytes:
    stream, blocks = frame.substream, frame.blocks
    acmod, lfeon, channels = stream.acmod, stream.lfeon, _CHANNELS[stream.acmod]
    programmes = 1 if acmod else 2
    code = (24000, 22050, 16000).index(stream.sample_rate) if stream.fscod == 3 else -1
    fields = [(2, int(stream.dependent)), (3, stream.substreamid), (11, size // 2 - 1)]
    fields += [(2, stream.fscod), (2, BLOCKS.index(blocks) if code < 0 else code)]
    fields += [(3, acmod), (1, lfeon), (5, stream.bsid), *[_DIALNORM, (1, 0)] * programmes]
    if stream.dependent:
        fields += [(1, 1), (16, stream.chanmap)]
    fields += [(2, 0)]  # mixmdate and infomdate
    if not stream.dependent and blocks != 6:
        fields += [(1, int(not first_block))]  # convsync
    # addbsie; then audfrm, with expstre and dithflage as the only options, and no coupling.
    fields += [(1, 0), *[(2, 2)] * (blocks == 6), (10, 1 << 5), (blocks * (acmod > 1), 0)]
    fields += [*[(2, _D45)] * channels, (2 * channels * (blocks - 1), 0)]
    fields += [(blocks, 1 << blocks - 1)] * lfeon
    if not stream.dependent:
        fields += [(5 * channels if blocks == 6 else 1, 0)]  # convexpstr, or its absence
    fields += [(10 + (blocks > 1), 0)]  # the SNR offsets, and blkstrtinfoe
    # The first block: no dither, range control, spectral extension or rematrixing.
    fields += [(channels + programmes + 1 + 4 * (acmod == 2), 0), *_exponents(channels, lfeon)]
    body = pack(fields)
    spare = size - 4 - len(body)  # the other blocks are up to nine zeros each
    return _sealed(body + bytes(spare)) if spare >= 2 * blocks else b""


def _sealed(body: bytes) -> bytes:
    return _SYNC + body + crc16(body).to_bytes(2)
