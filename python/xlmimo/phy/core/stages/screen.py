"""The first look at each group's grid: the antennas' levels, and the elements that hold nothing."""

import numpy as np

from ...simd.jit import inner_kernel, lean_kernel
from ..arena import Arena, clear, empty
from ..grid import measure_energy, normalise
from ..slot import Group

_SAFE_POWERS = 1e-12, 1e12  # Within these, no product of the stages leaves single precision's range.


@inner_kernel
def screen(arena: Arena, group: Group, erased: int) -> bool:
    """Make the grid finite, and erase the carrier's subcarrier `erased`, if any. Gives whether some DM-RS is left."""
    y, subcarrier = group.y, erased - group.first_subcarrier
    group.level = empty(arena, len(y), np.float64)
    erases = 0 <= subcarrier < group.subcarriers
    for row in range(len(y) * y.shape[1] if erases else 0):
        antenna, symbol = divmod(row, y.shape[1])
        y[antenna, symbol, 0, subcarrier] = y[antenna, symbol, 1, subcarrier] = 0
    if not (measure_levels(group) if erases else _sum_energy(group)):
        normalise(y, group.subcarriers, group.level)
        measure_levels(group)
    elif not erases:
        return True
    has_dmrs = False
    for layer in group.layers:
        for symbol in range(y.shape[1]):
            if group.lost_symbols >> symbol & 1:
                layer.elements -= layer.data_mask[symbol].sum()
                clear(layer.data_mask[symbol])
                clear(layer.dmrs_mask[symbol])
                clear(layer.dmrs[symbol])
            elif erases:
                layer.elements -= layer.data_mask[symbol, subcarrier]
                layer.data_mask[symbol, subcarrier] = layer.dmrs_mask[symbol, subcarrier] = 0
                layer.dmrs[symbol, 0, subcarrier] = layer.dmrs[symbol, 1, subcarrier] = 0
    for ports in group.port_groups:
        has_dmrs = has_dmrs or ports.dmrs_symbols & ~group.lost_symbols != 0
    return has_dmrs


@lean_kernel
def measure_levels(group: Group) -> bool:
    """`_sum_energy`, for a grid that has changed."""
    measure_energy(group.y, group.energy)
    return _sum_energy(group)


@inner_kernel
def _sum_energy(group: Group) -> bool:
    """Fill in `level` and `lost_symbols`. Gives whether every symbol of every antenna has a safe power."""
    y, level, heard, is_safe = group.y, group.level, 0, True
    for antenna in range(len(y)):
        level[antenna] = 0
        for symbol in range(y.shape[1]):
            mean = group.energy[antenna, symbol] / group.subcarriers
            level[antenna] += mean / y.shape[1]
            heard, is_safe = heard | (mean != 0) << symbol, is_safe and _SAFE_POWERS[0] < mean < _SAFE_POWERS[1]
    group.lost_symbols = ~heard & (1 << y.shape[1]) - 1
    return is_safe
