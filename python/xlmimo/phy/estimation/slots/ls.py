"""A port group's LS estimates on each occasion: the channels held so far, plus the LS estimate from the residual.

Working on the residual lets one step serve three ends. Repeated, it removes what leaks between OCCs, and
between sequences that are not orthogonal; and with decisions among the known symbols it is expectation maximisation.
"""

from typing import NamedTuple

import numpy as np

from ...core.grid import DmrsPortGroup
from ...simd.jit import helper, lean_kernel
from ...simd.planes import aligned_zeros
from ...simd.vectors import WIDTH, broadcast, conj, imag, lane_sum, load, load_complex, multiply_add, real, store, where
from .channel import KnownSymbols, SlotChannel, combined
from .time_modes import MAX_MODES, TimeModes, time_modes


class Occasions(NamedTuple):
    layers: np.ndarray  # [n]
    places: np.ndarray  # Rows of `KnownSymbols`; occasion o has those from bounds[o] to bounds[o + 1].
    bounds: np.ndarray
    energy: float
    sides: np.ndarray  # [n, P]: 1 on the first subcarrier of a pair, -1 on the second, and 0 off the layer's own
    occ_step: int
    basis: np.ndarray
    times: np.ndarray


class LsEstimate(NamedTuple):
    h: np.ndarray  # [n, O, M, 2, P + WIDTH], without the rotation that was known
    before_occ: np.ndarray  # As h, before the two subcarriers of each OCC pair were averaged.
    mixing: np.ndarray  # [n, mode, O], complex: from the occasions to the modes, without the rotation now found
    powers: np.ndarray  # [n, mode]: summed over the layer's subcarriers and the weighted antennas
    cfo: np.ndarray  # [n]: the rotation now found, in radians a symbol


