"""The temporal levels of video samples, as `tele` groups state them (14496-12 10.5)."""

from typing import Final

from packager.codecs import require
from packager.isobmff.groups import Tele
from packager.media import DISPOSABLE, REFERENCED_MASK, Group, Sample

_KEY: Final = Group(Tele(level_independently_decodable=1))
_REFERENCED: Final = Group(Tele(), after=(_KEY,))
_DISPOSABLE: Final = Group(Tele(), after=(_KEY, _REFERENCED))


def assign_levels(samples: list[Sample]) -> list[int]:
    """Return each sample's level, or 0 for the one below all that are described.

    Where the codec leaves it open, the samples are put in three groups: key frames, pictures that
    others may need, and pictures that none does.
    """
    if not require(samples[0].description.codec).temporal_ids:
        for sample in samples:
            disposable = sample.flags & REFERENCED_MASK == DISPOSABLE
            level = _KEY if sample.sap in (1, 2) else _DISPOSABLE if disposable else _REFERENCED
            sample.groups += (level,)
    return levels_of(samples)


def levels_of(samples: list[Sample]) -> list[int]:
    """Return the index of each sample's `tele` entry, or 0 if it has none."""
    return [
        next((len(group.after) + 1 for group in sample.groups if group.entry.kind == "tele"), 0)
        for sample in samples
    ]
