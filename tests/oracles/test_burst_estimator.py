"""Stages of the bursts' estimator, against their formulas."""

import numpy as np
import pytest
from gnuradio.xlmimo.phy.detection.grid import Observation
from gnuradio.xlmimo.phy.estimation.distortion import whiten_along_users
from gnuradio.xlmimo.phy.estimation.residual import residual
from gnuradio.xlmimo.phy.simd.planes import from_planes, to_planes
from support.links import complex_normal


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