def occasions_of(
    port_group: DmrsPortGroup, rows: np.ndarray, lanes: int, num_symbols: int, from_data: bool
) -> tuple[Occasions, TimeModes]:
    """Those of the reference signals, or runs of all the port group's symbols."""
    groups, energy, step = port_group.occasions, port_group.energy, port_group.occ_step
    own = np.tile(port_group.combs, len(port_group.band) // len(port_group.combs[0]))
    if from_data:
        runs = np.array_split(port_group.symbols, min(MAX_MODES, -(-len(port_group.symbols) // 2)))
        groups, energy, step, own = tuple(tuple(run.tolist()) for run in runs), 1.0, 0, np.ones_like(own)
    sides = aligned_zeros(len(own), lanes)
    sides[:, port_group.band.start : port_group.band.stop] = own * (2 * (np.cumsum(own, axis=1) % 2) - 1)
    places, bounds = np.searchsorted(rows, np.concatenate(groups)), np.cumsum([0, *map(len, groups)])
    modes = time_modes(groups, num_symbols)
    return Occasions(port_group.layers, places, bounds, float(energy), sides, step, modes.basis, modes.times), modes


def ls_estimate(
    occasions: Occasions,
    residual: np.ndarray,
    known: KnownSymbols,
    channel: SlotChannel,
    posterior_variance: np.ndarray,
    weights: np.ndarray,
) -> LsEstimate:
    """`residual` is [M, G, 2, P], the known symbols' mean `posterior_variance` [N, R], and `weights` [M]."""
    layers, count, lanes = len(occasions.layers), len(occasions.times), residual.shape[3]
    h = aligned_zeros(1 + (occasions.occ_step > 0), layers, count, len(residual), 2, lanes + WIDTH)
    ls = LsEstimate(h[0], h[-1], np.empty((layers, count, count), complex), np.empty((layers, count)), np.empty(layers))
    scratch = aligned_zeros(len(residual), 2, lanes + 2 * WIDTH), np.empty(MAX_MODES), np.empty((count, count), complex)
    _ls_estimate(occasions, residual, known, channel, posterior_variance, weights, *scratch, ls)
    return ls


@helper
def _derotate_and_correlate(
    occasions: Occasions,
    places: np.ndarray,
    layer: int,
    residual: np.ndarray,
    known: KnownSymbols,
    channel: SlotChannel,
    out: np.ndarray,
) -> None:
    """To out [M, 2, P + 2 WIDTH], a vector on from its start."""
    for index in range(len(places)):
        row, size = known.rows[places[index]], 1 / (occasions.energy * len(places))
        factor = complex(size * np.cos(channel.cfo[layer] * row), -size * np.sin(channel.cfo[layer] * row))
        for lane in range(channel.lanes[layer, 0], channel.lanes[layer, 1], WIDTH):
            sent = conj(load_complex(known.values, (layer, places[index], lane))) * factor
            for antenna in range(len(residual)):
                before = load_complex(out, (antenna, WIDTH + lane)) if index else broadcast(0j)
                store(
                    out,
                    (antenna, WIDTH + lane),
                    multiply_add(load_complex(residual, (antenna, row, lane)), sent, before),
                )


@helper
def _covariance_of_occasions(h: np.ndarray, first: int, end: int, weights: np.ndarray, out: np.ndarray) -> None:
    for one in range(len(h)):
        for other in range(one + 1):
            total = broadcast(0j)
            for antenna in range(h.shape[1]):
                part = broadcast(0j)
                for lane in range(first, end, WIDTH):
                    earlier = conj(load_complex(h, (other, antenna, lane)))
                    part = multiply_add(load_complex(h, (one, antenna, lane)), earlier, part)
                total += part * weights[antenna]
            out[one, other] = complex(lane_sum(real(total)), lane_sum(imag(total)))
            out[other, one] = out[one, other].conjugate()


@helper
def _find_modes(occasions: Occasions, covariance: np.ndarray, index: int, ls: LsEstimate) -> None:
    times, mixing, angles, gaps = occasions.times, ls.mixing[index], 0.0, 1e-30
    for later in range(1, len(times)):
        gap, product = times[later] - times[later - 1], covariance[later, later - 1]
        angles, gaps = angles + gap * np.arctan2(product.imag, product.real), gaps + gap * gap
    ls.cfo[index] = offset = angles / gaps
    for mode in range(len(times)):
        for one in range(len(times)):
            mixing[mode, one] = (
                complex(np.cos(offset * times[one]), -np.sin(offset * times[one])) * occasions.basis[mode, one]
            )
        ls.powers[index, mode] = 0
        for one in range(len(times)):
            for other in range(len(times)):
                ls.powers[index, mode] += (
                    mixing[mode, one] * covariance[one, other] * mixing[mode, other].conjugate()
                ).real


@lean_kernel
def _ls_estimate(
    occasions: Occasions,
    residual: np.ndarray,
    known: KnownSymbols,
    channel: SlotChannel,
    posterior_variance: np.ndarray,
    weights: np.ndarray,
    residual_ls: np.ndarray,
    shares: np.ndarray,
    covariance: np.ndarray,
    ls: LsEstimate,
) -> None:
    step = occasions.occ_step
    for index in range(len(occasions.layers)):
        layer = occasions.layers[index]
        modes, count = channel.modes[layer], channel.counts[layer]
        first, end = channel.lanes[layer, 0], channel.lanes[layer, 1]
        for occasion in range(len(occasions.times)):
            places = occasions.places[occasions.bounds[occasion] : occasions.bounds[occasion + 1]]
            _derotate_and_correlate(occasions, places, layer, residual, known, channel, residual_ls)
            for mode in range(count):
                shares[mode] = 0
                for at in range(len(places)):
                    confidence = (1 - posterior_variance[layer, places[at]]) / len(places)
                    shares[mode] += channel.shapes[layer, mode, known.rows[places[at]]] * confidence
            for antenna in range(len(residual)):
                for lane in range(first, end, WIDTH):
                    side = load(occasions.sides, (index, lane))
                    value = load_complex(residual_ls, (antenna, WIDTH + lane))
                    held, to = combined(modes, count, shares, antenna, lane), (index, occasion, antenna, lane)
                    if step:
                        store(ls.before_occ, to, (value + held) * (side * side))
                        above = load_complex(residual_ls, (antenna, WIDTH + lane + step))
                        value = (
                            value + where(side > 0, above, load_complex(residual_ls, (antenna, WIDTH + lane - step)))
                        ) * 0.5
                    store(ls.h, to, (value + held) * (side * side))
        _covariance_of_occasions(ls.h[index], first, end, weights, covariance)
        _find_modes(occasions, covariance, index, ls)
