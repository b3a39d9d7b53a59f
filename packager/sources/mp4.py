"""What PyAV does not tell of an MP4 file, found with our own reader."""

from typing import TYPE_CHECKING, Final

from packager.codecs import by_sample_entry
from packager.isobmff.audio import Iacb
from packager.isobmff.avc import AvcC
from packager.isobmff.box import Box
from packager.isobmff.fragments import Mehd, Mvex, Tfhd, Traf, Trun
from packager.isobmff.movie import Ftyp
from packager.isobmff.reader import readable
from packager.isobmff.tables import Stsd
from packager.mp4.files import MediaFile
from packager.mp4.tracks import StoredTrack, original_format
from packager.mp4.tree import child, children

if TYPE_CHECKING:
    from packager.mp4.movie import Movie

#: 14496-12 8.12, and the entries of FairPlay and Audible.
_PROTECTED: Final = ("enc", "drm", "aavd")
#: The references and the sample entries of 14496-15 by which a track has only part of a stream.
_NEEDS: Final = frozenset({"avcp", "sbas", "scal", "sabt", "tbas", "subp", "vvcN", "recr", "evcr"})
_PARTS: Final = ("avcp", "vvs1", "vvcN", "evm1")


def sample_entries(movie: "Movie") -> dict[int, Box]:
    """Return each track's first sample entry as it is stored, by track id."""
    found = {number: child(track.stbl, Stsd) for number, track in movie.tracks.items()}
    return {number: stsd.children[0] for number, stsd in found.items() if stsd and stsd.children}


def encrypted_tracks(movie: "Movie") -> set[int]:
    """Return the ids of the tracks with a protected sample entry, which may follow a clear one."""
    return {
        number
        for number, track in movie.tracks.items()
        if any(entry.kind.startswith(_PROTECTED) for entry in track.entries)
    }


def serves_as(movie: "Movie", track: StoredTrack) -> str:
    """Return what a track is to the others, as `SourceTrack` has it, or "" if it stands alone."""
    if track.handler == "hint":
        return "hint"
    entry = original_format(track.entries[0]) if track.entries else ""
    if entry == "lvc1":  # which is paired with its base again
        return ""
    if entry in _PARTS or not _NEEDS.isdisjoint(track.references) or _is_upper(movie, track):
        return "part"
    return "switching" if "swto" in track.references else "inset" * ("supm" in track.references)


def _is_upper(movie: "Movie", track: StoredTrack) -> bool:
    """Say whether a VVC track has a layer above the lowest. Its sample entry does not tell."""

    def stream(each: StoredTrack) -> int:
        """The id of the track or the entity group with its operating points."""
        named = each.references.get("vref") or each.references.get("vreg")
        return named[0] if named else each.track_id

    def lowest(each: StoredTrack) -> int:
        groups = (entry for box in each.group_descriptions.values() for entry in box.entries)
        rows = (row for entry in groups if isinstance(entry, Linf) for row in entry.layers)
        return min((row.layer_id for row in rows), default=0)

    layers = [each for each in movie.tracks.values() if stream(each) == stream(track)]
    if not layers[1:]:
        return stream(track) != track.track_id and "vref" in track.references
    from packager.isobmff.layers import Linf

    return track is not min(layers, key=lambda each: (lowest(each), each.track_id))


def has_iamf(movie: "Movie") -> bool:
    """Say whether a track is IAMF, of which FFmpeg would make a stream for each substream."""
    if not movie.is_whole:  # its moov box may lie beyond what has been fetched
        first = next(iter(movie.file.headers()), None)
        brands = movie.file.box(first) if first and first.kind == "ftyp" else None
        return isinstance(brands, Ftyp) and "iamf" in brands.compatible_brands
    return any(child(entry, Iacb) for track in movie.tracks.values() for entry in track.entries)


def changes_audio_entry(movie: "Movie") -> bool:
    """Say whether a track has several sample entries that its parser needs and FFmpeg withholds."""
    several = (track.entries for track in movie.tracks.values() if len(track.entries) > 1)
    found = (by_sample_entry(entries[0].kind)[0] for entries in several)
    return any(codec and codec.takes_entry for codec in found)


def key_id_of(movie: "Movie | None", track_id: int) -> str | None:
    """Return a track's default key ID, "" if it is not known, or None if no key would be of use."""
    from packager.mp4.protection import SCHEMES, scheme_of

    if movie is None or track_id not in movie.tracks:
        return ""
    schemes = map(scheme_of, movie.tracks[track_id].entries)
    ids = (tenc.key.kid for scheme, tenc in schemes if tenc and scheme in SCHEMES)
    return next((kid.hex() * any(kid) for kid in ids), None)


def fragments_duration(movie: "Movie") -> float:
    """Return the seconds that the mehd box states, or 0."""
    mehd = child(child(movie.moov, Mvex), Mehd)
    if not mehd or not movie.timescale or mehd.fragment_duration in (0xFFFFFFFF, (1 << 64) - 1):
        return 0.0
    return mehd.fragment_duration / movie.timescale


def layered_records(movie: "Movie") -> dict[bytes, bytes]:
    """Map each avcC record that has those of layers beside it to one with the sets of all.

    FFmpeg passes on the avcC alone. If either is damaged, the parser reports the missing sets.
    """
    from packager.isobmff.svc import LayeredAvcRecord

    found = {}
    for entry in (entry for track in movie.tracks.values() for entry in track.entries):
        base, more = child(entry, AvcC), children(entry, LayeredAvcRecord)
        if base and more and entry.kind in ("avc1", "avc3"):
            stored = base.body() + base.trailing
            record = AvcC.parse(stored)
            # The parser goes by each unit's own type, and this array has the larger count.
            added = [
                n for b in more for n in (*b.sequence_parameter_sets, *b.picture_parameter_sets)
            ]
            sets = dict.fromkeys((*record.picture_parameter_sets, *added))
            record.picture_parameter_sets = list(sets)[:255]
            found[stored] = record.body()
    return found


def moov_fault(file: MediaFile) -> str:
    """Say why a file has no whole movie box, or return "" if it has."""
    fragmented = False
    for header in file.headers():
        if header.kind == "moov":
            return "it is cut short inside its moov box" if header.span.end > file.size else ""
        fragmented |= header.kind == "moof"
    if fragmented:
        return "it is a media segment with no moov box; put its init segment before it"
    return (
        "it is an MP4 file with no moov box, which says where the samples are: it is cut short, "
        "or its recording was never finished"
    )


def first_offsets(file: MediaFile, fragments: int) -> dict[int, int] | None:
    """Return the composition offset of each track's first sample, or None with no fragments."""
    offsets: dict[int, int] | None = None
    for header in file.headers():
        if header.kind == "mdat" and offsets is None:
            break
        if header.kind == "moof":
            offsets = offsets or {}
            for traf in children(readable(file.box(header)), Traf):
                if (tfhd := child(traf, Tfhd)) and (trun := child(traf, Trun)):
                    column = trun.sample_composition_time_offset or (0,)
                    offsets.setdefault(tfhd.track_id, column[0])
                    if any(column):
                        fragments = 0  # only video has offsets, so the search is over
            fragments -= 1
            if fragments <= 0:
                break
    return offsets
