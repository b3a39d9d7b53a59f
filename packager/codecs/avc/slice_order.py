"""The order in which a sample must hold its slices (14496-15 5.3.1).

The Baseline and Extended profiles let slices come in any order. A sample has them by redundant
picture count, then slice group, then first macroblock.
"""

from packager.codecs.avc.pps import Pps
from packager.codecs.avc.slices import FRAME_PICTURE, Slice
from packager.codecs.avc.sps import Sps

SliceKey = tuple[int, int, int]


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
        return values[unit] if unit < len(values) else 0
    in_group_0 = min(change_cycle * pps.change_rate, sps.map_units)
    if pps.map_type == 3:
        return int(not _in_box_out(sps, pps, x, y, in_group_0))
    rank = unit if pps.map_type == 4 else x * (sps.map_units // width) + y
    return int(rank < sps.map_units - in_group_0 if pps.change_direction else rank >= in_group_0)


def _in_box_out(sps: Sps, pps: Pps, at_x: int, at_y: int, size: int) -> bool:
    """Say whether a unit is among the first `size` of the spiral of 8.2.2.4."""
    width, height, turn = sps.width_in_mbs, sps.map_units // sps.width_in_mbs, pps.change_direction
    x = left = right = (width - turn) // 2
    y = top = bottom = (height - turn) // 2
    step_x, step_y = turn - 1, int(turn)
    visited: set[tuple[int, int]] = set()
    while len(visited) < min(size, 1 << 14):
        if (x, y) == (at_x, at_y):
            return True
        visited.add((x, y))
        if step_x == -1 and x == left:
            x = left = max(left - 1, 0)
            step_x, step_y = 0, 2 * turn - 1
        elif step_x == 1 and x == right:
            x = right = min(right + 1, width - 1)
            step_x, step_y = 0, 1 - 2 * turn
        elif step_y == -1 and y == top:
            y = top = max(top - 1, 0)
            step_x, step_y = 1 - 2 * turn, 0
        elif step_y == 1 and y == bottom:
            y = bottom = min(bottom + 1, height - 1)
            step_x, step_y = 2 * turn - 1, 0
        else:
            x, y = x + step_x, y + step_y
    return False
