"""Picture order counts (8.3.1), and what reference picture sets say about losses (8.3.2)."""

from typing import Final

from packager.codecs.hevc.nal_types import BLA_W_LP, CRA, RADL_N, RASL_N
from packager.codecs.hevc.syntax import ReferenceSet

_MOST_KNOWN: Final = 512


class OrderCounter:
    """Follows each picture in decode order. After `count`, the attributes describe the picture."""

    def __init__(self) -> None:
        self.restart = False  # it begins a coded video sequence, or must be taken to
        self.lost = 0  # pictures that it refers to, and that never came
        self._ended = True
        self._anchor = 0  # the count of prevTid0Pic
        self._highest = 0
        self._known: set[int] = set()  # counts of pictures that came, or were reported lost
        self._floor: int | None = None  # pictures shown before this may be absent with no fault

    def end_sequence(self) -> None:
        """Note an end of sequence or end of bitstream."""
        self._ended = True

    def count(self, kind: int, level: int, lsb: int, bits: int, references: ReferenceSet) -> int:
        """Return PicOrderCntVal."""
        span = 1 << bits
        step = (lsb - self._anchor) & span - 1
        order = self._anchor + (step - span if 2 * step > span else step)
        self.lost = 0
        known = self._known
        if kind >= BLA_W_LP:
            # A CRA picture that would be shown before an earlier one begins another stream.
            self.restart = self._ended or kind != CRA or order <= self._highest
        else:
            self.restart = self._ended or order in known
            if self._floor is not None and not self._ended:
                for delta in references.used:
                    if order + delta not in known or self.restart:
                        self._note_loss(kind, order, lsb, references, self._floor)
                        break
        if self.restart:
            order = self._anchor = self._highest = lsb
            self._floor = order if kind >= BLA_W_LP or self.lost else None
            self._ended = False
        elif kind >= BLA_W_LP:
            self._anchor = order
            self.allow_start(order)
        elif not level and kind & 1 and kind < RADL_N:
            self._anchor = order
        if self.restart or len(known) > _MOST_KNOWN:
            known = self._known = {order + delta for delta in references.deltas}
        known.add(order)
        if order > self._highest:
            self._highest = order
        return order

    def allow_start(self, order: int) -> None:
        """Note an access point. Losses are looked for only from the first of those."""
        if self._floor is None:
            self._floor = order

    def _note_loss(
        self, kind: int, order: int, lsb: int, references: ReferenceSet, floor: int
    ) -> None:
        if references.deltas == [-lsb]:  # it knows only of a picture 0: an IDR picture is lost
            self.restart = True
            self.lost = 1
        elif not self.restart and (kind < RASL_N or order > floor):
            missing = {order + delta for delta in references.used} - self._known
            self.lost = sum(count > floor for count in missing)
            self._known |= missing
