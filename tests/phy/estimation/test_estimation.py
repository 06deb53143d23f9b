from types import SimpleNamespace

import numpy as np
import pytest
from gnuradio.xlmimo import demap, detect, frame_preset, receive
from gnuradio.xlmimo.phy.burst.ofdm import demodulate
from gnuradio.xlmimo.phy.burst.receiver import estimate_alone
from gnuradio.xlmimo.phy.burst.resources import frame_layout
from gnuradio.xlmimo.phy.detection.grid import Observation
from gnuradio.xlmimo.phy.estimation.distortion import whiten_along_users
from gnuradio.xlmimo.phy.estimation.estimator import ChannelEstimator
from gnuradio.xlmimo.phy.estimation.residual import residual
from gnuradio.xlmimo.phy.modulation.gmi import gmi
from gnuradio.xlmimo.phy.simd.planes import from_planes, to_planes
from support.air import simulate, user_llrs
from support.links import complex_normal

LAB = frame_preset("lab")


def estimate_of(frame, grid, rounds=2, reject=False):
    found, offsets, absent = estimate_alone(ChannelEstimator(frame_layout(frame)), grid, rounds, reject)
    return SimpleNamespace(**found._asdict(), user_offsets=offsets, absent=absent)


def estimated(frame, antennas, snr_db, rounds=2, **options):
    samples, _, channel = simulate(frame, antennas, snr_db, 1, **options)
    return estimate_of(frame, demodulate(frame, samples[: frame.length]), rounds), channel


def error_db(estimate, channel):
    """Of h, after the best complex factor for each user."""
    true, h = channel.response(), estimate.h
    factors = np.sum(true * h.conj(), axis=(0, 2)) / np.sum(np.abs(h) ** 2, axis=(0, 2))
    return 10 * np.log10(np.sum(np.abs(true - h * factors[:, None]) ** 2) / np.sum(np.abs(true) ** 2))


def test_smoothing_beats_least_squares_and_decisions_beat_smoothing():
    least_squares = 10 * np.log10(4 * (52 / 64) / 2) - 15
    smoothed, refined = (error_db(*estimated(LAB, 8, 15, rounds)) for rounds in (0, 2))
    assert smoothed < least_squares - 5
    assert refined < smoothed - 7


def test_each_antenna_has_its_own_noise():
    estimate, _ = estimated(LAB, 8, 20, impairments={"noisy_antennas": [3], "noisy_db": 13, "dead_antennas": [5]})
    levels = 10 * np.log10(estimate.noise_var / np.median(estimate.noise_var))
    np.testing.assert_allclose(levels, np.eye(8)[3] * 13, atol=1.2)
    assert not estimate.h[..., 5].any()


def test_offsets_and_clock_errors_are_found_for_each_user():
    frame, ppm, offsets = LAB.replace(data_symbols=150), np.array([-40, -20, 0, 30]), [0.02, -0.01, 0, 0.005]
    estimate, _ = estimated(frame, 8, 25, impairments={"clock_ppm": ppm, "user_offsets": offsets})
    np.testing.assert_allclose(estimate.user_offsets, offsets, atol=2e-4)
    np.testing.assert_allclose(estimate.drift / (2 * np.pi * 80 / 64) * 1e6, ppm, atol=2)


@pytest.mark.parametrize("comb", [1, 2])
def test_an_absent_user_is_named_and_a_weak_one_is_not(comb):
    faults = {"absent_users": [0], "user_gains_db": [0, 0, -25, 0]}
    estimate, _ = estimated(LAB.replace(training_comb=comb), 8, 25, impairments=faults)
    assert estimate.absent.tolist() == [True, False, False, False]
    assert not estimate.h[:, 0].any()


@pytest.mark.parametrize("rounds", [0, 2])
@pytest.mark.parametrize(("antennas", "snr_db"), [(8, 5), (8, 12), (4, 18), (2, 15)])
def test_llrs_are_calibrated(antennas, snr_db, rounds):
    samples, bits, _ = simulate(LAB, antennas, snr_db, 6)
    llr = user_llrs(receive(samples, LAB, rounds=rounds))
    assert gmi(llr, bits) > max(gmi(llr * scale, bits) for scale in (0.5, 0.7, 1.4, 2)) - 0.008


def test_llrs_come_near_those_of_the_true_channel():
    samples, bits, channel = simulate(LAB, 8, 13, 1)
    y = demodulate(LAB, samples[: LAB.length])[-40:, :48].swapaxes(0, 1)
    found = detect(y, channel.response().swapaxes(1, 2), channel.noise_var, "16qam")
    best = gmi(demap(found.symbols, found.variance, "16qam").transpose(2, 1, 0, 3).reshape(4, -1), bits[0])
    assert gmi(user_llrs(receive(samples, LAB)), bits) > best - 0.02


