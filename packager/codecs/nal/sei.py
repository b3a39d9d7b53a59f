"""SEI messages: their framing, and those that mean the same in every codec (ITU-T H.274)."""

from typing import Final

from packager.bitstream import Buffer, unescape
from packager.bitstream.annexb import escape
from packager.codecs.video import VideoMetadata
from packager.errors import BitstreamError
from packager.isobmff.box import Box
from packager.isobmff.entries import Amve, Clli, Mdcv

Message = tuple[int, bytes]  # payload type and payload

PIC_TIMING: Final = 1
FILLER: Final = 3
REGISTERED_USER_DATA: Final = 4
RECOVERY_POINT: Final = 6
ALTERNATIVE_TRANSFER: Final = 147

#: Messages whose payload is the body of a box, and the payload's size.
_STATIC: Final[dict[int, tuple[type[Box], int]]] = {137: (Mdcv, 24), 144: (Clli, 4), 148: (Amve, 8)}
_MOST_MESSAGES: Final = 1024
_MOST_BYTES: Final = 4 << 20


def read_messages(payload: Buffer) -> list[Message]:
    """Split what follows the header of an SEI NAL unit."""
    if len(payload) > _MOST_BYTES:
        raise BitstreamError("an SEI NAL unit is larger than 4 MiB")
    data = unescape(payload)
    messages: list[Message] = []
    at, end = 0, len(data)
    while at < end - 1 and len(messages) < _MOST_MESSAGES:
        kind, at = _read_number(data, at)
        size, at = _read_number(data, at)
        if at + size > end:
            raise BitstreamError(f"an SEI message of type {kind} is longer than its NAL unit")
        messages.append((kind, data[at : at + size]))
        at += size
    return messages


def _read_number(data: bytes, at: int) -> tuple[int, int]:
    start, end = at, len(data)
    while at < end and data[at] == 0xFF:
        at += 1
    if at == end:
        raise BitstreamError("an SEI NAL unit ends inside a message header")
    return 255 * (at - start) + data[at], at + 1


def write_messages(header: Buffer, messages: list[Message]) -> bytes:
    """Return an SEI NAL unit."""
    data = b"".join(_number(kind) + _number(len(body)) + body for kind, body in messages)
    return bytes(header) + escape(data) + b"\x80"


def _number(value: int) -> bytes:
    return b"\xff" * (value // 255) + bytes([value % 255])


def note_metadata(messages: list[Message], metadata: VideoMetadata) -> None:
    """Pass on what a picture's messages say of the track."""
    for kind, payload in messages:
        if kind == REGISTERED_USER_DATA:
            metadata.note_t35(payload)
        elif kind == ALTERNATIVE_TRANSFER:
            if payload and metadata.preferred_transfer is None:
                metadata.preferred_transfer = payload[0]
                metadata.changed = True
        elif kind in _STATIC:
            box, size = _STATIC[kind]
            if len(payload) >= size:
                metadata.note_box(box.parse(payload[:size]))


def find(messages: list[Message], wanted: int) -> bytes | None:
    """Return the payload of the first message of a type."""
    for kind, payload in messages:
        if kind == wanted:
            return payload
    return None
