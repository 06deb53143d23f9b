"""The FFT and the matrix product, against NumPy."""

import numba
import numpy as np
import pytest
from gnuradio.xlmimo.phy.simd.fft import fft_plan, fft_work, transform_rows
from gnuradio.xlmimo.phy.simd.planes import from_planes, to_planes
from gnuradio.xlmimo.phy.simd.products import matrix_product
from gnuradio.xlmimo.phy.simd.vectors import WIDTH, padded
from support.links import complex_normal

pytestmark = pytest.mark.slow


@numba.njit
def transform(plan, rows, bins, work, spectra):
    transform_rows(plan, rows, bins, work, spectra, 0)


@numba.njit
def multiply(left, picks, right, rows, width, out):
    matrix_product(left, picks, right, rows, WIDTH, width, out)


@pytest.mark.parametrize("size", [8, 12, 32, 64, 77, 128, 768, 1536, 4096])
def test_the_fft_gives_the_chosen_bins(size):
    rng = np.random.default_rng(size)
    samples, bins = complex_normal(rng, (WIDTH, size)), rng.integers(0, size, padded(size // 2))
    spectra = to_planes(np.zeros((WIDTH, len(bins))))
    transform(fft_plan(size), to_planes(samples), bins, fft_work(size), spectra)
    np.testing.assert_allclose(from_planes(spectra, len(bins)), np.fft.fft(samples)[:, bins], atol=3e-6 * size**0.5)


@pytest.mark.parametrize("count", [1, 4, 7])
def test_the_product_takes_the_chosen_columns_and_rows(count):
    rng, picks, rows = np.random.default_rng(count), np.array([4, 0, 2]), np.array([1, 1, 5])
    left, right = complex_normal(rng, (count, 5)), complex_normal(rng, (6, 3 * WIDTH))
    out = to_planes(np.zeros((count, 2 * WIDTH)))
    multiply(to_planes(left), picks, to_planes(right), rows, 2 * WIDTH, out)
    np.testing.assert_allclose(from_planes(out, 2 * WIDTH), left[:, picks] @ right[rows, WIDTH:], atol=1e-5)
