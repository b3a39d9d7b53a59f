"""What kind of access point a picture is, which depends on the pictures that follow it.

14496-12 Annex I defines the types; 14496-15 4.7, 5.4.5 and 8.4.3 apply them.
"""

from functools import cache
from typing import Final

from packager import limits
from packager.codecs.nal.picture import CLOSED, GRADUAL, RECOVERY, Picture
from packager.diagnostics import Diagnostics
from packager.isobmff.groups import Rap, Roll, Sap
from packager.media import (
    INDEPENDENT,
    LEADING_DECODABLE,
    LEADING_MASK,
    LEADING_UNDECODABLE,
    NON_SYNC,
    NOT_LEADING,
    Group,
    Sample,
)

_MOST_LEADING: Final = 127  # what a `rap ` entry can count


@cache
def _rap(leading: int) -> Group:
    known = leading <= _MOST_LEADING
    return Group(Rap(num_leading_samples_known=int(known), num_leading_samples=leading * known))


@cache
def _roll(distance: int) -> Group:
    return Group(Roll(roll_distance=distance))


@cache
def _sap(kind: int) -> Group:
    return Group(Sap(sap_type=kind))


class _Point:
    """An access point, and what has followed it."""

    def __init__(self, picture: Picture, sample: Sample, severed: bool, interrupts: bool) -> None:
        self.role = picture.role
        self.order = picture.order
        self.recovered_at = picture.recovered_at
        self.sync_group = picture.sync_group
        self.sample = sample
        self.severed = severed
        self.interrupts = interrupts  # it is severed only because the decoder must start again
        self.undecodable = 0
        self.decodable = 0
        self.distance = 0
        # Once this many are shown after it, no later picture can be shown before it.
        self.trailing_needed = max(picture.sps.reorder, int(picture.role != CLOSED))
        if picture.trailing_needed >= 0:
            self.trailing_needed = picture.trailing_needed


class AccessPoints:
    """Holds samples from an access point until its type is settled, and marks them."""

    def __init__(self, diagnostics: Diagnostics, open_gop_sync: bool, mark_types: bool) -> None:
        self.started = False  # an access point has been seen since the decoder last had to start
        self._ever_started = False
        self._highest_type = 0  # of the points that have been settled
        self._last_order = 0
        self._reordered = False  # a picture has been shown before one that it follows
        self._diagnostics = diagnostics
        self._open_gop_sync = open_gop_sync
        self._mark_types = mark_types  # write the `sap ` group
        self._latest: _Point | None = None  # the point that leading pictures would belong to
        self._unsettled: list[_Point] = []
        self._held: list[Sample] = []
        self._held_bytes = 0

    def admits(self, picture: Picture) -> bool:
        """Fill in the picture's leading flag. Return False if no decoder could decode it."""
        point = self._latest
        if picture.restart:
            point = self._latest = None
        leading = picture.flags & LEADING_MASK
        if not leading:
            leading = NOT_LEADING
            if point is not None and picture.order < point.order and not picture.role:
                leading = LEADING_DECODABLE if point.role == CLOSED else LEADING_UNDECODABLE
            picture.flags |= leading
        if leading == NOT_LEADING:
            return True
        picture.flags &= ~INDEPENDENT  # 14496-12 8.6.4.1
        return leading == LEADING_DECODABLE or point is None or not point.severed

    def note_dropped(self) -> None:
        """Leave the time of a refused picture empty, if the stream runs on through it."""
        point = self._latest
        if point is not None and point.interrupts and point in self._unsettled:
            point.sample.lost += 1

    def push(self, picture: Picture, sample: Sample, out: list[Sample]) -> None:
        """Take an admitted picture, and append to `out` the samples that are now final."""
        if picture.order < self._last_order and not picture.restart:
            self._reordered = True
        self._last_order = picture.order
        if self._unsettled:
            self._follow(picture)
        if picture.role:
            interrupts = self._ever_started and not (self.started or picture.severed)
            point = _Point(picture, sample, picture.severed or not self.started, interrupts)
            self.started = self._ever_started = True
            self._latest = None if point.role == GRADUAL else point
            if point.trailing_needed:
                self._unsettled.append(point)
            else:
                self._settle(point)
        if self._unsettled:
            self._held.append(sample)
            self._held_bytes += sample.size
            full = self._held_bytes > limits.WAITING_BYTES // 2
            if full or len(self._held) > limits.WAITING_PICTURES:
                self.flush(out)
            else:
                self._release(out)
        else:
            if self._held:
                self.flush(out)
            out.append(sample)

    def hasten(self, out: list[Sample]) -> None:
        """Take a closed GOP to have no leading pictures, if no picture has been reordered."""
        closed = all(point.role == CLOSED for point in self._unsettled)
        if closed and self._highest_type == 1 and not self._reordered:
            self.flush(out)

    def flush(self, out: list[Sample]) -> None:
        """Settle every point on what is known. A refresh that never ended is no access point."""
        for point in self._unsettled:
            if point.role != GRADUAL:
                self._settle(point)
            elif point.severed:  # but the track has nowhere else to start
                point.sample.sap = 4
        self._unsettled = []
        out += self._held
        self._held = []
        self._held_bytes = 0

    def _release(self, out: list[Sample]) -> None:
        """Let go of the samples before the first unsettled point."""
        while self._held[0] is not self._unsettled[0].sample:
            self._held_bytes -= self._held[0].size
            out.append(self._held.pop(0))

    def _follow(self, picture: Picture) -> None:
        leading = picture.flags & LEADING_MASK
        unsettled = []
        for point in self._unsettled:
            point.distance += 1
            if point.role == GRADUAL:
                settled = picture.restart or picture.progress >= point.recovered_at
            elif leading == NOT_LEADING:
                point.trailing_needed -= 1
                settled = not point.trailing_needed or picture.restart or bool(picture.role)
            else:
                point.undecodable += leading == LEADING_UNDECODABLE
                point.decodable += leading == LEADING_DECODABLE
                settled = False
            if settled:
                self._settle(point)
            else:
                unsettled.append(point)
        self._unsettled = unsettled

    def _settle(self, point: _Point) -> None:
        sample = point.sample
        if point.role == GRADUAL:
            sample.sap = 4
            sample.groups += (_roll(point.distance),)
        else:
            sample.sap = 3 if point.undecodable else 2 if point.decodable else 1
            is_open = sample.sap == 3 or point.role == RECOVERY
            if is_open:
                sample.groups += (_rap(point.undecodable),)
            if not is_open or self._open_gop_sync:
                sample.flags &= ~NON_SYNC
                if point.sync_group is not None:
                    sample.groups += (point.sync_group,)
            else:
                self._diagnostics.warn(
                    "the stream has open GOPs, which do not start with sync samples; players that "
                    "seek by the sync flag alone need --open-gop-sync"
                )
        self._highest_type = max(self._highest_type, sample.sap)
        if self._mark_types:
            sample.groups += (_sap(sample.sap),)
        point.sample = sample.share(sample.description, [])  # the point outlives its bytes
