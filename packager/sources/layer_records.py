"""The parameter sets of SVC and MVC in an MP4 file, which FFmpeg does not pass on."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Final

from packager.errors import BitstreamError
from packager.isobmff.avc import AvcC
from packager.isobmff.reader import HEADER_BYTES, read_header

#: The way to the records, with the bytes that come before the children of each box.
_PATH: Final = (
    (("moov",), 0),
    (("trak",), 0),
    (("mdia",), 0),
    (("minf",), 0),
    (("stbl",), 0),
    (("stsd",), 8),
    (("avc1", "avc3"), 78),
)
_MOST_BOXES: Final = 256  # that are looked at inside one box
_MOST_BYTES: Final = 1 << 20

_Range = tuple[int, int]
_Read = Callable[[int, int], bytes]  # takes an offset and a size


def full_records(file: _Read) -> dict[bytes, bytes]:
    """Map each avcC record that has an svcC or mvcC beside it to one with the sets of both."""
    found = {}
    with suppress(OSError):
        ranges = [(0, 1 << 62)]
        for kinds, skipped in _PATH:
            inside = (
                body for around in ranges for kind, body in _boxes(file, around) if kind in kinds
            )
            limit = 1 if kinds == ("moov",) else _MOST_BOXES
            ranges = [(start + skipped, end) for start, end in islice(inside, limit)]
        for entry in ranges:
            boxes = dict(_boxes(file, entry))
            layered = boxes.get("svcC") or boxes.get("mvcC")
            if layered and "avcC" in boxes:
                base = _read(file, boxes["avcC"])
                with suppress(BitstreamError):  # the parser reports each slice that lacks its sets
                    found[base] = _merged(base, _read(file, layered))
    return found


def _boxes(file: _Read, around: _Range) -> Iterator[tuple[str, _Range]]:
    at, end = around
    for _ in range(_MOST_BOXES):
        data = file(at, HEADER_BYTES)
        header = read_header(data, at, end - at if len(data) >= 8 else 0)
        if header.cause:
            return
        yield header.kind, (at + header.span.header, at + header.span.size)
        at += header.span.size


def _read(file: _Read, place: _Range) -> bytes:
    return file(place[0], min(place[1] - place[0], _MOST_BYTES))


def _merged(base: bytes, layered: bytes) -> bytes:
    from packager.isobmff.svc import SvcC

    record, more = AvcC.parse(base), SvcC.parse(layered)
    # The parser goes by each unit's own type, and this array has the larger count.
    sets = (
        *record.picture_parameter_sets,
        *more.sequence_parameter_sets,
        *more.picture_parameter_sets,
    )
    record.picture_parameter_sets = list(dict.fromkeys(sets))[:255]
    return record.body()
