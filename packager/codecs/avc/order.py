"""Picture order counts (8.2.1), and what frame_num says about missing pictures (8.2.5.2)."""

from packager.codecs.avc.slices import BOTTOM_FIELD, FRAME_PICTURE, Slice


class OrderCounter:
    """Follows the first slice of each frame or field, in decode order."""

    def __init__(self) -> None:
        self.frames = 0  # frame_num without its wrapping
        self._frame_num = 0
        self._reference_frame_num = -1  # PrevRefFrameNum, or -1 before any picture
        self._msb = 0
        self._lsb = 0

    def gap(self, header: Slice) -> int:
        """Return how many values of frame_num were skipped before this picture."""
        previous = self._reference_frame_num
        if header.idr_id >= 0 or previous < 0 or header.frame_num == previous:
            return 0
        return (header.frame_num - previous - 1) % (1 << header.sps.frame_num_bits)

    def reset(self) -> None:
        """Start again, as at an IDR picture."""
        self.frames = self._frame_num = self._reference_frame_num = self._msb = self._lsb = 0

    def count(self, header: Slice, resets: bool) -> int:
        """Return PicOrderCnt. With MMCO 5 (`resets`), it is the value after the operation."""
        sps, frame_num = header.sps, header.frame_num
        if header.idr_id >= 0:
            self.reset()
        self.frames += (frame_num - self._frame_num) % (1 << sps.frame_num_bits)
        self._frame_num = frame_num
        if header.reference:
            self._reference_frame_num = frame_num
        elif (
            frame_num != self._reference_frame_num
        ):  # the frames of a gap count as reference frames
            self._reference_frame_num = (frame_num - 1) % (1 << sps.frame_num_bits)

        if sps.order_type == 0:
            first = self._from_lsb(header)
            bottom = first + header.delta_bottom
        elif sps.order_type == 1:
            first = self._expected(header) + header.delta
            bottom = first + sps.offset_for_bottom_field + header.delta_bottom
            if header.structure == BOTTOM_FIELD:
                first = bottom
        else:
            first = bottom = 2 * self.frames - (not header.reference)
        order = bottom if bottom < first and header.structure == FRAME_PICTURE else first
        if resets:
            self.reset()
            self._lsb = first - order
            return 0
        return order

    def _from_lsb(self, header: Slice) -> int:
        """8.2.1.1."""
        lsb, msb, span = header.order_lsb, self._msb, 1 << header.sps.order_lsb_bits
        if 2 * (self._lsb - lsb) >= span:
            msb += span
        elif 2 * (lsb - self._lsb) > span:
            msb -= span
        if header.reference:
            self._msb, self._lsb = msb, lsb
        return msb + lsb

    def _expected(self, header: Slice) -> int:
        """8.2.1.2."""
        sums = header.sps.cycle
        frames = self.frames if header.reference else self.frames - 1
        expected = 0
        if frames > 0 and len(sums) > 1:
            cycles, index = divmod(frames - 1, len(sums) - 1)
            expected = cycles * sums[-1] + sums[index + 1]
        return expected if header.reference else expected + header.sps.offset_for_non_ref
