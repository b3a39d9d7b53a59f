"""Builds the ALC packets of a file delivery hint track (14496-12 9.2.4; RFC 3450, 3451)."""

from collections.abc import Iterator
from struct import unpack
from typing import Final

from packager.errors import BitstreamError, InputError, UnsupportedError
from packager.hints.delivery import EXT_FTI, LCT_HEADER, transmission_info
from packager.hints.reading import LARGEST_DATAGRAM, References
from packager.isobmff.box import Box
from packager.isobmff.delivery import Fdpa, Fdsa, Fiin, Fpar, Paen
from packager.isobmff.reader import faults, read_boxes
from packager.mp4.items import ItemTable, Run, part_of
from packager.mp4.tracks import StoredSample
from packager.mp4.tree import child, children

#: Version 1 of LCT, with the flag for identifiers of 16 bits.
_LCT_FLAGS: Final = 0x1010
#: The session's identifier, which the file leaves to the server.
_TSI: Final = 1


class DeliveryPackets:
    """The packets of one file's tracks."""

    def __init__(self, references: References) -> None:
        self._references = references
        self._file = references.movie.file
        self._items = ItemTable(next(self._file.boxes("meta"), Box()), self._file)
        entries = children(child(self._items.meta, Fiin), Paen)
        self._partitions = [child(entry, Fpar) for entry in entries]
        documents = (b for b in children(self._items.meta, Box) if b.kind in ("xml ", "bxml"))
        self._xml = [
            (span.offset + span.header + 4, max(span.size - span.header - 4, 0))
            for span in (box.span for box in documents)
        ][:1]

    def of(self, sample: StoredSample, data: bytes) -> Iterator[bytes]:
        """Yield those of one sample. A BitstreamError says what is wrong with it."""
        boxes = read_boxes(data)
        for fault in faults(boxes):
            raise BitstreamError(str(fault))
        if not boxes or not isinstance(boxes[0], Fdsa):
            raise BitstreamError("it is not an fdsa box")
        number = getattr(sample.entry, "partition_entry_id", 0)
        if number > len(self._partitions):
            raise BitstreamError(f"its entry names partition {number}, which fiin does not have")
        partition = self._partitions[number - 1] if number else None
        for packet in children(boxes[0], Fdpa):
            try:
                built = self._header(packet, partition, sample)
                for constructor in packet.packet_constructors:
                    built += self._bytes(constructor, sample, LARGEST_DATAGRAM - len(built))
            except InputError as error:
                raise BitstreamError(str(error)) from None
            yield built

    def _header(self, packet: Fdpa, partition: Fpar | None, sample: StoredSample) -> bytes:
        # The sender's time is known. The time that is left is the server's to estimate, or not.
        timed = packet.sender_current_time_present
        rest = (1000 * sample.dts // sample.track.timescale % (1 << 32)).to_bytes(4) * timed
        for each in packet.header_extension_constructors:
            kind, extension = each.header_extension_type, each
            if kind == EXT_FTI and not each.length and partition:  # it is left to the server
                size = sum(size for _, size in self._items.runs(partition.item_id))
                extension = transmission_info(size, partition)
            if kind > 127 or extension.length:
                rest += extension.body()
        if (words := (LCT_HEADER.size + len(rest)) // 4) > 255:
            raise BitstreamError("a packet has more extensions than an LCT header holds")
        flags = _LCT_FLAGS | timed << 3 | packet.session_close_bit << 1 | packet.object_close_bit
        codepoint = partition.fec_encoding_id if partition else 0
        toi = packet.transport_object_identifier
        return LCT_HEADER.pack(flags, words, codepoint, 0, _TSI, toi) + rest

    def _bytes(self, constructor: bytes, sample: StoredSample, room: int) -> bytes:
        kind = constructor[0]
        if kind == 0:
            return b""
        if kind == 1:
            _check_room(constructor[1], min(room, 14))
            return constructor[2 : 2 + constructor[1]]
        if kind == 2:
            index, length, number, offset = unpack(">xbHII4x", constructor)
            _check_room(length, room)
            track = self._references.track(sample, index)
            return self._references.sample(track, number, offset, length)
        runs = self._runs(constructor)
        _check_room(sum(size for _, size in runs), room)
        return b"".join(self._file.read(*run) for run in runs)

    def _runs(self, constructor: bytes) -> list[Run]:
        if constructor[0] == 4:
            offset, length = unpack(">xQI3x", constructor)
            return part_of(self._xml, offset, length, "a packet from the xml box")
        if constructor[0] != 3:  # type 5 is declared with 20 bytes, and must have 16
            raise UnsupportedError(
                f"file delivery constructors of type {constructor[0]} are not read"
            )
        item, index, offset = unpack(">xHHQ3x", constructor)
        extents = self._items.extents(item)
        if (index or 1) > len(extents):  # the standard does not say whether they count from 0
            raise BitstreamError(f"it points to extent {index} of item {item}, which is not there")
        length = int.from_bytes(constructor[13:])
        return part_of(extents[(index or 1) - 1], offset, length, f"a packet from item {item}")


def _check_room(size: int, room: int) -> None:
    if size > room:
        raise BitstreamError(f"a constructor has {size} bytes, where there is room for {room}")
