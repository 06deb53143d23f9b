"""Each antenna's noise, on the elements of each port group's reference signals."""

import numpy as np

from ...core.arena import Arena, clear, empty, zeros
from ...core.slot import Group, PortGroup
from ...simd.jit import helper, inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.products import energy_of
from ...simd.vectors import WIDTH, at_least, broadcast, lane_sum, power
from ..noise import LEAST_NOISE_VECTORS, pool_noise
from ..pdp import PdpTables, project_outside

# For each layer. A fit to fewer leaves little of the noise, so elements that nobody uses are measured too.
FEW_ELEMENTS = 24
# Where a fit leaves less than this share of the elements, the noise may only fall part of the way.
LEAST_FREEDOM = 0.15
_ENOUGH_FOR_A_START = 100  # Values of noise for each antenna, which give it to 0.4 dB.
# What other UEs leave on the DM-RS counts as noise here, and later steps may remove it. Whitening leaves less noise in
# the UEs' directions than the mean that is measured. This allows 6 dB for either.
REMOVABLE = 4.0


@inner_kernel
def overlap(rows: np.ndarray, one: np.ndarray, other: np.ndarray) -> float:
    """The sum over these rows of the product of two masks [G, P]."""
    total = broadcast(0.0)
    for row in rows:
        for lane in range(0, one.shape[1], WIDTH):
            total += load(one, (row, lane)) * load(other, (row, lane))
    return lane_sum(total)


@inner_kernel
def _include(rows: np.ndarray, mask: np.ndarray, union: np.ndarray) -> None:
    for row in rows:
        for lane in range(0, mask.shape[1], WIDTH):
            store(union, (row, lane), at_least(load(mask, (row, lane)), load(union, (row, lane))))


@inner_kernel
def choose_noise_elements(arena: Arena, group: Group) -> None:
    """Find where each port group's noise is measured, and which port groups no data disturbs."""
    rows, shape, total = group.reference_rows, group.layers[0].data_mask.shape, 0.0
    data = empty(arena, shape)
    used = empty(arena, shape)
    clean = empty(arena, shape)
    for row in rows:
        clear(data[row])
        clear(used[row])
        clear(clean[row])
    for layer in group.layers:
        _include(rows, layer.data_mask, data)
        _include(rows, layer.dmrs_mask, used)
    _include(rows, data, used)
    for ports in group.port_groups:
        _choose_for(arena, group, ports, used)
        mask, is_hit = ports.noise_mask, overlap(rows, ports.noise_mask, data) > 0
        group.collides = group.collides or is_hit
        ports.noise_share = ports.noise_elements * (1e-9 if is_hit else 1.0)
        total += ports.noise_share
        for row in rows:
            for lane in range(0, shape[1], WIDTH):
                at = (row, lane)
                store(clean, at, at_least(load(mask, at) * (1.0 - load(data, at)), load(clean, at)))
    for ports in group.port_groups:
        ports.noise_share /= total
    group.clean_mask, group.clean_elements = clean, overlap(rows, clean, clean)


@helper
def _choose_for(arena: Arena, group: Group, ports: PortGroup, used: np.ndarray) -> None:
    rows, mask, band = group.reference_rows, empty(arena, used.shape), ports.layers[0].band
    for row in rows:
        clear(mask[row])
    for layer in ports.layers:
        _include(rows, layer.dmrs_mask, mask)
    if overlap(rows, mask, mask) < FEW_ELEMENTS * len(ports.layers):
        for row in rows:
            if (ports.dmrs_symbols & ~group.lost_symbols) >> row & 1:
                for lane in range(0, mask.shape[1], WIDTH):
                    at = (row, lane)
                    store(mask, at, load(mask, at) + load(band, (lane,)) * (1.0 - load(used, at)))
    ports.noise_mask, ports.noise_elements = mask, max(overlap(rows, mask, mask), 1.0)
    ports.overlaps = empty(arena, len(group.layers), np.float64)
    for index, layer in enumerate(group.layers):
        ports.overlaps[index] = overlap(rows, mask, layer.dmrs_mask)


@inner_kernel
def first_noise(
    arena: Arena,
    tables: PdpTables,
    combs: np.ndarray,
    rows: np.ndarray,
    scale: float,
    guess: float,
    level: np.ndarray,
    noise: np.ndarray,
) -> None:
    """From what no likely channel explains of the LS estimates `rows` [n, sub-band and M, 2, lanes].

    Their noise lacks the factor `scale`. If too little is left, the share `guess` of what an antenna hears is taken for
    noise, and later passes correct that.
    """
    top, antennas, count = arena.top, len(noise), 0
    powers, each = zeros(arena, antennas, np.float64), tables.outside_counts[combs[0]]
    subbands = min(-(-_ENOUGH_FOR_A_START // max(each * len(rows), 1)), rows.shape[1] // antennas)
    outside = empty(arena, (subbands * antennas, 2, tables.outside.shape[3]))
    for index in range(len(rows)):
        project_outside(tables, combs[index], rows[index][: len(outside)], outside)
        count += subbands * tables.outside_counts[combs[index]]
        for row in range(len(outside)):
            powers[row % antennas] += lane_sum(energy_of(outside[row]))
    for antenna in range(antennas):
        noise[antenna] = powers[antenna] * scale / count if count >= LEAST_NOISE_VECTORS else guess * level[antenna]
    pool_noise(noise, float(max(count, LEAST_NOISE_VECTORS)), level)
    arena.top = top


@inner_kernel
def measure_noise(group: Group) -> float:
    """Renew the noise from the residual on the DM-RS. Gives the largest factor by which a port group's has moved."""
    residual, rows, level, moved = group.residual, group.reference_rows, group.level, 1.0
    group.noise_margin = group.noise_freedom = 1.0
    clear(group.noise)
    for ports in group.port_groups:
        mask, noise, free, fitted, before, after = ports.noise_mask, ports.noise, ports.noise_elements, 0, 0.0, 0.0
        for index, layer in enumerate(group.layers):
            free -= ports.overlaps[index] * layer.freedom
            fitted += ports.overlaps[index] > 0
        count = max(free, LEAST_FREEDOM * ports.noise_elements)
        for antenna in range(len(residual)):
            total = broadcast(0.0)
            for row in rows:
                for lane in range(0, residual.shape[3], WIDTH):
                    total += power(load_complex(residual, (antenna, row, lane))) * load(mask, (row, lane))
            before += 1 / noise[antenna]
            standing = (count - max(free, 0)) * noise[antenna] if level[antenna] > 0 else 0
            noise[antenna] = max(lane_sum(total), standing) / count
        pool_noise(noise, count, level)
        for antenna in range(len(residual)):
            after += 1 / noise[antenna]
            group.noise[antenna] += ports.noise_share * noise[antenna]
        moved = max(moved, after / before, before / after)
        group.noise_freedom = min(group.noise_freedom, count / ports.noise_elements)
        is_disturbed = group.collides or group.is_whitened or fitted > len(ports.layers) or free < count
        margin = (1 + 2 / np.sqrt(count * len(noise))) * (REMOVABLE if is_disturbed else 1.0)
        group.noise_margin = max(group.noise_margin, margin)
    return moved
