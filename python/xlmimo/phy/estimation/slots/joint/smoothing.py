"""The LMMSE estimate of every layer's modes, with one filter for all the antennas, and its error.

The error is measured on a few channels that are drawn from the model and go through the same filter. That allows for
the band's edges, and needs no inverse.
"""

import numpy as np
from scipy.linalg import lapack

from .model import ChannelStatistics, DmrsModel, SubbandSystem, whitened
from .subbands import JointSubband

_PROBES = 8  # Channels drawn. They give the error of a layer with ten paths to 0.5 dB.
_MOST_SNR = 5e4  # Beyond this, C is no longer positive definite in single precision.


def smooth(
    model: DmrsModel, y: np.ndarray, known: ChannelStatistics, counts: np.ndarray, out: list[np.ndarray]
) -> np.ndarray:
    """From the reference rows y [M, R, subcarrier] to `counts` [N] modes of each layer, in its planes [mode, M, 2, P].

    Gives their errors [N, mode] on a subcarrier.
    """
    rng, antennas, errors = np.random.default_rng(0), len(y), np.zeros(model.mode_powers(known).shape)
    scale = np.sqrt(np.where(np.isfinite(known.noise), known.noise, 0), dtype=np.float32)
    for subband in model.subbands:
        system, (low, high) = model.system(subband, known, counts, _MOST_SNR), (subband.span.start, subband.span.stop)
        drawn, heard = _draw(rng, model, subband, system)
        both = np.concatenate([whitened(y, subband, known.noise), heard])
        solved = lapack.cpotrs(system.factor, both.T, overwrite_b=True)[0]
        solved[:, :antennas] *= scale
        subcarriers, despread = _despread(subband, system, solved)
        two_sided = np.hstack([system.correlations[:, :0:-1].conj(), system.correlations])
        lags = np.arange(low, high) - subcarriers[:, None] + len(subband.span) - 1
        for column, (layer, mode) in enumerate(zip(system.layers, system.modes, strict=True)):
            first, end = np.clip(model.bands[layer], subband.kept.start, subband.kept.stop)
            own, planes = slice(first - low, end - low), out[layer][mode, ..., first:end]
            h = despread[:, column].T @ two_sided[column].take(lags[:, own])
            planes[:, 0], planes[:, 1] = h[:antennas].real, h[:antennas].imag
            errors[layer, mode] += np.sum(np.abs(h[antennas:] - drawn[column, :, own]) ** 2)
    return errors / (_PROBES * np.diff(model.bands))


def _despread(subband: JointSubband, system: SubbandSystem, solved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The subcarriers that have elements; and on each, [column, M], its correlation of `solved` with the waveforms."""
    (subcarriers, places), rows = np.unique(subband.subcarriers, return_inverse=True), subband.rows.max() + 1
    values = np.zeros((len(subcarriers), rows, solved.shape[1]), np.complex64)
    conjugates = np.zeros((len(subcarriers), len(system.layers), rows), np.complex64)
    values[places, subband.rows], conjugates[places, :, subband.rows] = solved, system.waveforms.T.conj()
    return subcarriers, conjugates @ values


def _draw(
    rng: np.random.Generator, model: DmrsModel, subband: JointSubband, system: SubbandSystem
) -> tuple[np.ndarray, np.ndarray]:
    """Channels [column, probe, subcarrier], and what an antenna would hear of them, [probe, Q]."""

    def unit(*shape: int) -> np.ndarray:  # Only the variance matters to a linear filter.
        return np.array([1, 1j, -1, -1j], np.complex64).take(rng.integers(0, 4, shape, np.uint8))

    columns, taps = system.variances.shape
    gains = unit(columns, _PROBES, taps) * np.sqrt(system.variances)[:, None]
    drawn = (gains.reshape(-1, taps) @ model.steering[:, : len(subband.span)]).reshape(columns, _PROBES, -1)
    heard = (drawn[:, :, subband.subcarriers - subband.span.start] * system.waveforms[:, None]).sum(axis=0)
    return drawn, heard + unit(*heard.shape) * np.sqrt(1 + system.collisions, dtype=np.float32)
