"""Timing a raw stream by when its pictures come."""

from collections.abc import Callable
from fractions import Fraction
from typing import Final

from packager.media import Sample, Stamp

_TIME_BASE: Final = Fraction(1, 90000)
_USUAL_INTERVAL: Final = 3600
_LEAST_INTERVAL: Final = 180


class Arrivals:
    """Stamps pictures. One is known to be whole when the next begins, so it came a call earlier."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._origin = now()
        self._last_call: int | None = None
        self._last_stamp = -(1 << 62)

    def __call__(self, samples: list[Sample]) -> list[Sample]:
        now = round((self._now() - self._origin) * 90000)
        since = self._last_call
        if since is None:
            since = now - _USUAL_INTERVAL * len(samples)
        self._last_call = now
        samples = [sample.copy() for sample in samples]
        for index, sample in enumerate(samples):
            time = since + (now - since) * index // len(samples)
            self._last_stamp = max(time, self._last_stamp + _LEAST_INTERVAL)
            sample.stamp = Stamp(self._last_stamp, 0, _TIME_BASE, in_decode_order=True)
        return samples
