"""What a presentation holds, and the changes that titles and channels share. See `model`."""

from collections.abc import Collection, Iterable
from fractions import Fraction
from typing import Final

from packager.cmaf.header import Labels
from packager.media import Kind
from packager.presentation.events import Event
from packager.presentation.format import Format
from packager.presentation.names import DEFAULT_NAME, Naming
from packager.presentation.navigation import Chapters, Thumbnails
from packager.presentation.periods import (
    SAME_MOMENT,
    MpdPeriod,
    Period,
)
from packager.presentation.recording import Recording
from packager.presentation.rendition import InitSpan, Part, Rendition
from packager.presentation.timing import LiveTiming

STREAM_ORDER: Final = {"video": 0, "audio": 1}
#: In target durations: how far from the end parts are listed, and how long they then stay.
PARTS_FOR: Final = 3
#: Files that may wait to be deleted. If deleting fails for so long, the oldest are given up.
MOST_PENDING: Final = 20_000
#: When a part is to be deleted, while its playlist still lists it.
LISTED: Final = 1 << 52


class Contents:
    """Periods, renditions, keys and events. Times are seconds of media, unless they are ticks."""

    def __init__(self, timing: LiveTiming | None = None, naming: Naming | None = None) -> None:
        self.timing = timing
        self.naming = naming or Naming()
        self.order: list[str] = []  # the tracks' names, as their inputs came
        self.ended = False
        self.target = 0  # EXT-X-TARGETDURATION; 0 until the first manifests
        self.periods: list[Period] = []
        self.declared: dict[str, Rendition] = {}  # in the order in which they came
        self.renditions: list[Rendition] = []  # those with a segment: video, audio, then the rest
        self.events: list[Event] = []
        self.schemes: list[str] = []  # of the emsg boxes written so far
        self.chapters: Chapters = ()
        self.thumbnails: Thumbnails | None = None
        # The rest is of a channel.
        self.start_time: Fraction | None = None  # availabilityStartTime, in seconds since 1970
        self.mpd_periods: list[MpdPeriod] = []
        self.next_period = 0  # the id for the next of those
        self.part_target = Fraction(0)  # the longest of any rendition
        self.published = 0  # the last publishTime, in milliseconds
        self.published_early = 0  # milliseconds by which that is ahead of a time that was put back
        self.pending_deletes: dict[str, int] = {}  # each at a millisecond of media time
        self.recording = Recording()
        self.is_range = False  # of a channel, for start-over, catch-up or an export
        self.has_grown = False  # players may have had that range while it was live
        self._fed: Collection[str] | None = None
        self._fed_stems: tuple[str, ...] = ()
        self._unlisted_parts: list[str] = []
        self._period_due = False  # one is to begin with the next segment that can begin it
        # What manifests have told: where their newest segment starts, and where their media ends.
        self._told_start = self._told_end = Fraction(-1)

    @property
    def end(self) -> Fraction:
        """Where the newest media ends."""
        return max((rendition.end for rendition in self.renditions), default=Fraction(0))

    @property
    def shown_from(self) -> Fraction:
        """The earliest cut that a segment which is still listed can have a tag for."""
        times = (r.evicted_reach or r.start - SAME_MOMENT for r in self.renditions)
        return min(times, default=Fraction(0))

    def can_mark(self, cut: Fraction) -> bool:
        """Say whether a splice can take effect at a time without changing what players have."""
        for rendition in self.declared.values() if self.timing else ():
            if (newest := rendition.newest_reach) is not None and cut < newest:
                return False
        return True

    def is_fed(self, rendition: Rendition) -> bool:
        """Say whether it goes on. After a restart, a channel may lack a track that it had."""
        name = rendition.name
        return self._fed is None or name in self._fed or name.startswith(self._fed_stems)

    @property
    def is_named(self) -> bool:
        """Whether any track has been given a name. If not, their numbers give their order."""
        return not all(map(DEFAULT_NAME.fullmatch, self.order))

    def is_side_loaded(self, rendition: Rendition) -> bool:
        """Say whether the MPD names its WebVTT file, which only a single Period can be timed by."""
        return rendition.labels.side_loaded and len(self.periods) == 1

    def due_deletes(self) -> list[str]:
        """Return the files that no player can need any more."""
        now = int(1000 * self.end)
        return [name for name, time in self.pending_deletes.items() if time <= now]

    def reserve(self, name: str) -> None:
        """Give a track its place among those of its kind, before it has any media."""
        if name not in self.order:
            self.order.append(name)

    def rename(self, naming: Naming) -> None:
        """Have other manifests, or other base URLs. Segments keep their names."""
        assert naming.segment_template == self.naming.segment_template
        self.naming = naming

    def declare(
        self, name: str, kind: Kind, labels: Labels, trick_of: str = "", revision: int = 1
    ) -> Rendition:
        """Add a rendition, or give one that is there new labels."""
        if name not in self.declared:
            counter = "Time" if self.timing is not None and self.timing.epoch else "Number"
            template = self.naming.segment_template or f"${counter}$.m4s"
            self.declared[name] = Rendition(name, kind, labels, trick_of, template, revision)
            if kept := self.recording.latest(name):  # its files must not be written over
                self.declared[name].next_number = kept.next_number
                self.declared[name].sequence = kept.sequence + kept.count
        self.declared[name].labels = labels
        return self.declared[name]

    def begin_span(self, rendition: Rendition, facts: Format, init: str, number: int = 0) -> None:
        """Put the next segments under another init segment, and maybe go on at a later number."""
        rendition.next_number = max(rendition.next_number, number)
        span = InitSpan(facts, init, rendition.next_number)
        span.bandwidth = rendition.peak
        rendition.spans.append(span)
        self.pending_deletes.pop(f"{rendition.name}/{init}", None)  # it may be back in use

    def revise(self, rendition: Rendition, facts: Format) -> None:
        """Take what has since been learnt of the newest span."""
        rendition.spans[-1].format = facts

    def note_frame_rate(self, rendition: Rendition, rate: Fraction | None) -> None:
        """Hear how fast some of its pictures come. A playlist gives three decimals."""
        if rate and rate > rendition.max_frame_rate + Fraction(1, 1000):
            rendition.burst_rate = rate

    def add_event(self, event: Event) -> None:
        """List a splice."""
        self.events.append(event)

    def note_scheme(self, scheme: str) -> None:
        """Hear that segments get emsg boxes of a scheme."""
        if scheme not in self.schemes:
            self.schemes.append(scheme)

    def settle_event(self, event: Event, cut: Fraction) -> None:
        """Have a pending splice take effect. A break that ends by itself really ends there."""
        assert event.cut is None and self.can_mark(cut)
        time = event.time if event.data else max(cut, event.since or cut)
        self.events[self.events.index(event)] = event._replace(time=time, cut=cut)

    def withdraw_events(self, events: Collection[Event]) -> None:
        """Take back splices, if they are still pending."""
        self.events = [e for e in self.events if e.cut is not None or e not in events]

    def delete_later(self, names: Iterable[str], seconds: Fraction | int) -> None:
        """Have files deleted when so much more media has come."""
        if names := list(names):
            self.pending_deletes |= dict.fromkeys(names, int(1000 * (self.end + seconds)))
            while len(self.pending_deletes) > MOST_PENDING:
                del self.pending_deletes[next(iter(self.pending_deletes))]

    def deleted(self, names: Iterable[str]) -> None:
        """Hear that files are gone."""
        for name in names:
            self.pending_deletes.pop(name, None)

    def _list_renditions(self) -> None:
        listed = (rendition for rendition in self.declared.values() if rendition.count)
        places = {name: place for place, name in enumerate(self.order * self.is_named)}
        self.renditions = sorted(
            listed,
            key=lambda r: (
                STREAM_ORDER.get(r.kind, 2),
                places.get(r.name, len(places)),
                len(r.name),
                r.name,
            ),
        )


def paths(rendition: Rendition, parts: Iterable[Part]) -> list[str]:
    return [f"{rendition.name}/{part.name}" for part in parts if part.name]
