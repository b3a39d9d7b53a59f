"""Finds SBR and parametric stereo in AAC frames, where they are signalled implicitly.

SBR data is in a fill element after its channel element (14496-3 4.5.2.8.2), and reaching that from
the front would take most of a decoder. But fill and data elements state their lengths, so a true
one leads exactly to the end of the frame, or to the LFE element, which has no SBR data. Chance
does that in a few frames of a hundred, so several frames vote. Parametric stereo is found in the
same way, as the extension that ends the SBR data (4.4.2.8).

Only the first frames of a stream are searched, as text of ones and zeros.
"""

import re
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.audio.aac_config import END, LFE, AacConfig

#: ID_FIL, a count of three bytes or more, and EXT_SBR_DATA, or EXT_SBR_DATA_CRC with its CRC.
_SBR_FILL: Final = re.compile("(?=110(?:1111.{8}|(?!1111|000|0010).{4})(1101|1110.{10}))")
#: ID_LFE, global_gain, and the ics_info of one long window with few bands (4.5.2.3).
_LFE_START: Final = re.compile("01100.{10}000.00.{4}0")
#: bs_extended_data, bs_extension_size and EXTENSION_ID_PS.
_PS_EXTENSION: Final = re.compile("(?=1(1111.{8}|(?!1111|0000).{4})10)")
_SBR_HEADER: Final = re.compile("1.{12}00")  # from bs_header_flag to bs_reserved
_LEAST_ELEMENT: Final = 29  # bits in a single channel element with no spectrum
_LEAST_SBR_DATA: Final = 16  # bits before any extension
_MOST_PADDING: Final = 12  # elements after the SBR data
_LARGEST_BLOCK: Final = 8192  # bytes; as much as ADTS or LOAS can frame

_QUORUM: Final = 12
_MOST_FRAMES: Final = 48


def has_end(block: Buffer) -> bool:
    """Say whether a block may end in ID_END. Some encoders fill the alignment with any bits."""
    tail = int.from_bytes(block[-2:])
    return any(tail >> alignment & 7 == END for alignment in range(8))


def _number(bits: str, start: int, width: int) -> int:
    return int(bits[start : start + width] or "0", 2)


def _element_end(bits: str, start: int) -> int:
    """Return the end of a fill_element or data_stream_element (4.4.2.7), or 0 for any other."""
    if bits.startswith("110", start):
        count = _number(bits, start + 3, 4)
        if count < 15:
            return start + 7 + 8 * count
        return start + 15 + 8 * (14 + _number(bits, start + 7, 8))
    if bits.startswith("100", start):
        count, data = _number(bits, start + 8, 8), start + 16
        if count == 255:
            count, data = count + _number(bits, data, 8), data + 8
        return data + -data % 8 * _number(bits, start + 7, 1) + 8 * count
    return 0


def first_element(block: Buffer) -> tuple[int, int]:
    """Return the id_syn_ele and the tag of a block's first element that is not fill or data."""
    head = block[:_LARGEST_BLOCK]
    bits, position = f"{int.from_bytes(head):0{8 * len(head)}b}", 0
    while end := _element_end(bits, position):
        position = end
    return _number(bits, position, 3), _number(bits, position + 3, 4)


def _leads_on(bits: str, position: int, has_lfe: bool) -> bool:
    """Say whether only padding and data lie between a position and the end or the LFE element."""
    for _ in range(_MOST_PADDING):
        if bits.startswith("111", position):
            return len(bits) - position - 3 < 8
        if has_lfe and _LFE_START.match(bits, position):
            return True
        position = _element_end(bits, position)
        if not position:
            break
    return False


def _sbr_payloads(block: Buffer, has_lfe: bool) -> list[str]:
    """Return all that may be the last sbr_extension_data of a raw_data_block."""
    if len(block) > _LARGEST_BLOCK:
        return []
    bits = f"{int.from_bytes(block):0{8 * len(block)}b}"
    found = []
    for match in _SBR_FILL.finditer(bits, _LEAST_ELEMENT):
        end = _element_end(bits, match.start())
        if _leads_on(bits, end, has_lfe):
            found.append(bits[match.end(1) : end])
    return found


def _ends_in_ps(payload: str) -> bool:
    """Say whether SBR data ends in an extension with PS, and up to 7 bs_fill_bits."""
    for match in _PS_EXTENSION.finditer(payload, _LEAST_SBR_DATA):
        count = int(match[1][:4], 2) + _number(match[1], 4, 8)
        end = match.end(1) + 8 * count
        if 0 <= len(payload) - end < 8 and "1" not in payload[end:]:
            return True
    return False


class SbrVote:
    """Looks at the first frames of a stream until it can complete its configuration."""

    def __init__(self, config: AacConfig) -> None:
        self._config = config
        self._mono = config.core_channels == 1
        self._has_lfe = any(kind == LFE for kind, _ in config.elements)
        self._frames = 0
        self._hits = 0
        self._header = False  # one of the hits has an SBR header
        self._payloads: dict[str, bool] = {}  # and whether each seems to have PS

    @staticmethod
    def needed(config: AacConfig) -> bool:
        """Say whether a configuration leaves anything open."""
        if config.sbr is None:
            return config.core_rate <= 48000
        return config.sbr and config.ps is None and config.core_channels == 1

    def add(self, block: Buffer) -> bool:
        """Look at a raw_data_block, and say whether that was enough."""
        self._frames += 1
        if payloads := _sbr_payloads(block, self._has_lfe):
            self._hits += 1
            self._header |= any(map(_SBR_HEADER.match, payloads))
            self._payloads[payloads[0]] = self._mono and any(map(_ends_in_ps, payloads))
        # SBR over a core above 24 kHz is rare, and the usual streams should not wait.
        patience = 4 if self._config.core_rate <= 24000 else 1
        return (
            self._frames - 2 * self._hits >= patience
            or len(self._payloads) >= _QUORUM
            or self._frames >= _MOST_FRAMES
        )

    def result(self) -> AacConfig:
        """Return the configuration, with what the frames have shown."""
        config = self._config
        # Silence and steady tones repeat one frame, whose match may be chance.
        varied = len(self._payloads) > 2 or self._header
        if not (2 * self._hits > self._frames and varied):
            return config
        if not config.sbr:
            config = config._replace(sbr=True, sbr_rate=2 * config.core_rate)
        with_ps = sum(self._payloads.values())
        return config._replace(ps=True) if 12 * with_ps >= 11 * len(self._payloads) else config
