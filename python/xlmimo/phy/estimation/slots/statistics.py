"""What the modes' powers say of each layer: whether it is there, how fast it fades, and how well it is known."""

from typing import NamedTuple

import numpy as np

from ...simd.jit import helper, lean_kernel
from ..pdp import Pdp
from .channel import SlotChannel
from .time_modes import TimeModes

_PRESENCE_SIGMAS = 5.0
_BOUND_SIGMAS = 2.0
_NEGLIGIBLE_MODE = 0.1  # Its power over the noise of an occasion, of which under half reaches the mean symbol.
_NEGLIGIBLE_TAP = 0.2  # The same over all of a sub-band, at which a Wiener filter would recover a sixth of it.
_FAR_WEAKER = 0.1  # A layer this far under another may be no more than its leakage.
# Under both this share of the strongest layer and this SNR, it is what that one's Doppler and echoes put on its comb.
_LEAKAGE, _LEAKAGE_SNR = 5e-4, 0.5


class LayerStatistics(NamedTuple):
    """Each field has an entry for each layer. Powers are over the noise of an element."""

    dtx: np.ndarray  # Whether the layer sent nothing.
    doppler: np.ndarray  # An index into DOPPLERS.
    snr: np.ndarray
    error: np.ndarray  # [N, G]
    freedom: np.ndarray  # How many numbers were fitted to each of its reference elements.
    lag_correlation: np.ndarray  # Complex: the correlation of neighbouring subcarriers.


class LsProperties(NamedTuple):
    """The noise and the sample counts of a port group's LS estimates."""

    layers: np.ndarray
    time: TimeModes
    noise_gain: float  # The noise of an occasion, on one subcarrier, over that of an element.
    occ_length: int  # How many subcarriers are averaged to undo the OCC.
    samples: float  # How many independent values that leaves across the band.
    symbols: int  # OFDM symbols in all the occasions together.
    bins: float  # Pilot subcarriers in each sub-band.


def empty_statistics(layers: int, symbols: int) -> LayerStatistics:
    dtx, doppler, lag_correlation = np.array([True] * layers), np.zeros(layers, np.int64), np.zeros(layers, complex)
    return LayerStatistics(
        dtx, doppler, np.zeros(layers), np.zeros((layers, symbols)), np.zeros(layers), lag_correlation
    )


@lean_kernel
def excess_over_noise(
    properties: LsProperties, powers: np.ndarray, weights: np.ndarray, noise: np.ndarray, precision: np.ndarray
) -> float:
    """Make `powers` [n, mode] their excess over the noise, and fill the profiler's `precision` [1, sub-band and M].

    The noise that was measured includes what the last pass failed to fit, and would keep the next from fitting it.
    The last mode bounds the true noise. Gives the sum over the antennas of one over the noise that is assumed.
    """
    (layers, modes), expected, live, last, total = powers.shape, 0.0, 0, 0.0, 0.0
    for antenna in range(len(noise)):
        if weights[antenna] > 0:
            expected = expected + weights[antenna] * noise[antenna] * properties.samples * properties.noise_gain
            live = live + 1
    for layer in range(layers):
        last += powers[layer, modes - 1] / layers * (1 + _BOUND_SIGMAS / np.sqrt(properties.samples * layers * live))
    share = min(max(last / expected, 0.01), 1.0) if modes > 1 else 1.0
    for layer in range(layers):
        for mode in range(modes):
            powers[layer, mode] = powers[layer, mode] / (share * expected) - 1
    for row in range(precision.shape[1]):
        precision[0, row] = properties.occ_length / (properties.noise_gain * share * noise[row % len(noise)])
        total += 1 / (share * noise[row]) if row < len(noise) else 0
    return total


@helper
def _doppler(time: TimeModes, excess: np.ndarray) -> int:
    """The one at which the later modes have the share that they are seen to have."""
    moving, index = 0.0, 0
    for mode in range(1, len(excess)):
        moving += excess[mode]
    while index < len(time.moving) - 1 and time.moving[index] * max(moving + excess[0], 1e-9) < moving - 1e-12:
        index += 1
    return index


