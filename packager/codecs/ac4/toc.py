"""A frame's table of contents, and the dac4 box that follows from it (ETSI TS 103 190-2 6.2.1)."""

from fractions import Fraction
from functools import reduce
from operator import or_
from typing import Final, NamedTuple

from packager.bitstream import BitReader, Buffer
from packager.codecs.ac4.substreams import (
    BACK,
    LFE,
    MASKS,
    TOP_FOUR,
    TOP_TWO,
    Group,
    extended,
    read_group,
    variable,
)
from packager.errors import BitstreamError
from packager.isobmff.ac4 import (
    EMDF_ONLY,
    GROUP_COUNTS,
    SINGLE_GROUP,
    BitrateDsi,
    Dac4,
    Indicators,
    PresentationDsi,
    StoredPresentation,
)

IMMERSIVE_STEREO: Final = 2  # presentation_version
#: Samples in five frames, by frame_rate_index. At 44.1 kHz there is only the last.
_LENGTHS: Final = (
    10010,
    10000,
    9600,
    8008,
    8000,
    5005,
    5000,
    4800,
    4004,
    4000,
    2400,
    2002,
    2000,
    10240,
)


class Head(NamedTuple):
    """The first fields of a table of contents."""

    version: int
    fs_index: int
    frame_rate_index: int
    bit_rate_mode: int
    iframe: bool  # b_iframe_global

    @property
    def rate(self) -> int:
        """The base sample rate."""
        return 48000 if self.fs_index else 44100

    @property
    def length(self) -> Fraction:
        """The samples in a frame, which at 29.97 frames a second are not a whole number."""
        return Fraction(_LENGTHS[self.frame_rate_index], 5)


class _Presentation(NamedTuple):
    version: int
    record: PresentationDsi
    groups: list[int]  # their indexes


def read_head(bits: BitReader) -> Head:
    """Read what all versions of the bitstream begin with."""
    version = extended(bits, 2, 2, "bitstream_version")
    bits.skip(10, "sequence_counter")
    mode = 0
    if bits.flag("b_wait_frames"):
        wait = bits.u(3, "wait_frames")
        bits.skip(2 * (wait > 0), "br_code")
        mode = 1 + (wait > 0) + (wait > 6)
    fs_index, index = bits.u(1, "fs_index"), bits.u(4, "frame_rate_index")
    if index >= len(_LENGTHS) or (not fs_index and index != len(_LENGTHS) - 1):
        raise BitstreamError("frame_rate_index is not valid")
    return Head(version, fs_index, index, mode, bits.flag("b_iframe_global"))


def toc_size(frame: Buffer) -> int:
    """Return the bytes of a frame's table of contents."""
    bits = BitReader(frame)
    _read(bits)
    count = bits.u(2, "n_substreams") or variable(bits, 2, "n_substreams") + 4
    for _ in range(count if count > 1 or bits.flag("b_size_present") else 0):
        if bits.u(11, "substream_size") >> 10:
            variable(bits, 2, "substream_size")
    return bits.offset


def record_of(frame: Buffer) -> Dac4:
    """Return the box for a stream that has this frame."""
    box, presentations, groups = _read(BitReader(frame))
    for _, record, indexes in presentations:
        _complete(record, [groups[index] for index in indexes])
    versions = [(each.version, each.record) for each in presentations]
    if all(version != 1 for version, _ in versions):
        # A decoder that knows no immersive stereo is offered the same sound as plain stereo.
        for record in [record for version, record in versions if version == IMMERSIVE_STEREO]:
            copy = PresentationDsi.parse(record.body())
            copy.b_pre_virtualized = 0
            if copy.indicators:
                copy.indicators.dolby_atmos_indicator = 0
            versions.append((1, copy))
    box.n_presentations = len(versions)
    box.presentations = [_stored(version, record.body()) for version, record in versions]
    box.body()  # refuses what does not fit
    return box


def _stored(version: int, data: bytes) -> StoredPresentation:
    size = min(len(data), 255)
    return StoredPresentation(
        presentation_version=version, pres_bytes=size, add_pres_bytes=len(data) - size, data=data
    )


def _read(bits: BitReader) -> tuple[Dac4, list[_Presentation], list[Group]]:
    head = read_head(bits)
    if head.version != 2:
        raise BitstreamError(f"bitstream_version is {head.version}, and only 2 is supported")
    count = 1
    if not bits.flag("b_single_presentation"):
        count = variable(bits, 2, "n_presentations") + 2 if bits.flag("b_more_presentations") else 0
    if bits.flag("b_payload_base"):
        extended(bits, 5, 3, "payload_base_minus1")
    box = Dac4(
        bitstream_version=head.version,
        fs_index=head.fs_index,
        frame_rate_index=head.frame_rate_index,
        bitrate=BitrateDsi(bit_rate_mode=head.bit_rate_mode),
    )
    if bits.flag("b_program_id"):
        box.b_program_id, box.short_program_id = 1, bits.u(16, "short_program_id")
        if bits.flag("b_program_uuid_present"):
            box.b_uuid = 1
            box.program_uuid = bits.u(64, "program_uuid") << 64 | bits.u(64, "program_uuid")
    presentations = [_presentation(bits, head.frame_rate_index) for _ in range(count)]
    users = {index: each for each in reversed(presentations) for index in each.groups}
    groups = []
    for index in range(max(users, default=-1) + 1):
        version, record, _ = users.get(index, presentations[0])
        factor = 1 << record.dsi_frame_rate_multiply_info
        groups.append(read_group(bits, version, factor, head.fs_index))
    return box, presentations, groups


