"""Aggregators and extractors for SVC and MVC (14496-15 A.2 to A.5)."""

from collections.abc import Callable, Iterable, Sequence
from struct import Struct
from typing import Final

from packager.bitstream import Buffer
from packager.codecs.avc.layer_slices import EXTENDED_HEADER, EXTENSIONS, Extension
from packager.codecs.avc.slices import IDR, PREFIX
from packager.codecs.avc.subset_sps import AVC_3D, DEPTH
from packager.isobmff.box import Box
from packager.isobmff.mvc import MvdC

AGGREGATOR: Final = 30
EXTRACTOR: Final = 31

_REFERENCE: Final = Struct(">BbII").pack
_Rules = tuple[tuple[int, Callable[[Iterable[int]], int]], ...]
# The mask of each field of a header extension, and which of the units' values it takes.
_SVC: Final[_Rules] = (
    (0x400000, max),  # idr_flag
    (0x3F0000, min),  # priority_id
    (0x008000, min),  # no_inter_layer_pred_flag
    (0x007000, min),  # dependency_id
    (0x000F00, min),  # quality_id
    (0x0000E0, min),  # temporal_id
    (0x000010, max),  # use_ref_base_pic_flag
    (0x000008, min),  # discardable_flag
    (0x000004, max),  # output_flag
)
_MVC: Final[_Rules] = (
    (0x400000, min),  # non_idr_flag
    (0x3F0000, min),  # priority_id
    (0x00FFC0, min),  # view_id: a structure of ours never spans views
    (0x000038, min),  # temporal_id
    (0x000004, max),  # anchor_pic_flag
    (0x000002, max),  # inter_view_flag
)
_SVC_FIXED: Final = 0x800003  # svc_extension_flag and reserved_three_2bits
_MVC_FIXED: Final = 0x000001  # reserved_one_bit


def aggregator(units: Sequence[Buffer]) -> bytes:
    """Return an aggregator that refers to the units after it.

    It includes none of them, so a reader that skips it loses nothing.
    """
    return _header(AGGREGATOR, units) + stored_size(units).to_bytes(4)


def extractor(
    units: Sequence[Buffer], reference: int, offset: int, like: Sequence[Buffer] = ()
) -> bytes:
    """Return an extractor for units in the sample of the same time in another track.

    If none of them has a header extension, it takes that of the units `like`.
    """
    return _header(EXTRACTOR, units, like) + _REFERENCE(reference, 0, offset, stored_size(units))


def structure_header(unit: Buffer, entry: Box) -> int:
    """Return the bytes in the header of an aggregator or an extractor (A.2.1)."""
    if len(unit) < 2 or unit[0] & 0x1F < AGGREGATOR or unit[1] < 0x80:
        return EXTENDED_HEADER
    return EXTENDED_HEADER - any(isinstance(box, MvdC) for box in getattr(entry, "children", ()))


def stored_size(units: Sequence[Buffer]) -> int:
    """Return the size of some units with their lengths."""
    return sum(map(len, units)) + 4 * len(units)


def _extensions(units: Sequence[Buffer]) -> list[Extension]:
    return [
        Extension.of(unit)
        for unit in units
        if unit[0] & 0x1F in (PREFIX, *EXTENSIONS) and len(unit) >= EXTENDED_HEADER
    ]


def _header(kind: int, units: Sequence[Buffer], like: Sequence[Buffer] = ()) -> bytes:
    extensions = _extensions(units) or _extensions(like)
    if not extensions:
        idr = any(unit[0] & 0x1F == IDR for unit in units)
        extensions = [Extension.inferred(True, idr)]
    rules, bits = (_SVC, _SVC_FIXED) if extensions[0].scalable else (_MVC, _MVC_FIXED)
    for mask, choose in rules:
        bits |= choose([extension.bits & mask for extension in extensions])
    first, marks = bytes([max(unit[0] & 0x60 for unit in units) | kind]), extensions[0].marks
    if marks & AVC_3D:  # A.6
        view = 0x8000 | (bits >> 6 & 0xFF) << 7 | bool(marks & DEPTH) << 6
        return first + (view | (bits >> 22 & 1) << 5 | bits >> 1 & 0x1F).to_bytes(2)
    return first + bits.to_bytes(3)
