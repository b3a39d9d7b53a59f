"""Which renditions a player may switch between unasked."""

from collections.abc import Hashable, Iterable, Mapping
from fractions import Fraction
from itertools import zip_longest
from typing import Final

from packager.presentation.format import Format
from packager.presentation.rendition import Rendition

Member = tuple[Rendition, Format]

#: Sample entries that allow parameter sets in the samples. One decoder takes either form.
_OUT_OF_BAND: Final = {
    "avc3": "avc1",
    "dvav": "dva1",
    "hev1": "hvc1",
    "dvhe": "dvh1",
    "vvi1": "vvc1",
}


def switching_sets(members: Iterable[Member]) -> list[list[Member]]:
    """Group renditions by codec, range and language, in the order of their first members."""
    sets: list[tuple[Hashable, list[Member]]] = []
    for member in members:
        key = _key(*member)
        for known, found in sets:
            if known == key and not any(same_rate(member[0], other) for other, _ in found):
                found.append(member)
                break
        else:
            sets.append((key, [member]))
    return [found for _, found in sets]


def same_rate(one: Rendition, other: Rendition) -> bool:
    """Two audio tracks of one bit rate are two programmes, and no steps of a ladder."""
    rates = [rendition.labels.bitrate or rendition.average for rendition in (one, other)]
    return one.kind == "audio" and 10 * min(rates) > 9 * max(rates)


def bases(needs: Iterable[str], formats: Mapping[str, Format]) -> set[str]:
    """Return those of some renditions that are needed, directly or through one another."""
    found: set[str] = set()
    while needs := set(needs).intersection(formats) - found:
        found |= needs
        needs = [name for base in needs for name in formats[base].needs]
    return found


def _key(rendition: Rendition, facts: Format) -> Hashable:
    labels = rendition.labels
    if rendition.kind == "text" or facts.needs or not facts.playable:
        return rendition.name
    entry, enhancement = (
        _OUT_OF_BAND.get(name[:4], name[:4]) for name in (facts.codecs, facts.supplemental_codecs)
    )
    shared = (rendition.kind, entry, labels.language, labels.roles, facts.protection)
    if rendition.kind == "audio":
        return (*shared, labels.label, facts.codec, facts.channels, facts.sample_rate)
    return (*shared, facts.video_range, enhancement, bool(rendition.trick_of))


def first_misalignment(renditions: list[Rendition]) -> tuple[Fraction, str, str] | None:
    """Return the first time at which one rendition starts a segment and another does not."""
    first, *others = renditions
    # Timescales may differ, and a coarse clock rounds. Audio can only be cut between its frames.
    tolerance = 0.001 if first.kind == "video" else 0.05
    for other in others:
        for ours, theirs in zip_longest(_starts(first), _starts(other)):
            if ours is not None and theirs is not None and abs(ours - theirs) <= tolerance:
                continue
            has, lacks = (
                (first, other) if theirs is None or (ours or 0) < theirs else (other, first)
            )
            if ours is None:
                has, lacks = other, first
            time = Fraction(min(start for start in (ours, theirs) if start is not None))
            if time < lacks.end - tolerance:
                return time, has.name, lacks.name
            break
    return None


def _starts(rendition: Rendition) -> Iterable[float]:
    return (segment.start / segment.span.format.timescale for segment in rendition.segments())
