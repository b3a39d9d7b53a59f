"""The H.264 SEI messages that bear on timing and random access (D.1.3, D.1.8)."""

from typing import Final

from packager.bitstream import BitReader
from packager.codecs.avc.sps import Sps
from packager.codecs.nal import sei
from packager.errors import BitstreamError
from packager.media import FRAME

#: Fields for which a frame is shown, by pic_struct (Table E-6). Others are shown for two.
_REPEATS: Final = {5: 3, 6: 3, 7: 4, 8: 6}


def displayed_fields(messages: list[sei.Message], sps: Sps) -> int:
    """Return the length of a frame picture."""
    payload = sei.find(messages, sei.PIC_TIMING)
    if payload is None or 8 * len(payload) < sps.delay_bits + 4:
        return FRAME
    bits = BitReader(payload)
    bits.skip(sps.delay_bits, "cpb_removal_delay and dpb_output_delay")
    return _REPEATS.get(bits.u(4, "pic_struct"), FRAME)


def recovery_frames(messages: list[sei.Message]) -> int:
    """Return recovery_frame_cnt, or -1 if there is no readable recovery point."""
    payload = sei.find(messages, sei.RECOVERY_POINT)
    try:
        return -1 if payload is None else BitReader(payload).ue("recovery_frame_cnt", 65535)
    except BitstreamError:
        return -1
