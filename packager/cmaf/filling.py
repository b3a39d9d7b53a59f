"""Samples that make a track begin and end at given times. All are copies or new."""

from dataclasses import replace
from itertools import pairwise
from typing import Final

from packager.isobmff.entries import VisualSampleEntry
from packager.media import Description, Sample

#: Copies of a key frame in a second. A decoder puts a picture out only once it has several more,
#: so a player stalls on one picture that lasts for longer than it buffers.
_REPEATS: Final = 2


def silence(like: Sample, start: int, count: int, length: int) -> list[Sample]:
    """Return silent frames of `length` ticks, in the format of a sample."""
    assert like.description.audio is not None
    frames = [like.share(like.description, [like.description.audio.silence]) for _ in range(count)]
    for index, frame in enumerate(frames):
        frame.stamp, frame.groups, frame.duration = None, like.groups, length
        frame.dts = frame.pts = start + index * length
    return frames


def repeats(key: Sample, start: int, end: int, timescale: int) -> list[Sample]:
    """Return copies of a key frame that fill the time from `start` to `end`."""
    step = timescale // _REPEATS
    frame = min(key.duration, step)
    # They lie where frames would, so that segments line up with those of the other renditions.
    wanted = range((start // step + 1) * step, end - step // 2, step)
    copies = []
    times = [time + (start - time) % frame for time in wanted]
    for time, until in pairwise([start, *(time for time in times if time < end), end]):
        copy = key.copy()
        copy.dts, copy.pts, copy.duration, copy.lost = time, time, until - time, 0
        copy.length *= max(1, copy.duration // frame)  # so the track's frame rate stays what it is
        copies.append(copy)
    return copies


def fitted(samples: list[Sample], start: int, end: int, timescale: int) -> list[Sample] | None:
    """Return a run of pictures that begins at `start` and ends at `end`, if there is room.

    The first and the last are held to get there. Those outside stay only for the others to be
    decoded, and last one tick: a browser drops whatever lies outside a Period, with all that
    depends on it.
    """
    inside = [i for i, sample in enumerate(samples) if sample.pts < end and not sample.hidden]
    kept = [sample.copy() for sample in samples[: inside[-1] + 1]] if inside else []
    shown = sorted([sample for sample in kept if not sample.hidden], key=lambda sample: sample.pts)
    # Chromium skips a picture that follows another within a millisecond.
    margin = timescale // 1000 + 1
    if not shown or end - start < 2 * (len(kept) + margin):
        return None
    early = sum(following.pts <= start for following in shown[1:])
    time = start
    for index, sample in enumerate(shown):
        wanted = sample.pts if index > early else time
        sample.pts = min(max(wanted, time), end - len(shown) + index)
        time = sample.pts + (margin if index + 1 == early else 1)
    natural_end = min(end, max(samples[-1].dts + samples[-1].duration, time))
    for sample, until in zip(shown, [*(s.pts for s in shown[1:]), natural_end], strict=True):
        sample.duration = until - sample.pts
    # A long duration before the last sample would give those after it large negative offsets.
    next(s for s in reversed(kept) if not s.hidden).duration += end - natural_end
    max(kept, key=lambda sample: sample.duration).duration -= len(kept) - len(shown)
    time = start
    for sample in kept:
        sample.dts = time
        time += sample.duration
    return kept


def without_delay(description: Description) -> Description:
    """Return it without AV1's promise of a presentation delay, which one-tick pictures break."""
    entry = description.entry
    assert isinstance(entry, VisualSampleEntry)
    unknown = {"initial_presentation_delay_present": 0, "initial_presentation_delay_minus_one": 0}
    boxes = [box.replace(**unknown) if box.kind == "av1C" else box for box in entry.children]
    return replace(description, entry=entry.replace(children=boxes))
