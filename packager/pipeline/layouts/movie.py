"""One MP4 file for all tracks."""

from typing import TYPE_CHECKING

from packager.cmaf.fragment import times_of
from packager.cmaf.movie import MovieTrack, fragmented_movie, plain_movie
from packager.cmaf.segmenter import Chunk
from packager.cmaf.track import MediaTrack
from packager.diagnostics import Diagnostics
from packager.media import BASE
from packager.options.table import Settings
from packager.pipeline.layouts.base import Layout
from packager.pipeline.orders import Assemble, SetAside

if TYPE_CHECKING:
    from packager.cmaf.subsamples import SubSampleTable


class MovieLayout(Layout):
    """Sets each track's media aside, and interleaves it after the moov at the end."""

    one_file = True
    header_last = True

    def __init__(self, settings: Settings, diagnostics: Diagnostics, name: str) -> None:
        self.name = f"a {'fragmented' if settings.fragmented else 'plain'} .mp4 file"
        self.lacks = ("ssix", "stz2" if settings.fragmented else "trep")
        super().__init__(settings, diagnostics)
        self._subsamples: dict[MediaTrack, SubSampleTable] = {}
        self._name = name
        self._tracks: dict[MediaTrack, MovieTrack] = {}

    def add(self, track: MediaTrack, chunk: Chunk) -> None:
        output = self.output(track)
        output.update(chunk.samples)
        header, extras = output.writer.header, output.writer.extras
        assert header is not None
        if track not in self._tracks:
            compact = "stz2" in self.settings.boxes
            self._tracks[track] = MovieTrack(header, self.settings.fragmented, compact)
        if extras and "subs" in self.settings.boxes and not self.settings.fragmented:
            from packager.cmaf.subsamples import SubSampleTable

            self._subsamples.setdefault(track, SubSampleTable()).add(chunk.samples, extras.divider)
        parts, size = self._tracks[track].add(header, chunk.samples)
        self.outbox.append(SetAside(track.number, parts, size))
        output.record(len(chunk.samples), times_of(chunk.samples), size)

    def finish(self) -> None:
        tracks = [self._tracks[output.track] for output in self.outputs]
        for divided, table in self._subsamples.items():
            self._tracks[divided].more_tables = table.boxes()
        # Of streams that stand in for each other, one is enabled, with all its parts.
        streams = {made: getattr(track, "whole", track) for track, made in self._tracks.items()}
        for kind in ("video", "audio", "text"):
            rivals = [track for track in tracks if track.header.description.kind == kind]
            preferred = [
                t for t in rivals if t.header.labels.default or t.header.labels.role == "main"
            ]
            for track in rivals:
                chosen, description = (preferred or rivals)[0], track.header.description
                serves = bool(description.needs) or not description.playable
                enabled = track is chosen or (serves and streams[track] is streams[chosen])
                enabled = enabled or BASE in description.needs
                selection = track.header.selection._replace(enabled=enabled)
                track.header = track.header._replace(selection=selection)
        build = fragmented_movie if self.settings.fragmented else plain_movie
        self.outbox.append(Assemble(self._name, build(tracks, self.user_data())))
