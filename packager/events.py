"""What `events()` of a channel yields. Times are in seconds since the channel's time 0."""

from dataclasses import dataclass
from datetime import datetime


@dataclass(frozen=True, kw_only=True)
class Segment:
    """The sink has a new segment."""

    track: str
    number: int
    path: str  # in the sink, and under the channel's URL
    start: float
    duration: float
    date: datetime  # of its start, in UTC
    size: int  # bytes


@dataclass(frozen=True, kw_only=True)
class FormatChange:
    """The sink has an init segment: a track's first, or one for other settings."""

    track: str
    path: str
    time: float  # from which it applies
    first: bool  # since the channel was entered
    codecs: str  # RFC 6381
    width: int | None
    height: int | None
    sample_rate: int | None


@dataclass(frozen=True, kw_only=True)
class Cue:
    """An SCTE-35 section or an ID3 tag has been given its place, which may lie ahead."""

    scheme: str  # as in its emsg box
    action: str  # out, in or signal
    time: float
    duration: float | None
    data: bytes


@dataclass(frozen=True, kw_only=True)
class InputLost:
    """An input has failed, ended or fallen silent, or does not answer."""

    input: str  # its name, with no secrets
    backup: bool
    cause: str


@dataclass(frozen=True, kw_only=True)
class InputBack:
    """An input that was lost sends again."""

    input: str
    backup: bool


@dataclass(frozen=True, kw_only=True)
class Failover:
    """The channel now takes its media from this input: the backup, or the main one again."""

    input: str
    backup: bool


@dataclass(frozen=True, kw_only=True)
class Outage:
    """The sink has begun to fail."""

    cause: str


@dataclass(frozen=True, kw_only=True)
class OutageOver:
    """The sink works again."""


@dataclass(frozen=True, kw_only=True)
class Missed:
    """Stands for events that were dropped, as the consumer was too far behind."""

    count: int
    kinds: tuple[tuple[str, int], ...]  # how many of each class, by its name


Event = (
    Segment | FormatChange | Cue | InputLost | InputBack | Failover | Outage | OutageOver | Missed
)