def test_interference_is_rejected_on_request_and_costs_little_without_any():
    def gmis(**faults):
        samples, bits, _ = simulate(LAB, 8, 18, 3, impairments=faults)
        return [gmi(user_llrs(receive(samples, LAB, reject_interference=reject)), bits) for reject in (False, True)]

    plain, rejecting = gmis(interference_db=-3)
    assert plain < 0.8 and rejecting > 0.98
    plain, rejecting = gmis()
    assert rejecting > plain - 0.003


def test_a_saturating_amplifier_is_undone():
    frame = LAB.replace(num_users=2, constellation="64qam")
    samples, bits, _ = simulate(frame, 8, 35, impairments={"saturation_db": 8})
    before, after = (np.mean((user_llrs(receive(samples, frame, rounds=rounds)) > 0) != bits) for rounds in (0, 2))
    assert before > 2e-3 and after < before / 10


def test_values_that_are_not_finite_cost_their_symbol_or_their_antenna():
    grid = demodulate(LAB, simulate(LAB, 8, 20, 1)[0][: LAB.length])
    grid[20, 3, 1], grid[:, :, 2] = np.inf, np.nan
    estimate = estimate_of(LAB, grid)
    assert np.flatnonzero(np.isnan(estimate.y).any(axis=(1, 2))).tolist() == [20 - 8]
    assert all(np.isfinite(part).all() for part in list(vars(estimate).values())[1:]) and not estimate.absent.any()


@pytest.mark.parametrize(("gain", "noise"), [(1, 10), (0.01, 0.05)], ids=["pulse", "loose cable"])
def test_an_antenna_that_fails_within_a_frame_costs_no_bits(gain, noise):
    samples, bits, _ = simulate(LAB, 8, 25, 1)
    hit = samples[1500:2700, 2]
    hit[:] = gain * hit + noise * hit.std() * complex_normal(np.random.default_rng(0), len(hit))
    assert gmi(user_llrs(receive(samples, LAB)), bits) > 0.999


@pytest.mark.parametrize("reject", [False, True])
@pytest.mark.parametrize("value", [0, np.nan])
def test_an_empty_grid_has_no_users(value, reject):
    estimate = estimate_of(LAB, np.full((48, 52, 2), value), reject=reject)
    assert estimate.absent.all() and not estimate.h.any() and (estimate.noise_var > 0).all()


@pytest.mark.parametrize(("symbols", "users", "antennas"), [(2, 1, 1), (7, 3, 5), (12, 16, 300)])
def test_the_residual_kernel_matches_plain_numpy(symbols, users, antennas):
    rng, spans = np.random.default_rng(0), np.array([0, 1, symbols])
    shapes = (antennas, symbols + 1, 40), (users, symbols, 40), (2, users, antennas, 40)
    y, sent, h = (complex_normal(rng, shape) for shape in shapes)
    noise_var, tile = rng.uniform(1, 2, (2, antennas)).astype(np.float32), np.minimum(np.arange(symbols), 1)
    kept, gradient = np.ones((1, symbols), bool), to_planes(h[None])
    observation = Observation(
        to_planes(y[None]), np.arange(symbols) + 1, to_planes(h[None]), spans, noise_var[None], kept, 40
    )
    found = residual(observation, to_planes(sent[None]), np.arange(1), gradient)
    rest = y[:, 1:] - np.einsum("nsk,snmk->msk", sent, h[tile])
    expected = np.einsum("js,nsk,msk->jnmk", np.eye(2)[:, tile], sent.conj(), rest)
    np.testing.assert_allclose(from_planes(gradient[0], 40), expected, atol=1e-3)
    np.testing.assert_allclose(found.by_symbol[0], np.sum(np.abs(rest) ** 2, axis=2), rtol=1e-4)
    np.testing.assert_allclose(
        found.by_bin[0, :40], np.einsum("msk,sm->k", np.abs(rest) ** 2, 1 / noise_var[tile]), rtol=1e-4
    )


def test_whitening_along_users_gives_the_statistics_of_the_full_covariance():
    rng = np.random.default_rng(0)
    y, h = complex_normal(rng, (5, 1, 6)).astype(np.complex64), complex_normal(rng, (1, 3, 6)).astype(np.complex64)
    noise_var, distortion = rng.uniform(0.01, 0.1, 6), np.array([0.2, 0, 0.05])
    weights = np.linalg.inv(np.diag(noise_var) + h[0].conj().T @ np.diag(distortion) @ h[0]) @ h[0].conj().T
    expected = np.r_[y[:, 0], h[0]] @ weights
    whiten_along_users(y, h, noise_var, distortion)
    np.testing.assert_allclose(np.r_[y[:, 0], h[0]] / noise_var @ h[0].conj().T, expected, atol=1e-3)
