"""The timestamps of the packets and frames that a caller gives."""

from fractions import Fraction
from typing import Any

from packager.cmaf.clock import Unwrapper
from packager.cmaf.timeline import SAMPLE_RATE
from packager.errors import UsageError
from packager.media import Stamp


class CallerTimes:
    """Makes the stamps of one track. The tracks of one source share an `unwrapper`."""

    def __init__(self, kind: str, timescale: int | None, unwrapper: Unwrapper) -> None:
        if timescale is not None and (type(timescale) is not int or not 0 < timescale < 1 << 32):
            raise UsageError(f"the timescale must be a positive integer, not {timescale!r}")
        self.timescale = timescale or (90000 if kind == "video" else 0)  # 0 for the sample rate
        self._time_base = Fraction(1, self.timescale) if self.timescale else SAMPLE_RATE
        self._unwrapper = unwrapper
        self._packet_base: tuple[object, Fraction] = (None, Fraction(1))

    def of_frame(self, pts: int | None, duration: int | None) -> Stamp | None:
        """Take times in the timescale."""
        for time in (pts, duration):
            if time is not None and not hasattr(time, "__index__"):
                raise UsageError(
                    f"pts and duration are integers in the track's timescale, not {time!r}"
                )
        return None if pts is None else Stamp(int(pts), int(duration or 0), self._time_base)

    def of_packet(self, packet: Any) -> Stamp | None:
        """Take those of an av.Packet."""
        time, base = packet.pts, packet.time_base
        if time is None:
            return None
        if not base:
            return Stamp(time, packet.duration or 0, self._time_base)
        if base != self._packet_base[0]:
            self._packet_base = (base, Fraction(base.numerator, base.denominator))
        if self._packet_base[1].denominator == 90000:
            time = self._unwrapper.unwrap(time)
        return Stamp(time, packet.duration or 0, self._packet_base[1], packet.is_discard)
