"""The header of an AC-3 or E-AC-3 syncframe (ETSI TS 102 366 4.3 and E.1.2)."""

from typing import Final, NamedTuple

from packager.bitstream import BitReader, Buffer
from packager.codecs.audio.coding import crc16

HEADER_BYTES: Final = 6
LAST_AC3_BSID: Final = 10

_RATES: Final = (48000, 44100, 32000)
_KBPS: Final = (
    *(32, 40, 48, 56, 64, 80, 96, 112, 128, 160),
    *(192, 224, 256, 320, 384, 448, 512, 576, 640),
)
BLOCKS: Final = (1, 2, 3, 6)
#: The channels of each acmod, as bits of a chanmap (Table E.1.4). Dual mono counts as a pair.
_ACMOD_MAPS: Final = (0xA000, 0x4000, 0xA000, 0xE000, 0xA100, 0xE100, 0xB800, 0xF800)
_DEPENDENT: Final = 1


class Substream(NamedTuple):
    """What a syncframe says of its substream. A change in any of it is a new format."""

    dependent: bool
    substreamid: int
    bsid: int
    fscod: int
    sample_rate: int
    acmod: int
    lfeon: int
    chanmap: int
    objects: int  # complexity_index_type_a of joint object coding, or 0


class Syncframe(NamedTuple):
    """A header."""

    substream: Substream
    blocks: int  # of 256 samples
    bsmod: int


def frame_size(header: int) -> int:
    """Return the size that the first six bytes state, or 0 if they are not a header."""
    if header >> 32 != 0x0B77:
        return 0
    bsid, fscod = header >> 3 & 31, header >> 14 & 3
    if bsid <= LAST_AC3_BSID:  # Table 4.13
        code = header >> 8 & 63
        if fscod == 3 or code >= 2 * len(_KBPS):
            return 0
        return 2 * (96000 * _KBPS[code >> 1] // _RATES[fscod] + (fscod == 1 and code & 1))
    if bsid > 16 or header >> 30 & 3 == 3 or header >> 12 & 15 == 15:
        return 0
    size = 2 * (header >> 16 & 0x7FF) + 2
    return size if size > HEADER_BYTES else 0


def read_syncframe(frame: Buffer) -> Syncframe:
    """Read the header of a frame that `frame_size` accepts."""
    if frame[5] >> 3 > LAST_AC3_BSID:
        return _read_enhanced(BitReader(frame, 2))
    reader = BitReader(frame, 4)
    fscod = reader.u(2, "fscod")
    reader.skip(6, "frmsizecod")
    bsid = reader.u(5, "bsid")
    bsmod = reader.u(3, "bsmod")
    acmod = reader.u(3, "acmod")
    if acmod & 1 and acmod != 1:
        reader.skip(2, "cmixlev")
    if acmod & 4 or acmod == 2:
        reader.skip(2, "surmixlev or dsurmod")
    lfeon = reader.u(1, "lfeon")
    rate = _RATES[fscod] >> max(bsid - 8, 0)  # 9 and 10 are at a half and a quarter of the rate
    chanmap = _ACMOD_MAPS[acmod] | lfeon
    return Syncframe(Substream(False, 0, bsid, fscod, rate, acmod, lfeon, chanmap, 0), 6, bsmod)


def _read_enhanced(reader: BitReader) -> Syncframe:
    strmtyp = reader.u(2, "strmtyp")
    substreamid = reader.u(3, "substreamid")
    reader.skip(11, "frmsiz")
    fscod = reader.u(2, "fscod")
    code = reader.u(2, "fscod2 or numblkscod")
    rate, blocks = (_RATES[code] // 2, 6) if fscod == 3 else (_RATES[fscod], BLOCKS[code])
    acmod = reader.u(3, "acmod")
    lfeon = reader.u(1, "lfeon")
    bsid = reader.u(5, "bsid")
    for _ in range(1 if acmod else 2):
        reader.skip(5, "dialnorm")
        _skip_optional(reader, 8, "compr")
    dependent = strmtyp == _DEPENDENT
    chanmap = _ACMOD_MAPS[acmod] | lfeon
    if dependent and reader.flag("chanmape"):
        chanmap = reader.u(16, "chanmap")
    if reader.flag("mixmdate"):
        _skip_mix_levels(reader, acmod, lfeon)
        if strmtyp == 0:
            _skip_mixing(reader, acmod, blocks)
    bsmod = _read_information(reader, acmod, fscod) if reader.flag("infomdate") else 0
    if strmtyp == 0 and blocks != 6:
        reader.skip(1, "convsync")
    if strmtyp == 2 and (blocks == 6 or reader.flag("blkid")):
        reader.skip(6, "frmsizecod")
    objects = 0
    if reader.flag("addbsie") and reader.u(6, "addbsil"):  # ETSI TS 103 420 8.3
        flagged = reader.u(8, "flag_ec3_extension_type_a") & 1
        objects = flagged and reader.u(8, "complexity_index_type_a")
    substream = Substream(dependent, substreamid, bsid, fscod, rate, acmod, lfeon, chanmap, objects)
    return Syncframe(substream, blocks, bsmod)


def _skip_optional(reader: BitReader, bits: int, name: str) -> None:
    if reader.flag(name):
        reader.skip(bits, name)


def _skip_mix_levels(reader: BitReader, acmod: int, lfeon: int) -> None:
    if acmod > 2:
        reader.skip(2, "dmixmod")
        reader.skip(6 * (acmod & 1), "ltrtcmixlev and lorocmixlev")
        reader.skip(6 * (acmod >> 2), "ltrtsurmixlev and lorosurmixlev")
    if lfeon:
        _skip_optional(reader, 5, "lfemixlevcod")


def _skip_mixing(reader: BitReader, acmod: int, blocks: int) -> None:
    programmes = 1 if acmod else 2
    for _ in range(programmes):
        _skip_optional(reader, 6, "pgmscl")
    _skip_optional(reader, 6, "extpgmscl")
    mixdef = reader.u(2, "mixdef")
    bits = 8 * (reader.u(5, "mixdeflen") + 2) if mixdef == 3 else (0, 5, 12)[mixdef]
    reader.skip(bits, "mixdata")
    for _ in range(programmes if acmod < 2 else 0):
        _skip_optional(reader, 14, "panmean and paninfo")
    if reader.flag("frmmixcfginfoe"):
        for _ in range(blocks):
            if blocks == 1 or reader.flag("blkmixcfginfoe"):
                reader.skip(5, "blkmixcfginfo")


def _read_information(reader: BitReader, acmod: int, fscod: int) -> int:
    bsmod = reader.u(3, "bsmod")
    reader.skip(2, "copyrightb and origbs")
    if acmod == 2:
        reader.skip(4, "dsurmod and dheadphonmod")
    if acmod >= 6:
        reader.skip(2, "dsurexmod")
    for _ in range(1 if acmod else 2):
        _skip_optional(reader, 8, "mixlevel, roomtyp and adconvtyp")
    if fscod < 3:
        reader.skip(1, "sourcefscod")
    return bsmod


def crc_holds(frame: Buffer) -> bool:
    """Check a whole frame (6.10.1). This is slow, and so only for frames that are in doubt."""
    return not crc16(frame[2:])
