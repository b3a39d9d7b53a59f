"""The sample groups that add NAL units to a VVC stream, or change them (14496-15 11.4, 11.6)."""

from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

from packager.analysis.extraction.streams import ClearFrame
from packager.bitstream import BitReader, Buffer
from packager.codecs.nal import sei
from packager.codecs.nal.bit_strings import bits_of, u, with_bits
from packager.codecs.vvc import nal_types as types
from packager.codecs.vvc.nal_types import is_slice, kind_of
from packager.errors import BitstreamError, UnsupportedError
from packager.isobmff.tiles import Nalm, Pprr
from packager.isobmff.vvc_groups import Aud, Dcfi, Eob, Eos, Minp, Pase, Rror, Spor
from packager.mp4.annotations import Membership

_HASHES: Final = (132, 133)  # the SEI message of a picture's hash, and the nesting of such
_Key = tuple[int, int]  # a parameter set's NAL unit type and id


class Target(NamedTuple):
    """The operating point that is being written."""

    layer_set: int
    level: int  # the highest TemporalId
    is_top: bool  # the stream has no higher level
    size: int  # the largest width and height, in 16 bits each

    def is_meant(self, group: Membership) -> bool:
        """Say whether the grouping_type_parameter of a group names it."""
        value = group.parameter
        if value is None:
            return True
        if isinstance(group.entry, Pase):
            return value == self.size
        layer_set, level = value >> 1 & 0x1FF, self.level
        if not isinstance(group.entry, Aud):
            layer_set, level = value >> 4 & 0x1FF, value >> 1 & 7
        has_level = level == self.level or (self.is_top and level > self.level)
        lowest = 0 if value & 1 else layer_set  # lower_ols_idx_inclusive
        return has_level and lowest <= self.layer_set <= layer_set


def with_group_units(
    units: list[Buffer], groups: Sequence[Membership], target: Target
) -> list[Buffer]:
    """11.6.2: add what `dcfi`, `pase`, `aud `, `eos ` and `eob ` hold to an access unit."""
    sequences: list[Buffer] = []
    for group in groups:
        entry = group.entry
        if isinstance(entry, Pase) and target.is_meant(group):
            sequences.append(_checked(entry.ps_nal_unit, types.SPS))
        elif isinstance(entry, Aud) and target.is_meant(group):
            rest = (unit for unit in units if kind_of(unit) != types.DELIMITER)
            units = [_checked(entry.aud_nal_unit, types.DELIMITER), *rest]
        elif isinstance(entry, Eos) and target.is_meant(group):
            new = [_checked(unit, types.END_OF_SEQUENCE) for unit in entry.eos_nal_unit]
            units = [*units, *(unit for unit in new if unit not in units)]
        elif isinstance(entry, Eob) and target.is_meant(group) and entry.eob_nal_unit not in units:
            units = [*units, _checked(entry.eob_nal_unit, types.END_OF_BITSTREAM)]
    if sequences:
        units = _with_sets([unit for unit in units if kind_of(unit) != types.SPS], sequences)
    capability = next((g.entry for g in groups if isinstance(g.entry, Dcfi)), None)
    kinds = set(map(kind_of, units))
    if capability and types.SPS in kinds and types.DCI not in kinds:
        units = _with_sets(units, [_checked(capability.dci_nal_unit, types.DCI)])
    return sorted(units, key=lambda unit: kind_of(unit) == types.END_OF_BITSTREAM)


def _checked(unit: bytes, kind: int) -> bytes:
    if len(unit) < 2 + (kind == types.SPS) or kind_of(unit) != kind:
        raise BitstreamError("a sample group holds a NAL unit of the wrong type")
    return unit


def _with_sets(units: list[Buffer], sets: Sequence[Buffer]) -> list[Buffer]:
    """Put sets of one type after the delimiter and the sets that they may refer to."""
    before = (types.DELIMITER, *range(types.OPI, kind_of(sets[0])))
    picture = next((n for n, u in enumerate(units) if is_slice(kind_of(u))), len(units))
    at = max((n + 1 for n in range(picture) if kind_of(units[n]) in before), default=0)
    return [*units[:at], *sets, *units[at:]]


class ParameterSetUpdater:
    """11.6.5: keeps the subpicture ids and the flag for mixed types true of the merged slices.

    The slices state both, so `spid`, `mixn` and `snut` need not be read.
    """

    def __init__(self) -> None:
        self._stored: dict[_Key, bytes] = {}  # as the file has them
        self._sent: dict[_Key, bytes] = {}

    def update(self, units: list[Buffer], groups: Sequence[Membership]) -> list[Buffer]:
        """Take an access unit as it is about to be written."""
        patches = list(_patches(units, groups))
        out: list[Buffer] = []
        sent = self._sent
        for unit in units:
            if kind_of(unit) in (types.SPS, types.PPS) and len(unit) > 2:
                key = _key_of(unit)
                if self._stored.get(key) != unit:
                    self._stored[key] = bytes(unit)
                    sent.pop(key, None)
                unit = self._note(key, _patched(bytes(unit), patches))
            out.append(unit)
        if any(key not in self._stored for key, _, _ in patches):
            raise BitstreamError("a sample group names a parameter set that was never sent")
        for key in sorted(self._stored):
            due = _patched(self._stored[key], patches)
            if sent[key] == due or (key[0] == types.SPS and all(key != p[0] for p in patches)):
                continue
            self._note(key, due)
            if key[0] == types.PPS:  # H.266 7.4.2.2: it is not below the level of its picture
                level = max((unit[1] & 7 for unit in units if is_slice(kind_of(unit))), default=1)
                due = types.header(types.PPS, due[0], level - 1) + due[2:]
            out = _with_sets(out, [due])
        return out

    def _note(self, key: _Key, unit: bytes) -> bytes:
        if key[0] == types.SPS and self._sent.get(key, unit) != unit:
            # Decoders forget the PPSs of an SPS that is replaced.
            for other in [other for other in self._sent if other[0] == types.PPS]:
                self._sent[other] = b""
        self._sent[key] = unit
        return unit