@lean_kernel
def measure_layers(
    properties: LsProperties, excess: np.ndarray, weights: np.ndarray, pdp: Pdp, statistics: LayerStatistics
) -> None:
    """Find each layer's DTX, Doppler and SNR, and scale its `pdp` from the first mode to the whole channel.

    The PDP is then over the noise of an element. A narrow band has no peak to show, so a layer's power alone may
    prove that it is there.
    """
    live = 0
    for antenna in range(len(weights)):
        live += weights[antenna] > 0
    for index in range(len(properties.layers)):
        layer = properties.layers[index]
        faint = excess[index, 0] < _PRESENCE_SIGMAS / np.sqrt(properties.samples * live)
        statistics.dtx[layer] = pdp.absent[0, index] and faint
        statistics.doppler[layer] = doppler = _doppler(properties.time, excess[index])
        unit = properties.noise_gain / (properties.occ_length * properties.time.powers[doppler, 0])
        statistics.snr[layer] = 0 if statistics.dtx[layer] else max(excess[index, 0], 0) * unit
        for tap in range(pdp.variances.shape[2]):
            pdp.variances[0, index, tap] *= unit
    strongest = 0.0
    for layer in range(len(statistics.snr)):
        strongest = max(strongest, statistics.snr[layer])
    for index in range(len(properties.layers)):
        layer = properties.layers[index]
        if statistics.snr[layer] < min(_LEAKAGE * strongest, _LEAKAGE_SNR):
            statistics.dtx[layer], statistics.snr[layer] = True, 0


@lean_kernel
def update_doppler(properties: LsProperties, excess: np.ndarray, statistics: LayerStatistics) -> None:
    """Uncertain decisions lean towards the channel that they were made with, so they can only show more change."""
    for index in range(len(properties.layers)):
        layer = properties.layers[index]
        statistics.doppler[layer] = max(statistics.doppler[layer], _doppler(properties.time, excess[index]))


@lean_kernel
def pdp_by_mode(properties: LsProperties, pdp: Pdp, scale: float, statistics: LayerStatistics, each: Pdp) -> int:
    """Fill in the profiles of `each` mode, over the noise of an occasion. Gives how many are worth smoothing."""
    modes, layers, taps = each.variances.shape
    count = 1
    for mode in range(modes):
        first, end = taps, 0
        for index in range(layers):
            layer = properties.layers[index]
            share = properties.time.powers[statistics.doppler[layer], mode] / properties.noise_gain
            each.absent[mode, index] = statistics.dtx[layer]
            count = mode + 1 if share * statistics.snr[layer] > _NEGLIGIBLE_MODE else count
            for tap in range(taps):
                each.variances[mode, index, tap] = pdp.variances[0, index, tap] * (share * scale)
                matters = mode == 0 or each.variances[mode, index, tap] * properties.bins > _NEGLIGIBLE_TAP
                if matters and pdp.reach[0, 0] <= tap < pdp.reach[0, 1]:
                    first, end = min(first, tap), max(end, tap + 1)
        each.reach[mode, 0], each.reach[mode, 1] = min(first, end), end
    return count


@lean_kernel
def complete_channel(
    properties: LsProperties, errors: np.ndarray, cfo: np.ndarray, statistics: LayerStatistics, channel: SlotChannel
) -> None:
    """Complete the channel, from the smoother's `errors` [mode, n]. A mode that was left out is all error."""
    time = properties.time
    for index in range(len(properties.layers)):
        layer = properties.layers[index]
        doppler, snr, error = statistics.doppler[layer], statistics.snr[layer], statistics.error[layer]
        channel.counts[layer], statistics.freedom[layer] = len(errors), 0
        channel.cfo[layer] = 0 if statistics.dtx[layer] else channel.cfo[layer] + cfo[index]
        for symbol in range(len(error)):
            error[symbol] = snr * time.unseen[doppler, symbol]
        for mode in range(len(time.times)):
            own = snr * time.powers[doppler, mode]
            if mode < len(errors):
                own = properties.noise_gain * errors[mode, index]
                statistics.freedom[layer] += errors[mode, index] / properties.symbols
            for symbol in range(len(error)):
                channel.shapes[layer, mode, symbol] = shape = time.shapes[doppler, mode, symbol]
                error[symbol] += own * shape**2


@lean_kernel
def may_leak(statistics: LayerStatistics) -> bool:
    weakest, strongest = np.inf, 0.0
    for layer in range(len(statistics.snr)):
        if not statistics.dtx[layer]:
            weakest, strongest = min(weakest, statistics.snr[layer]), max(strongest, statistics.snr[layer])
    return weakest < _FAR_WEAKER * strongest
