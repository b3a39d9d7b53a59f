"""Movie fragments and media segments (14496-12 8.8, 8.16)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Final, NamedTuple

from packager.bitstream import Buffer
from packager.cmaf.grouping import fragment_groups
from packager.cmaf.header import Header
from packager.errors import UnsupportedError
from packager.isobmff import forms
from packager.isobmff.box import header as box_header
from packager.isobmff.fragments import Moof, Reference, Sidx, Traf
from packager.isobmff.groups import Roll
from packager.isobmff.movie import Ftyp
from packager.media import LEADING_MASK, LEADING_UNDECODABLE, Sample

if TYPE_CHECKING:
    from packager.cmaf.encryption.encryptor import Sealed

#: The composition offset of a sample that is not for output (8.6.1.1).
NEVER_SHOWN: Final = -(1 << 31)
_BOX_HEADER: Final = 8

INDEXED_STYP: Final = bytes(
    Ftyp(kind="styp", major_brand="msdh", compatible_brands=["msdh", "msix", "cmfs"])
)
PLAIN_STYP: Final = bytes(Ftyp(kind="styp", major_brand="msdh", compatible_brands=["msdh", "cmfs"]))


class SegmentTimes(NamedTuple):
    """The part of the timeline that some samples cover, after edits (8.16.3)."""

    start: int
    end: int
    sap: int  # the type of the access point that it starts with, or 0
    sap_time: int  # from when a decoder that starts there shows the right pictures

    @property
    def sap_delta(self) -> int:
        """SAP_delta_time, which has 28 bits."""
        return min(self.sap_time - self.start, (1 << 28) - 1)

    def reference(self, size: int) -> Reference:
        """Return its entry in a segment index."""
        return Reference(
            referenced_size=size,
            subsegment_duration=self.end - self.start,
            starts_with_sap=int(self.sap > 0),
            sap_type=self.sap,
            sap_delta_time=self.sap_delta,
        )


class Encoded(NamedTuple):
    """Bytes to be written, most of them views of the input."""

    parts: list[Buffer]
    size: int

    def after(self, head: bytes) -> "Encoded":
        """Return these bytes with others before them."""
        return Encoded([head, *self.parts], len(head) + self.size)


def times_of(samples: list[Sample]) -> SegmentTimes:
    """Measure the samples of a segment or of a chunk."""
    first, last = samples[0], samples[-1]
    shown = [sample.pts for sample in samples if not sample.hidden]
    start = max(min(shown, default=first.dts), 0)
    end = last.dts + last.duration
    for sample in reversed(samples):
        if not sample.hidden or not shown:
            break
        end -= 1  # its tick comes off the next sample that is shown
    sap_time = start
    if first.sap > 2:
        distances = [g.entry.roll_distance for g in first.groups if isinstance(g.entry, Roll)]
        right = [
            sample.pts
            for sample in samples[max(0, *distances, 0) :]
            if not sample.hidden and sample.flags & LEADING_MASK != LEADING_UNDECODABLE
        ]
        sap_time = max(min(right, default=end), start)
    return SegmentTimes(start, max(end, start + 1), first.sap, sap_time)


def hides_any(samples: list[Sample]) -> bool:
    """Say whether a sample is not for output."""
    return any(sample.hidden for sample in samples)


def size_after_first(samples: list[Sample]) -> int:
    """Return the bytes of all samples but the first."""
    return sum(sample.size for sample in samples) - samples[0].size


def composition_offsets(samples: list[Sample], lift: int = 0) -> list[int]:
    """Return what each sample adds to its decode time."""
    return [NEVER_SHOWN if each.hidden else each.pts - each.dts + lift for each in samples]


def fragment(header: Header, samples: list[Sample], number: int, entry: int = 1) -> Encoded:
    """Return a moof and its mdat. The moof is the first part."""
    for table in header.description.table_boxes:
        raise UnsupportedError(f"fragments cannot hold {table.kind}; write one plain .mp4 file")
    durations = [sample.duration for sample in samples]
    sizes = [sample.size for sample in samples]
    flags = [sample.flags for sample in samples]
    offsets = composition_offsets(samples, header.lift)
    sealed = header.encryptor.seal(header.description, samples, entry) if header.encryptor else None
    entry = sealed.entry if sealed else entry
    duration, size, usual_flags = _common(durations, 0), _common(sizes, 0), _common(flags, 1)
    trun = forms.trun(
        len(samples),
        None if usual_flags is None or usual_flags == flags[0] else flags[0],
        durations if duration is None else None,
        sizes if size is None else None,
        flags if usual_flags is None else None,
        offsets if any(offsets) else None,
    )
    before = forms.tfhd(header.track_id, entry, duration, size, usual_flags)
    before += forms.tfdt(samples[0].dts + header.shift)
    after = fragment_groups(samples, header.timescale)
    if header.description.kind == "video":
        after = forms.sdtp(bytes([value >> 20 & 0xFF for value in flags])) + after
    if header.additions.in_traf:
        after += b"".join([bytes(box) for box in header.additions.in_traf(samples)])
    payload = sum(sizes)
    mdat = box_header("mdat", payload)
    parts: list[Buffer] = [_moof(number, before, trun, after, len(mdat), sealed), mdat]
    if sealed:
        parts += sealed.parts
    else:
        for sample in samples:
            parts += sample.parts
    return Encoded(parts, len(parts[0]) + len(mdat) + payload)


def _common(values: list[int], first: int) -> int | None:
    """Return the value that all have, from an index on."""
    last = values[-1]
    for index in range(first, len(values)):
        if values[index] != last:
            return None
    return last


def _moof(
    number: int, before: bytes, run: bytes, rest: bytes, mdat_header: int, sealed: "Sealed | None"
) -> bytes:
    """The run says where the data starts, which depends on the size of the moof around it."""
    first = forms.mfhd(number)
    if sealed:
        first += sealed.in_moof
        rest += sealed.in_traf(2 * _BOX_HEADER + len(first) + len(before) + len(run) + len(rest))
    traf = box_header(Traf.kind, len(before) + len(run) + len(rest))
    body = len(first) + len(traf) + len(before) + len(run) + len(rest)
    head = box_header(Moof.kind, body)
    offset = (len(head) + body + mdat_header).to_bytes(4)
    return b"".join([head, first, traf, before, run[:16], offset, run[20:], rest])


def renumbered(moof: bytes, number: int) -> bytes:
    """Return a moof of ours with another sequence number."""
    mfhd = forms.mfhd(number)
    return moof[:8] + mfhd + moof[8 + len(mfhd) :]


def segment_index(
    header: Header, start: int, references: Sequence[Reference], skipped: int = 0
) -> bytes:
    """Return a sidx for the fragments that follow it, after `skipped` bytes."""
    return bytes(
        Sidx(
            reference_id=header.track_id,
            timescale=header.timescale,
            earliest_presentation_time=start,
            first_offset=skipped,
            references=references,
        )
    )


def media_segment(
    header: Header, body: Encoded, times: SegmentTimes, boxes: bytes = b""
) -> Encoded:
    """Put styp, sidx and any other `boxes`, such as emsg, before a fragment."""
    size, duration = len(boxes) + body.size, times.end - times.start
    index = forms.sidx(
        header.track_id, header.timescale, times.start, size, duration, times.sap, times.sap_delta
    )
    return body.after(INDEXED_STYP + index + boxes)
