"""A layer's LS estimates on each occasion: the channel held so far, plus the LS estimate from the residual.

Working on the residual lets one step serve three ends. Repeated, it removes what leaks between OCCs, and
between sequences that are not orthogonal; and with decisions among the known symbols it is expectation maximisation.
"""

import numpy as np

from ...core.arena import Arena, empty, new, zeros
from ...core.slot import Group, Layer, PortGroup
from ...simd.jit import helper, inner_kernel
from ...simd.structs import Struct, array_field
from ...simd.vectors import WIDTH, broadcast, conj, lane_sum, load, load_complex, multiply_add, store, where
from .channel import combined, complex_sum, rotation_by
from .time_modes import MAX_MODES, find_basis


class Occasions(Struct):
    """The times at which a port group's channels are measured, and the noise of those measurements."""

    from_data: bool
    symbols: np.ndarray = array_field(np.int64, "symbol")  # Occasion o has those from bounds[o] to bounds[o + 1].
    bounds: np.ndarray = array_field(np.int64, "O+1")
    times: np.ndarray = array_field(np.float64, "O")
    basis: np.ndarray = array_field(np.float64, "mode O")
    energy: float  # Of a known element.
    occ_step: int
    occ_length: int  # How many subcarriers are averaged to undo the OCC.
    noise_gain: float  # The noise of an occasion, on one subcarrier, over that of an element.
    samples: float  # How many independent values an occasion has across the band.


class LsEstimate(Struct):
    h: np.ndarray = array_field(np.float32, "O M 2 P+WIDTH")  # Without the rotation that was known.
    before_occ: np.ndarray = array_field(np.float32, "O M 2 P+WIDTH")  # Before each OCC pair was averaged.
    cfo: float  # The rotation now found, in radians a symbol.
    mixing: np.ndarray = array_field(np.complex64, "mode O")  # From the occasions to the modes, without that rotation.
    # Each mode's power, summed over the layer's subcarriers and the weighted antennas. Later, its excess over noise.
    powers: np.ndarray = array_field(np.float64, "mode")


