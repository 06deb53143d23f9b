"""Stages of the bursts' estimator, against their formulas."""

import numba
import numpy as np
import pytest
import scipy.special
from gnuradio.xlmimo.phy.core.arena import with_arena
from gnuradio.xlmimo.phy.core.slot import Group
from gnuradio.xlmimo.phy.estimation.bursts.distortion import whiten_along_users
from gnuradio.xlmimo.phy.estimation.bursts.records import BurstEstimate
from gnuradio.xlmimo.phy.estimation.bursts.residual import find_residual
from gnuradio.xlmimo.phy.estimation.irc import has_dominant_direction
from gnuradio.xlmimo.phy.estimation.time_modes import DOPPLERS, find_weighted_basis, interpolate_modes, jakes_table
from gnuradio.xlmimo.phy.simd.planes import from_planes, to_planes
from gnuradio.xlmimo.phy.simd.selection import nth_smallest
from support.links import complex_normal


def called(kernel):
    """One that only other kernels call, as Python may call it."""
    return numba.njit(lambda *arguments: kernel(*arguments))


@pytest.mark.parametrize(("symbols", "users", "antennas"), [(2, 1, 1), (7, 3, 5), (12, 16, 300)])
def test_the_residual_kernel_matches_plain_numpy(symbols, users, antennas):
    rng, spans = np.random.default_rng(0), np.array([0, 1, symbols])
    shapes = (antennas, symbols + 1, 40), (users, symbols, 40), (2, users, antennas, 40)
    y, sent, h = (complex_normal(rng, shape) for shape in shapes)
    noise_var, tile = rng.uniform(1, 2, (2, antennas)).astype(np.float32), np.minimum(np.arange(symbols), 1)
    gradient, lanes = to_planes(h), to_planes(y).shape[-1]
    linear = Group(rows=np.arange(symbols) + 1, spans=spans, noise_var=noise_var[None], kept=np.ones((1, symbols)))
    found = BurstEstimate(linear=linear, y=to_planes(y), h=to_planes(h[None]), ls=gradient[0], sent=to_planes(sent))
    found.residual_by_symbol, found.residual_by_bin = np.zeros((antennas, symbols)), np.zeros(lanes)

    def work(arena):
        found.arena = arena
        for index, own in enumerate(gradient):
            called(find_residual)(found, index, own, own[:0])

    with_arena(work)
    rest = y[:, 1:] - np.einsum("nsk,snmk->msk", sent, h[tile])
    expected = np.einsum("js,nsk,msk->jnmk", np.eye(2)[:, tile], sent.conj(), rest)
    np.testing.assert_allclose(from_planes(gradient, 40), expected, atol=1e-3)
    np.testing.assert_allclose(found.residual_by_symbol, np.sum(np.abs(rest) ** 2, axis=2), rtol=1e-4)
    np.testing.assert_allclose(
        found.residual_by_bin[:40], np.einsum("msk,sm->k", np.abs(rest) ** 2, 1 / noise_var[tile]), rtol=1e-4
    )


def test_whitening_along_users_gives_the_statistics_of_the_full_covariance():
    rng = np.random.default_rng(0)
    y, h = complex_normal(rng, (5, 1, 6)).astype(np.complex64), complex_normal(rng, (1, 3, 6)).astype(np.complex64)
    noise_var, distortion = rng.uniform(0.01, 0.1, 6), np.array([0.2, 0, 0.05])
    weights = np.linalg.inv(np.diag(noise_var) + h[0].conj().T @ np.diag(distortion) @ h[0]) @ h[0].conj().T
    expected = np.r_[y[:, 0], h[0]] @ weights
    whiten_along_users(y, h, noise_var, distortion)
    np.testing.assert_allclose(np.r_[y[:, 0], h[0]] / noise_var @ h[0].conj().T, expected, atol=1e-3)


def test_selection_gives_what_sorting_does():
    rng, select = np.random.default_rng(0), called(nth_smallest)
    for size in (1, 2, 3, 10, 101):
        values = rng.integers(0, 7, size).astype(float)
        assert [select(values.copy(), n) for n in range(size)] == sorted(values)


def test_a_direction_is_dominant_where_the_eigenvalues_say_so():
    rng, test, verdicts = np.random.default_rng(0), called(has_dominant_direction), []
    for antennas, strength in np.ndindex(3, 12):
        antennas, count = (2, 8, 64)[antennas], 400
        direction = np.exp(2j * np.pi * rng.random((antennas, 1))) * np.sqrt(1.6**strength / 5 / antennas)
        vectors = complex_normal(rng, (antennas, count)) + direction * complex_normal(rng, (1, count))
        unit = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        values = np.linalg.eigvalsh(unit @ unit.conj().T)
        ratio = values[-1] / (2 * (1 + np.sqrt(antennas / count)) ** 2 * values[:-1].mean())
        planes = to_planes((vectors * rng.uniform(0.1, 10, (antennas, 1))).reshape(antennas, 4, -1))
        verdicts.append(with_arena(test, planes, float(count)))
        assert verdicts[-1] == (ratio > 1) or abs(ratio - 1) < 0.02
    assert 10 < sum(verdicts) < 26


@pytest.mark.parametrize("doppler", [10, 25, 35, 42])
def test_modes_in_time_lose_little_to_the_wiener_filter(doppler):
    """Each mode is shrunk by its own power, as the smoother over frequency would."""
    times, wanted = np.r_[-5.0, np.arange(0.0, 80, 4)], np.arange(0.0, 90, 4)
    roots, snr, jakes = np.random.default_rng(0).uniform(0.5, 2, len(times)), 300.0, jakes_table(100)[doppler]
    basis, shapes, unseen = np.empty((21, 21)), np.empty((21, len(wanted))), np.empty(len(wanted))
    basis = basis[: with_arena(called(find_weighted_basis), jakes, times, roots, 0.02 / snr, basis)]
    with_arena(called(interpolate_modes), jakes, times, basis, wanted, shapes, unseen)
    among, towards = (snr * scipy.special.j0(DOPPLERS[doppler] * (each[:, None] - times)) for each in (times, wanted))
    powers, total = np.diag(basis @ among @ basis.T), among + np.diag(roots**-2)
    ours = shapes[: len(basis)].T * (powers / (powers + 1)) @ basis
    error = snr - 2 * np.sum(ours * towards, axis=1) + np.diag(ours @ total @ ours.T)
    least = snr - np.diag(towards @ np.linalg.solve(total, towards.T))
    assert len(basis) < 12 and (error >= least * (1 - 1e-6)).all() and error.mean() < 1.05 * least.mean()
