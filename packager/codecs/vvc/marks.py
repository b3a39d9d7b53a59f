"""What the pictures of an access unit make of its sample (14496-15 11.3.5, 11.4)."""

from fractions import Fraction
from functools import cache
from typing import Final

from packager.codecs.nal import sei
from packager.codecs.nal.picture import CLEAN, CLOSED, GRADUAL, Picture
from packager.codecs.video import temporal_level
from packager.codecs.vvc.nal_types import CRA, GDR, IDR_N_LP, IDR_W_RADL, RADL, RASL, STSA
from packager.codecs.vvc.sps import Sps
from packager.isobmff.nal_groups import Stsa
from packager.media import (
    DEPENDENT,
    DISPOSABLE,
    FRAME,
    INDEPENDENT,
    LEADING_DECODABLE,
    LEADING_UNDECODABLE,
    NOT_LEADING,
    NOT_REDUNDANT,
    REFERENCED,
    Group,
)

_FRAME_FIELD_INFO: Final = 168
_STSA: Final = Group(Stsa())


class AccessUnit:
    """What holds for all the pictures of an access unit, one in each of its layers."""

    __slots__ = (
        "delimiter",
        "headless",
        "intra",
        "kinds",
        "layers",
        "leading",
        "needed",
        "recovery",
    )

    def __init__(self, delimiter: memoryview | None) -> None:
        self.delimiter = delimiter
        self.layers: dict[int, Sps] = {}
        self.kinds = 0  # a bit for the NAL unit type of each picture
        self.headless = False
        self.intra = True
        self.leading = 0
        self.needed = False  # later samples may depend on it
        self.recovery = 0

    @property
    def random_access(self) -> bool:
        """Whether every picture is an IRAP or GDR picture."""
        return not self.kinds & (1 << IDR_W_RADL) - 1

    def flags(self, after_refresh: bool) -> int:
        """Return the sample flags. After a GDR picture, only the order tells which ones lead."""
        flags = NOT_REDUNDANT | (INDEPENDENT * (not self.headless) if self.intra else DEPENDENT)
        flags |= REFERENCED if self.needed or self.random_access else DISPOSABLE
        if self.leading:
            return flags | (LEADING_UNDECODABLE if self.leading == RASL else LEADING_DECODABLE)
        return flags if after_refresh else flags | NOT_LEADING

    def mark_access_point(self, picture: Picture, field_sequence: bool) -> None:
        """Table 14. The pictures that follow settle the SAP type."""
        picture.severed = picture.restart
        if self.recovery:
            picture.role = GRADUAL
            picture.recovered_at = picture.order + self.recovery
        elif self.kinds & 1 << GDR:
            picture.role = CLEAN
        else:
            picture.role = CLEAN if self.kinds & 1 << CRA else CLOSED
            # Leading pictures precede all trailing ones, except perhaps one field (7.4.2.2).
            picture.trailing_needed = 0 if self.kinds == 1 << IDR_N_LP else 1 + field_sequence

    def lead(self, kind: int) -> None:
        """Note a leading picture or slice. One RASL slice makes the whole undecodable."""
        if kind == RASL or (kind == RADL and not self.leading):
            self.leading = kind

    def temporal_groups(self, level: int) -> tuple[Group, ...]:
        """Return the groups of a sample in a stream with several sub-layers."""
        return _temporal_groups(level, self.kinds == 1 << STSA)


@cache
def _temporal_groups(level: int, stepwise: bool) -> tuple[Group, ...]:
    # 11.4.6: the index of a `tele` entry is the TemporalId plus 1.
    return (temporal_level(level), _STSA) if stepwise else (temporal_level(level),)


def display(messages: list[sei.Message], sps: Sps) -> tuple[int, bool]:
    """Return a picture's length, and whether the clock counts fields (H.274 8.16)."""
    if sps.field_sequence:
        return 1, True
    info = sei.find(messages, _FRAME_FIELD_INFO)
    if info is None or len(info) < 2 or info[0] & 0x80:  # ffi_field_pic_flag
        return FRAME, False
    value = int.from_bytes(info[:2])
    # ffi_display_elemental_periods_minus1 follows ffi_top_field_first_flag, if that is present.
    if info[0] & 0x40:  # ffi_display_fields_from_frame_flag
        periods = (value >> 5 & 0xFF) + 1
        return max(periods, FRAME), periods > 1
    return FRAME * ((value >> 6 & 0xFF) + 1), False


def frame_rate(picture_rate: Fraction | None, counts_fields: bool) -> Fraction | None:
    """Return the declared rate of frames."""
    return picture_rate / 2 if picture_rate and counts_fields else picture_rate
