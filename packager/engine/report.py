"""What a run tells its caller."""

from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True, kw_only=True)
class TrackReport:
    """One track that was written."""

    name: str  # of its folder, and its id in the MPD
    kind: str  # video, audio or text; hint in a recording of packets
    codecs: str  # RFC 6381
    language: str | None
    width: int | None
    height: int | None
    frame_rate: Fraction | None
    sample_rate: int | None
    duration: float  # seconds
    samples: int
    segments: int
    size: int  # bytes
    bitrate: int  # the average, in bits a second


@dataclass(frozen=True, kw_only=True)
class Report:
    """The result of a run."""

    output: str
    tracks: tuple[TrackReport, ...]
    warnings: tuple[str, ...]  # each was logged too
    damaged: bool = False  # an input has damage or segments were lost, which `strict` refuses
    video_skipped: tuple[str, ...] = ()  # the inputs that have video, of which none is carried

    @property
    def duration(self) -> float:
        """That of the longest audio or video track, in seconds."""
        played = [track for track in self.tracks if track.kind != "text"] or self.tracks
        return max((track.duration for track in played), default=0.0)


@dataclass(frozen=True, kw_only=True)
class TrackStats:
    """One track of a channel, so far."""

    name: str
    bitrate: int  # of the last segment
    segments: int
    dropped_segments: int
    dropped_samples: int


@dataclass(frozen=True, kw_only=True)
class Stats:
    """A channel at one moment. The origin's metrics are made from this."""

    health: str  # starting, ok, stalled, outage or ended
    time: float | None  # seconds from the channel's time 0 to its newest picture
    lag: float | None  # seconds from there to the wall clock
    drift: float
    queue_bytes: int
    sink_outage: bool
    sink_failures: int
    reconnects: int
    failovers: int
    on_backup: bool
    damage: int
    tracks: tuple[TrackStats, ...]
