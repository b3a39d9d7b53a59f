"""Turns temporal units into samples, with their flags and groups (binding 2.4 to 2.8)."""

from fractions import Fraction
from typing import Final

from packager import limits
from packager.bitstream import Buffer
from packager.bitstream.obu import METADATA, SEQUENCE_HEADER, Obu
from packager.codecs.av1.entry import Generation
from packager.codecs.av1.frames import ALL_SLOTS, KEY, REFERENCES, SWITCH, Frame, distance
from packager.codecs.av1.sequence import SequenceHeader
from packager.codecs.av1.units import Item, TemporalUnit, same_sequence, stored
from packager.codecs.base import ParserOptions
from packager.diagnostics import Diagnostics
from packager.errors import InputError
from packager.isobmff.av1 import ForwardKeyFrame, MultiFrame, SwitchFrame
from packager.media import (
    DEPENDENT,
    DISPOSABLE,
    FRAME,
    INDEPENDENT,
    NON_SYNC,
    NOT_LEADING,
    NOT_REDUNDANT,
    REFERENCED,
    Description,
    Group,
    Sample,
)

UNDECODABLE: Final = "pictures dropped because no access point comes before them"
UNSHOWN: Final = "temporal units with no shown frame dropped"

_MULTI_FRAME: Final = Group(MultiFrame())
_SWITCH_FRAME: Final = Group(SwitchFrame())
_FURTHEST: Final = 255  # fwd_distance has 8 bits


class SampleMaker:
    """Starts at an access point, and holds samples back while a forward key frame is not shown."""

    def __init__(self, options: ParserOptions, diagnostics: Diagnostics) -> None:
        self.out: list[Sample] = []
        self.generation: Generation | None = None
        self._inherited: Generation | None = None
        self.frame_rate: Fraction | None = options.frame_rate  # or as an IVF file gives it
        self.configured: list[tuple[Buffer, Obu]] = []  # metadata OBUs from extradata
        self._options = options
        self._diagnostics = diagnostics
        self._description: Description | None = None
        self._lost = 0
        self._dropped_bytes = 0
        self._next_hint = -1  # order_hint of the next picture
        self._hints_steady = False  # they have gone up by one for each picture
        self._after_gap = False
        self._unshown: TemporalUnit | None = None
        self._opening: list[Item] = []  # a forward key frame that the stream may start from
        self._forward: Frame | None = None
        self._held: list[Sample] = []  # from the sample with that frame on
        self._held_bytes = 0
        self._forward_groups: dict[int, Group] = {}

    def add(self, unit: TemporalUnit) -> None:
        """Take the next temporal unit."""
        sequence, generation = unit.sequence, self.generation
        self._after_gap |= unit.after_gap
        if unit.broken:
            self._lost += 1
            self._after_gap = True
            return
        if sequence is None:
            self._drop(unit)
            return
        if self._unshown is not None or unit.shown_layer < 0:
            self._join_unshown(unit)
            if unit.shown_layer < 0:
                return
        entry = _is_entry(unit.frames)
        if generation is None or (
            sequence is not generation.sequence
            and sequence.identity != generation.sequence.identity
        ):
            entry = entry or self._open_with_forward_key(unit)
            if not entry:
                self._drop(unit)
                return
        if entry or generation is None:
            generation = self._restart(sequence)
        self._make(unit, generation, entry)

    def flush(self) -> None:
        """End the stream."""
        if self._unshown is not None:
            self._diagnostics.damage(UNSHOWN, self._unshown.offset)
            self._unshown = None
        self._release()

    def carry_on(self, earlier: "SampleMaker") -> bool:
        """Have the first pictures share the sample entry of another stream, if they fit it."""
        self._inherited = earlier.generation
        return True

    def _join_unshown(self, unit: TemporalUnit) -> None:
        """A sample needs a picture, so a unit of hidden frames alone joins the next."""
        earlier, self._unshown = self._unshown, None
        if earlier is not None:
            fits = (
                earlier.size + unit.size <= limits.ACCESS_UNIT_BYTES
                and len(earlier.frames) < _FURTHEST
                and len(earlier.items) + len(unit.items) <= limits.ACCESS_UNIT_PARTS
            )
            if (
                fits
                and same_sequence(earlier.sequence, unit.sequence)
                and not _is_entry(unit.frames)
            ):
                unit.set_items(earlier.items + unit.items)
            else:
                self._diagnostics.damage(UNSHOWN, earlier.offset)
        if unit.shown_layer < 0:
            self._unshown = unit

    def _open_with_forward_key(self, unit: TemporalUnit) -> bool:
        """Move a forward key frame into the unit that shows it, where decoding can start."""
        if self._opening and unit.frames[0].existing is self._opening[0][2]:
            unit.set_items(self._opening + unit.items)
            return True
        for frame in unit.frames:
            if frame.kind == KEY and frame.showable:
                start, end = unit.frame_items(frame)
                self._opening = unit.items[start:end]
        return False

    def _drop(self, unit: TemporalUnit) -> None:
        self._diagnostics.damage(UNDECODABLE, unit.offset)
        self._lost += 1
        self._dropped_bytes += unit.size
        if self._dropped_bytes > limits.NO_ACCESS_POINT_BYTES:
            raise InputError(
                f"no key frame with a sequence header in "
                f"{limits.in_mib(limits.NO_ACCESS_POINT_BYTES)} of pictures, which is the limit"
            )

    def _restart(self, sequence: SequenceHeader) -> Generation:
        self._release()
        self._opening, self._dropped_bytes = [], 0
        if self.generation is None:
            self._lost = 0  # pictures before the very first leave no hole in the timeline
            self.generation = self._inherited
        generation = self.generation
        if generation is None or not generation.accepts(sequence):
            # A delay holds only at the rate that the stream was coded for.
            rates = {self._options.frame_rate, sequence.frame_rate} - {None}
            number = generation.number + 1 if generation else 0
            generation = self.generation = Generation(number, sequence, len(rates) < 2)
        generation.restart(sequence)
        configured, self.configured = self.configured, []
        for data, obu in configured:
            generation.metadata.note(data, obu)
        return generation

    def _make(self, unit: TemporalUnit, generation: Generation, entry: bool) -> None:
        frames = unit.frames
        first = frames[0]
        groups: tuple[Group, ...] = (_SWITCH_FRAME,) if first.kind == SWITCH else ()
        if len(frames) > 1:
            groups += (_MULTI_FRAME,)
        if len(unit.items) > len(frames):
            groups += _note_metadata(unit, generation)
        generation.note_frames(frames)
        description = self._description
        if description is None or generation.changed or generation.metadata.changed:
            description = self._description = generation.describe(self.frame_rate)
        forward = None if entry else _forward_key(frames)
        parts = stored(unit.items)
        if (entry or forward) and not _has_header(unit):
            parts.insert(0, generation.sequence.obu)
        flags = _dependencies(frames)
        if not (entry and first.shown):
            flags |= NON_SYNC
        sample = Sample(description, parts, sum(map(len, parts)), flags, FRAME)
        sample.sap = int(entry)
        sample.restart, sample.refreshes = True, not flags & NON_SYNC
        sample.groups = groups
        sample.stamp = unit.stamp
        sample.captions = generation.metadata.take_triplets()
        lost = self._count_lost(frames[-1], generation.sequence, entry)
        sample.lost = 0 if unit.stamp else lost
        if forward or self._held:
            self._hold(sample, frames, forward)
        else:
            self.out.append(sample)

    def _count_lost(self, frame: Frame, sequence: SequenceHeader, entry: bool) -> int:
        """Count the pictures missing before this one. After damage, order hints often tell."""
        lost, self._lost = self._lost, 0
        if frame.shown and frame.existing is None:
            step = distance(sequence, frame.order_hint, self._next_hint + lost)
            if self._after_gap and self._hints_steady and (frame.order_hint or not entry):
                lost += max(step, 0)
            elif not entry:
                self._hints_steady = not step
            self._after_gap = False
            self._next_hint = frame.order_hint + 1
        else:
            self._next_hint += lost + 1
        return lost

    def _hold(self, sample: Sample, frames: list[Frame], forward: Frame | None) -> None:
        held = self._held
        if held and any(frame.existing is self._forward for frame in frames):
            gap = len(held) - 1
            if gap not in self._forward_groups:
                self._forward_groups[gap] = Group(ForwardKeyFrame(fwd_distance=gap))
            held[0].groups += (self._forward_groups[gap],)
            # Its own picture and the next few cannot be decoded from here (14496-12 I.3).
            held[0].sap = 4
            self._release()
        elif forward or len(held) > _FURTHEST or self._held_bytes > limits.WAITING_BYTES // 2:
            self._release()
        self._forward = forward or self._forward
        if self._forward:
            self._held.append(sample)
            self._held_bytes += sample.size
        else:
            self.out.append(sample)

    def _release(self) -> None:
        self.out += self._held
        self._held, self._held_bytes, self._forward = [], 0, None


