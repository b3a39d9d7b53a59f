"""Samples that make a track begin and end at given times. All are copies or new."""

from dataclasses import replace
from typing import Final

from packager.isobmff.entries import VisualSampleEntry
from packager.media import Description, Sample

#: Pictures that a player needs after one before it shows it: for reordering, for the threads of
#: its decoder, and for its own queue.
_FOLLOWING: Final = 24


def silence(like: Sample, start: int, count: int, length: int) -> list[Sample]:
    """Return silent frames of `length` ticks, in the format of a sample."""
    assert like.description.audio is not None
    frames = [like.share(like.description, [like.description.audio.silence]) for _ in range(count)]
    for index, frame in enumerate(frames):
        frame.stamp, frame.groups, frame.duration = None, like.groups, length
        frame.dts = frame.pts = start + index * length
    return frames


def held(samples: list[Sample], key: Sample | None, end: int, timescale: int) -> list[Sample]:
    """Return a track's last pictures, of which the very last is held until `end`.

    A player that has not yet fetched the end of the audio waits for more pictures. So, given a
    `key` frame, those since it come once more, all within the last 30 ms.
    """
    places = [index for index, sample in enumerate(samples) if sample is key]
    run = samples[places[0] :] if places else [key] if key else []
    run = [key] if key and any(sample.hidden for sample in run) else run
    runs = -(-_FOLLOWING // len(run)) if run else 0
    step = max(1, (timescale // 1000 + 1) * _FOLLOWING // max(1, runs * len(run)))
    time = end - runs * len(run) * step
    kept = fitted(samples, samples[0].dts, time, timescale)
    if kept is None:
        return samples
    for _ in range(runs):
        copies = [sample.copy() for sample in run]
        for rank, copy in enumerate(sorted(copies, key=lambda copy: copy.pts)):
            copy.pts = time + rank * step
        for copy in copies:
            copy.dts, copy.duration, copy.lost = time, step, 0
            time += step
        kept += copies
    return kept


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
