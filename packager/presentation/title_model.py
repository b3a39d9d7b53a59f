"""The changes that only a title has. See `model`."""

from collections.abc import Collection, Mapping
from fractions import Fraction

from packager.errors import UsageError
from packager.presentation.bitrates import measure, target_duration
from packager.presentation.contents import STREAM_ORDER, Contents
from packager.presentation.events import period_starts
from packager.presentation.navigation import Chapters, Thumbnails
from packager.presentation.periods import (
    title_marks,
    title_periods,
)
from packager.presentation.rendition import InitSpan, Rendition


class TitleModel(Contents):
    """Takes and loses whole renditions, and finds its Periods and bit rates at the end."""

    def set_index(self, span: InitSpan, index: tuple[int, int], inner: Mapping[int, int]) -> None:
        """Note that a span is one file, and where its indexes are."""
        span.index, span.inner_indexes = index, dict(inner)

    def add_webvtt(self, rendition: Rendition, size: int) -> None:
        """Note the next WebVTT file of a subtitle track."""
        rendition.webvtt_sizes.append(size)

    def set_navigation(self, chapters: Chapters, thumbnails: Thumbnails | None) -> None:
        """Give a title that has ended its chapters and its thumbnails."""
        self.chapters, self.thumbnails = chapters, thumbnails

    @property
    def scheme(self) -> str:
        """That of Common Encryption, or "" if no track is encrypted."""
        keys = (span.format.protection for each in self.renditions for span in each.spans)
        return next((key.scheme for key in keys if key), "")

    def adopt(self, other: Contents) -> None:
        """Take another title's renditions, in place of any of the same names."""
        self.order = self.order or [each.name for each in self.renditions if "-" not in each.name]
        self._drop([name for name in other.declared if name in self.declared], other.declared)
        self.declared |= other.declared
        for name in other.order:
            if name in other.declared:
                self.reserve(name)
        self._list_renditions()
        self._settle_title()

    def remove(self, names: Collection[str]) -> None:
        """Take renditions out of a title that has ended."""
        left = [r for r in self.renditions if r.name not in names and not r.trick_of]
        if names and not any(rendition.kind in STREAM_ORDER for rendition in left):
            raise UsageError("that would leave the title no audio and no video")
        if left[0].kind != self.renditions[0].kind:  # only those had emsg boxes
            self.schemes = []
        self._drop(names, ())
        self.order = [name for name in self.order if name in self.declared]
        self._list_renditions()
        self._settle_title()

    def _drop(self, names: Collection[str], coming: Collection[str]) -> None:
        """Each goes with its track of key frames. No other may be left without its base."""
        gone = {*names, *(r.name for r in self.renditions if r.trick_of in names)}
        for rendition in (each for each in self.renditions if each.name not in gone):
            facts = rendition.format
            for base in sorted(gone & {*facts.needs, *[facts.describes] * (not coming)}):
                raise UsageError(f"{rendition.name} refers to {base}, so remove it first")
        self.declared = {name: each for name, each in self.declared.items() if name not in gone}

    def extents(self) -> tuple[tuple[Fraction, Fraction], ...]:
        """Return the start and the end of each Period of a title that has ended."""
        media = [r for r in self.renditions if r.kind != "text"] or self.renditions
        starts = [period.start for period in self.periods]
        return tuple(zip(starts, [*starts[1:], max(r.end for r in media)], strict=True))

    def _settle_title(self) -> None:
        # Each Period has its own thumbnails, and so outlives the track that began it.
        fixed = [start for start, _ in self.thumbnails.periods[1:]] if self.thumbnails else []
        self.periods = title_periods(self.renditions, period_starts(self.events) + fixed)
        lengths = {rendition: rendition.listed_seconds() for rendition in self.renditions}
        played = (r for r in self.renditions if r.kind != "text" and not r.trick_of)
        # Apple's rules want one target duration for all audio and video.
        self.target = target_duration(max((max(lengths[r]) for r in played), default=1))
        for rendition, seconds in lengths.items():
            rendition.periods.clear()
            rendition.periods += title_marks(rendition, self.periods)
            target = max(self.target, target_duration(max(seconds)))
            sizes = (size for span in rendition.spans for size in span.sizes)
            rates = measure(zip(sizes, seconds, strict=True), target)
            for span in rendition.spans:
                span.bandwidth = rates[0]
            if rendition.webvtt_sizes and rendition.webvtt_in_hls:
                seconds = [sum(seconds)] if rendition.indexed else seconds
                rates = measure(zip(rendition.webvtt_sizes, seconds, strict=True), target)
            rendition.peak, rendition.average = rates
