"""One MP4 file for all tracks."""

from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING

from packager.cmaf.fragment import times_of
from packager.cmaf.header import preference
from packager.cmaf.movie import MovieTrack, fragmented_movie, plain_movie
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack
from packager.diagnostics import Diagnostics
from packager.engine.layouts.base import Layout
from packager.engine.operations import Assemble, SetAside
from packager.errors import UsageError
from packager.media import BASE
from packager.options.table import MEASURED_BOXES, Settings

if TYPE_CHECKING:
    from packager.cmaf.attachments import Attachments
    from packager.cmaf.measuring import Measurer
    from packager.cmaf.relations import TrackRelations
    from packager.cmaf.subsamples import SubSampleTable
    from packager.cmaf.tags import Tags
    from packager.hints.hinter import Hinter


class MovieLayout(Layout):
    """Sets each track's media aside, and interleaves it after the moov at the end."""

    one_file = True
    header_last = True

    def __init__(
        self, settings: Settings, diagnostics: Diagnostics, tags: "Tags | None", name: str
    ) -> None:
        self.name = f"a {'fragmented' if settings.fragmented else 'plain'} .mp4 file"
        self.lacks = ("ssix", "stz2" if settings.fragmented else "trep")
        self.lacks += ("strk", "scnm") * settings.fragmented
        super().__init__(settings, diagnostics, tags)
        self._subsamples: dict[MediaTrack, SubSampleTable] = {}
        self._name = name
        self._tracks: dict[MediaTrack, MovieTrack] = {}
        self._relations: TrackRelations | None = None
        self._hinter: Hinter | None = None
        if {"rtp", "srtp", "ts"}.intersection(settings.hint):
            from packager.hints import hinter

            self._hinter = hinter.Hinter(settings.hint, settings.fragmented, diagnostics)
        self._measurer: Measurer | None = None
        if set(settings.boxes).intersection(MEASURED_BOXES):
            from packager.cmaf import measuring

            self._measurer = measuring.Measurer(settings.boxes, settings.fragmented)

    def relate(self, track: MediaTrack) -> None:
        settings = self.settings
        if "opeg" in settings.boxes and (settings.attach or "trgr" in settings.boxes):
            raise UsageError("opeg needs ids that no item or track group has; leave those out")
        if not self._relations and (track.labels.inset or {"opeg", "swtk"} & {*settings.boxes}):
            from packager.cmaf.relations import TrackRelations

            self._relations = TrackRelations(settings.boxes, settings.fragmented, self.diagnostics)

    def add(self, track: MediaTrack, chunk: Chunk) -> None:
        if "received" in self.settings.hint:
            raise UsageError("the hint 'received' records packets, and so is for `package` alone")
        output = self._output(track)
        optional = output.writer.optional
        samples = optional.grouped(chunk.samples) if optional else chunk.samples
        times = times_of(samples)
        output.begin_in_title(samples, times.start)
        if track not in self._tracks:
            compact = "stz2" in self.settings.boxes
            self._tracks[track] = MovieTrack(output.header, self.settings.fragmented, compact)
        if optional and "subs" in self.settings.boxes and not self.settings.fragmented:
            from packager.cmaf.subsamples import SubSampleTable

            self._subsamples.setdefault(track, SubSampleTable()).add(samples, optional.divider)
        header = output.header
        if self._relations and track.kind == "video":
            header = self._relations.add(track, header, samples)
        parts, size = self._tracks[track].add(header, samples)
        self.operations.append(SetAside(track.number, parts, size))
        if self._hinter:
            hints = self._hinter.add(track.name, output.header, samples)
            self.operations += [SetAside(key, *encoded) for key, encoded in hints]
        if self._measurer:
            self._measurer.add(track, samples)
        output.end(len(samples), times, size)

    def add_tags(self, found: "Tags", offset: Fraction, diagnostics: Diagnostics) -> None:
        super().add_tags(found, offset, diagnostics)
        self._tags = self._tags.over(found) if self._tags else found

    def finish(self) -> None:
        tracks = [output.track for output in self.outputs]
        for track in tracks:
            # Of streams that stand in for each other, one is enabled, with all its tracks.
            rivals = [other for other in tracks if other.kind == track.kind]
            rivals = [track] if track.labels.inset else [r for r in rivals if not r.labels.inset]
            chosen = min(rivals, key=lambda rival: preference(rival.labels))
            description = self._tracks[track].header.description
            siblings = track.whole is not None and track.whole is chosen.whole
            serves = siblings and (description.needs or not description.playable)
            enabled = track is chosen or bool(serves) or BASE in description.needs
            table = self._subsamples.get(track)
            self._tracks[track].close(
                enabled or track.kind == "metadata", table.boxes() if table else ()
            )
            optional = self._output(track).writer.optional
            if optional and optional.sub_tracks:
                optional.sub_tracks.describe(self._tracks[track])
            kinds = dict.fromkeys(entry.kind for entry in self._tracks[track].entries.values())
            if len(kinds) > 1:
                self.diagnostics.warn(
                    f"{track.name} is {' and then '.join(kinds)}, and FFmpeg plays only the first "
                    "of those from one file; a folder has a Period for each"
                )
        if self._relations:
            self._relations.finish(self._tracks)
        stored = [self._tracks[track] for track in tracks]
        stored += self._chapter_track(stored)
        if self._hinter:
            self.operations += [SetAside(key, *rest) for key, rest in self._hinter.finish(stored)]
            stored += self._hinter.tracks
        build = fragmented_movie if self.settings.fragmented else plain_movie
        attached = self._attach(stored)
        made = partial(build, stored, self._user_data())
        pieces = self._measurer.assemble(self._tracks, made) if self._measurer else made()
        if attached:
            pieces = attached.placed(pieces, self.settings.fragmented)
        self.operations.append(Assemble(self._name, pieces))

    def _attach(self, tracks: list[MovieTrack]) -> "Attachments | None":
        """Add the attached files, and the tracks that go with them."""
        settings, tags = self.settings, self._tags
        with_fonts = "fdsm" in settings.boxes
        if not (settings.attach or with_fonts):
            return None
        from packager.cmaf.attachments import Attachments

        files = [*dict.fromkeys(tags.attached + tags.fonts * with_fonts)] if tags else []
        attached = Attachments(files, tracks)
        if with_fonts and not attached.add_font_tracks(settings.fragmented):
            self.diagnostics.warn("there is no font track, as no input or attached file has a font")
        if not files:
            return None
        if settings.encrypt != "none":
            self.diagnostics.warn("attached files and fonts are not encrypted, though the media is")
        more = []
        if "flute" in settings.hint:
            from packager.hints.delivery import add_delivery_track

            more = add_delivery_track(attached, settings.fragmented)
        attached.declare(more)
        self.operations += [SetAside(key, *encoded) for key, encoded in attached.set_aside]
        return attached

    def _chapter_track(self, tracks: list[MovieTrack]) -> list[MovieTrack]:
        """Put the chapters among the tags and, for Apple's players, in a track."""
        if not self.chapters:
            return []
        from packager.cmaf.chapters import chapter_track
        from packager.cmaf.tags import Tags

        start = min(Fraction(max(t.start or 0, 0), t.header.timescale) for t in tracks)
        end = max(Fraction(track.end, track.header.timescale) for track in tracks)
        chapters = self._chapters_within(start, end)
        self._tags = (self._tags or Tags())._replace(chapters=chapters)
        if not chapters:
            return []
        number = 1 + max(track.header.track_id for track in tracks)
        header, samples = chapter_track(chapters, start, end, number)
        own = MovieTrack(header, self.settings.fragmented)
        self.operations.append(SetAside(number, *own.add(header, samples)))
        own.close(False, ())
        for track in tracks:
            track.refer_to_chapters(number)
        return [own]
