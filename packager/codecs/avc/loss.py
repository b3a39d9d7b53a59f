"""Counts the pictures that an H.264 stream has lost, so that later ones keep their times."""

from typing import Final

from packager.codecs.avc.order import OrderCounter
from packager.codecs.avc.slices import Slice
from packager.codecs.nal.parser import LOST
from packager.codecs.nal.picture import Picture
from packager.diagnostics import Diagnostics

#: A longer gap in frame_num is more likely a splice or a damaged header than a loss.
_LONGEST_GAP: Final = 300
#: No picture is shown before one that was decoded more than this many frames earlier (A.3.1).
_MOST_REORDER: Final = 16


class LossDetector:
    """Weighs gaps in frame_num (8.2.5.2) against the slices that were seen to be dropped."""

    def __init__(self, counter: OrderCounter, diagnostics: Diagnostics) -> None:
        self.pending = False  # slices were dropped since the last picture
        self.gap = 0  # before the current picture; the next may still show that it is false
        self._counter = counter
        self._diagnostics = diagnostics
        self._missing = 0  # the pictures that the gap is taken to mean
        self._false = False
        self._dropped = [0, 0]  # first slices of non-reference and of reference pictures

    def note_dropped(self, nal: memoryview) -> None:
        """Note a slice that could not be used."""
        if len(nal) < 2 or nal[1] >= 0x80:  # first_mb_in_slice is 0, or is cut off
            self._dropped[nal[0] > 0x1F] += 1
            self.pending = True

    def review(self, picture: Picture, following: Slice) -> None:
        """Two gaps in a row that make a full circle are one damaged frame_num, and no loss."""
        if self.gap + self._counter.gap(following) == 1 << following.sps.frame_num_bits:
            self._false = True
            picture.lost = self._missing = 0

    def report(self, picture: Picture) -> None:
        """Report the gap before a picture that is now complete."""
        self.gap = 0
        if self._missing:
            self._diagnostics.damage(LOST, picture.offset, count=self._missing)
        else:
            self._diagnostics.damage("jumps in frame_num ignored", picture.offset)

    def settle(self, picture: Picture, header: Slice, gap: int) -> None:
        """Say what is missing before a picture, which must not have been counted yet."""
        dropped, self._dropped, self.pending = self._dropped, [0, 0], False
        if self._false:
            self._false, gap = False, 0
        self.gap = gap
        if header.first_mb and dropped[header.reference]:
            dropped[header.reference] -= 1  # it is this picture that lost its first slice
        if header.structure:
            dropped = [fields // 2 for fields in dropped]
        if 0 < header.frame_num <= gap:
            # The gap passes zero. The fewest losses explain it if one was an IDR picture.
            gap = header.frame_num
            picture.restart = True
            self._counter.reset()
        if gap > _MOST_REORDER:  # pic_order_cnt_lsb may have wrapped unseen
            picture.restart = True
        self._missing = gap if gap <= _LONGEST_GAP else 0
        picture.lost = max(self._missing, dropped[True]) + dropped[False]
