"""H.264 that leaves it to the container to crop the last macroblocks, as some cameras do.

A sample entry must state the size that the SPS gives (14496-15 4.5), and few players obey a clean
aperture. So the crop is written into the SPS, where every decoder finds it.
"""

import re

from packager.bitstream import BitReader, unescape
from packager.codecs.avc.sps import Sps
from packager.errors import PackagerError
from packager.isobmff.avc import AvcC


class _LocatedSps(Sps):
    def _read_size(self, bits: BitReader) -> None:
        super()._read_size(bits)
        self.after_cropping = bits.position


def cropped_record(record: bytes, width: int, height: int) -> bytes:
    """Return an avcC record whose pictures have the container's size, if only padding differs."""
    try:
        parsed = AvcC.parse(record)
        before = list(parsed.sequence_parameter_sets)
        parsed.sequence_parameter_sets = after = [_cropped(nal, width, height) for nal in before]
        return record if after == before else parsed.body()
    except PackagerError:  # the parser reports it
        return record


def _cropped(nal: bytes, width: int, height: int) -> bytes:
    sps = _LocatedSps(nal)
    right, bottom = sps.video.width - width, sps.video.height - height
    unit_x = 2 if sps.chroma_format_idc in (1, 2) else 1  # H.264 7.4.2.1.1
    unit_y = (2 if sps.chroma_format_idc == 1 else 1) * (1 if sps.frames_only else 2)
    uncropped = sps.video.width * sps.video.height == 256 * sps.macroblocks
    padding = 0 <= right < 16 and 0 <= bottom < 16 and right + bottom
    if not (uncropped and padding) or right % unit_x or bottom % unit_y:
        return nal
    bits = "".join(f"{byte:08b}" for byte in unescape(nal)).rstrip("0")
    flag = 8 + sps.after_cropping - 1  # the reader starts after the NAL header
    if bits[flag : flag + 1] != "0":  # it states offsets, all of them 0
        return nal
    offsets = (f"{offset + 1:b}" for offset in (0, right // unit_x, 0, bottom // unit_y))
    window = "".join("0" * (len(code) - 1) + code for code in offsets)
    bits = f"{bits[:flag]}1{window}{bits[flag + 1 :]}"
    data = (int(bits, 2) << -len(bits) % 8).to_bytes((len(bits) + 7) // 8)
    return re.sub(rb"\x00\x00(?=[\x00-\x03])", b"\0\0\3", data)
