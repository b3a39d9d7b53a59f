"""Samples that make a track begin and end at given times. All are copies or new."""

from collections import deque
from dataclasses import replace
from typing import Final

from packager.isobmff.entries import VisualSampleEntry
from packager.media import Description, Sample

#: Pictures that a decoder may need after one before it puts that out, for reordering and threads.
_FOLLOWING: Final = 24
#: Pictures that a player wants to have ready before it plays.
_QUEUED: Final = 6
#: Copies of a key frame in each second of a channel that has no pictures. A decoder shows one only
#: once more have followed, and each costs as much as many other pictures.
_STILLS: Final = 4
#: Audio frames since an access point that are kept in case they are needed: about 40 s.
_BACKLOG: Final = 2048


class Backlog:
    """The audio frames that were left out since the last access point.

    They can go for good only if an access point follows. Any other frame needs them.
    """

    def __init__(self) -> None:
        self.frames: deque[Sample] = deque(maxlen=_BACKLOG)

    def add(self, sample: Sample) -> None:
        """Leave a frame out, if that proves possible."""
        if sample.sap:
            self.frames.clear()
        self.frames.append(sample)

    def swap(self, sample: Sample) -> Sample:
        """Return the frame to play in the place of one that is kept."""
        self.add(sample)
        return self.frames.popleft()

    def restore(self, sample: Sample) -> list[Sample]:
        """Return a frame that is kept, after all that it needs."""
        self.add(sample)
        frames = list(self.frames)
        self.frames.clear()
        return frames


def silence(like: Sample, start: int, count: int, length: int) -> list[Sample]:
    """Return silent frames of `length` ticks, in the format of a sample."""
    assert like.description.audio is not None
    frames = [like.share(like.description, [like.description.audio.silence]) for _ in range(count)]
    for index, frame in enumerate(frames):
        frame.stamp, frame.groups, frame.duration = None, like.groups, length
        frame.dts = frame.pts = start + index * length
    return frames


def is_filling(sample: Sample) -> bool:
    """Say whether it is silence that no source sent."""
    audio = sample.description.audio
    return audio is not None and sample.stamp is None and sample.parts[0] is audio.silence


def stills(key: Sample, start: int, end: int, timescale: int, exact: bool) -> list[Sample]:
    """Return copies of a key frame from `start`: up to `end` if `exact`, or else all that fit."""
    step = timescale // _STILLS
    copies = []
    for time in range(start, end if exact else end - step + 1, step):
        copy = key.copy()
        copy.dts = copy.pts = time
        copy.duration, copy.lost = min(step, end - time), 0
        copy.captions = b""  # they have been decoded once
        copies.append(copy)
    return copies


def held(
    samples: list[Sample], key: Sample | None, end: int, timescale: int, flushes: bool
) -> list[Sample]:
    """Return a track's last pictures, of which the very last is held until `end`.

    Given a `key` frame, those since it come once more, just before the end. If that `flushes` the
    decoder, they are enough for a player that cannot yet know that no more will come.
    """
    places = [index for index, sample in enumerate(samples) if sample is key]
    run = samples[places[0] :] if places else [key] if key else []
    run = [key] if key and any(sample.hidden for sample in run) else run
    runs = -(-_FOLLOWING // len(run)) if run and flushes else int(bool(run))
    margin, count = _margin(timescale), runs * len(run)
    step = max(1, flushes * _QUEUED * margin // max(1, count))
    time = end - (count * step + 2 * margin) * bool(run)
    kept = fitted(samples, samples[0].dts, time, timescale)
    if kept is None:
        return samples
    for left in reversed(range(runs)):
        copies = [sample.copy() for sample in run]
        shown, start = sorted(copies, key=lambda copy: copy.pts), time
        for index, copy in enumerate(shown):
            # The last is apart from the others, so that it is the one that stays on show.
            last = not left and index >= len(shown) - 2
            copy.pts, copy.duration, copy.lost = time, step + margin * last, 0
            time += copy.duration
        shown[-1].duration += 0 if left else end - time
        for copy in copies:
            copy.dts, start = start, start + copy.duration
        kept += copies
    return kept


def _margin(timescale: int) -> int:
    """Chromium skips a picture that follows another within a millisecond."""
    return timescale // 1000 + 1


def fitted(samples: list[Sample], start: int, end: int, timescale: int) -> list[Sample] | None:
    """Return a run of pictures that begins at `start` and ends at `end`, if there is room.

    The first and the last are held to get there. Those outside stay only for the others to be
    decoded, and last one tick: a browser drops whatever lies outside a Period, with all that
    depends on it.
    """
    inside = [i for i, sample in enumerate(samples) if sample.pts < end and not sample.hidden]
    kept = [sample.copy() for sample in samples[: inside[-1] + 1]] if inside else []
    shown = sorted([sample for sample in kept if not sample.hidden], key=lambda sample: sample.pts)
    margin = _margin(timescale)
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
