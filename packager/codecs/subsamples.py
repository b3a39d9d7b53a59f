"""The sub-samples of NAL video, each a run of NAL units of one sort (14496-12 8.7.7).

14496-15 defines none for MVC and LCEVC, nor does the AV1 binding, and without a definition the box
must not be used (8.7.7.1).
"""

from typing import NamedTuple

from packager.bitstream import Buffer
from packager.codecs import load, require
from packager.codecs.clear_ranges import units_of
from packager.media import Description, Sample


class Sort(NamedTuple):
    """What a subs box says of a NAL unit."""

    parameters: int  # codec_specific_parameters
    discardable: bool  # the sample can be decoded without it


class Divider:
    """Takes the samples of one track in decode order."""

    header_size = 2  # of a NAL unit

    def describe(self, description: Description) -> None:
        """Take the description of the next samples."""

    def divide(self, sample: Sample) -> list[tuple[int, Sort]]:
        """Return each sub-sample's size, with its length fields, and its sort."""
        runs: list[tuple[int, Sort]] = []
        for length, unit in units_of(sample.parts):
            size = len(length) + len(unit)
            sort = self.sort(unit, sample) if len(unit) >= self.header_size else Sort(0, False)
            if runs and runs[-1][1] == sort:
                size += runs.pop()[0]
            runs.append((size, sort))
        return runs

    def sort(self, nal: Buffer, sample: Sample) -> Sort:
        """Judge the next NAL unit."""
        raise NotImplementedError


def leading_flags(first: bool, second: bool, is_vcl: bool) -> int:
    """Return the three flags with which AVC, HEVC and VVC start their parameters."""
    return first << 31 | second << 30 | is_vcl << 29


def divider_for(description: Description) -> Divider | None:
    """Return what divides a track's samples, or None if no standard says how."""
    kinds = {box.kind for box in getattr(description.entry, "children", ())}
    # The record of further layers comes after that of the base, and takes precedence.
    found = [b.divider for b in require(description.codec).bindings if b.record in kinds]
    # The extractors of a dependent track stand for units of every sort.
    if not found or not found[-1] or description.needs:
        return None
    divider: Divider = load(found[-1])()
    return divider
