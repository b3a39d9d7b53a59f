"""Where parameter sets are stored: in the sample entry for as long as that is true, else in band.

14496-15 5.4.4, 5.4.5, 8.4.2 and 8.4.3 give the rules.
"""

from collections.abc import Hashable, Iterator
from fractions import Fraction
from typing import Final

from packager.isobmff.box import Box
from packager.media import VideoFormat

Key = tuple[int, int]  # NAL unit type and id

_MOST_IN_ENTRY: Final = 255  # avcC counts picture parameter sets in one byte


class ParameterSet:
    """A parsed parameter set."""

    def __init__(self, nal: bytes, kind: int, identifier: int, parent: Key | None = None) -> None:
        self.nal = nal
        self.key: Key = (kind, identifier)
        self.parent = parent  # the set that it refers to
        self.arrival = 0  # rises with each set received

    def stored_at(self, level: int) -> bytes:
        """Return the NAL unit as it must be inside a picture of a temporal level."""
        return self.nal


class SequenceSet(ParameterSet):
    """A sequence parameter set, with what the shared code needs from one."""

    video: VideoFormat
    profile: Hashable  # with `video`, what must stay the same under one sample entry
    frame_rate: Fraction | None = None
    reorder: int = 0


#: The sets that a slice needs, each after the one that it refers to. The last is the PPS.
Chain = tuple[ParameterSet, ...]


class ParameterSetStore:
    """The sets that the stream has defined so far."""

    def __init__(self) -> None:
        self.sets: dict[Key, ParameterSet] = {}
        self.chains: dict[int, Chain] = {}  # by PPS id: a cache for the codec, emptied on change
        self._by_bytes: dict[bytes, ParameterSet] = {}
        self._arrivals = 0

    def repeats(self, nal: bytes) -> bool:
        """Say whether this is a set that is already in force."""
        known = self._by_bytes.get(nal)
        if known is not None and not isinstance(known, SequenceSet):
            self._stamp(known)
        return known is not None

    def add(self, new: ParameterSet) -> None:
        """Define or redefine a set."""
        if old := self.sets.get(new.key):
            del self._by_bytes[old.nal]
        self.sets[new.key] = self._by_bytes[new.nal] = new
        self._stamp(new)
        self.chains.clear()

    def dependents(self, parent: ParameterSet) -> list[ParameterSet]:
        """Return the sets that were sent for this one, and not for an earlier one of its id."""
        if self.sets.get(parent.key) is not parent:
            return []
        return [
            s for s in self.sets.values() if s.parent == parent.key and s.arrival > parent.arrival
        ]

    def _stamp(self, received: ParameterSet) -> None:
        self._arrivals += 1
        received.arrival = self._arrivals


class Placement:
    """The parameter sets of one generation of a track.

    The sample entry starts with the sets of the first picture, and takes on further picture
    parameter sets during the first GOP. After any other change, sets go in band for good, each
    with the first picture that uses it since the last access point. So the entry is revised a
    bounded number of times, however the stream behaves.
    """

    def __init__(self, sps: SequenceSet, sets: list[ParameterSet], in_band: bool) -> None:
        self.in_band = in_band
        self.entry: dict[Key, ParameterSet] = {s.key: s for s in sets[-_MOST_IN_ENTRY:]}
        self.sequences: list[SequenceSet] = [sps]  # those in use so far, the latest last
        self.changed = True  # set here, and cleared by whoever makes a new description
        self.settled: Chain = ()  # a chain that is known to need nothing
        self._access_points = 0
        self._sent: dict[Key, bytes] = {}

    def sets(self, kind: int) -> list[bytes]:
        """Return the entry's NAL units of one type, by ascending id."""
        return [self.entry[key].nal for key in sorted(self.entry) if key[0] == kind]

    def accepts(self, sps: SequenceSet) -> bool:
        """Say whether pictures that use this SPS can share the sample entry."""
        first = self.sequences[0]
        return sps is first or (sps.video == first.video and sps.profile == first.profile)

    def access_point(self) -> None:
        """Note that a decoder may start here, knowing only the sample entry."""
        self._access_points += 1
        if self.in_band:
            self._sent.clear()
            self.settled = ()

    def use(self, sps: SequenceSet, chain: Chain, durable: bool) -> list[ParameterSet]:
        """Return the sets to put before a slice. `durable` means no player skips its sample."""
        if sps is not self.sequences[-1] and sps.nal != self.sequences[-1].nal:
            self.sequences = [*(s for s in self.sequences if s.nal != sps.nal), sps]
            del self.sequences[1:-_MOST_IN_ENTRY]
            self.changed = True
        if not self.in_band and self._entry_covers(chain):
            self.settled = chain
            return []
        needed: list[ParameterSet] = []
        for member in chain:
            # Decoders forget a set when the one that it refers to is sent again.
            if needed or self._sent.get(member.key) != member.nal:
                needed.append(member)
        if len(needed) > 1:
            self._sent = {s.key: s.nal for s in chain if s not in needed}
        for member in needed:
            self._sent[member.key] = member.nal if durable else b""
        self.settled = chain if durable or not needed else ()
        return needed

    def _entry_covers(self, chain: Chain) -> bool:
        """Extend the entry to cover a chain if that is allowed, or else go in band."""
        absent = [s for s in chain if s.key not in self.entry or self.entry[s.key].nal != s.nal]
        if not absent:
            return True
        self.changed = True
        pps = chain[-1]
        room = self._access_points <= 1 and len(self.entry) < _MOST_IN_ENTRY
        if absent == [pps] and pps.key not in self.entry and room:
            self.entry[pps.key] = pps
            return True
        # The whole chain goes in band now: a player that seeks back here may hold later sets.
        self.in_band = True
        return False


def record_units(record: Box, *, extensions: bool = True) -> Iterator[bytes]:
    """Yield the NAL units of any configuration record, with or without H.264's SPS extensions."""
    yield from getattr(record, "sequence_parameter_sets", ())
    if extensions:
        yield from getattr(getattr(record, "format", None), "sequence_parameter_set_extensions", ())
    yield from getattr(record, "picture_parameter_sets", ())
    for array in getattr(record, "arrays", ()):
        yield from array.nal_units
