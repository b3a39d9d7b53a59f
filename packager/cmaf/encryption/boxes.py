"""The boxes of a protected track (14496-12 8.7.8, 8.7.9, 8.12; 23001-7 6, 7, 8)."""

from base64 import b64decode
from collections.abc import Iterable, Sequence

from packager.cmaf.encryption.policy import IV_SIZE
from packager.cmaf.header import Protection
from packager.isobmff.audio import AudioSampleEntry
from packager.isobmff.box import Box, Opaque
from packager.isobmff.entries import VisualSampleEntry
from packager.isobmff.groups import GroupEntry, Sbgp, Sgpd
from packager.isobmff.protection import Frma, Key, Schi, Schm, Seig, Senc, Sinf, Tenc
from packager.isobmff.sample_info import Saio, Saiz


def pattern_of(scheme: str, is_video: bool) -> tuple[int, int]:
    """Return the blocks to encrypt and to skip. Audio is encrypted whole (23001-7 10.4)."""
    return (1, 9) if scheme == "cbcs" and is_video else (0, 0)


def protected_entry(entry: Box, protection: Protection) -> Box:
    """Return a sample entry as encv or enca."""
    assert isinstance(entry, VisualSampleEntry | AudioSampleEntry)
    is_video = isinstance(entry, VisualSampleEntry)
    crypt, skip = pattern_of(protection.scheme, is_video)
    tenc = Tenc(
        version=int(protection.scheme == "cbcs"),
        crypt_byte_block=crypt,
        skip_byte_block=skip,
        key=_key(protection),
    )
    scheme = Schm(scheme_type=protection.scheme, scheme_version=0x10000)
    sinf = Sinf(children=[Frma(data_format=entry.kind), scheme, Schi(children=[tenc])])
    return entry.replace(kind="encv" if is_video else "enca", children=[*entry.children, sinf])


def key_group(protection: Protection, is_video: bool) -> Seig:
    """Return the entry that gives samples a key other than the default."""
    crypt, skip = pattern_of(protection.scheme, is_video)
    return Seig(crypt_byte_block=crypt, skip_byte_block=skip, keys=[_key(protection)])


def fragment_group(entry: GroupEntry, count: int) -> bytes:
    """Return the boxes that put all the samples of a fragment in one group."""
    sgpd = Sgpd(grouping_type=entry.kind, default_length=len(entry.body()), entries=[entry])
    index = [Sbgp.FRAGMENT_LOCAL + 1]
    sbgp = Sbgp(grouping_type=entry.kind, sample_count=[count], group_description_index=index)
    return bytes(sgpd) + bytes(sbgp)


def _key(protection: Protection) -> Key:
    kid, iv = bytes.fromhex(protection.kid), bytes.fromhex(protection.iv)
    return Key(per_sample_iv_size=0 if iv else IV_SIZE, kid=kid, constant_iv=iv)


def system_headers(protections: Iterable[Protection]) -> list[Box]:
    """Return the pssh boxes of some keys."""
    found = {box: None for protection in protections for _, _, box in protection.systems if box}
    return [Opaque(kind="pssh", data=b64decode(box)[8:]) for box in found]


def sample_information(sizes: Sequence[int], rows: bytes, subsamples: bool) -> list[Box]:
    """Return saiz and saio if the rows have any bytes, and senc. The offset is left at 0."""
    senc = Senc(flags=Senc.HAS_SUBSAMPLES * subsamples, sample_count=len(sizes), rows=rows)
    if not rows:
        return [senc]
    saiz = Saiz(default_sample_info_size=sizes[0], sample_count=len(sizes))
    if sizes.count(sizes[0]) < len(sizes):
        saiz = Saiz(sample_info_size=sizes)
    return [saiz, Saio(offset=[0]), senc]


def placed(information: Sequence[Box], offset: int) -> bytes:
    """Return the boxes of `sample_information`, to be written together at an offset."""
    stored = [bytes(box) for box in information]
    if len(stored) > 1:
        point_at_rows(information, offset + sum(map(len, stored)))
        stored[1] = bytes(information[1])
    return b"".join(stored)


def point_at_rows(boxes: Sequence[Box], end: int) -> None:
    """Set the saio among boxes whose last is senc, given the offset at which that ends."""
    senc = boxes[-1]
    for box in boxes:
        if isinstance(box, Saio) and isinstance(senc, Senc):
            box.offset = [end - len(senc.rows)]
