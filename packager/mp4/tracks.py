"""A track as a file describes it, and one of its samples."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from packager.isobmff.box import Box, FullBox
from packager.isobmff.entries import SampleEntry
from packager.isobmff.fragments import Trex
from packager.isobmff.movie import Dinf, Dref, Edit, Edts, Elst, Hdlr, Mdhd, Mdia, Minf, Tkhd
from packager.isobmff.protection import Frma, Sinf
from packager.isobmff.reader import readable
from packager.isobmff.structure import TrackReference, Tref
from packager.isobmff.tables import Cslg, Stbl, Stsd
from packager.media import NON_SYNC
from packager.mp4.annotations import Auxiliary, Membership, SubSamples, descriptions
from packager.mp4.files import MediaFile
from packager.mp4.tree import child, children, needed


class StoredTrack:
    """What the moov says of one track. `trak` is None for a segment read without its header."""

    def __init__(self, track_id: int) -> None:
        self.track_id = track_id
        self.trak: Box | None = None
        self.stbl: Stbl | None = None
        self.trex = Trex(track_id=track_id)
        self.handler = ""
        self.timescale = 0
        self.language = "und"
        self.entries: Sequence[Box] = ()
        self.edits: Sequence[Edit] = ()
        #: Add this to a sample's `pts` for its time in the presentation, by the first edit.
        self.edit_offset = 0
        self.references: dict[str, Sequence[int]] = {}
        self.group_descriptions = descriptions(None)
        self.shifts: dict[str, Cslg] = {}  # the cslg for the samples of an "stbl" and of a "traf"
        self._data_references: Sequence[Box] = ()

    @classmethod
    def read(cls, trak: Box, movie_timescale: int) -> "StoredTrack":
        """Gather a trak box's facts. Raise a BoxError if it lacks one that every track has."""
        track = cls(needed(trak, Tkhd).track_id)
        mdia = needed(trak, Mdia)
        mdhd, minf = needed(mdia, Mdhd), needed(mdia, Minf)
        track.trak, track.stbl = trak, needed(minf, Stbl)
        track.handler = needed(mdia, Hdlr).handler_type
        track.timescale, track.language = mdhd.timescale, mdhd.language
        track.entries = [readable(entry) for entry in needed(track.stbl, Stsd).children]
        track.group_descriptions = descriptions(track.stbl)
        if cslg := child(track.stbl, Cslg):
            track.shifts["stbl"] = cslg
        for box in children(child(trak, Tref), TrackReference):
            track.references[box.kind] = box.track_ids
        if dref := child(child(minf, Dinf), Dref):
            track._data_references = dref.children
        if elst := child(child(trak, Edts), Elst):
            track.edits = elst.entries
        delay = 0
        for edit in track.edits:
            if edit.media_time >= 0:
                ticks = round(Fraction(delay * track.timescale, movie_timescale or 1))
                track.edit_offset = ticks - edit.media_time
                break
            delay += edit.segment_duration
        return track

    def entry(self, number: int) -> Box | None:
        """Return the sample entry of a sample_description_index."""
        return self.entries[number - 1] if 0 < number <= len(self.entries) else None

    def is_external(self, entry: Box | None) -> bool:
        """Say whether an entry's samples have offsets into something other than the file."""
        number = entry.data_reference_index if isinstance(entry, SampleEntry) else 0
        if not 0 < number <= len(self._data_references):
            return False
        reference = self._data_references[number - 1]
        return isinstance(reference, FullBox) and not reference.flags & 1


def original_format(entry: Box) -> str:
    """Return the type that a sample entry had before it was protected or restricted (8.12.2)."""
    earlier = [frma.data_format for box in children(entry, Sinf) for frma in children(box, Frma)]
    return next((kind for kind in earlier if kind[:3] not in ("enc", "res", "icp")), entry.kind)


class StoredSample(NamedTuple):
    """One sample. Times are in the track's timescale, before edits."""

    track: StoredTrack
    number: int  # in its track, from 1
    file: MediaFile
    container: Box  # the stbl or traf that lists it
    offset: int
    size: int
    dts: int
    pts: int
    duration: int
    flags: int  # as in a fragment (8.8.3.1); for an stbl, from stss, sdtp, padb and stdp
    entry_number: int
    groups: Sequence[Membership]
    subsamples: Sequence[SubSamples]
    auxiliary: Sequence[Auxiliary]

    @property
    def entry(self) -> Box | None:
        """The sample entry, if the track has one of that number."""
        return self.track.entry(self.entry_number)

    @property
    def is_sync(self) -> bool:
        """Whether the file marks it as a sync sample."""
        return not self.flags & NON_SYNC

    def read(self) -> bytes:
        """Return the bytes. Raise an InputError if the file does not hold them."""
        return self.file.read(self.offset, self.size)
