"""Rates, incomplete tracks and plain text"""

from collections import defaultdict
from itertools import pairwise

from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.subjects import File, StoredEntry
from packager.isobmff.audio import AudioSampleEntry, Srat
from packager.isobmff.entries import Btrt
from packager.isobmff.generic_groups import Rash
from packager.isobmff.groups import Sgpd
from packager.isobmff.movie import Tkhd
from packager.isobmff.protection import Frma, Sinf
from packager.isobmff.structure import Pdin
from packager.isobmff.text import TextSampleEntry
from packager.mp4.tree import child, children


@should("14496-12 8.1.3", "Players start too soon and stall, or wait too long.")
def pdin_delays(pdin: Pdin) -> Breaches:
    """A faster download needs no longer a delay."""
    points = sorted((point.rate, -point.initial_delay) for point in pdin.entries)
    for (slow, before), (fast, after) in pairwise(points):
        if after < before:
            yield f"the delay is {-before} ms at {slow} bytes/s, and {-after} ms at {fast}"


@should("14496-12 8.5.2.3", "Players misjudge the bandwidth that the track needs.")
def btrt_rates(btrt: Btrt) -> Breaches:
    """A track's highest bit rate is not below its average."""
    if 0 < btrt.max_bitrate < btrt.avg_bitrate:
        yield f"maxBitrate is {btrt.max_bitrate}, and avgBitrate {btrt.avg_bitrate}"


@shall("14496-12 10.2.2.3", "Servers cannot divide the bandwidth.")
def rash_points(sgpd: Sgpd) -> Breaches:
    """A rate share has operation points, at bit rates that ascend from above 0."""
    for entry in sgpd.entries:
        if isinstance(entry, Rash) and len(entry.operation_points) != 1:
            rates = [point.available_bitrate for point in entry.operation_points]
            if not rates or any(a >= b for a, b in pairwise([0, *rates])):
                yield f"the operation points are at {rates} kbit/s"


@shall("14496-12 10.2.3", "Servers cannot compare the tracks.")
def rash_alternates(seen: File) -> Breaches:
    """Alternate tracks with one rate share each have the same points and discard priority."""
    found: dict[int, set[tuple[int, ...]]] = defaultdict(set)
    has_moov = any(box.kind == "moov" for box in seen.boxes)
    for track in seen.movie.tracks.values() if has_moov else ():
        tkhd, sgpd = child(track.trak, Tkhd), track.group_descriptions.get("rash")
        if tkhd and tkhd.alternate_group and sgpd and len(sgpd.entries) == 1:
            (rash,) = sgpd.entries
            assert isinstance(rash, Rash)
            forms = found[tkhd.alternate_group]
            forms.add(
                (rash.discard_priority, *(p.available_bitrate for p in rash.operation_points))
            )
            if len(forms) > 1:
                yield sgpd, f"track {track.track_id} differs from another of its alternate group"
                return


@shall("14496-12 8.17.3", "Readers cannot tell what the track holds.")
def incomplete_format(entry: StoredEntry) -> Breaches:
    """The entry of an incomplete track has one cinf, which names the original format."""
    boxes = [box for box in children(entry.box, Sinf) if box.kind == "cinf"]
    if entry.box.kind.startswith("icp") and (len(boxes) != 1 or not child(boxes[0], Frma)):
        yield f"it has {len(boxes)} cinf boxes" if len(boxes) != 1 else "its cinf has no frma"


@shall("14496-12 12.2.3.1", "Players misread the entry, or play at the wrong rate.")
def srat_version(entry: StoredEntry) -> Breaches:
    """An srat is in an entry of version 1, in an stsd of version 1."""
    box = entry.box
    if entry.find(Srat) and isinstance(box, AudioSampleEntry):
        versions = box.entry_version, box.parent.version
        if versions != (1, 1):
            yield "the entry has version {}, and its stsd {}".format(*versions)


@shall("14496-12 12.5.3, 12.6.3", "Players cannot tell what the text is.")
def text_form(entry: StoredEntry) -> Breaches:
    """An stxt has the handler `text`, an sbtt has `subt`, and both name a MIME type."""
    box, handler = entry.box, entry.header.track.handler
    if isinstance(box, TextSampleEntry):
        if not box.mime_format:
            yield "it has no MIME type"
        if handler != {"stxt": "text", "sbtt": "subt"}[box.kind]:
            yield f"the handler is {handler!r}"