@inner_kernel
def occasions_of(arena: Arena, group: Group, ports: PortGroup, from_data: bool) -> Occasions:
    """Those of the DM-RS, or runs of all the port group's symbols."""
    span, length, count = ports.end_symbol - ports.first_symbol, ports.dmrs_length, 0
    symbols, bounds = empty(arena, span, np.int64), zeros(arena, MAX_MODES + 1, np.int64)
    if from_data:
        count = min(MAX_MODES, (span + 1) // 2)
        for index in range(span):
            symbols[index] = ports.first_symbol + index
        for occasion in range(1, count + 1):
            bounds[occasion] = occasion * (span // count) + min(occasion, span % count)
    lost = group.lost_symbols
    while count == 0:  # An occasion that has lost a symbol is left out, unless all have.
        symbol = ports.first_symbol
        while symbol < ports.end_symbol:
            is_dmrs = ports.dmrs_symbols >> symbol & 1
            if is_dmrs and not lost >> symbol & (1 << length) - 1:
                for offset in range(length):
                    symbols[count * length + offset] = symbol + offset
                count += 1
                bounds[count] = count * length
            symbol += length if is_dmrs else 1
        lost = 0

    made = new(arena, Occasions)
    made.from_data, made.symbols, made.bounds = from_data, symbols[: bounds[count]], bounds[: count + 1]
    made.times, made.basis = empty(arena, count, np.float64), empty(arena, (count, count), np.float64)
    for occasion in range(count):
        made.times[occasion] = (symbols[bounds[occasion]] + symbols[bounds[occasion + 1] - 1]) / 2
    find_basis(made.times, made.basis)
    made.energy, made.occ_step = (1.0, 0) if from_data else (ports.energy, ports.occ_step)
    made.occ_length = 2 if made.occ_step else 1
    made.noise_gain = count / (made.energy * bounds[count])
    sides, own = ports.layers[0].band if from_data else ports.layers[0].sides, broadcast(0.0)
    for lane in range(0, len(sides), WIDTH):
        own += load(sides, (lane,)) * load(sides, (lane,))
    made.samples = lane_sum(own) / made.occ_length
    return made


@inner_kernel
def ls_estimate(
    arena: Arena, occasions: Occasions, layer: Layer, residual: np.ndarray, weights: np.ndarray
) -> LsEstimate:
    """From `residual` [M, G, 2, P]. The antennas' `weights` [M] are one over their noise."""
    count, (antennas, _, _, lanes), ls = len(occasions.times), residual.shape, new(arena, LsEstimate)
    ls.h = empty(arena, (count, antennas, 2, lanes + WIDTH), np.float32)
    ls.before_occ = empty(arena, ls.h.shape, np.float32) if occasions.occ_step else ls.h
    ls.mixing, ls.powers = empty(arena, (count, count), np.complex64), empty(arena, count, np.float64)
    top = arena.top
    conjugates, shares = (
        empty(arena, (len(occasions.symbols), 2, lanes), np.float32),
        zeros(arena, (count, MAX_MODES), np.float32),
    )
    _prepare(occasions, layer, conjugates, shares)
    row, covariance = zeros(arena, (2, lanes + 2 * WIDTH), np.float32), zeros(arena, (count, count), np.complex128)
    for antenna in range(antennas):
        for occasion in range(count):
            _correlate(occasions, occasion, layer, residual[antenna], conjugates, row)
            _undo_occ(occasions, occasion, layer, antenna, row, shares[occasion], ls)
        add_covariance(ls.h, antenna, layer.first_lane, layer.end_lane, weights[antenna], covariance)
    _find_modes(occasions, covariance, ls)
    arena.top = top
    return ls


@inner_kernel
def _prepare(occasions: Occasions, layer: Layer, conjugates: np.ndarray, shares: np.ndarray) -> None:
    """What each symbol's residual is multiplied by, and each held mode's share [O, mode] in each occasion."""
    known, end_lane = layer.known, layer.end_lane
    for occasion in range(len(shares)):
        first, end = occasions.bounds[occasion], occasions.bounds[occasion + 1]
        for place in range(first, end):
            symbol = occasions.symbols[place]
            factor = rotation_by(-layer.cfo * symbol) / (occasions.energy * (end - first))
            for lane in range(layer.first_lane, end_lane, WIDTH):
                store(conjugates, (place, lane), conj(load_complex(known, (symbol, lane))) * factor)
            for mode in range(layer.num_modes):
                shares[occasion, mode] += (
                    layer.shapes[mode, symbol] * (1 - layer.posterior_variance[symbol]) / (end - first)
                )


@helper
def _correlate(
    occasions: Occasions, occasion: int, layer: Layer, residual: np.ndarray, conjugates: np.ndarray, row: np.ndarray
) -> None:
    """From one antenna's residual to row [2, P + 2 WIDTH], a vector on from its start."""
    first, end, symbols = occasions.bounds[occasion], occasions.bounds[occasion + 1], occasions.symbols
    for lane in range(layer.first_lane, layer.end_lane, WIDTH):
        total = broadcast(0j)
        for place in range(first, end):
            entry = load_complex(residual, (symbols[np.uintp(place)], lane))
            total = multiply_add(entry, load_complex(conjugates, (place, lane)), total)
        store(row, (WIDTH + lane,), total)


@helper
def _undo_occ(
    occasions: Occasions, occasion: int, layer: Layer, antenna: int, row: np.ndarray, shares: np.ndarray, ls: LsEstimate
) -> None:
    """Average the row over each OCC pair, add the channel held, and keep the layer's own subcarriers."""
    sides, step = layer.band if occasions.from_data else layer.sides, occasions.occ_step
    modes, count, h, before_occ = (
        layer.modes,
        layer.num_modes,
        ls.h[occasion, antenna],
        ls.before_occ[occasion, antenna],
    )
    for lane in range(layer.first_lane, layer.end_lane, WIDTH):
        side, value = load(sides, (lane,)), load_complex(row, (WIDTH + lane,))
        held = combined(modes, count, shares, antenna, lane)
        if step:
            store(before_occ, (lane,), (value + held) * (side * side))
            above, below = load_complex(row, (WIDTH + lane + step,)), load_complex(row, (WIDTH + lane - step,))
            value = (value + where(side > 0, above, below)) * 0.5
        store(h, (lane,), (value + held) * (side * side))
    # A sub-band's last vector may reach past the band.
    store(h, (layer.end_lane,), broadcast(0j))
    store(before_occ, (layer.end_lane,), broadcast(0j))


@inner_kernel
def add_covariance(planes: np.ndarray, row: int, first: int, end: int, weight: float, out: np.ndarray) -> None:
    """To the lower triangle of out [A, A], that of planes[:, row] over these lanes, times `weight`."""
    for one in range(len(planes)):
        for other in range(one + 1):
            total = broadcast(0j)
            for lane in range(first, end, WIDTH):
                earlier = conj(load_complex(planes, (other, row, lane)))
                total += load_complex(planes, (one, row, lane)) * earlier
            out[one, other] += complex_sum(total) * weight


@inner_kernel
def _find_modes(occasions: Occasions, covariance: np.ndarray, ls: LsEstimate) -> None:
    times, mixing, angles, gaps = occasions.times, ls.mixing, 0.0, 1e-30
    for later in range(1, len(times)):
        gap, product = times[later] - times[later - 1], covariance[later, later - 1]
        angles, gaps = angles + gap * np.arctan2(product.imag, product.real), gaps + gap * gap
    ls.cfo = angles / gaps
    for one in range(len(times)):
        rotation = rotation_by(-ls.cfo * times[one])
        for mode in range(len(times)):
            mixing[mode, one] = rotation * occasions.basis[mode, one]
    for mode in range(len(times)):
        total = 0.0
        for one in range(len(times)):
            for other in range(one + 1):
                turn = rotation_by(ls.cfo * (times[other] - times[one])) if other < one else 0.5 + 0j
                total += (
                    2 * occasions.basis[mode, one] * occasions.basis[mode, other] * (turn * covariance[one, other]).real
                )
        ls.powers[mode] = total
