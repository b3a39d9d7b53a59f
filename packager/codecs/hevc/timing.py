"""The HEVC SEI messages that bear on timing and random access (D.2.3, D.2.8)."""

from fractions import Fraction
from typing import Final

from packager.bitstream import BitReader
from packager.codecs.hevc.sps import Sps
from packager.codecs.hevc.vps import Vps
from packager.codecs.nal import sei
from packager.errors import BitstreamError
from packager.media import FRAME

#: Fields for which a frame is shown, by pic_struct (Table D.2). Others are shown for two.
_REPEATS: Final = {5: 3, 6: 3, 7: 4, 8: 6}
_SHOWN_AS_FIELDS: Final = (3, 4, 5, 6)
_HIGHEST_INTERLACED_RATE: Final = 30


def displayed_fields(messages: list[sei.Message], sps: Sps) -> int:
    """Return the length of a picture."""
    return 1 if sps.timing.field_sequence else _REPEATS.get(_pic_struct(messages, sps), FRAME)


def frame_rate(sps: Sps, vps: Vps | None, messages: list[sei.Message]) -> Fraction | None:
    """Return the declared rate of frames, given the messages of a sequence's first picture."""
    timing = sps.timing if sps.timing.picture_rate or vps is None else vps.timing
    rate = timing.picture_rate
    if rate is None:
        return None
    # Table E.6: at a fixed rate, the clock counts the fields of a frame that is shown as fields.
    # Some encoders count frames all the same, which a low rate gives away.
    counts_fields = (
        timing.fixed_rate
        and rate > _HIGHEST_INTERLACED_RATE
        and _pic_struct(messages, sps) in _SHOWN_AS_FIELDS
    )
    return rate / 2 if sps.timing.field_sequence or counts_fields else rate


def recovery_count(messages: list[sei.Message]) -> int | None:
    """Return recovery_poc_cnt, if there is a readable recovery point."""
    payload = sei.find(messages, sei.RECOVERY_POINT)
    try:
        return None if payload is None else BitReader(payload).se("recovery_poc_cnt")
    except BitstreamError:
        return None


def _pic_struct(messages: list[sei.Message], sps: Sps) -> int:
    payload = sei.find(messages, sei.PIC_TIMING) if sps.timing.has_pic_struct else None
    return payload[0] >> 4 if payload else 0