def _presentation(bits: BitReader, rate_index: int) -> _Presentation:
    """Read an ac4_presentation_v1_info."""
    single = bits.flag("b_single_substream_group")
    config = SINGLE_GROUP if single else min(extended(bits, 3, 2, "presentation_config"), 30)
    record, version, groups = PresentationDsi(presentation_config_v1=config), 0, []
    while bits.flag("presentation_version"):
        version += 1
    record.indicators = Indicators()
    if config != EMDF_ONLY:
        record.mdcompat = bits.u(3, "mdcompat")
        if bits.flag("b_presentation_id"):
            number = variable(bits, 2, "presentation_id")
            record.b_presentation_id, record.presentation_id = 1, number & 31
            if number > 31:
                record.indicators.b_extended_presentation_id = 1
                record.indicators.extended_presentation_id = number
        _frame_rates(bits, record, rate_index)
        record.presentation_emdf_version, record.presentation_key_id = _emdf(bits)
        if bits.flag("b_presentation_filter"):
            record.b_presentation_filter = 1
            record.b_enable_presentation = bits.u(1, "b_enable_presentation")
        groups = _group_indexes(bits, record)
        record.b_pre_virtualized = int(
            bits.flag("b_pre_virtualized") or version == IMMERSIVE_STEREO
        )
        record.b_add_emdf_substreams = bits.u(1, "b_add_emdf_substreams")
        bits.skip(2, "b_alternative and b_pres_ndot")
        extended(bits, 2, 2, "substream_index")
    if config == EMDF_ONLY or record.b_add_emdf_substreams:
        count = bits.u(2, "n_add_emdf_substreams") or variable(bits, 2, "n_add_emdf_substreams") + 4
        pairs = [_emdf(bits) for _ in range(count)]
        record.emdf_versions_and_key_ids = [emdf << 10 | key & 0x3FF for emdf, key in pairs]
    return _Presentation(version, record, groups)


def _frame_rates(bits: BitReader, record: PresentationDsi, index: int) -> None:
    if index in (0, 1, 2, 3, 4, 7, 8, 9) and bits.flag("b_multiplier"):
        record.dsi_frame_rate_multiply_info = 1 + (2 <= index <= 4 and bits.flag("multiplier_bit"))
    elif 5 <= index <= 12 and bits.flag("b_frame_rate_fraction"):
        quarter = index >= 10 and bits.flag("b_frame_rate_fraction_is_4")
        record.dsi_frame_rate_fraction_info = 1 + quarter


def _emdf(bits: BitReader) -> tuple[int, int]:
    version, key = extended(bits, 2, 2, "emdf_version"), extended(bits, 3, 3, "key_id")
    if bits.flag("b_emdf_payloads_substream_info"):
        extended(bits, 2, 2, "substream_index")
    lengths = [(0, 8, 32, 128)[bits.u(2, "protection_length")] for _ in range(2)]
    bits.skip(sum(lengths), "protection_bits")
    return version, key


def _group_indexes(bits: BitReader, record: PresentationDsi) -> list[int]:
    config = record.presentation_config_v1
    count = GROUP_COUNTS.get(config, 0)
    if config != SINGLE_GROUP:
        record.b_multi_pid = bits.u(1, "b_multi_pid")
    if config == 5:
        record.n_substream_groups_minus2 = extended(bits, 2, 2, "n_substream_groups_minus2")
        count = record.n_substream_groups_minus2 + 2
    elif not count:
        size = bits.u(5, "n_skip_bytes")
        size += variable(bits, 2, "n_skip_bytes") << 5 if bits.flag("b_more_skip_bytes") else 0
        bits.skip(8 * size, "presentation_config_ext_info")
    return [extended(bits, 3, 2, "group_index") for _ in range(count)]


def _widest(modes: list[int]) -> int:
    """Return the lowest ch_mode that has the speakers of them all. Stereo counts as having mono."""
    wanted = reduce(or_, (MASKS[mode] for mode in modes if mode), 0)
    fits = (mode for mode, mask in enumerate(MASKS) if mode >= max(modes) and not wanted & ~mask)
    return next(fits, max(modes))


def _complete(record: PresentationDsi, groups: list[Group]) -> None:
    """Add what a presentation has from its substreams (6.3.3.1, E.10)."""
    record.groups = [group.record for group in groups]
    modes = [mode for group in groups for mode in group.modes]
    atmos, cores = any(group.atmos for group in groups), []
    for group in groups:
        if group.record.b_channel_coded:
            cores += [6 - mode % 2 for mode in group.modes if 11 <= mode <= 14]
        else:
            cores += group.modes
    if modes and all(group.b_channel_coded for group in record.groups):
        masks = (s.dsi_substream_channel_mask for g in record.groups for s in g.substreams)
        mask, mode = reduce(or_, masks), _widest(modes)
        mask = MASKS[mode] if mode == 1 else mask & ~(TOP_TWO if mask & TOP_FOUR else 0)
        record.b_presentation_channel_coded, record.dsi_presentation_ch_mode = 1, mode
        record.presentation_channel_mask_v1 = mask
        record.pres_b_4_back_channels_present = int(bool(mask & BACK))
        record.pres_top_channel_pairs = 2 if mask & TOP_FOUR else int(bool(mask & TOP_TWO))
        atmos = atmos or (mode <= 14 and record.pres_top_channel_pairs > 0)
    if cores and min(cores) > 0:
        record.b_presentation_core_differs = record.b_presentation_core_channel_coded = 1
        lfe = any(MASKS[core] & LFE for core in cores)
        record.dsi_presentation_channel_mode_core = 2 * (max(cores) > 4) + lfe
    if record.indicators:
        record.indicators.dolby_atmos_indicator = int(atmos)
