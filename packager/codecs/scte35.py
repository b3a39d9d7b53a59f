"""When a splice_info_section takes effect, and what for (ANSI/SCTE 35, clauses 9 and 10)."""

from typing import Final, Literal, NamedTuple

from packager.errors import BitstreamError, UnsupportedError
from packager.isobmff.bits import BitSource

_SPLICE_NULL: Final = 0
_SPLICE_INSERT: Final = 5
_TIME_SIGNAL: Final = 6
_SEGMENTATION: Final = b"CUEI"
_TICKS: Final = (1 << 33) - 1
#: segmentation_type_ids that leave the programme. The next id comes back to it.
_BREAK_STARTS: Final = frozenset({0x22, 0x30, 0x32, 0x34, 0x36, 0x38, 0x3A, 0x44, 0x46})


class Splice(NamedTuple):
    """A splice command or segmentation descriptor. Times are on the 33-bit clock of 90 kHz."""

    action: Literal["out", "in", "cancel", "signal"]
    event_id: int = 0
    time: int | None = None  # None means at once
    duration: int | None = None
    auto_return: bool = False
    #: The segmentation_type_id, which for an "in" is that of its start. 0 for a command.
    kind: int = 0


def read_splices(section: bytes) -> list[Splice]:
    """Return all that a section announces, which is nothing if it only keeps the line alive."""
    bits = BitSource(section)
    try:
        if bits.take(8, "table_id") != 0xFC:
            raise BitstreamError("its table_id is not 0xFC")
        length = bits.take(16, "section_length") & 0xFFF
        if length + 3 > len(section):
            raise BitstreamError("it is cut short")
        if crc32(section[: length + 3]):
            raise BitstreamError("its CRC is wrong")
        bits.take(8, "protocol_version")
        if bits.take(7, "encrypted_packet") >> 6:
            raise UnsupportedError("the SCTE-35 section is encrypted")
        adjustment = bits.take(33, "pts_adjustment")
        bits.take(32, "cw_index, tier and splice_command_length")
        command = bits.take(8, "splice_command_type")
        if command == _SPLICE_INSERT:
            insert = _insert(bits)
            time, splices = insert.time, _descriptors(bits)
            # A descriptor that does what the command does only says what kind of break it is.
            same = [each for each in splices if each.action == insert.action != "cancel"]
            splices = [insert, *(each for each in splices if each not in same[:1])]
        elif command == _TIME_SIGNAL:
            time, splices = _time(bits), _descriptors(bits) or [Splice("signal")]
        elif command == _SPLICE_NULL:
            time, splices = None, [each for each in _descriptors(bits) if each.action != "signal"]
        else:
            return []
    except BitstreamError as error:
        raise BitstreamError(f"the SCTE-35 section is damaged: {error}") from None
    time = None if time is None else (time + adjustment) & _TICKS
    return [splice._replace(time=time) for splice in splices]


def splice_out(event_id: int, time: int, duration: int) -> bytes:
    """Return a section with a splice_insert that leaves the programme, and returns by itself."""
    command = event_id.to_bytes(4) + b"\x7f\xef"
    command += b"".join((0xFE << 32 | ticks & _TICKS).to_bytes(5) for ticks in (time, duration))
    command += bytes(4)
    body = bytes(7) + (0xFFF000 | len(command)).to_bytes(3) + bytes([_SPLICE_INSERT]) + command
    section = b"\xfc" + (0x3000 | len(body) + 6).to_bytes(2) + body + bytes(2)
    return section + crc32(section).to_bytes(4)


def crc32(data: bytes) -> int:
    """CRC-32/MPEG-2, which is 0 over a section that ends with its own."""
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte << 24
        for _ in range(8):
            crc = crc << 1 ^ (0x104C11DB7 if crc >> 31 else 0)
    return crc


def _time(bits: BitSource) -> int | None:
    if bits.take(1, "time_specified_flag"):
        return bits.take(39, "pts_time") & _TICKS
    bits.take(7, "reserved")
    return None


def _insert(bits: BitSource) -> Splice:
    event_id = bits.take(32, "splice_event_id")
    if bits.take(8, "splice_event_cancel_indicator") >> 7:
        return Splice("cancel", event_id)
    out = bits.take(1, "out_of_network_indicator")
    whole_programme = bits.take(1, "program_splice_flag")
    has_duration = bits.take(1, "duration_flag")
    immediate = bits.take(5, "splice_immediate_flag") >> 4
    times = []
    for _ in range(1 if whole_programme else bits.take(8, "component_count")):
        if not whole_programme:
            bits.take(8, "component_tag")
        times.append(None if immediate else _time(bits))
    stated = bits.take(40, "break_duration") if has_duration else 0
    bits.take(32, "unique_program_id, avail_num and avails_expected")
    time, duration = times[0] if times else None, stated & _TICKS or None
    return Splice("out" if out else "in", event_id, time, duration, bool(stated >> 39))


def _descriptors(bits: BitSource) -> list[Splice]:
    loop = BitSource(bits.take_bytes(bits.take(16, "descriptor_loop_length"), "the descriptors"))
    found = []
    while loop.left:
        tag = loop.take(8, "splice_descriptor_tag")
        body = loop.take_bytes(loop.take(8, "descriptor_length"), "a descriptor")
        if tag == 2 and bytes(body[:4]) == _SEGMENTATION:
            found.append(_segmentation(BitSource(body[4:])))
    return found


def _segmentation(bits: BitSource) -> Splice:
    event_id = bits.take(32, "segmentation_event_id")
    if bits.take(8, "segmentation_event_cancel_indicator") >> 7:
        return Splice("cancel", event_id, kind=-1)  # it does not say which
    whole_programme = bits.take(1, "program_segmentation_flag")
    has_duration = bits.take(7, "segmentation_duration_flag") >> 6
    if not whole_programme:
        bits.take_bytes(6 * bits.take(8, "component_count"), "the components")
    duration = bits.take(40, "segmentation_duration") if has_duration else None
    bits.take(8, "segmentation_upid_type")
    bits.take_bytes(bits.take(8, "segmentation_upid_length"), "segmentation_upid")
    kind = bits.take(8, "segmentation_type_id")
    if kind in _BREAK_STARTS:
        return Splice("out", event_id, None, duration, bool(duration), kind)
    if kind - 1 in _BREAK_STARTS:
        return Splice("in", event_id, kind=kind - 1)
    return Splice("signal", event_id, None, duration, kind=kind)
