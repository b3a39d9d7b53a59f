"""Opus in Ogg (RFC 7845, RFC 3533)."""

import struct
import zlib
from typing import Final

from packager.analysis.extraction.streams import ClearFrame
from packager.analysis.extraction.writer import Writer
from packager.bitstream import Buffer
from packager.codecs.audio.opus import opus_head, packet_length
from packager.isobmff.audio import DOps
from packager.mp4.tree import needed

_PAGE: Final = struct.Struct("<4sBBqIIIB")
_CONTINUED: Final = 1
_FIRST: Final = 2
_LAST: Final = 4
_MOST_SEGMENTS: Final = 255
_RATE: Final = 48000
_VENDOR: Final = b"cmafpack"
_TAGS: Final = b"OpusTags" + len(_VENDOR).to_bytes(4, "little") + _VENDOR + bytes(4)
_MIRRORED: Final = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def _checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with all bits mirrored, and with no inversion at either end."""
    mirrored = zlib.crc32(page.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return mirrored.to_bytes(4).translate(_MIRRORED)


class OpusWriter(Writer):
    """Fills pages of up to a second. A new configuration starts a new link of a chain."""

    FORMATS = ("ogg",)

    def __post_init__(self) -> None:
        self._config: DOps | None = None
        self._serial = 0
        self._sequence = 0
        self._packets: list[bytes] = []
        self._granule = 0
        self._page_start = 0
        self._trim = 0  # samples at the end of the last packet that are not to be played

    def convert(self, frame: ClearFrame) -> list[Buffer]:
        pages: list[Buffer] = []
        config = needed(frame.entry, DOps)
        if config is not self._config and config != self._config:
            pages += self.finish()
            self._serial += 1
            self._sequence = self._granule = self._page_start = 0
            pages += self._pages([opus_head(config)], _FIRST, 0) + self._pages([_TAGS], 0, 0)
        self._config = config
        segments = sum(len(packet) // 255 + 1 for packet in (*self._packets, frame.data))
        if self._packets and (
            segments > _MOST_SEGMENTS or self._granule - self._page_start >= _RATE
        ):
            pages += self._pages(self._packets, 0, self._granule)
            self._packets, self._page_start = [], self._granule
        length = packet_length(frame.data)
        stored = frame.sample.duration * _RATE // frame.sample.track.timescale
        self._trim = length - stored if 0 < stored < length else 0
        self._packets.append(frame.data)
        self._granule += length
        self.count += 1
        return pages

    def finish(self) -> list[Buffer]:
        packets, self._packets = self._packets, []
        return self._pages(packets, _LAST, self._granule - self._trim) if packets else []

    def _pages(self, packets: list[bytes], flags: int, granule: int) -> list[Buffer]:
        """Return one page, or several for a packet that is too long for one."""
        table = b"".join(b"\xff" * (len(p) // 255) + bytes([len(p) % 255]) for p in packets)
        body = b"".join(packets)
        pages: list[Buffer] = []
        offset = 0
        for at in range(0, len(table), _MOST_SEGMENTS):
            sizes = table[at : at + _MOST_SEGMENTS]
            ends = at + len(sizes) == len(table)
            kind = (flags if ends else 0) | (_CONTINUED if at else 0)
            fields = (kind, granule if ends else -1, self._serial, self._sequence, 0, len(sizes))
            page = _PAGE.pack(b"OggS", 0, *fields) + sizes + body[offset : offset + sum(sizes)]
            pages += [page[:22], _checksum(page), page[26:]]
            offset += sum(sizes)
            self._sequence += 1
        return pages
