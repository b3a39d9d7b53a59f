"""Which CEA-608 channels and CEA-708 services a picture's cc_data carries (ATSC A/53 part 4)."""

from typing import Final

_VALID: Final = 4
_PACKET_START: Final = 3
_EXTENDED_SERVICE: Final = 7


def cc_triplets(cc_data: bytes) -> bytes:
    """Return the triplets, each a marker and two bytes, if process_cc_data_flag is set."""
    return cc_data[2 : 2 + 3 * (cc_data[0] & 0x1F)] if cc_data and cc_data[0] & 0x40 else b""


def caption_channels(triplets: bytes) -> set[str]:
    """Return names such as CC1 and SERVICE1. Padding counts for nothing."""
    found: set[str] = set()
    packets: list[bytearray] = []
    for at in range(0, len(triplets) - 2, 3):
        marker = triplets[at]
        if not marker & _VALID:
            continue
        cc_type = marker & 3
        if cc_type < 2:
            # Only control codes name a channel; text belongs to the last one named.
            code = triplets[at + 1] & 0x7F
            if 0x10 <= code <= 0x1F:
                found.add(f"CC{1 + 2 * cc_type + (code >> 3 & 1)}")
        elif cc_type == _PACKET_START:
            packets.append(bytearray(triplets[at + 1 : at + 3]))
        elif packets:
            packets[-1] += triplets[at + 1 : at + 3]
    for packet in packets:
        found.update(f"SERVICE{number}" for number in _services(packet))
    return found


def _services(packet: bytearray) -> list[int]:
    """Return the services with a block that begins in this part of a packet (CEA-708 6.2)."""
    services = []
    at, end = 1, min(len(packet), 2 * (packet[0] & 0x3F or 64))
    while at < end and packet[at] >> 5:
        number, size = packet[at] >> 5, packet[at] & 0x1F
        at += 1
        if number == _EXTENDED_SERVICE and size:
            number = packet[at] & 0x3F if at < end else 0
            at += 1
        if number and size:
            services.append(number)
        at += size
    return services
