"""What an antenna hears on the DM-RS elements, as a Gaussian vector.

Each layer's channel has a few modes in time, and each mode has the layer's PDP over frequency. Let A hold what every
mode sends at every delay, and G the variances of those taps. An antenna's elements y then have the covariance

    C = A G A^H + noise

and the LMMSE estimate of its taps is G A^H C^-1 y. Powers are over the noise of an element.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ....simd.planes import to_planes
from .lags import fill_covariance
from .subbands import JointSubband, joint_subbands

# Taps in the delay that a sub-band resolves, and their greatest spacing in FFT lengths. With 1.3 in place of 2, the
# error on UMa channels was 1 to 2.5 dB higher.
_TAPS_A_RESOLUTION, _COARSEST = 2, 0.003
_NEGLIGIBLE_MODE = 1.0  # The SNR of its strongest tap over all of a sub-band.


class TimeModels(NamedTuple):
    """Each layer's modes in time, for each of DOPPLERS. Modes beyond the number of its occasions have no power."""

    powers: np.ndarray  # [N, doppler, mode], of a channel of unit power
    shapes: np.ndarray  # [N, doppler, mode, G]
    spreads: np.ndarray  # [N]: the variance of its occasions' times


@dataclass
class ChannelStatistics:
    pdp: np.ndarray  # [N, tap]
    doppler: np.ndarray  # [N]: a place in DOPPLERS, with a fraction
    cfo: np.ndarray  # [N], in radians a symbol
    noise: np.ndarray  # [M], in the grid's units; infinite for an antenna that is left out
    peak: np.ndarray  # [N]: the most by which a tap stands over what the noise and the other layers put there
    freedom: float = 1.0  # The least share of a sub-band's elements that the fit leaves to the noise.


class SubbandSystem(NamedTuple):
    """A sub-band's normal equations. A column is one mode of one layer."""

    layers: np.ndarray  # [column]
    modes: np.ndarray  # [column]
    variances: np.ndarray  # [column, tap]
    correlations: np.ndarray  # [column, lag]: over frequency
    waveforms: np.ndarray  # [column, Q]
    collisions: np.ndarray  # [Q]: the power of the data that lies on the elements
    factor: np.ndarray  # [Q, Q]: Cholesky's, of C
    noise: float  # In C: 1, or more where single precision needs it


class DmrsModel:
    """Layers that send `pilots`, and data where `has_data` says. Both are [N, R, subcarrier], in the `symbols` [R].

    `bands` [N, 2] has each layer's first subcarrier and the one after its last. Paths are sought between the two
    `delays`, in FFT lengths.
    """

    def __init__(
        self,
        pilots: np.ndarray,
        has_data: np.ndarray,
        symbols: np.ndarray,
        bands: np.ndarray,
        time: TimeModels,
        delays: tuple[float, float],
    ) -> None:
        self._pilots, self._has_data, self.symbols, self.bands, self.time = pilots, has_data, symbols, bands, time
        is_pilot = pilots != 0
        self.subbands, self.is_empty = joint_subbands(is_pilot), ~(is_pilot | has_data).any(axis=0)
        widest = max(len(subband.span) for subband in self.subbands)
        self.delays = np.arange(*delays, min(1 / (_TAPS_A_RESOLUTION * widest), _COARSEST))
        self.steering = np.exp(-2j * np.pi * np.outer(self.delays, np.arange(widest))).astype(np.complex64)
        # Of each layer in a sub-band. It is 0 for one whose DM-RS are all lost.
        self.widths = np.minimum(bands[:, 1] - bands[:, 0], widest) * is_pilot.any(axis=(1, 2))

    def mode_powers(self, known: ChannelStatistics) -> np.ndarray:
        """[N, mode]."""
        return self.time.powers[np.arange(len(known.pdp)), np.rint(known.doppler).astype(int)]

    def mode_counts(self, known: ChannelStatistics, least: int = 1) -> np.ndarray:
        """How many of each layer's modes stand over the noise, but at `least` so many if it has them."""
        powers = self.mode_powers(known)
        counts = (powers * (known.pdp.max(axis=1) * self.widths)[:, None] > _NEGLIGIBLE_MODE).sum(axis=1)
        return np.minimum(np.maximum(counts, least), np.count_nonzero(powers, axis=1))

    def system(
        self, subband: JointSubband, known: ChannelStatistics, counts: np.ndarray, most_snr: float
    ) -> SubbandSystem:
        """With `counts` [N] modes of each layer, and enough noise that no element's SNR is over `most_snr`."""
        powers = self.mode_powers(known)
        places, modes = np.nonzero(counts[subband.layers, None] > np.arange(powers.shape[1]))
        layers = subband.layers[places]
        shapes = self.time.shapes[layers, np.rint(known.doppler[layers]).astype(int), modes][:, self.symbols]
        in_time = (shapes * np.exp(1j * np.outer(known.cfo[layers], self.symbols))).astype(np.complex64)
        waveforms = self._pilots[layers[:, None], subband.rows, subband.subcarriers] * in_time[:, subband.rows]
        variances = (known.pdp[layers] * powers[layers, modes][:, None]).astype(np.float32)
        correlations = (variances @ self.steering[:, : len(subband.span)].view(np.float32)).view(np.complex64)
        collisions = known.pdp.sum(axis=1) @ self._has_data[:, subband.rows, subband.subcarriers]

        # OpenBLAS 0.3.21's cpotri reads a column past the end, and can crash. So the factor has one to spare.
        covariance, factor = np.zeros((2, len(collisions) + 1, len(collisions)), np.complex64)[:, :-1]
        fill_covariance(to_planes(waveforms.T), subband.subcarriers, to_planes(correlations.T), covariance)
        signal = covariance.diagonal().real
        noise = max(1.0, float(signal.max()) / most_snr)
        while True:
            factor[:] = covariance
            np.fill_diagonal(factor, signal + collisions + noise)
            if not lapack.cpotrf(factor.T, clean=False, overwrite_a=True)[1]:
                return SubbandSystem(layers, modes, variances, correlations, waveforms, collisions, factor.T, noise)
            noise *= 10


def whitened(y: np.ndarray, subband: JointSubband, noise: np.ndarray) -> np.ndarray:
    """From the reference rows [M, R, subcarrier] to the sub-band's elements [M, Q], with noise of unit power."""
    elements = y.reshape(len(y), -1).take(subband.rows * y.shape[2] + subband.subcarriers, axis=1)
    return elements * (noise**-0.5).astype(np.float32)[:, None]
