"""Tracks that are added to a finished title, which leads them as its first video would."""

from fractions import Fraction
from typing import Final

from packager.cmaf.header import Labels
from packager.cmaf.segmenter import Chunk, Cutting, Lead
from packager.cmaf.track import MediaTrack, TrackSetup
from packager.diagnostics import RunLog
from packager.engine.keys import KeyGate
from packager.engine.layouts.segmented import SegmentedLayout
from packager.engine.synchronizer import TrackSynchronizer
from packager.errors import InputError, UsageError
from packager.presentation.events import ROUNDING
from packager.presentation.model import Presentation
from packager.presentation.names import DEFAULT_NAME, check_new_name
from packager.presentation.periods import SAME_MOMENT
from packager.presentation.rendition import Rendition

#: Seconds by which a track may outlast the others. Players take that as the end.
_OVERHANG: Final = Fraction(1, 2)
#: Seconds by which a cut of audio may come after the key frame that is meant.
_AUDIO_FRAME: Final = Fraction(1, 25)
_PLAYED: Final = ("video", "audio")


def _lead_of(title: Presentation) -> Rendition | None:
    """Return the rendition that the others were cut by."""
    return next((r for r in title.renditions if r.kind in _PLAYED and not r.trick_of), None)


def _is_like(one: Rendition, other: Rendition) -> bool:
    """Say whether neither a viewer nor a player has a reason to prefer one."""
    rates = sorted((one.average, other.average))
    traits = {(r.labels, r.format.codecs, r.format.height, r.format.channels) for r in (one, other)}
    return len(traits) == 1 and (one.kind == "text" or 10 * rates[0] > 9 * rates[1])