def _key_of(unit: Buffer) -> _Key:
    return kind_of(unit), unit[2] >> (4 if kind_of(unit) == types.SPS else 2)


def _patches(units: list[Buffer], groups: Sequence[Membership]) -> Iterator[tuple[_Key, int, str]]:
    """Yield a set, a position in its payload, and the bits that belong there."""
    for group in groups:
        entry = group.entry
        if isinstance(entry, Minp):
            mixed = len({kind for unit in units if is_slice(kind := kind_of(unit))}) > 1
            yield (types.PPS, entry.pps_id), entry.pps_mix_nalu_types_in_pic_bit_pos, u(1, mixed)
        elif isinstance(entry, Spor | Rror) and (place := entry.rewriting):
            width = place.subpic_id_len_minus1 + 1
            slices = (BitReader(unit, 2, True) for unit in units if is_slice(kind_of(unit)))
            ids = dict.fromkeys(bits.u(1 + width, "sh_subpic_id") for bits in slices)
            if max(ids, default=0) >> width:
                raise BitstreamError("a merged slice has a picture header of its own")
            key = (types.SPS, place.sps_id)
            if place.pps_sps_subpic_id_flag:
                key = (types.PPS, place.pps_id)
            yield key, place.subpic_id_bit_pos, "".join(u(width, each) for each in ids)


def _patched(unit: bytes, patches: Sequence[tuple[_Key, int, str]]) -> bytes:
    for key, at, new in patches:
        if key == _key_of(unit):
            bits = bits_of(unit)
            if at + len(new) >= len(bits.rstrip("0")):
                raise BitstreamError("a sample group names bits past the end of a parameter set")
            unit = with_bits(unit, bits[:at] + new + bits[at + len(new) :])
    return unit


def regions(base: ClearFrame, source: ClearFrame, units: list[Buffer]) -> list[list[Buffer]]:
    """11.6.6: return the NAL units of `source` for each region that the `rror` of `base` lists."""
    order = next((g.entry for g in base.sample.groups if isinstance(g.entry, Rror)), None)
    maps = [group for group in source.sample.groups if isinstance(group.entry, Nalm)]
    maps.sort(key=lambda group: group.parameter != int.from_bytes(b"trif"))
    if order is None or not maps or not isinstance(nalm := maps[0].entry, Nalm):
        raise BitstreamError("it lacks an rror entry, or its source a nalm entry")
    owned: dict[int, list[Buffer]] = {}
    starts = {
        row.nalu_start_number if nalm.rle else n: row.group_id
        for n, row in enumerate(nalm.entries, 1)
    }
    owner = 0
    for number, unit in enumerate(units, 1):
        owner = starts.get(number, owner * nalm.rle)
        owned.setdefault(owner, []).append(unit)
    choices = {each.alternate_region_set_id: each.group_id for each in order.alternate_region_sets}
    found = []
    for region in order.region_id:
        chosen = next((each for each in choices.get(region, [region]) if each in owned), 0)
        if not chosen:
            raise BitstreamError(f"its source has no NAL units left for the region {region}")
        found.append(owned.pop(chosen))
    return found


def with_inset(
    units: list[Buffer], inset: ClearFrame, own: list[Buffer], id_bits: int
) -> list[Buffer]:
    """4.18: put the slices of a supplementary track in the place of those that `pprr` names."""
    entry = next((g.entry for g in inset.sample.groups if isinstance(g.entry, Pprr)), None)
    if entry is None or entry.region_id_type:
        raise UnsupportedError(
            f"track {inset.stream.name} has no pprr group that names the subpictures it can replace"
        )

    def region_of(unit: Buffer) -> int | None:
        found = (
            BitReader(unit, 2, True).u(1 + id_bits, "sh_subpic_id")
            if is_slice(kind_of(unit))
            else None
        )
        return found if found in entry.region_id else None

    waiting = {n: [unit for unit in own if region_of(unit) == n] for n in entry.region_id}
    if not all(waiting.values()) or waiting.keys() - set(map(region_of, units)):
        raise inset.error("it or the main video lacks a subpicture that pprr names")
    out: list[Buffer] = []
    for unit in units:
        if (region := region_of(unit)) is not None:
            out += waiting.pop(region, [])
        elif kind_of(unit) == types.SUFFIX_SEI:
            kept = [m for m in sei.read_messages(unit[2:]) if m[0] not in _HASHES]
            out += [sei.write_messages(unit[:2], kept)] if kept else []
        else:
            out.append(unit)
    return out
