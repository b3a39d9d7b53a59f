"""Picture order counts (23094-1 8.3.1)."""

from packager.codecs.evc.sps import Sps
from packager.errors import BitstreamError


class OrderCounter:
    """Follows each picture in decode order."""

    def __init__(self) -> None:
        self._anchor = 0  # the count of the last picture of level 0, or of its place in a sub-GOP
        self._position = 0  # DocOffset: the last picture's place in its sub-GOP, in decode order

    def restart(self) -> int:
        """Return the count of an IDR picture."""
        self._anchor, self._position = 0, -1
        return 0

    def count(self, sps: Sps, level: int, lsb: int) -> int:
        """Return PicOrderCntVal of any other picture."""
        if not sps.counts_order:
            return self._in_sub_gop(1 << sps.sub_gop_bits, level)
        span = 1 << sps.order_lsb_bits
        step = (lsb - self._anchor) & span - 1
        order = self._anchor + (step - span if 2 * step > span else step)
        if not level:
            self._anchor = order
        return order

    def _in_sub_gop(self, length: int, level: int) -> int:
        """A sub-GOP is coded level by level, so the level alone gives a picture's place."""
        if not level:
            self._anchor += length
            self._position = 0
            return self._anchor
        first = 1 << level - 1  # the level has the places from here to twice this
        if first >= length:
            raise BitstreamError(f"TemporalId {level} has no place in a sub-GOP of {length}")
        position = (self._position + 1) % length
        if not position:  # a last, short sub-GOP has no picture of level 0
            self._anchor += length
        self._position = position if first <= position < 2 * first else first
        return self._anchor + (length * (2 * self._position + 1) >> level) - 2 * length
