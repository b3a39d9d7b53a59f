"""Alternative startup sequences (14496-12 10.3).

A decoder that works in real time shows reordered video only after a delay. If it skips some
disposable pictures after a key frame, it can begin that much later and still be on time.
"""

from itertools import pairwise
from typing import Final

from packager.isobmff.generic_groups import Alst
from packager.media import DISPOSABLE, NON_SYNC, REFERENCED_MASK, Group, Sample

#: Samples after a key frame among which to look. Beyond them, the stutter would last too long.
_REACH: Final = 32


def mark_startups(samples: list[Sample]) -> None:
    """Give the members of a sequence their group, after each sync sample that has one."""
    keys = [i for i, s in enumerate(samples) if s.sap in (1, 2) and not s.flags & NON_SYNC]
    for start, end in pairwise([*keys, len(samples)]):
        delay = max(
            0 if sample.hidden else sample.dts - sample.pts for sample in samples[start:end]
        )
        near = samples[start : min(end, start + _REACH)]
        if delay > 0 and not any(sample.hidden for sample in near):
            _mark(near, delay)


def _mark(samples: list[Sample], delay: int) -> None:
    offsets: dict[Sample, int] = {}  # of the members so far, which are decoded that much later
    chosen: dict[Sample, int] = {}
    skipping = False
    for sample in samples:
        spare = bool(offsets) and sample.flags & REFERENCED_MASK == DISPOSABLE
        if spare and all(
            member.dts + offset + sample.duration <= member.pts + delay
            for member, offset in offsets.items()
        ):
            offsets = {member: offset + sample.duration for member, offset in offsets.items()}
            skipping = True
            continue
        offsets[sample] = 0
        # A player decodes all samples after the last member, so one must follow those left out.
        if skipping:
            chosen, skipping = dict(offsets), False
    if chosen:
        members = list(chosen)
        entry = Alst(
            first_output_sample=1 + members.index(min(members, key=lambda member: member.pts)),
            sample_offset=list(chosen.values()),
        )
        group = Group(entry)
        for member in members:
            member.groups += (group,)
