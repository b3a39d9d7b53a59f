"""Levels, fragment properties and the boxes between fragments (14496-12 8.8.13 to 8.8.16, 8.16)."""

from collections.abc import Sequence

from packager.isobmff.box import Box, FullBox, Record
from packager.isobmff.fields import (
    array,
    blob,
    children,
    fourcc,
    nested,
    sint,
    string,
    uint,
    when,
    wide,
)


class LevelAssignment(Record):
    """What belongs to one level."""

    track_id: int = uint(32)
    padding_flag: int = uint(1)
    assignment_type: int = uint(7)
    grouping_type: str = when(lambda level: level.assignment_type < 2, fourcc())
    grouping_type_parameter: int = when(lambda level: level.assignment_type == 1, uint(32))
    sub_track_id: int = when(lambda level: level.assignment_type == 4, uint(32))


class Leva(FullBox, kind="leva"):
    """Level assignment."""

    levels: Sequence[LevelAssignment] = array(LevelAssignment, prefix=8)


class LevelRange(Record):
    """Bytes of a subsegment that belong to one level."""

    level: int = uint(8)
    range_size: int = uint(24)


class Subsegment(Record):
    """The ranges of one subsegment."""

    ranges: Sequence[LevelRange] = array(LevelRange, prefix=32)


class Ssix(FullBox, kind="ssix"):
    """Subsegment index."""

    subsegments: Sequence[Subsegment] = array(Subsegment, prefix=32)


class Trep(FullBox, kind="trep"):
    """Track extension properties."""

    track_id: int = uint(32)
    children: Sequence[Box] = children()


class StartupOffset(Record):
    """The least offset of the alternative startup sequences of one grouping."""

    grouping_type_parameter: int = uint(32)
    min_initial_alt_startup_offset: int = sint(32)


class Assp(FullBox, kind="assp"):
    """Alternative startup sequence properties."""

    min_initial_alt_startup_offset: int = when(lambda box: box.version == 0, sint(32))
    entries: Sequence[StartupOffset] = when(
        lambda box: box.version == 1, array(StartupOffset, prefix=32)
    )


class Prft(FullBox, kind="prft"):
    """Producer reference time."""

    reference_track_id: int = uint(32)
    ntp_timestamp: int = uint(64)
    media_time: int = wide()


class EventScheme(Record):
    """What kind of event a message is."""

    scheme_id_uri: str = string()
    value: str = string()


class Emsg(FullBox, kind="emsg"):
    """An event message (23009-1 5.10.3.3). Version 0 counts its time from the segment's start."""

    scheme_v0: EventScheme | None = when(lambda box: not box.version, nested(EventScheme))
    timescale: int = uint(32)
    presentation_time: int = uint(lambda box: 64 if box.version else 32)
    event_duration: int = uint(32)
    id: int = uint(32)
    scheme_v1: EventScheme | None = when(lambda box: box.version, nested(EventScheme))
    message_data: bytes = blob()

    def least_version(self) -> int:
        return self.scheme_v1 is not None
