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


class Losses:
    """Weighs gaps in frame_num (8.2.5.2) against the slices that were seen to be dropped."""

    def __init__(self, counter: OrderCounter, diagnostics: Diagnostics) -> None:
        self.pending = False  # slices were dropped since the last picture
        self._counter = counter
        self._diagnostics = diagnostics
        self._dropped = [0, 0]  # first slices of non-reference and of reference pictures

    def note_dropped(self, nal: memoryview) -> None:
        """Note a slice that could not be used."""
        if len(nal) < 2 or nal[1] >= 0x80:  # first_mb_in_slice is 0, or is cut off
            self._dropped[nal[0] > 0x1F] += 1
            self.pending = True

    def settle(self, picture: Picture, header: Slice, gap: int) -> None:
        """Say what is missing before a picture, which must not have been counted yet."""
        dropped, self._dropped, self.pending = self._dropped, [0, 0], False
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
        if gap > _LONGEST_GAP:
            self._diagnostics.damage("jumps in frame_num ignored", picture.offset)
            gap = 0
        elif gap:
            self._diagnostics.damage(LOST, picture.offset, count=gap)
        picture.lost = max(gap, dropped[True]) + dropped[False]
