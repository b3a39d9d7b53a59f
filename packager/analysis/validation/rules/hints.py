"""Hint tracks"""

from typing import Final

from packager.analysis.validation.rule import Breaches, shall, should
from packager.analysis.validation.subjects import Hinted, StoredEntry
from packager.isobmff.hints import RtpEntry

#: The boxes that each sample entry must have.
_NEEDED: Final = {
    "rtp ": ("tims",),
    "srtp": ("tims", "srpp"),
    "rrtp": ("tims",),
    "rsrp": ("tims", "srpp", "rssr"),
}


@shall("14496-12 9.1.2, 9.4.1.2, 9.4.3.2", "The packets cannot be timed or protected.", _NEEDED)
def hint_entry(entry: StoredEntry) -> Breaches:
    """An RTP entry has tims. One for SRTP has srpp too, and rssr if it is for reception."""
    for kind in _NEEDED[entry.format]:
        if not any(box.kind == kind for box in entry.boxes):
            yield f"it has no {kind} box"


@shall("14496-12 9.4.2.2, 9.4.4.2", "The streams cannot be kept in step.", ("rtcp", "stcp"))
def hint_rtcp_track(entry: StoredEntry) -> Breaches:
    """An RTCP track refers with cdsc to a track of the same timescale."""
    own, tracks = entry.header.track.timescale, entry.header.movie.tracks
    if not (numbers := entry.references.get("cdsc")):
        yield "it has no cdsc reference"
    elif numbers[0] in tracks and (other := tracks[numbers[0]].timescale) != own:
        yield f"its timescale is {own}, and that of track {numbers[0]} is {other}"


@shall("14496-12 9.1.3, 9.2.4, 9.3.4, 9.4.2.4", "A server stops, or sends broken packets.")
def hint_sample(hinted: Hinted) -> Breaches:
    """The packets of a hint sample can be built: all that it lists or points to is there."""
    if hinted.damage:
        yield hinted.damage


@should("14496-12 9.1.2", "A server's buffer may be too small.")
def hint_packet_size(hinted: Hinted) -> Breaches:
    """No RTP or RTCP packet is larger than maxpacketsize."""
    entry, largest = hinted.entry.box, max(hinted.sizes, default=0)
    if isinstance(entry, RtpEntry) and largest > entry.max_packet_size:
        yield f"a packet has {largest} bytes, and maxpacketsize is {entry.max_packet_size}"
