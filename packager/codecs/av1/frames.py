"""The frame header as far as the frame's size (AV1 5.9.2), and the reference slots (7.20)."""

from typing import Final

from packager.bitstream import BitReader
from packager.codecs.av1.sequence import SELECT, SequenceHeader

KEY: Final = 0
INTER: Final = 1
INTRA_ONLY: Final = 2
SWITCH: Final = 3

ALL_SLOTS: Final = 0xFF
NO_PRIMARY: Final = 7
REFERENCES: Final = 7

_SLOTS_IN: Final = tuple(tuple(n for n in range(8) if mask >> n & 1) for mask in range(256))


class Frame:
    """One frame header. The defaults are those of a slot that holds nothing."""

    __slots__ = (
        "alt_q",
        "disable_cdf_update",
        "error_resilient",
        "existing",
        "height",
        "integer_mv",
        "kind",
        "order_hint",
        "primary",
        "refresh",
        "refs",
        "render",
        "screen_content",
        "showable",
        "shown",
        "upscaled_width",
        "width",
    )

    def __init__(self) -> None:
        self.kind = INTER
        self.existing: Frame | None = None  # the frame that show_existing_frame names
        self.shown = True
        self.showable = False
        self.error_resilient = True
        self.disable_cdf_update = self.screen_content = self.integer_mv = False
        self.order_hint = 0
        self.primary = NO_PRIMARY
        self.refresh = 0
        self.refs = 0  # ref_frame_idx, three bits each, the first at the top
        self.width = self.upscaled_width = self.height = 0
        self.render = (0, 0)
        self.alt_q: tuple[int, ...] = ()  # for each segment; only the full parser reads it

    def slot(self, reference: int) -> int:
        """Return ref_frame_idx[reference]."""
        return self.refs >> 3 * (REFERENCES - 1 - reference) & 7


def distance(sequence: SequenceHeader, a: int, b: int) -> int:
    """get_relative_dist (5.9.3)."""
    half = 1 << sequence.order_hint_bits >> 1
    return ((a - b) & (half - 1)) - ((a - b) & half) if half else 0


def empty_slots() -> list[Frame]:
    """Return the reference slots of a decoder that has seen nothing."""
    return [Frame()] * 8


def store(frame: Frame, slots: list[Frame]) -> None:
    """Put a frame in the slots that it refreshes."""
    for slot in _SLOTS_IN[frame.refresh]:
        slots[slot] = frame.existing or frame


