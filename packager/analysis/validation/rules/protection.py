"""Protected tracks"""

from typing import Final

from packager.analysis.tree import child
from packager.analysis.validation.bindings import AV1
from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.subjects import Entry, Protected, groups_of
from packager.bitstream import obu
from packager.errors import BitstreamError
from packager.isobmff.bits import Source
from packager.isobmff.protection import (
    SampleEncryption,
    Schi,
    Schm,
    Seig,
    Sinf,
    Tenc,
)

_SCHEMES: Final = ("cenc", "cens", "cbc1", "cbcs")
_AV1_PATTERNS: Final = {"cenc": ((0, 0),), "cbcs": ((1, 9), (5, 5), (10, 0))}
_NO_DECRYPTION: Final = "Decryption fails, or gives damaged pictures."


def scheme_of(entry: Entry) -> tuple[str, Tenc | None]:
    """Return the protection scheme of an entry, and its defaults."""
    sinf = entry.find(Sinf)
    schm = child(sinf, Schm)
    return schm.scheme_type if schm else "", child(child(sinf, Schi), Tenc)


def ranges_of(subject: Protected) -> list[tuple[int, int]] | None:
    """Return a sample's clear and protected sizes: none if it is protected whole, None if clear."""
    sample, (scheme, tenc) = subject.sample, scheme_of(subject.entry)
    group = next(iter(groups_of(sample, Seig)), None)
    if scheme not in _SCHEMES or tenc is None or not (group or tenc).is_protected:
        return None
    if group and group.multi_key_flag:
        return None
    size = (group.keys[0] if group else tenc.key).per_sample_iv_size
    place = next((p for p in sample.auxiliary if p.aux_info_type in (None, scheme)), None)
    if place is None and size:
        raise BitstreamError("it has no auxiliary information to give its initialization vector")
    if place is None or not sample.file.holds(place.offset, place.size):
        return []
    row = SampleEncryption(iv_size=size, has_subsamples=place.size > size)
    row.load(Source(sample.file.read(place.offset, place.size)), None)
    return [(part.bytes_of_clear_data, part.bytes_of_protected_data) for part in row.subsamples]


@shall("14496-12 8.12; 23001-7 4", "Players cannot tell how to decrypt the track.")
def protection_boxes(entry: Entry) -> Breaches:
    """A protected entry has a sinf, and under Common Encryption a tenc with a valid IV size."""
    scheme, tenc = scheme_of(entry)
    if entry.protected and not entry.find(Sinf):
        yield "there is no sinf"
    elif scheme in _SCHEMES and tenc is None:
        yield f"the scheme is {scheme}, and there is no tenc"
    elif tenc and tenc.key.per_sample_iv_size not in (0, 8, 16):
        yield tenc, f"the IV size is {tenc.key.per_sample_iv_size}"


@shall("23001-7 7.1, 9.5; AV1 binding 4.1", _NO_DECRYPTION)
def subsamples_span(subject: Protected) -> Breaches:
    """A protected sample has its auxiliary information, whose subsamples span it exactly."""
    try:
        ranges = ranges_of(subject)
    except BitstreamError as error:
        yield str(error)
        return
    if ranges and (total := sum(map(sum, ranges))) != subject.sample.size:
        yield f"its subsamples have {total} bytes, and it has {subject.sample.size}"


@shall("AV1 binding 4", _NO_DECRYPTION, AV1)
def av1_scheme(entry: Entry) -> Breaches:
    """AV1 is protected by cenc with no pattern, or by cbcs with 1:9, 5:5 or 10:0."""
    scheme, tenc = scheme_of(entry)
    if entry.protected and tenc:
        pattern = (tenc.crypt_byte_block, tenc.skip_byte_block)
        if pattern not in _AV1_PATTERNS.get(scheme, ()):
            yield tenc, f"the scheme is {scheme!r}, with the pattern {pattern[0]}:{pattern[1]}"


@should("AV1 binding 4", "Devices that have only cbcs cannot play the track.", AV1)
def av1_scheme_advised(entry: Entry) -> Breaches:
    """AV1 is protected by cbcs."""
    if entry.protected and scheme_of(entry)[0] == "cenc":
        yield "the scheme is cenc"


@shall("AV1 binding 4, 4.1", _NO_DECRYPTION, AV1)
def av1_protected_ranges(subject: Protected) -> Breaches:
    """Protected bytes lie inside the payload of a frame or tile group, in whole blocks for cenc."""
    sample = subject.sample
    try:
        ranges = ranges_of(subject)
    except BitstreamError:  # subsamples-span reports it
        return
    if ranges == []:
        yield "it is protected whole, and not by subsamples"
    if not ranges or sum(map(sum, ranges)) != sample.size:
        return
    if scheme_of(subject.entry)[0] == "cenc" and any(size % 16 for _, size in ranges):
        yield "BytesOfProtectedData is not a multiple of 16"
    try:
        obus = iter(obu.split_obus(sample.read()))  # headers and sizes must be clear
    except BitstreamError as error:
        yield f"its OBU headers are not clear: {error}"
        return
    at = kind = payload = end = 0
    for clear, size in ranges:
        at += clear
        while size and end <= at:
            kind, _, _, payload, end = next(obus, (0, 0, 0, 0, sample.size))
        if size and not (kind in (obu.FRAME, obu.TILE_GROUP) and payload <= at <= end - size):
            yield f"bytes {at} to {at + size} of it are protected, and are not tile data"
            return
        at += size
