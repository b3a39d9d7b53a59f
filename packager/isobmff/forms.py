"""Boxes that are written for every fragment, and differ only in a few fields.

Each is made once from its declaration, and then has those fields filled in.
"""

from functools import lru_cache
from struct import error as PackError
from struct import pack
from typing import Final

from packager.errors import BitstreamError
from packager.isobmff.box import header
from packager.isobmff.fragments import Mfhd, Reference, Sidx, Tfdt, Tfhd, Trun
from packager.isobmff.tables import Sdtp

_MFHD: Final = bytes(Mfhd())[:-4]
_TFDT_32: Final = bytes(Tfdt())[:-4]
_TFDT_64: Final = bytes(Tfdt(version=1))[:-8]
_SDTP: Final = Sdtp().body()


def mfhd(sequence_number: int) -> bytes:
    """Return a movie fragment header."""
    return _MFHD + (sequence_number & 0xFFFFFFFF).to_bytes(4, "big")


def tfdt(time: int) -> bytes:
    """Return a decode time."""
    if not 0 <= time < 1 << 64:
        return bytes(Tfdt(base_media_decode_time=time))  # which says what is wrong
    return _TFDT_64 + time.to_bytes(8, "big") if time >> 32 else _TFDT_32 + time.to_bytes(4, "big")


def sdtp(dependencies: bytes) -> bytes:
    """Return a table of dependencies."""
    return header(Sdtp.kind, len(_SDTP) + len(dependencies)) + _SDTP + dependencies


def tfhd(
    track_id: int, entry: int, duration: int | None, size: int | None, flags: int | None
) -> bytes:
    """Return a track fragment header, with the defaults that are not None."""
    if size is None:
        return _tfhd(track_id, entry, duration, None, flags)
    tail = pack(">I", size) if flags is None else pack(">II", size, flags)
    return _tfhd(track_id, entry, duration, 0, flags)[: -len(tail)] + tail


@lru_cache(maxsize=256)
def _tfhd(
    track_id: int, entry: int, duration: int | None, size: int | None, flags: int | None
) -> bytes:
    return bytes(
        Tfhd(
            flags=Tfhd.DEFAULT_BASE_IS_MOOF,
            track_id=track_id,
            sample_description_index=entry,
            default_sample_duration=duration,
            default_sample_size=size,
            default_sample_flags=flags,
        )
    )


def trun(
    count: int,
    first_flags: int | None,
    durations: list[int] | None,
    sizes: list[int] | None,
    flags: list[int] | None,
    offsets: list[int] | None,
) -> bytes:
    """Return a track run with the columns that are not None, and a data offset of 0."""
    columns = [column for column in (durations, sizes, flags, offsets) if column is not None]
    signed = offsets is not None and min(offsets) < 0
    shape = (durations is None, sizes is None, flags is None, offsets is None)
    head, row = _trun(count, first_flags, signed, shape)
    cells = [column[index] for index in range(count) for column in columns]
    try:
        body = head + pack(">" + row * count, *cells)
    except PackError:
        raise BitstreamError("a sample's duration or offset does not fit in 32 bits") from None
    return header(Trun.kind, len(body)) + body


@lru_cache(maxsize=256)
def _trun(
    count: int, first_flags: int | None, signed: bool, absent: tuple[bool, bool, bool, bool]
) -> tuple[bytes, str]:
    """Return the fields before the table, and the `struct` format of a row."""
    empty: list[list[int] | None] = [None if lacks else [] for lacks in absent]
    box = Trun(
        version=int(signed),
        sample_count=count,
        data_offset=0,
        first_sample_flags=first_flags,
        sample_duration=empty[0],
        sample_size=empty[1],
        sample_flags=empty[2],
        sample_composition_time_offset=empty[3],
    )
    row = "I" * absent.count(False)
    return box.body(), row[:-1] + "i" if signed else row


def sidx(
    track_id: int, timescale: int, time: int, size: int, duration: int, sap: int, sap_delta: int
) -> bytes:
    """Return the index of a segment that is one subsegment, of under 2 GiB."""
    width = 8 if time >> 32 else 4
    form = _sidx(track_id, timescale, width, duration, sap, sap_delta)
    at = len(form) - 2 * width - 16  # before the first offset, the count and one reference
    timed = form[:at] + time.to_bytes(width, "big") + form[at + width : -12]
    return timed + size.to_bytes(4, "big") + form[-8:]


@lru_cache(maxsize=256)
def _sidx(track_id: int, timescale: int, width: int, duration: int, sap: int, delta: int) -> bytes:
    reference = Reference(
        subsegment_duration=duration,
        starts_with_sap=int(sap > 0),
        sap_type=sap,
        sap_delta_time=delta,
    )
    return bytes(
        Sidx(version=width // 8, reference_id=track_id, timescale=timescale, references=[reference])
    )