class Extension(TrackSynchronizer):
    """Its layout gets the new tracks alone. `merge` then puts them into the title."""

    layout: SegmentedLayout

    def __init__(
        self, layout: SegmentedLayout, keys: KeyGate | None, log: RunLog, title: Presentation
    ) -> None:
        self._title, self._model = title, _lead_of(title)
        self._starts = [each.times[0] for each in self._model.segments()] if self._model else []
        super().__init__(layout, keys, log)
        if self._starts and self._starts[0] > _OVERHANG:  # a channel's window had moved on
            self.start = self._starts[0]
        for rendition in title.renditions:
            layout.presentation.reserve(rendition.name)

    def next_name(self, kind: str) -> str:
        names = (DEFAULT_NAME.fullmatch(name.lower()) for name in self.layout.presentation.order)
        numbers = (int(name[2]) for name in names if name and name[1] == kind)
        return f"{kind}{1 + max(numbers, default=0)}"

    def add_event(self, *_: object, **__: object) -> None:
        if not self._title.events:
            self.layout.diagnostics.warn("SCTE-35 is left out, as the title's cuts are settled")

    def prepare(self) -> None:
        if self._model is None:
            super().prepare()
        new, self._joined = self.tracks[self._joined :], len(self.tracks)
        if not new or self._model is None:
            return
        assert self._coverage is not None
        title, names = self._title, [track.name for track in self.tracks]
        kept = [r for r in title.renditions if r.kind in _PLAYED and not r.trick_of]
        self._check_tracks(r for r in kept if r.in_hls and r.name not in names)
        if ends := [r.end for r in kept if r.name not in names]:
            self.extent = (self.start or title.periods[0].start, max(ends))
            self._coverage.fit_into(self.extent, [period.start for period in title.periods[1:]])
        lead = Lead()
        lead.replay(self._starts, title.end + 1)
        for track in new:
            track.join(self._selection(track), lead, self._patience)
            if track.kind == self._model.kind:
                by_length = sorted(title.events, key=lambda event: event.duration or 0)
                for event in {event.id: event for event in by_length if event.data}.values():
                    self.layout.add_message(event, [track.name])
        for metadata in self._metadata:
            metadata.choose_subject(self.streams)

    def merge(self, title: Presentation) -> None:
        """Put the finished tracks into the title, as its sink now has it."""
        added = self.layout.presentation
        for rendition in added.renditions:
            was, now = (each.declared.get(rendition.name) for each in (self._title, title))
            if (was and was.revision) != (now and now.revision):
                raise InputError(
                    f"another run has meanwhile changed {rendition.name}; give each its own --name"
                )
            self._check_changes(rendition)
            for twin in () if was or rendition.trick_of else title.renditions:
                if twin.name not in added.declared and _is_like(twin, rendition):
                    self.layout.diagnostics.warn(
                        f"{rendition.name} is just like {twin.name}, which stays; "
                        f"`--name {twin.name}` would have replaced it"
                    )
        title.adopt(added)

    def _check_changes(self, rendition: Rendition) -> None:
        """A new format begins a Period, which players can enter only where all tracks are cut."""
        periods = [period.start for period in self._title.periods]
        allowed = periods if self._title.thumbnails else self._starts
        for span in rendition.spans[1:] if self.extent and not rendition.trick_of else ():
            if all(abs(span.start - time) > SAME_MOMENT for time in allowed):
                raise InputError(
                    f"{rendition.name} changes its format at {float(span.start):.3f} s, where the "
                    "title cannot begin a Period; package all its tracks together"
                )

    def _choose_cutting(self) -> Cutting:
        if self._model is None:
            return super()._choose_cutting()
        early = ROUNDING if self._model.kind == "video" else _AUDIO_FRAME
        longest = max(end - start for start, end in (s.times for s in self._model.segments()))
        cuts = [start - early for start in self._starts[1:]]
        return Cutting(longest, cuts=(*cuts, self._title.end + 1))

    def _setup(self, kind: str, labels: Labels, origin: int, name: str) -> TrackSetup:
        title, setup = self._title, super()._setup(kind, labels, origin, name)
        old = title.declared.get(setup.name)
        others = (other for other in title.declared if not old or other.lower() != name.lower())
        split = self.settings.split != "none" and not old
        check_new_name(setup.name, kind, list(others), split)
        clear = self.settings.leaves_clear(setup.name, kind)
        if kind in _PLAYED and title.scheme and not (self.keys or clear):
            raise UsageError(
                f"the title is encrypted, so {setup.name} needs a key too; give --key or "
                f"--key-file, or --clear-tracks {setup.name}"
            )
        if old is None:
            return setup
        if old.kind != kind:
            raise UsageError(f"{name} is {old.kind} in the title, so {kind} cannot replace it")
        self.layout.revisions[name] = old.revision + 1
        for other in title.renditions:
            if other.name.startswith(f"{name}-"):  # it may be made again
                self.layout.revisions[other.name] = other.revision + 1
        # What is not said of it stays as it was, but for what was about the old media.
        media = ("bitrate", "matrix", "loudness", "aperture", "stereo", "side_loaded", "imsc")
        blank = [k for k, v in labels._asdict().items() if v == getattr(Labels(), k)]
        kept = {key: getattr(old.labels, key) for key in blank if key not in media}
        kept |= {"other_roles": labels.other_roles} if labels.role else {}
        return setup._replace(labels=labels._replace(**kept))

    def _write(self, track: MediaTrack, chunk: Chunk) -> None:
        """End a track with the title, since the others cannot be made longer."""
        samples, scale = chunk.samples, track.timescale
        end = self.extent[1] if self.extent else None
        if end is None or samples[-1].dts + samples[-1].duration <= (end + _OVERHANG) * scale:
            super()._write(track, chunk)
            return
        shown_until, count, last = samples[0].dts, 0, int(end * scale)
        for sample in samples:
            if sample.dts >= last and shown_until <= sample.dts:
                break
            shown_until, count = max(shown_until, sample.pts + sample.duration), count + 1
        if count < len(samples):
            track.diagnostics.warn(
                f"{track.name} is longer than the title, so what it has after {float(end):.2f} s "
                "is left out"
            )
        if count:
            super()._write(track, chunk._replace(samples=samples[:count]))
