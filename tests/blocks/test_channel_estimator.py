"""The channels, noise and phase that channel_estimator gives, against the simulator's own."""

from types import SimpleNamespace

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from support.air import grid_of, simulate

LAB = xlmimo.frame_preset("lab")


def estimate_of(frame, grid, **options):
    """y [S, K, M], h [K, N, M], and the tags of both."""
    antennas = grid.shape[2]
    stream = qa.tagged_stream([grid.reshape(-1, antennas).astype(np.complex64)])
    y, h = qa.run(xlmimo.channel_estimator(frame, antennas, **options), stream).outputs
    return SimpleNamespace(
        y=y.data.reshape(frame.data_symbols, -1, antennas),
        h=h.data.reshape(-1, frame.num_users, antennas),
        **{key: np.array(list(value) if isinstance(value, bytes) else value) for _, key, value in y.tags + h.tags},
    )


def estimated(frame, snr_db, **faults):
    return estimate_of(frame, grid_of(frame, simulate(frame, 8, snr_db, 1, impairments=faults)[0]))


def error_db(h, true):
    """After the best complex factor for each user."""
    factors = np.sum(true * h.conj(), axis=(0, 2)) / np.sum(np.abs(h) ** 2, axis=(0, 2))
    return 10 * np.log10(np.sum(np.abs(true - h * factors[:, None]) ** 2) / np.sum(np.abs(true) ** 2))


def test_smoothing_beats_least_squares_and_decisions_beat_smoothing():
    samples, _, channel = qa.run(xlmimo.simulated_source(LAB, 8, 15, num_frames=1, vector_output=True)).outputs
    grid, true = grid_of(LAB, samples.data[channel.values("frame_start")[0] :]), channel.data.reshape(48, 4, 8)
    least_squares = 10 * np.log10(4 * (52 / 64) / 2) - 15
    smoothed, refined = (error_db(estimate_of(LAB, grid, rounds=rounds).h, true) for rounds in (0, 2))
    assert smoothed < least_squares - 5
    assert refined < smoothed - 7


def test_each_antenna_has_its_own_noise():
    estimate = estimated(LAB, 20, noisy_antennas=[3], noisy_db=13, dead_antennas=[5])
    levels = 10 * np.log10(estimate.noise_var / np.median(estimate.noise_var))
    np.testing.assert_allclose(levels, np.eye(8)[3] * 13, atol=1.2)
    assert not estimate.h[..., 5].any()


def test_offsets_and_clock_errors_are_found_for_each_user():
    ppm, offsets = [-40, -20, 0, 30], [0.02, -0.01, 0, 0.005]
    estimate = estimated(LAB.replace(data_symbols=150), 25, clock_ppm=ppm, user_offsets=offsets)
    np.testing.assert_allclose(estimate.user_offsets, offsets, atol=2e-4)
    np.testing.assert_allclose(estimate.phase_drift / (2 * np.pi * 80 / 64) * 1e6, ppm, atol=2)


@pytest.mark.parametrize("comb", [1, 2])
def test_an_absent_user_is_named_and_has_no_channel(comb):
    estimate = estimated(LAB.replace(training_comb=comb), 25, absent_users=[0], user_gains_db=[0, 0, -25, 0])
    assert estimate.absent.tolist() == [1, 0, 0, 0]
    assert not estimate.h[:, 0].any()


def test_values_that_are_not_finite_cost_their_symbol_or_their_antenna():
    grid = grid_of(LAB, simulate(LAB, 8, 20, 1)[0])
    grid[20, 3, 1], grid[:, :, 2] = np.inf, np.nan
    estimate = estimate_of(LAB, grid)
    assert np.flatnonzero(np.isnan(estimate.y).any(axis=(1, 2))).tolist() == [20 - 8]
    assert all(np.isfinite(part).all() for name, part in vars(estimate).items() if name != "y")
    assert not estimate.absent.any()


@pytest.mark.parametrize("reject", [False, True])
@pytest.mark.parametrize("value", [0, np.nan])
def test_an_empty_grid_has_no_users(value, reject):
    estimate = estimate_of(LAB, np.full((48, 52, 2), value), reject_interference=reject)
    assert estimate.absent.all() and not estimate.h.any() and (estimate.noise_var > 0).all()
