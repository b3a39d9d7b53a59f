"""A FLUTE session of a file's items, with the no-code FEC scheme (14496-12 8.13, 9.2; RFC 3926)."""

from base64 import b64encode
from collections.abc import Iterator
from dataclasses import replace
from hashlib import md5
from struct import Struct, pack
from typing import Final, NamedTuple
from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement, tostring

from packager.cmaf.attachments import Attachments
from packager.hints.track import HintTrack
from packager.isobmff.box import Box
from packager.isobmff.delivery import (
    Fdpa,
    Fdsa,
    Fiin,
    Fpar,
    LctExtension,
    Paen,
    Segr,
    SessionGroup,
    SourceBlocks,
)
from packager.isobmff.hints import FileDeliveryEntry, Tims
from packager.isobmff.items import FileDeliveryInfo, Infe, Xml

#: Bytes in a symbol, which with all headers fit an Ethernet frame, and symbols in a source block.
_SYMBOL: Final = 1400
_BLOCK: Final = 64
#: The LCT header with a 16-bit TSI and TOI: flags, words, codepoint, CCI, TSI, TOI (RFC 3451 5.1).
LCT_HEADER: Final = Struct(">HBBIHH")
EXT_FTI: Final = 64
_EXT_FDT: Final = LctExtension(header_extension_type=192, content=b"\x10\0\1")  # FLUTE 1, table 1
#: The latest time in NTP's first era, since the file does not know when it will be sent.
_EXPIRES: Final = 0xFFFFFFFF


class _Object(NamedTuple):
    """What is sent under one TOI, which is its item's ID. The file delivery table has 0."""

    toi: int
    size: int


def transmission_info(size: int, partition: Fpar) -> LctExtension:
    """Return the extension EXT_FTI of an object (RFC 3926 5.1.1, 5.1.2.1)."""
    lengths = (partition.encoding_symbol_length, partition.max_source_block_length)
    content = size.to_bytes(6) + pack(">HHI", partition.fec_instance_id, *lengths)
    return LctExtension(header_extension_type=EXT_FTI, length=4, content=content)


def _block_sizes(size: int) -> list[int]:
    """Divide an object as its receivers will, with the longer blocks first (RFC 5052 9.1)."""
    symbols = -(-size // _SYMBOL)
    count = -(-symbols // _BLOCK)
    shorter, longer = divmod(symbols, count)
    sizes = [(shorter + (number < longer)) * _SYMBOL for number in range(count)]
    return [*sizes[:-1], size - sum(sizes[:-1])]


def _partition(sent: _Object) -> Fpar:
    sizes = _block_sizes(sent.size)
    return Fpar(
        item_id=sent.toi,
        packet_payload_size=_SYMBOL,
        max_source_block_length=_BLOCK,
        encoding_symbol_length=_SYMBOL,
        max_number_of_encoding_symbols=_BLOCK,
        entries=[
            SourceBlocks(block_count=sizes.count(size), block_size=size)
            for size in dict.fromkeys(sizes)
        ],
    )


def _table(infos: list[Infe]) -> bytes:
    """Return the FDT instance that announces the items (RFC 3926 3.4.2)."""
    common = {
        "xmlns": "urn:IETF:metadata:2005:FLUTE:FDT",
        "Expires": str(_EXPIRES),
        "Complete": "true",
        "FEC-OTI-FEC-Encoding-ID": "0",
        "FEC-OTI-Maximum-Source-Block-Length": str(_BLOCK),
        "FEC-OTI-Encoding-Symbol-Length": str(_SYMBOL),
    }
    root = Element("FDT-Instance", common)
    for info in infos:
        assert info.extension is not None
        own = {
            "TOI": str(info.item_id),
            "Content-Location": info.extension.content_location,
            "Content-Length": str(info.extension.content_length),
            "Content-Type": info.content_type,
            "Content-MD5": info.extension.content_md5,
        }
        SubElement(root, "File", own)
    return b'<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "unicode").encode()


def _blocks(sent: _Object, is_last: bool) -> Iterator[list[tuple[Fdpa, int]]]:
    """Yield the packets of each source block, each with the size of its symbol."""
    extensions = [*[_EXT_FDT] * (not sent.toi), transmission_info(sent.size, _partition(sent))]
    start = 0
    for number, size in enumerate(_block_sizes(sent.size)):
        packets = []
        for symbol, at in enumerate(range(start, start + size, _SYMBOL)):
            length = min(_SYMBOL, sent.size - at)
            ends = at + length == sent.size
            source = pack(">BQI3x", 4, at, length)  # of the xml box
            if sent.toi:
                source = pack(">BHHQ", 3, sent.toi, 1, at) + length.to_bytes(3)
            packet = Fdpa(
                session_close_bit=ends and is_last,
                object_close_bit=ends and sent.toi > 0,
                transport_object_identifier=sent.toi,
                header_extension_constructors=extensions,
                packet_constructors=[pack(">BBHH10x", 1, 4, number, symbol), source],
            )
            packets.append((packet, length))
        start += size
        yield packets


def add_delivery_track(attached: Attachments, fragmented: bool) -> list[Box]:
    """Add a track that sends each item once within the movie's time. Return boxes for the meta."""
    for info, file in zip(attached.infos, attached.files, strict=True):
        info.version, info.item_type, info.content_encoding = 1, "", ""
        info.extension_type = "fdel"
        info.extension = FileDeliveryInfo(
            content_location=f"file:///{quote(file.name, safe='')}",
            content_md5=b64encode(md5(file.data, usedforsecurity=False).digest()).decode(),
            content_length=len(file.data),
            transfer_length=len(file.data),
        )
    table = _table(attached.infos)
    sizes = (len(table), *(len(file.data) for file in attached.files))
    objects = [_Object(toi, size) for toi, size in enumerate(sizes) if size]
    scale, time, done = attached.timescale, attached.start, 0
    entry = FileDeliveryEntry(children=[Tims(timescale=scale)])
    track = HintTrack(attached.next_track_id, entry, scale, fragmented=fragmented)
    for number, sent in enumerate(objects):
        samples = []
        for packets in _blocks(sent, sent is objects[-1]):
            for packet, length in packets:
                words = sum(each.length or 1 for each in packet.header_extension_constructors)
                track.count(time, LCT_HEADER.size + 4 * words + 4 + length)
                done += length
            due = attached.start + (attached.end - attached.start) * done // sum(sizes)
            data = bytes(Fdsa(children=[packet for packet, _ in packets]))
            samples.append(track.sample(data, time, max(due - time, 1)))
            time += samples[-1].duration
        own = entry.replace(partition_entry_id=number)
        description = replace(track.header.description, entry=own, generation=number)
        encoded = track.add(track.header._replace(description=description), samples)
        attached.set_aside.append((track.header.track_id, encoded))
    track.finish()
    attached.tracks.append(track)
    partitions = [Paen(children=[_partition(sent)]) for sent in objects[1:]]
    session = Segr(session_groups=[SessionGroup(hint_track_id=[track.header.track_id])])
    fiin = Fiin(entry_count=len(partitions), children=[*partitions, session])
    return [Xml(xml=table.decode()), fiin]