def _is_entry(frames: list[Frame]) -> bool:
    """Say whether a unit starts with a key frame, and leaves nothing older in the slots."""
    first = frames[0]
    if first.kind != KEY:
        return False
    return first.refresh == ALL_SLOTS or (len(frames) > 1 and frames[1].existing is first)


def _forward_key(frames: list[Frame]) -> Frame | None:
    """Return a hidden key frame that a later unit may show."""
    found = None
    for frame in frames:
        if frame.kind == KEY and frame.showable:
            found = frame
        elif frame.existing is found:
            found = None
    return found


def _has_header(unit: TemporalUnit) -> bool:
    """Say whether a sequence header comes before the first frame."""
    start, _ = unit.frame_items(unit.frames[0])
    return any(obu[0] == SEQUENCE_HEADER for obu, _, _ in unit.items[:start])


def _dependencies(frames: list[Frame]) -> int:
    """Return the flags. A sample is independent if it reads only slots that it has filled."""
    flags = NOT_LEADING | NOT_REDUNDANT
    independent = True
    filled = 0
    for frame in frames:
        if independent and frame.kind & 1:
            if not filled:
                independent = False
            elif frame.existing is not None:
                independent = frame.existing in frames
            else:
                independent = all(filled >> frame.slot(n) & 1 for n in range(REFERENCES))
        filled |= frame.refresh
    flags |= INDEPENDENT if independent else DEPENDENT
    return flags | (REFERENCED if filled else DISPOSABLE)


def _note_metadata(unit: TemporalUnit, generation: Generation) -> tuple[Group, ...]:
    metadata = generation.metadata
    found = [metadata.note(data, obu) for obu, data, _ in unit.items if obu[0] == METADATA]
    return tuple(dict.fromkeys(filter(None, found)))
