"""The order in which a sample must hold its slices (14496-15 5.3.1).

The Baseline and Extended profiles let slices come in any order. A sample has them by redundant
picture count, then slice group, then first macroblock.
"""

from itertools import cycle

from packager.codecs.avc.pps import Pps
from packager.codecs.avc.slices import FRAME_PICTURE, PARTITIONS_B_AND_C, PREFIX, Slice
from packager.codecs.avc.sps import Sps
from packager.codecs.nal.picture import Picture

SliceKey = tuple[int, int, int]


def sort_slices(picture: Picture, keys: list[tuple[SliceKey, int]]) -> None:
    """Sort the slices at these places in a picture, each with its prefix and other partitions."""
    if keys == sorted(keys):
        return
    units = picture.units
    end = keys[-1][1] + 1
    keys = [(key, at - (at > 0 and units[at - 1][0] & 0x1F == PREFIX)) for key, at in keys]
    # Any of the slices may now come first, so all their parameter sets go before them.
    picture.uses = [(min(index, keys[0][1]), chain) for index, chain in picture.uses]
    while end < len(units) and units[end][0] & 0x1F in PARTITIONS_B_AND_C:
        end += 1
    ends = [*(index for _, index in keys[1:]), end]
    runs = sorted(zip(keys, ends, strict=True))
    units[keys[0][1] : end] = [unit for (_, start), stop in runs for unit in units[start:stop]]


def slice_key(header: Slice) -> SliceKey:
    """Return the place of a slice in its picture. The header must have been read to its marking."""
    group = _slice_group(header, header.read_rest()) if header.pps.slice_groups > 1 else 0
    return header.redundant, group, header.first_mb


def _slice_group(header: Slice, change_cycle: int) -> int:
    """Return the group of the slice's first macroblock (8.2.2)."""
    sps, pps, width = header.sps, header.pps, header.sps.width_in_mbs
    unit = header.first_mb
    if not (sps.frames_only or sps.mbaff) and header.structure == FRAME_PICTURE:
        unit = width * (unit // (2 * width)) + unit % width  # 8.2.2.8
    y, x = divmod(unit, width)
    values = pps.map_values
    if pps.map_type == 0:
        unit %= sum(values)
        return next(group for group in range(len(values)) if unit < sum(values[: group + 1]))
    if pps.map_type == 1:
        return (x + y * pps.slice_groups // 2) % pps.slice_groups
    if pps.map_type == 2:
        for group in range(pps.slice_groups - 1):
            top, left = divmod(values[2 * group], width)
            bottom, right = divmod(values[2 * group + 1], width)
            if top <= y <= bottom and left <= x <= right:
                return group
        return pps.slice_groups - 1
    if pps.map_type == 6:
        return pps.explicit_group(unit)
    in_group_0 = min(change_cycle * pps.change_rate, sps.map_units)
    if pps.map_type == 3:
        return int(_box_out_rank(sps, pps, x, y) >= in_group_0)
    rank = unit if pps.map_type == 4 else x * (sps.map_units // width) + y
    return int(rank < sps.map_units - in_group_0 if pps.change_direction else rank >= in_group_0)


def _box_out_rank(sps: Sps, pps: Pps, x: int, y: int) -> int:
    """Return how many units the spiral of 8.2.2.4 visits before this one.

    The spiral grows a box by one whole side at a time, so this need not walk it.
    """
    width, height, turn = sps.width_in_mbs, sps.map_units // sps.width_in_mbs, pps.change_direction
    left = right = (width - turn) // 2
    top = bottom = (height - turn) // 2
    rank = 0
    sides = cycle(
        ("bottom", "right", "top", "left") if turn else ("left", "top", "right", "bottom")
    )
    while not (left <= x <= right and top <= y <= bottom):
        area = (right - left + 1) * (bottom - top + 1)
        side = next(sides)
        if side == "left":
            left, rank = max(left - 1, 0), area + (y - top if turn else bottom - y)
        elif side == "top":
            top, rank = max(top - 1, 0), area + (right - x if turn else x - left)
        elif side == "right":
            right, rank = min(right + 1, width - 1), area + (bottom - y if turn else y - top)
        else:
            bottom, rank = min(bottom + 1, height - 1), area + (x - left if turn else right - x)
    return rank
