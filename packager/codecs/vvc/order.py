"""Picture order counts (8.3.1), and what reference picture lists say about losses (8.3.2)."""

from typing import Final

from packager.codecs.vvc.headers import PictureHeader, SliceStart
from packager.codecs.vvc.nal_types import CRA, IDR_W_RADL, RADL, RASL

_MOST_KNOWN: Final = 512


class LayerOrder:
    """Follows the pictures of one layer. After `count`, the attributes describe the last."""

    def __init__(self) -> None:
        self.ended = True  # the next picture begins a coded layer video sequence
        self.restart = False
        self.lost = 0  # pictures that it refers to, and that never came
        self.hidden = False  # it is not put out, because the first refresh is not over (8.1.2)
        self.leading = 0  # RADL or RASL, if it is a leading picture
        self._anchor = 0  # the count of prevTid0Pic
        self._highest = 0
        self._irap = 0
        self._recovery: int | None = None
        self._floor: int | None = None  # pictures shown before this may be absent with no fault
        self._known: set[int] = set()

    def count(
        self, kind: int, level: int, header: PictureHeader, start: SliceStart, given: int | None
    ) -> int:
        """Return PicOrderCntVal. A lower layer of the access unit may have `given` it."""
        bits = header.partition.sps.order_lsb_bits
        order = fresh = max(header.order_msb, 0) << bits | header.order_lsb
        if given is not None:
            order = fresh = given
        elif header.order_msb < 0:
            span = 1 << bits
            step = (header.order_lsb - self._anchor) % span
            order = self._anchor + (step - span if 2 * step > span else step)
        # A count that goes back without an IDR picture shows a splice, or the loss of one.
        spliced = order <= self._highest if kind >= CRA else order in self._known
        self.restart = self.ended or spliced or IDR_W_RADL <= kind < CRA
        self.lost = 0
        if self.restart:
            order = self._anchor = self._highest = self._irap = fresh
            self.ended = False
            self._known = set()
            self._floor = None
            self._recovery = order + header.recovery if header.recovery else None
        elif self._floor is not None:
            self._look_for_losses(order, start, self._floor)
        self._note(kind, order)
        if not (level or header.unreferenced or self.leading):
            self._anchor = order
        return order

    def _note(self, kind: int, order: int) -> None:
        if kind >= IDR_W_RADL:
            self._irap = order
            if self._floor is None:
                self._floor = order
        # A leading picture whose IRAP picture is lost does not lead the one before that.
        self.leading = kind if RADL <= kind <= RASL and order < self._irap else 0
        if self._recovery is not None and (order >= self._recovery or kind == CRA):
            self._recovery = None
        self.hidden = self._recovery is not None
        self._known.add(order)
        self._highest = max(self._highest, order)

    def _look_for_losses(self, order: int, start: SliceStart, floor: int) -> None:
        known = self._known
        for index, active in enumerate(start.active):
            for delta in start.lists[index].deltas[:active]:
                if delta and order + delta not in known and order + delta > floor:
                    known.add(order + delta)
                    self.lost += 1
        if len(known) > _MOST_KNOWN:  # the lists name all that later pictures can refer to
            self._known = {order + delta for each in start.lists for delta in each.deltas}
