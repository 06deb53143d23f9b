"""Interference rejection combining (IRC) in a slot: the noise is the residual on DM-RS that no data hits."""

from ...core.arena import Arena, empty
from ...core.slot import Group
from ...simd.jit import inner_kernel
from ...simd.products import weigh
from ..irc import find_whitening, may_be_coloured, mix_antennas


@inner_kernel
def may_have_interference(arena: Arena, group: Group) -> bool:
    """It leaves the group's `clean_residual`."""
    residual, rows, mask = group.residual, group.reference_rows, group.clean_mask
    antennas, _, _, lanes = group.y.shape
    group.clean_residual = clean = empty(arena, (antennas, len(rows), 2, lanes))
    for antenna in range(antennas):
        for place, row in enumerate(rows):
            weigh(residual[antenna, row], mask[row], clean[antenna, place])
    return may_be_coloured(arena, clean, group.clean_elements, group.noise_freedom)


def whiten_if_coloured(group: Group) -> bool:
    count = round(group.clean_elements)
    matrix = find_whitening(group.clean_residual, count, group.noise_freedom, group.level, group.noise)
    if matrix is not None:
        mix_antennas(group.y, matrix)
    return matrix is not None
