"""Files inside an MP4 file: as items (14496-12 8.11), and fonts as tracks too (12.7)."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Final

from packager.cmaf.fragment import Encoded
from packager.cmaf.header import Additions, Header, Labels
from packager.cmaf.movie import Extent, MovieTrack, Piece
from packager.cmaf.tags import Attachment, font_type
from packager.codecs.text.writer import timed_sample
from packager.isobmff.box import Box
from packager.isobmff.box import header as box_header
from packager.isobmff.entries import UnknownSampleEntry
from packager.isobmff.items import Iinf, Iloc, Infe, ItemExtent, ItemLocation
from packager.isobmff.movie import Nmhd
from packager.media import Description

#: The standard leaves a font's sample entry to others, and none is registered. This one is ours.
_FONT_ENTRY: Final = "sfnt"


class Attachments:
    """The items of one file. Their bytes follow its media, unless a font track holds them."""

    def __init__(self, files: Sequence[Attachment], tracks: list[MovieTrack]) -> None:
        """`tracks` are the file's. More are added to them."""
        self.files, self.tracks = files, tracks
        self.set_aside: list[tuple[int, Encoded]] = []  # for the new tracks, each under its id
        self.infos = [
            Infe(version=2, item_id=n, item_type="mime", item_name=name, content_type=content_type)
            for n, (name, content_type, _) in enumerate(files, 1)
        ]
        self.timescale = scale = tracks[0].header.timescale
        # Another track must not make the movie start sooner, or last longer.
        media = [track for track in tracks if not track.header.additions.hint_header]
        self.start = -(-min(_ticks(t, max(t.start or 0, 0), scale) for t in media) // 1)
        self.end = max(int(max(_ticks(t, t.end, scale) for t in media)), self.start + 1)
        self._font_tracks: dict[int, int] = {}  # by the index of a file

    @property
    def next_track_id(self) -> int:
        """An id that no track has."""
        return 1 + max(track.header.track_id for track in self.tracks)

    def add_font_tracks(self, fragmented: bool) -> int:
        """Make each font the one sample of a track that all subtitles refer to. Count them."""
        entry = UnknownSampleEntry(kind=_FONT_ENTRY)
        description = Description(kind="metadata", codec="font", codecs="", entry=entry)
        header = Header(description, self.timescale, additions=Additions(handler=("fdsm", Nmhd())))
        for index, (name, _, data) in enumerate(self.files):
            if font_type(data):
                number = self._font_tracks[index] = self.next_track_id
                own = header._replace(labels=Labels(label=name), track_id=number)
                self.tracks.append(track := MovieTrack(own, fragmented))
                sample = timed_sample(description, [data], self.start, self.end)
                self.set_aside.append((number, track.add(own, [sample])))
        ids = tuple(self._font_tracks.values())
        for track in self.tracks if ids else ():
            header = track.header
            if header.description.kind == "text" and header.description.codec != "chapters":
                track.header = header._replace(references=(*header.references, ("font", ids)))
        return len(ids)

    def declare(self, more: Sequence[Box] = ()) -> None:
        """Put the items in the file's meta box, with offsets that `placed` is to fill in."""
        header = self.tracks[0].header
        boxes = (self._locations([0] * len(self.files)), Iinf(children=self.infos), *more)
        self.tracks[0].header = header._replace(additions=header.additions._replace(in_meta=boxes))

    def placed(self, pieces: list[Piece], fragmented: bool) -> list[Piece]:
        """Return the pieces of the file with the items among them. An mfra stays last."""
        (head, *body), tail = (pieces[:-1], pieces[-1:]) if fragmented else (pieces, [])
        assert isinstance(head, bytes)
        position, ends = len(head), {}
        for piece in body:
            position += piece.size if isinstance(piece, Extent) else len(piece)
            if isinstance(piece, Extent):
                ends[piece.key] = position
        loose = [file.data for n, file in enumerate(self.files) if n not in self._font_tracks]
        mdat = box_header("mdat", sum(map(len, loose))) if loose else b""
        position, offsets = position + len(mdat), []
        for index, file in enumerate(self.files):
            track = self._font_tracks.get(index)
            position += 0 if track else len(file.data)
            offsets.append((ends[track] if track else position) - len(file.data))
        blank = bytes(self._locations([0] * len(offsets)))
        head = head.replace(blank, bytes(self._locations(offsets)), 1)
        return [head, *body, *filter(None, (mdat, *loose)), *tail]

    def _locations(self, offsets: list[int]) -> Iloc:
        rows = []
        for number, (file, offset) in enumerate(zip(self.files, offsets, strict=True), 1):
            extent = ItemExtent(extent_offset=offset, extent_length=len(file.data))
            # An empty item has no row. A length of 0 is the whole file, and FFmpeg needs an extent.
            rows += [ItemLocation(item_id=number, extents=[extent])] * bool(file.data)
        return Iloc(offset_size=8, items=rows)


def _ticks(track: MovieTrack, time: int, timescale: int) -> Fraction:
    return Fraction(time * timescale, track.header.timescale)
