"""A layer's LS estimates on each occasion: the channel held so far, plus the LS estimate from the residual.

Working on the residual lets one step serve three ends. Repeated, it removes what leaks between OCCs, and
between sequences that are not orthogonal; and with decisions among the known symbols it is expectation maximisation.
"""

import numpy as np

from ...core.arena import Arena, empty, new, zeros
from ...core.slot import Group, Layer, PortGroup
from ...simd.jit import inline, inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.products import combined, rotation_by
from ...simd.structs import Struct, array_field
from ...simd.vectors import WIDTH, broadcast, conj, lane_sum, multiply_add, where
from ..irc import add_covariance
from ..time_modes import MAX_MODES, find_basis


class Occasions(Struct):
    """The times at which a port group's channels are measured, and the noise of those measurements."""

    from_data: bool
    symbols: np.ndarray = array_field(np.int64, "symbol")  # Occasion o has those from bounds[o] to bounds[o + 1].
    bounds: np.ndarray = array_field(np.int64, "O+1")
    times: np.ndarray = array_field(np.float64, "O")
    all_times: np.ndarray = array_field(np.float64, "G")  # Those of the slot's symbols.
    basis: np.ndarray = array_field(np.float64, "mode O")
    energy: float  # Of a known element.
    occ_step: int
    occ_length: int  # How many subcarriers are averaged to undo the OCC.
    noise_gain: float  # The noise of an occasion, on one subcarrier, over that of an element.
    samples: float  # How many independent values an occasion has across the band.


class LsEstimate(Struct):
    """What a layer's occasions show. The estimates themselves are formed again where they are needed, as keeping them
    for many antennas would cost more."""

    cfo: float  # The rotation now found, in radians a symbol.
    mixing: np.ndarray = array_field(np.complex64, "mode O")  # From the occasions to the modes, without that rotation.
    # Each mode's power, summed over the layer's subcarriers and the weighted antennas. Later, its excess over noise.
    powers: np.ndarray = array_field(np.float64, "mode")


class Combiner(Struct):
    """Forms a weighted sum of a layer's occasions, one antenna at a time."""

    symbols: np.ndarray = array_field(np.int64, "symbol")
    conjugates: np.ndarray = array_field(np.float32, "symbol 2 P")  # What each symbol's residual is multiplied by.
    shares: np.ndarray = array_field(np.complex64, "mode")  # Of the modes held.
    sides: np.ndarray = array_field(np.float32, "P+WIDTH")
    occ_step: int
    # The sum for the antenna in hand, a vector on from its start.
    row: np.ndarray = array_field(np.float32, "2 P+3WIDTH")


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
    made.all_times = empty(arena, group.y.shape[1], np.float64)
    for symbol in range(len(made.all_times)):
        made.all_times[symbol] = symbol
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
    count, lanes, ls = len(occasions.times), residual.shape[3], new(arena, LsEstimate)
    ls.mixing, ls.powers = empty(arena, (count, count), np.complex64), empty(arena, count, np.float64)
    top, each, unit = arena.top, empty(arena, count, Combiner), zeros(arena, (count, count), np.complex64)
    for occasion in range(count):
        unit[occasion, occasion] = 1
        each[occasion] = make_combiner(arena, occasions, layer, unit[occasion], occasion, occasion + 1)
    h, covariance = empty(arena, (count, 1, 2, lanes)), zeros(arena, (count, count), np.complex128)
    for antenna in range(len(residual)):
        for occasion in range(count):
            correlate(each[occasion], layer, residual[antenna])
            undo_occ(
                each[occasion],
                layer,
                antenna,
                layer.first_lane,
                layer.band[:0],
                h[occasion, 0],
                layer.first_lane,
                layer.end_lane,
            )
        add_covariance(h, 0, layer.first_lane, layer.end_lane, weights[antenna], covariance)
    _find_modes(occasions, covariance, ls)
    arena.top = top
    return ls


@inner_kernel
def make_combiner(
    arena: Arena, occasions: Occasions, layer: Layer, mixing: np.ndarray, first: int, end: int
) -> Combiner:
    """For the sum of the occasions from `first` to `end`, each times its entry of `mixing`."""
    made, known, start, end_lane = new(arena, Combiner), layer.known, occasions.bounds[first], layer.end_lane
    made.symbols, made.occ_step = occasions.symbols[start : occasions.bounds[end]], occasions.occ_step
    made.sides = layer.band if occasions.from_data else layer.sides
    made.conjugates = conjugates = empty(arena, (len(made.symbols), 2, known.shape[2]))
    made.shares = zeros(arena, MAX_MODES, np.complex64)
    made.row = zeros(arena, (2, known.shape[2] + 3 * WIDTH))
    for occasion in range(first, end):
        for place in range(occasions.bounds[occasion], occasions.bounds[occasion + 1]):
            symbol = occasions.symbols[place]
            weight = mixing[occasion] / (occasions.bounds[occasion + 1] - occasions.bounds[occasion])
            factor = broadcast(rotation_by(-layer.cfo * symbol) * weight * (1 / occasions.energy))
            for lane in range(layer.first_lane, end_lane, WIDTH):
                store(conjugates, (place - start, lane), conj(load_complex(known, (symbol, lane))) * factor)
            for mode in range(layer.num_modes):
                made.shares[mode] += weight * layer.shapes[mode, symbol] * (1 - layer.posterior_variance[symbol])
    return made


@inline
def correlate(combiner: Combiner, layer: Layer, residual: np.ndarray) -> None:
    """From one antenna's residual [G, 2, P] to the combiner's `row`."""
    row, first, end = combiner.row, layer.first_lane, layer.end_lane
    for place, symbol in enumerate(combiner.symbols):
        received, conjugates = residual[symbol], combiner.conjugates[place]
        for lane in range(first, end, WIDTH):
            so_far = load_complex(row, (WIDTH + lane,)) if place else broadcast(0j)
            store(
                row,
                (WIDTH + lane,),
                multiply_add(load_complex(received, (lane,)), load_complex(conjugates, (lane,)), so_far),
            )


@inline
def undo_occ(
    combiner: Combiner, layer: Layer, antenna: int, start: int, taper: np.ndarray, out: np.ndarray, first: int, end: int
) -> None:
    """Average the row over each OCC pair, add the channel held, and keep the layer's own subcarriers.

    Subcarriers from `start` on go to the lanes from `first` to `end` of out [2, lanes]. Unless `taper` is empty, that
    much of the averaging is left undone, and the smoother then parts the cover codes itself.
    """
    row, sides, step, shares = combiner.row, combiner.sides, combiner.occ_step, combiner.shares
    modes, count = layer.modes, layer.num_modes
    for lane in range(first, end, WIDTH):
        at = start + lane - first
        side, value = load(sides, (at,)), load_complex(row, (WIDTH + at,))
        if step:
            other = where(side > 0, load_complex(row, (WIDTH + at + step,)), load_complex(row, (WIDTH + at - step,)))
            share = (1.0 - load(taper, (lane,))) * 0.5 if taper.size else broadcast(0.5)
            value = multiply_add(other - value, share, value)
        if count:
            value += combined(modes, count, shares, antenna, at)
        store(out, (lane,), value * (side * side))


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
