"""The headers and the timestamps of an IVF file, which holds AV1 or VP9."""

from fractions import Fraction
from itertools import pairwise
from struct import Struct
from typing import Final, Generic, Protocol, TypeVar

from packager import limits
from packager.bitstream import Buffer
from packager.codecs.video import plausible_rate
from packager.errors import UnsupportedError
from packager.media import Sample, Stamp

IVF_SIGNATURE: Final = b"DKIF"
#: The signature, version, header size, codec, width, height, rate, scale and frame count.
IVF_HEADER: Final = Struct("<4sHH4sHHIII4x")
#: The size and the time.
IVF_FRAME: Final = Struct("<Iq")

_PROBED_FRAMES: Final = 16


class Framed(Protocol):
    """What follows a frame header."""

    @property
    def data(self) -> Buffer: ...

    @property
    def pts(self) -> int: ...


P = TypeVar("P", bound=Framed)


def read_ivf_header(
    data: Buffer | bytearray, fourcc: bytes, name: str
) -> tuple[int, Fraction | None]:
    """Return the size of a file's header, and its time base. Refuse another codec."""
    _, _, size, codec, _, _, rate, scale, _ = IVF_HEADER.unpack_from(data)
    if codec.upper() != fourcc:
        raise UnsupportedError(f"the IVF file holds {codec.decode('latin-1')!r}, not {name}")
    size = size if IVF_HEADER.size < size <= 1024 else IVF_HEADER.size
    return size, Fraction(scale, rate) if rate and scale else None


class IvfClock(Generic[P]):
    """Holds the first frames back, since a header's time base need not be the frame rate."""

    def __init__(self, time_base: Fraction) -> None:
        self.frame_rate: Fraction | None = None
        self._time_base = time_base
        self._waiting: list[P] | None = []
        self._waiting_bytes = 0
        self._usable = True
        self._step = 0
        self._zero: int | None = None

    def admit(self, packets: list[P], final: bool) -> list[P]:
        """Return the packets that can be stamped by now."""
        waiting = self._waiting
        if waiting is None:
            return packets
        for index, packet in enumerate(packets):
            waiting.append(packet)
            self._waiting_bytes += len(packet.data)
            if len(waiting) == _PROBED_FRAMES or self._waiting_bytes > limits.WAITING_BYTES // 2:
                self._measure(waiting)
                return waiting + packets[index + 1 :]
        if not final:
            return []
        self._measure(waiting)
        return waiting

    def stamp(self, packet: P) -> Stamp | None:
        """Return the time of a packet."""
        return Stamp(packet.pts, self._step, self._time_base) if self._usable else None

    def rebase(self, samples: list[Sample]) -> None:
        """Count from the first sample, which need not be the file's first frame."""
        for sample in samples:
            if stamp := sample.stamp:
                if self._zero is None:
                    self._zero = stamp.pts
                if not self._zero:
                    return
                sample.stamp = stamp._replace(pts=stamp.pts - self._zero)

    def _measure(self, packets: list[P]) -> None:
        self._waiting = None
        # Spatial layers may each have a frame header, with the same time.
        steps = [b.pts - a.pts for a, b in pairwise(packets) if b.pts != a.pts]
        forward = sorted(step for step in steps if step > 0)
        self._usable = 2 * len(forward) > len(steps)
        step = forward[len(forward) // 2] if self._usable else 1
        # Missing frames leave the rate as it is.
        if not self._usable or all(other % step == 0 for other in forward):
            period = step * self._time_base
            self.frame_rate = plausible_rate(period.denominator, period.numerator)
            self._step = step
