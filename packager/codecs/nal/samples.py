"""Turns finished pictures into samples, and keeps the track's description true."""

from collections.abc import Callable
from struct import Struct
from typing import Final

from packager import limits
from packager.bitstream import Buffer
from packager.codecs.base import ParserOptions
from packager.codecs.nal import sei
from packager.codecs.nal.access import AccessPoints
from packager.codecs.nal.parameter_sets import Key, ParameterSet, ParameterSetStore, Placement
from packager.codecs.nal.picture import CLOSED, RECOVERY, Picture
from packager.codecs.video import VideoMetadata
from packager.diagnostics import Diagnostics
from packager.errors import InputError
from packager.media import (
    DISPOSABLE,
    INDEPENDENT,
    LEADING_MASK,
    NON_SYNC,
    NOT_LEADING,
    Description,
    Sample,
)

UNDECODABLE: Final = "pictures dropped because no access point comes before them"

_LENGTH: Final = Struct(">I").pack
#: How long intra pictures wait for a real access point before they are taken for one.
_INTRA_PATIENCE: Final = 300

Describe = Callable[[Placement, VideoMetadata, int], Description]


class SampleMaker:
    """The part of a NAL codec that no longer needs to know which codec it is."""

    def __init__(
        self,
        options: ParserOptions,
        diagnostics: Diagnostics,
        store: ParameterSetStore,
        describe: Describe,
        mark_types: bool,
    ) -> None:
        self.out: list[Sample] = []
        self.placement: Placement | None = None
        self.metadata = VideoMetadata()
        self._inherited: Placement | None = None
        self._options = options
        self._diagnostics = diagnostics
        self._store = store
        self._describe = describe
        self._points = AccessPoints(diagnostics, options.open_gop_sync, mark_types)
        self._description: Description | None = None
        self._generation = -1
        self._lost = 0
        self._dropped_bytes = 0
        self._waiting: list[Picture] = []  # from an intra picture on, while there is no start
        self._waiting_bytes = 0
        self._trust_intra = False

    def add(self, picture: Picture) -> None:
        """Take the next picture in decode order."""
        if picture.role:
            self._trust_intra = False
            if self._waiting:
                self._drop_waiting()
        elif self._trust_intra and picture.flags & INDEPENDENT:
            picture.role = RECOVERY
        self._add(picture)

    def carry_on(self, earlier: "SampleMaker") -> bool:
        """Have the first pictures share the sample entry of another stream, if they fit it."""
        self._inherited = earlier.placement
        self.metadata, self._generation = earlier.metadata, earlier._generation
        return True

    def hasten(self) -> None:
        """Let a key frame go without waiting for leading pictures, if the stream is in order."""
        self._points.hasten(self.out)

    def flush(self) -> None:
        """End the stream."""
        if self._waiting:
            self._start_at_intra()
        self._points.flush(self.out)

    def drop(self, offset: int, size: int, count: int = 1) -> None:
        """Account for data that precedes the place where a decoder could start."""
        self._diagnostics.damage(UNDECODABLE, offset, count=count)
        self._lost += count
        self._dropped_bytes += size
        if self._dropped_bytes > limits.NO_ACCESS_POINT_BYTES:
            raise InputError(
                f"no key frame or other access point in "
                f"{limits.in_mib(limits.NO_ACCESS_POINT_BYTES)} of pictures, which is the limit"
            )

    def _add(self, picture: Picture) -> None:
        points, placement = self._points, self.placement
        sps = picture.sps
        fits = placement is not None and (sps is placement.sequences[0] or placement.accepts(sps))
        if not fits:
            points.started = False
        if not points.started and not picture.role:
            self._wait(picture)
            return
        if not points.admits(picture):
            # A conforming stream may have them (H.265 8.1.3, H.264 D.2.8).
            self._diagnostics.tally("undecodable leading pictures dropped", picture.offset)
            points.note_dropped()
            return
        if not points.started:
            placement = self._resume(picture, placement if fits else None)
        assert placement is not None
        if picture.role:
            placement.access_point()
        parts = self._parts(picture, placement)
        if picture.messages:
            sei.note_metadata(picture.messages, self.metadata)
        if picture.role:
            for unit in picture.units:
                if unit[0] == 0x7B:  # an LCEVC IDR picture, which has its configuration
                    self.metadata.note_enhancement(unit)
        if picture.dolby_profile and not self.metadata.dolby_profile:
            self.metadata.dolby_profile = picture.dolby_profile
            self.metadata.changed = True
        description = self._description
        if description is None or placement.changed or self.metadata.changed:
            description = self._describe(placement, self.metadata, self._generation)
            self._description = description = self.metadata.announce(description)
            placement.changed = self.metadata.changed = False
        sample = Sample(description, parts, picture.size, picture.flags | NON_SYNC, picture.length)
        sample.order = picture.order
        sample.restart, sample.refreshes = picture.restart, picture.role == CLOSED
        sample.hidden = picture.hidden
        sample.lost = picture.lost
        sample.groups = picture.groups
        sample.stamp = picture.stamp
        if picture.messages:
            sample.captions = self.metadata.take_triplets()
        points.push(picture, sample, self.out)

    def _resume(self, picture: Picture, placement: Placement | None) -> Placement:
        """Start decoding at an access point: under `placement`, or else in a new generation."""
        # Pictures dropped before the very first leave no hole in the timeline.
        picture.lost = picture.lost + self._lost if self.placement else 0
        picture.restart = True
        self._lost = self._dropped_bytes = 0
        inherited, self._inherited = self._inherited, None
        if inherited is not None and inherited.accepts(picture.sps):
            placement = self.placement = inherited
        if placement is None:
            sets = [*self._store.dependents(picture.sps), *picture.uses[0][1]]
            placement = self.placement = Placement(picture.sps, sets, self._options.in_band)
            self.metadata = VideoMetadata()
            self._generation += 1
        return placement

    def _place_sets(self, picture: Picture, placement: Placement) -> None:
        """Insert the sets that a picture needs: at its front, unless they replace one it uses."""
        # Players skip leading and disposable samples, and whole temporal levels.
        kept = picture.flags & (LEADING_MASK | DISPOSABLE) == NOT_LEADING
        durable = kept and not picture.level
        in_force: dict[Key, ParameterSet] = {}
        inserted = at = 0
        for index, chain in picture.uses:
            if all(in_force.get(member.key) is member for member in chain):
                continue
            needs = placement.use(picture.sps, chain, durable)
            needs = [needed for needed in needs if in_force.get(needed.key) is not needed]
            if any(needed.key in in_force for needed in needs):
                at = index + inserted
            for needed in needs:
                picture.units.insert(at, memoryview(needed.stored_at(picture.level)))
                picture.size += 4 + len(needed.nal)
                inserted += 1
                at += 1
            in_force.update((member.key, member) for member in chain)

    def _parts(self, picture: Picture, placement: Placement) -> list[Buffer]:
        """Return the sample's bytes: each unit after its length, with any sets that it needs."""
        if len(picture.uses) > 1 or picture.uses[0][1] is not placement.settled:
            self._place_sets(picture, placement)
        parts: list[Buffer] = []
        for unit in picture.units:
            parts.append(_LENGTH(len(unit)))
            parts.append(unit)
        return parts

    def _wait(self, picture: Picture) -> None:
        """Drop a picture that comes before any access point, unless none may ever come."""
        if not self._waiting and not picture.flags & INDEPENDENT:
            self.drop(picture.offset, picture.size)
            return
        self._waiting.append(picture)
        self._waiting_bytes += picture.size
        if len(self._waiting) > _INTRA_PATIENCE or self._waiting_bytes > limits.WAITING_BYTES // 2:
            self._start_at_intra()

    def _take_waiting(self) -> list[Picture]:
        waiting, self._waiting, self._waiting_bytes = self._waiting, [], 0
        return waiting

    def _drop_waiting(self) -> None:
        for picture in self._take_waiting():
            self.drop(picture.offset, picture.size)

    def _start_at_intra(self) -> None:
        self._diagnostics.warn(
            "the stream marks no access points, so its intra pictures are taken for them; "
            "the pictures after a seek may be damaged"
        )
        self._trust_intra = True
        for picture in self._take_waiting():
            self.add(picture)
