"""Protected tracks"""

from itertools import accumulate
from typing import Final

from packager import limits
from packager.analysis.validation.bindings import AV1, NAL
from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.subjects import (
    Protected,
    StoredEntry,
    StoredTable,
    Tiled,
    Undecodable,
)
from packager.bitstream import obu
from packager.errors import BitstreamError
from packager.isobmff.protection import Senc, Sinf
from packager.mp4.protection import SCHEMES, keying_of, ranges_in, row_of, scheme_of, source_of
from packager.mp4.tree import child

_AV1_PATTERNS: Final = {"cenc": ((0, 0),), "cbcs": ((1, 9), (5, 5), (10, 0))}
_NO_DECRYPTION: Final = "Decryption fails, or gives damaged pictures."


def ranges_of(subject: Protected) -> list[tuple[int, int]] | None:
    """Return a sample's clear and protected sizes: none if it is protected whole, None if clear."""
    scheme, tenc = scheme_of(subject.entry.box)
    keying = keying_of(source_of(subject.sample, tenc)) if scheme in SCHEMES and tenc else None
    if keying is None:
        return None
    row = row_of(subject.sample, keying.key)
    if row is None and keying.key.per_sample_iv_size:
        raise BitstreamError("it has no auxiliary information to give its initialization vector")
    return ranges_in(row)


@shall("14496-12 8.12; 23001-7 4", "Players cannot tell how to decrypt the track.")
def protection_boxes(entry: StoredEntry) -> Breaches:
    """A protected entry has a sinf, and under Common Encryption a tenc with a valid IV size."""
    scheme, tenc = scheme_of(entry.box)
    if entry.protected and not entry.find(Sinf):
        yield "there is no sinf"
    elif scheme in SCHEMES and tenc is None:
        yield f"the scheme is {scheme}, and there is no tenc"
    elif tenc and tenc.key.per_sample_iv_size not in (0, 8, 16):
        yield tenc, f"the IV size is {tenc.key.per_sample_iv_size}"


@shall("14496-12 8.12", "Players ask for no key, and stop or show noise.")
def ciphertext_in_clear(found: Undecodable) -> Breaches:
    """The samples of an entry that is not marked as protected are not ciphertext."""
    yield (
        f"{found.refused} of {found.tried} samples that were tried under the clear entry "
        f"{found.entry.format} do not decode, and look encrypted or overwritten"
    )


@shall("23001-7 9.1, 10.1", _NO_DECRYPTION)
def scheme_parameters(entry: StoredEntry) -> Breaches:
    """Under cenc each sample has an IV and there is no pattern. A constant IV has 8 or 16 bytes."""
    scheme, tenc = scheme_of(entry.box)
    if tenc is None or not tenc.is_protected:
        return
    if scheme == "cenc" and not tenc.key.per_sample_iv_size:
        yield tenc, "the IV is constant, so every sample has the same key stream"
    elif scheme == "cenc" and (tenc.crypt_byte_block or tenc.skip_byte_block):
        yield tenc, f"cenc has the pattern {tenc.crypt_byte_block}:{tenc.skip_byte_block}"
    elif not tenc.key.per_sample_iv_size and len(tenc.key.constant_iv) not in (8, 16):
        yield tenc, f"the constant IV has {len(tenc.key.constant_iv)} bytes"


@shall("23001-7 7.2", _NO_DECRYPTION)
def senc_count(table: StoredTable) -> Breaches:
    """A senc has a row for each sample, or none."""
    senc = child(table.box, Senc)
    if senc and senc.sample_count not in (0, table.samples):
        yield senc, f"it has {senc.sample_count} rows for {table.samples} samples"


@shall("23001-7 9.5.2", "Players cannot find the NAL units before they decrypt them.", NAL)
def nal_headers_clear(subject: Protected) -> Breaches:
    """The length and the first byte of each NAL unit are clear."""
    sample = subject.sample
    try:
        ranges = ranges_of(subject)
    except BitstreamError:  # subsamples-span reports it
        return
    if ranges == [] and sample.size:
        yield "it is protected whole, and not by subsamples"
    sizes = [getattr(box, "length_size_minus_one", -1) + 1 for box in subject.entry.boxes]
    if not ranges or sum(map(sum, ranges)) != sample.size or not (width := max(sizes, default=0)):
        return
    at = unit = 0
    for clear, size in ranges:
        at += clear
        if size:
            for _ in range(limits.ACCESS_UNIT_PARTS):
                if unit + width >= at:
                    break
                unit += width + int.from_bytes(sample.file.read(sample.offset + unit, width))
            at += size
            if unit < at:
                yield f"the NAL unit at byte {unit} of it has a protected length or header"
                return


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


def spanning_ranges(subject: Protected) -> list[tuple[int, int]] | None:
    """Return a sample's subsamples, unless they have a fault that subsamples-span reports."""
    try:
        ranges = ranges_of(subject)
    except BitstreamError:
        return None
    return None if ranges and sum(map(sum, ranges)) != subject.sample.size else ranges


@shall("AV1 binding 4", _NO_DECRYPTION, AV1)
def av1_scheme(entry: StoredEntry) -> Breaches:
    """AV1 is protected by cenc with no pattern, or by cbcs with 1:9, 5:5 or 10:0."""
    scheme, tenc = scheme_of(entry.box)
    if entry.protected and tenc:
        pattern = (tenc.crypt_byte_block, tenc.skip_byte_block)
        if pattern not in _AV1_PATTERNS.get(scheme, ()):
            yield tenc, f"the scheme is {scheme!r}, with the pattern {pattern[0]}:{pattern[1]}"


@should("AV1 binding 4", "Devices that have only cbcs cannot play the track.", AV1)
def av1_scheme_advised(entry: StoredEntry) -> Breaches:
    """AV1 is protected by cbcs."""
    if entry.protected and scheme_of(entry.box)[0] == "cenc":
        yield "the scheme is cenc"


@shall("AV1 binding 4, 4.1", _NO_DECRYPTION, AV1)
def av1_protected_ranges(subject: Protected) -> Breaches:
    """Protected bytes lie inside the payload of a frame or tile group, in whole blocks for cenc."""
    sample = subject.sample
    ranges = spanning_ranges(subject)
    if ranges == []:
        yield "it is protected whole, and not by subsamples"
    if not ranges:
        return
    if scheme_of(subject.entry.box)[0] == "cenc" and any(size % 16 for _, size in ranges):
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


@shall("AV1 binding 4.1", "Decoders that take the ranges from the tiles fail to decrypt.", AV1)
def av1_protected_tiles(tiled: Tiled) -> Breaches:
    """Each tile is one protected range: all of it for cbcs, and its last whole blocks for cenc."""
    try:
        ranges = ranges_of(tiled.protected)
    except BitstreamError:  # subsamples-span reports it
        return
    if not ranges:
        return
    true = tiled.tiles
    if scheme_of(tiled.protected.entry.box)[0] == "cenc":
        true = [(start + (end - start) % 16, end) for start, end in true if end - start >= 16]
    ends = accumulate(clear + size for clear, size in ranges)
    stated = [(end - size, end) for (_, size), end in zip(ranges, ends, strict=True) if size]
    if missing := sorted({*true} - {*stated}):
        yield "bytes {} to {} of it are due to be one protected range".format(*missing[0])
    elif further := sorted({*stated} - {*true}):
        yield "bytes {} to {} of it are protected, and are due to be clear".format(*further[0])