def read_frame(bits: BitReader, sequence: SequenceHeader, slots: list[Frame], layer: int) -> Frame:
    """Read up to the render size. `layer` is the OBU's extension byte."""
    frame = Frame()
    if sequence.reduced:
        frame.kind = KEY
    elif bits.flag("show_existing_frame"):
        frame.existing = slots[bits.u(3, "frame_to_show_map_idx")]
        if frame.existing.kind == KEY:
            frame.refresh = ALL_SLOTS
        return frame
    else:
        frame.kind = bits.u(2, "frame_type")
        frame.shown = bits.flag("show_frame")
        if frame.shown:
            frame.showable = frame.kind != KEY
            if sequence.presentation_time_bits:
                bits.skip(sequence.presentation_time_bits, "frame_presentation_time")
        else:
            frame.showable = bits.flag("showable_frame")
    kind = frame.kind
    intra = not kind & 1
    resets = kind == SWITCH or (kind == KEY and frame.shown)
    resilient = frame.error_resilient = resets or bits.flag("error_resilient_mode")
    frame.disable_cdf_update = bits.flag("disable_cdf_update")
    tools = sequence.screen_content_tools
    if tools == 1 or (tools == SELECT and bits.flag("allow_screen_content_tools")):
        frame.screen_content = True
        forced = sequence.integer_mv
        frame.integer_mv = forced == 1 or (forced == SELECT and bits.flag("force_integer_mv"))
    if sequence.frame_id_bits:
        bits.skip(sequence.frame_id_bits, "current_frame_id")
    override = kind == SWITCH or (not sequence.reduced and bits.flag("frame_size_override_flag"))
    frame.order_hint = bits.u(sequence.order_hint_bits, "order_hint")
    if not (intra or resilient):
        frame.primary = bits.u(3, "primary_ref_frame")
    if sequence.decoder_model and bits.flag("buffer_removal_time_present_flag"):
        for point in sequence.modelled_points:
            if not point or point >> (layer >> 5) & point >> 8 + (layer >> 3 & 3) & 1:
                bits.skip(sequence.removal_time_bits, "buffer_removal_time")
    frame.refresh = ALL_SLOTS if resets else bits.u(8, "refresh_frame_flags")
    if resilient and sequence.order_hint_bits and not (intra and frame.refresh == ALL_SLOTS):
        for slot in range(8):
            hint = bits.u(sequence.order_hint_bits, "ref_order_hint")
            if hint != slots[slot].order_hint:
                slots[slot] = Frame()
                slots[slot].order_hint = hint
    if not intra:
        frame.refs = _read_references(bits, sequence, slots, frame.order_hint)
        if override and not resilient:
            for reference in range(REFERENCES):
                if bits.flag("found_ref"):
                    found = slots[frame.slot(reference)]
                    _set_size(bits, sequence, frame, found.upscaled_width, found.height)
                    frame.render = found.render
                    return frame
    width, height = sequence.width, sequence.height
    if override:
        width = bits.u(sequence.width_bits, "frame_width_minus_1") + 1
        height = bits.u(sequence.height_bits, "frame_height_minus_1") + 1
    _set_size(bits, sequence, frame, width, height)
    if bits.flag("render_and_frame_size_different"):
        width = bits.u(16, "render_width_minus_1") + 1
        height = bits.u(16, "render_height_minus_1") + 1
    frame.render = (width, height)
    return frame


def _set_size(
    bits: BitReader, sequence: SequenceHeader, frame: Frame, width: int, height: int
) -> None:
    frame.width = frame.upscaled_width = width
    frame.height = height
    if sequence.enable_superres and bits.flag("use_superres"):
        denominator = bits.u(3, "coded_denom") + 9
        frame.width = (8 * width + denominator // 2) // denominator


def _read_references(
    bits: BitReader, sequence: SequenceHeader, slots: list[Frame], order_hint: int
) -> int:
    refs = 0
    if sequence.order_hint_bits and bits.flag("frame_refs_short_signaling"):
        last, golden = bits.u(3, "last_frame_idx"), bits.u(3, "gold_frame_idx")
        ahead = [distance(sequence, slot.order_hint, order_hint) for slot in slots]
        for slot in implied_references(last, golden, ahead):
            refs = refs << 3 | slot
        bits.skip(REFERENCES * sequence.delta_frame_id_bits, "delta_frame_id_minus_1")
    elif sequence.frame_id_bits:
        for _ in range(REFERENCES):
            refs = refs << 3 | bits.u(3, "ref_frame_idx")
            bits.skip(sequence.delta_frame_id_bits, "delta_frame_id_minus_1")
    else:
        refs = bits.u(3 * REFERENCES, "ref_frame_idx")
    return refs


def implied_references(last: int, golden: int, ahead: list[int]) -> list[int]:
    """The set frame refs process (7.8). `ahead` is how far each slot is after this frame."""
    ranked = sorted(range(8), key=ahead.__getitem__)
    unused = [slot for slot in ranked if slot not in (last, golden)]
    later = [slot for slot in unused if ahead[slot] >= 0]
    earlier = [slot for slot in unused if ahead[slot] < 0]
    refs = [last, -1, -1, golden, -1, -1, -1]
    if later:
        refs[6] = later.pop()  # ALTREF is the furthest; BWDREF and ALTREF2 are the nearest
    for reference, slot in zip((4, 5), later, strict=False):
        refs[reference] = slot
    for reference in (1, 2, 4, 5, 6):
        if refs[reference] < 0:
            refs[reference] = earlier.pop() if earlier else ranked[0]
    return refs
