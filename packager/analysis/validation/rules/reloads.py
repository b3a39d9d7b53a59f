"""A live presentation over time, for DASH and HLS"""

from fractions import Fraction

from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.subjects import Outage, Reopened, Silence, Withdrawn


@shall(
    "RFC 8216bis 6.2.1; DASH-IF timing model, end of live content",
    "Players have stopped reloading, and see nothing more.",
)
def end_withdrawn(reopened: Reopened) -> Breaches:
    """A playlist with EXT-X-ENDLIST, or an MPD that will not be updated, does not go on."""
    yield f"it went on after {reopened.mark}"


@should("RFC 8216bis 6.2.1; DASH-IF timing model, snapshot validity", "Players may stall.")
def update_late(silence: Silence) -> Breaches:
    """A new segment comes within 1.5 target durations, or as many of an MPD's longest segments."""
    if not silence.final and silence.seconds > silence.target * Fraction(3, 2):
        yield f"no segment came in time after {silence.last}"


@shall("RFC 8216bis 6.2.1; DASH-IF timing model, end of live content", "Players wait for ever.")
def channel_stopped(silence: Silence) -> Breaches:
    """When following ends, a manifest has ended, or has grown in the last three such durations."""
    if silence.final and silence.seconds > 3 * silence.target:
        yield f"it has not ended, and nothing has come for {int(silence.seconds)} s"


@should("RFC 8216bis 6.2.1; 23009-1 5.4.1", "Players stall, and some give up.")
def reload_failed(outage: Outage) -> Breaches:
    """A live manifest, and the server of its segments, can be reached at all times."""
    yield outage.cause


@should("RFC 8216bis 6.2.2", "Players that have an older playlist fail to fetch it.")
def segment_withdrawn(withdrawn: Withdrawn) -> Breaches:
    """A segment that has left its playlist can be fetched for its own duration more."""
    yield withdrawn.cause
