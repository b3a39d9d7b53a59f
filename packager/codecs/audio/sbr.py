"""Finds SBR and parametric stereo in AAC frames, where they are signalled implicitly.

SBR data is in a fill element after its channel element (14496-3 4.5.2.8.2), and reaching that from
the front would take most of a decoder. But a fill element states its length, so it can be found
from the end of the frame: it begins wherever a length is stated that ends just there. Chance gives
such a match in one frame out of 70, so several frames vote. Parametric stereo is found the same
way, as the extension that ends the SBR data (4.4.2.8).
"""

from typing import Final

from packager.bitstream import Buffer
from packager.codecs.audio.aac_config import END, FIL, AacConfig

_EXT_SBR_DATA: Final = 13
_EXT_SBR_DATA_CRC: Final = 14
_EXTENSION_ID_PS: Final = 2
_LEAST_ELEMENT: Final = 29  # bits in a single channel element with no spectrum
_LEAST_SBR: Final = 3  # bytes in a payload
_MOST_PADDING: Final = 12  # elements after the SBR data

_QUORUM: Final = 12
_MOST_FRAMES: Final = 48


def block_end(block: Buffer) -> int:
    """Return how many bits ID_END and the alignment take at the end of a raw_data_block, or 0."""
    tail = int.from_bytes(block[-2:])
    zeros = (tail & -tail).bit_length() - 1
    return zeros + 3 if 0 <= zeros < 8 and tail >> zeros & 7 == END else 0


def _counted(
    bits: int, limit: int, kind: int, kind_bits: int, offset: int
) -> list[tuple[int, int]]:
    """Find the fields that could end `bits`: a `kind`, a count of bytes with an escape, the bytes.

    Return the bits of each one's payload and of its whole. `offset` is added to an escaped count.
    """
    found = []
    for count in range(min(limit // 8, offset + 256)):
        above = bits >> 8 * count & 0xFFFF
        if count < 15 and above & (16 << kind_bits) - 1 == kind << 4 | count:
            found.append((8 * count, 8 * count + 4 + kind_bits))
        if count >= 15 and above & (4096 << kind_bits) - 1 == kind << 12 | 15 << 8 | count - offset:
            found.append((8 * count, 8 * count + 12 + kind_bits))
    return found


def _sbr_payload(bits: int, size: int, depth: int = _MOST_PADDING) -> tuple[int, int] | None:
    """Find the SBR payload that ends `size` bits of elements. Return its bits and their number."""
    fills = _counted(bits, size - _LEAST_ELEMENT, FIL, 3, 14)
    for payload, _ in reversed(fills):  # a longer count is less likely to be chance
        kind = bits >> payload - 4 & 15 if payload >= 8 * _LEAST_SBR else 0
        if kind in (_EXT_SBR_DATA, _EXT_SBR_DATA_CRC):
            payload -= 4 if kind == _EXT_SBR_DATA else 14
            return bits & (1 << payload) - 1, payload
    if fills and depth:  # padding or dynamic range control may come last
        whole = fills[-1][1]
        return _sbr_payload(bits >> whole, size - whole, depth - 1)
    return None


def _ends_in_ps(bits: int, size: int) -> bool:
    """Say whether an SBR payload ends in bs_extended_data with PS, and up to 7 bs_fill_bits."""
    for fill in range(8):
        for payload, _ in _counted(bits >> fill, size - fill - 16, 1, 1, 15):
            if payload and bits >> fill + payload - 2 & 3 == _EXTENSION_ID_PS:
                return True
        if bits >> fill & 1:
            break
    return False


class SbrVote:
    """Looks at the first frames of a stream until it can complete its configuration."""

    def __init__(self, config: AacConfig) -> None:
        self._config = config
        self._mono = config.core_channels == 1
        self._frames = 0
        self._hits = 0
        self._header = False  # one of the hits has an SBR header
        self._payloads: dict[tuple[int, int], bool] = {}  # and whether each seems to have PS

    @staticmethod
    def needed(config: AacConfig) -> bool:
        """Say whether a configuration leaves anything open."""
        if config.sbr is None:
            return config.core_rate <= 48000
        return config.sbr and config.ps is None and config.core_channels == 1

    def add(self, block: Buffer) -> bool:
        """Look at a raw_data_block, and say whether that was enough."""
        self._frames += 1
        end = block_end(block)
        payload = _sbr_payload(int.from_bytes(block) >> end, 8 * len(block) - end) if end else None
        if payload is not None:
            bits, size = payload
            self._hits += 1
            self._header |= bool(bits >> size - 1)
            self._payloads[payload] = self._mono and _ends_in_ps(bits, size)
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
        return config._replace(ps=True) if 6 * with_ps >= 5 * len(self._payloads) else config
