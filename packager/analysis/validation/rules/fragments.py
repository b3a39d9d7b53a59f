"""Fragments"""

from bisect import bisect_right

from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.subjects import File, MovieTrack, StoredFragment
from packager.isobmff.fragments import Mfhd, Mvex, Tfdt, Tfhd, Traf, Trex, Trun
from packager.isobmff.segments import Trep
from packager.isobmff.tables import Sdtp
from packager.mp4.tree import child, children


@shall("14496-12 8.8.1", "Players take the movie to be empty.")
def mvex_missing(seen: File) -> Breaches:
    """A movie with fragments has an mvex."""
    fragmented = seen.role == "init" or any(box.kind == "moof" for box in seen.boxes)
    if fragmented and seen.role != "segment" and seen.movie.moov:  # noqa: SIM102
        if not child(seen.movie.moov, Mvex):
            yield seen.movie.moov, "there is no mvex"


@shall("14496-12 8.8.3, 8.8.15", "Players refuse the track's fragments.")
def trex_count(header: MovieTrack) -> Breaches:
    """An mvex has one trex for each track, and at most one trep."""
    if mvex := child(header.movie.moov, Mvex):
        number = header.track.track_id
        trex = sum(box.track_id == number for box in children(mvex, Trex))
        trep = sum(box.track_id == number for box in children(mvex, Trep))
        if trex != 1 or trep > 1:
            yield mvex, f"track {number} has {trex} trex and {trep} trep boxes"


@shall("14496-12 8.8.5", "Players may take the fragment for one that they have had.")
def sequence_number(subject: StoredFragment) -> Breaches:
    """Sequence numbers rise from one fragment to the next."""
    mfhd, before = child(subject.fragment.moof, Mfhd), subject.previous_number
    if mfhd and before is not None and mfhd.sequence_number <= before:
        yield mfhd, f"the sequence number {mfhd.sequence_number} follows {before}"


@shall("14496-12 8.8.12", "Players overwrite samples that they have buffered.")
def tfdt_overlap(subject: StoredFragment) -> Breaches:
    """A fragment does not start before the earlier samples end."""
    if subject.previous_end is not None and subject.fragment.dts < subject.previous_end:
        yield f"it starts at {subject.fragment.dts}, and the last ended at {subject.previous_end}"


@should("14496-12 8.8.12", "The last sample is stretched. Browsers may stall at the hole.")
def tfdt_gap(subject: StoredFragment) -> Breaches:
    """A fragment starts where the earlier samples end."""
    fragment, end = subject.fragment, subject.previous_end
    if end is not None and fragment.dts > end and fragment.count:
        yield f"it starts at {fragment.dts}, and the last ended at {end}"


@shall("14496-12 8.8.12.1", "Players that read in order time the samples wrongly.")
def tfdt_order(traf: Traf) -> Breaches:
    """A tfdt comes after the tfhd and before the first trun."""
    kinds = [box.kind for box in traf.children if box.kind in ("tfhd", "tfdt", "trun")]
    if "tfdt" in kinds and "tfhd" in kinds and kinds[:2] != ["tfhd", "tfdt"]:
        yield f"the order is {', '.join(kinds[:4])}"


@shall("23009-1 6.3.4.2; RFC 8216 3.3", "Players cannot place the segment after a seek.")
def tfdt_missing(subject: StoredFragment) -> Breaches:
    """Each traf of a media segment has a tfdt."""
    if subject.in_segment and not child(subject.fragment.traf, Tfdt):
        yield "there is no tfdt"


@shall("23009-1 6.3.4.2; RFC 8216 3.3", "Browsers refuse the segment.")
def base_offset(subject: StoredFragment) -> Breaches:
    """The offsets of a media segment count from its moof."""
    tfhd = child(subject.fragment.traf, Tfhd)
    if subject.in_segment and tfhd and tfhd.base_data_offset is not None:
        yield tfhd, "it has a base_data_offset"


@shall("14496-12 8.8.8.1", "Players differ in which flags they obey.")
def trun_flags(trun: Trun) -> Breaches:
    """A trun does not have both first_sample_flags and flags for each sample."""
    if trun.first_sample_flags is not None and trun.sample_flags is not None:
        yield "it has first_sample_flags and sample_flags"


@shall("14496-12 8.8.7.1, 8.8.8.1", "Players differ in whether they play the samples.")
def empty_duration(subject: StoredFragment) -> Breaches:
    """A traf with duration-is-empty has no trun, and its track has no edits."""
    fragment = subject.fragment
    tfhd = child(fragment.traf, Tfhd)
    if tfhd and tfhd.flags & Tfhd.DURATION_IS_EMPTY and (fragment.runs or fragment.track.edits):
        yield tfhd, f"duration-is-empty comes with {'a trun' if fragment.runs else 'an edit list'}"


@shall("14496-12 8.8.8, 8.16.3.1", "Decoders are fed the bytes of boxes.")
def data_offset(seen: File) -> Breaches:
    """A fragment's samples start and end inside an mdat, after its header."""
    media = [box.span for box in seen.boxes if box.kind in ("mdat", "imda")]
    starts = [span.offset + span.header for span in media]
    moofs = {box.span.offset: box for box in seen.boxes if box.kind == "moof"}
    for piece in seen.pieces:
        if piece.data and piece.offset in moofs:
            for at in (piece.data[0], piece.data[1] - 1):
                index = bisect_right(starts, at) - 1
                if index < 0 or at >= media[index].end:
                    yield moofs[piece.offset], f"its samples take in byte {at}, outside any mdat"
                    break


@shall("14496-12 8.6.4, 8.8.3.1", "Players differ in which samples they drop.")
def sdtp_disagrees(subject: StoredFragment) -> Breaches:
    """An sdtp in a traf agrees with the sample flags, where both know."""
    fragment = subject.fragment
    if sdtp := child(fragment.traf, Sdtp):
        for stated, flags in zip(sdtp.dependencies, fragment.flags(), strict=False):
            pairs = [(stated >> shift & 3, flags >> 20 + shift & 3) for shift in (0, 2, 4, 6)]
            if any(a and b and a != b for a, b in pairs):
                yield sdtp, f"it has {stated:#04x} for a sample with the flags {flags:#010x}"
