"""Protected, restricted and incomplete tracks (14496-12 8.12, 8.15, 8.17), and 23001-7."""

from collections.abc import Sequence
from typing import Any

from packager.isobmff.audio import AudioSampleEntry
from packager.isobmff.bits import BitSource
from packager.isobmff.box import Box, Container, FullBox, Record
from packager.isobmff.entries import SampleEntry
from packager.isobmff.fields import (
    Blob,
    array,
    blob,
    children,
    flagged,
    fourcc,
    nested,
    reserved,
    string,
    uint,
    when,
)
from packager.isobmff.groups import GroupEntry

_SCHEMES = (b"sinf", b"rinf", b"cinf")


class Sinf(Container, kind=("sinf", "rinf", "cinf", "scrb")):
    """How a track or item was transformed: protected, restricted, left incomplete or scrambled."""


class Frma(Box, kind="frma"):
    """Original format."""

    data_format: str = fourcc()


class Schm(FullBox, kind=("schm", "csch")):
    """Scheme type, and compatible scheme type."""

    scheme_type: str = fourcc()
    scheme_version: int = uint(32)
    scheme_uri: str | None = flagged(1, string())


class Schi(Container, kind="schi"):
    """Scheme information."""


class Stvi(FullBox, kind="stvi"):
    """Stereo video."""

    reserved_1: int = reserved(30)
    single_view_allowed: int = uint(2)
    stereo_scheme: int = uint(32)
    stereo_indication_type: bytes = blob(prefix=32)
    children: Sequence[Box] = children()


class RestrictedAudioEntry(AudioSampleEntry, kind="resa", inside="stsd"):
    """A restricted audio sample entry."""


class _Original(Blob):
    """All that precedes the scheme's box, whose layout only the frma in that box reveals."""

    def read_length(self, source: BitSource, record: Any) -> int | None:
        rest = bytes(source.rest)
        found = [at - 4 for kind in _SCHEMES if (at := rest.find(kind, 4)) > 0]
        return min(found, default=None)


def _original() -> Any:
    field = _Original(None, 0)
    field.default = b""
    return field


class TransformedEntry(
    SampleEntry,
    kind=(
        *("enct", "encu", "encs", "encf", "encm", "encp", "enc3"),
        *("rest", "resu", "ress", "resf", "resm", "resp", "res3"),
        *("icpt", "icps", "icph", "icpm"),
    ),
    inside="stsd",
):
    """A protected, restricted or incomplete sample entry that is neither video nor audio."""

    original: bytes = _original()
    children: Sequence[Box] = children()


class Key(Record):
    """A key, and how the initialization vectors that go with it are given."""

    per_sample_iv_size: int = uint(8)
    kid: bytes = blob(16)
    constant_iv: bytes = when(
        lambda key: key.parent.is_protected == 1 and not key.per_sample_iv_size, blob(prefix=8)
    )


class Tenc(FullBox, kind="tenc"):
    """The defaults of an encrypted track (23001-7 8.2). A pattern needs version 1."""

    reserved_1: int = reserved(8)
    crypt_byte_block: int = uint(4)
    skip_byte_block: int = uint(4)
    is_protected: int = uint(8, 1)
    key: Key = nested(Key)


class Seig(GroupEntry, kind="seig"):
    """Encryption that differs from the track's defaults (23001-7 6)."""

    multi_key_flag: int = uint(1)
    reserved_1: int = reserved(7)
    crypt_byte_block: int = uint(4)
    skip_byte_block: int = uint(4)
    is_protected: int = uint(8, 1)
    keys: Sequence[Key] = array(Key, 1, prefix=lambda entry: 16 * entry.multi_key_flag)


class Ienc(FullBox, kind="ienc"):
    """The encryption of an item."""

    is_protected = 1

    reserved_1: int = reserved(8)
    crypt_byte_block: int = uint(4)
    skip_byte_block: int = uint(4)
    keys: Sequence[Key] = array(Key, prefix=8)


class Iaux(FullBox, kind="iaux"):
    """The type of an item's auxiliary information."""

    aux_info_type: str = fourcc()
    aux_info_type_parameter: int = uint(32)


class Pssh(FullBox, kind="pssh"):
    """Protection system specific header (23001-7 8.1)."""

    system_id: bytes = blob(16)
    kids: Sequence[bytes] = when(lambda box: box.version, array(blob(16), prefix=32))
    data: bytes = blob(prefix=32)

    def least_version(self) -> int:
        return bool(self.kids)


class Senc(FullBox, kind="senc"):
    """Sample encryption (23001-7 7.2). Its rows cannot be told apart without tenc and seig."""

    HAS_SUBSAMPLES = 2

    sample_count: int = uint(32)
    rows: bytes = blob()


class ProtectedRange(Record):
    """Clear bytes, and the protected bytes that follow them."""

    bytes_of_clear_data: int = uint(16)
    bytes_of_protected_data: int = uint(32)


class SampleEncryption(Record):
    """One row of senc, which is also one sample's auxiliary information (23001-7 7.1)."""

    iv_size: int = 0
    has_subsamples: bool = False
    initialization_vector: bytes = blob(lambda row: row.iv_size)
    subsamples: Sequence[ProtectedRange] = when(
        lambda row: row.has_subsamples, array(ProtectedRange, prefix=16)
    )
