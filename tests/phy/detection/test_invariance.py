"""Ways of writing one problem that must not change its answer."""

import numpy as np
import pytest
from gnuradio import xlmimo
from support.definitions import ERASED, sinr_db
from support.links import algorithms_of, link, rayleigh

ALGORITHMS = algorithms_of("mimo_detector")
every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)
sizes = pytest.mark.parametrize("size", [(9, 3), (64, 16), (45, 19)])


def assert_same(found, expected, users=slice(None)):
    assert np.allclose(found.symbols, expected.symbols[..., users], atol=1e-3)
    assert np.allclose(found.variance, expected.variance[..., users], rtol=1e-3)
    assert np.array_equal(found.fell_back, expected.fell_back)


@pytest.mark.slow
@every_algorithm
@sizes
@pytest.mark.parametrize("seed", range(3))
def test_order_of_users_and_antennas_and_scale(algorithm, size, seed):
    rng, case = np.random.default_rng(seed), link(rayleigh(3, *size, seed), snr_db=12, symbols=5, seed=seed)
    antennas, users, scale = rng.permutation(size[0]), rng.permutation(size[1]), [1e-9, 32768, 0.3j][seed]
    y, h = case.y[..., antennas] * scale, case.h[:, antennas][..., users] * scale
    found = xlmimo.detect(y, h, case.noise_var * abs(scale) ** 2, "16qam", algorithm)
    assert_same(found, case.detect(algorithm), users)


@sizes
@pytest.mark.parametrize(
    "store",
    [
        lambda a: a,
        np.asfortranarray,
        lambda a: a.swapaxes(1, 2).copy().swapaxes(1, 2),
        lambda a: a.swapaxes(0, 1).copy().swapaxes(0, 1),
        lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
        lambda a: np.repeat(a, 2, axis=2)[..., ::2],
        lambda a: np.frombuffer(a.tobytes(), a.dtype).reshape(a.shape),
        lambda a: a.astype(">c8"),
        lambda a: a.astype(np.clongdouble),
        lambda a: a.tolist(),
    ],
)
def test_layout_and_type(size, store):
    case = link(rayleigh(3, *size), symbols=14)
    y, h = store(case.y.astype(np.complex64)), store(case.h.astype(np.complex64))
    assert_same(xlmimo.detect(y, h, case.noise_var, "16qam"), case.detect())


def test_leading_axes_threads_and_chunks():
    case = link(rayleigh(600, 32, 8).reshape(2, 300, 32, 8), symbols=30)
    found = case.detect(threads=3)
    assert found.symbols.shape == found.variance.shape == (2, 300, 30, 8)
    assert np.array_equal(found.symbols, case.detect().symbols)
    alone = xlmimo.detect(case.y[1, 299], case.h[1, 299], case.noise_var, "16qam")
    assert np.array_equal(found.symbols[1, 299], alone.symbols)


@pytest.mark.parametrize("shape", [(0, 5, 8), (3, 0, 8)])
def test_nothing_in_gives_nothing_out(shape):
    found = xlmimo.detect(np.zeros(shape), np.ones((shape[0], 8, 2)), 1, "qpsk")
    assert xlmimo.demap(found.symbols, found.variance, "qpsk").shape == (*shape[:2], 2, 2)


def zero_forcing(y, h, noise_var, constellation):
    inverse = np.linalg.pinv(h)
    return y @ inverse.swapaxes(1, 2), noise_var * np.sum(np.abs(inverse) ** 2, axis=2)[:, None]


@pytest.mark.parametrize("algorithm", [*ALGORITHMS, zero_forcing])
@pytest.mark.parametrize("size", [(9, 3), (64, 16)])
def test_phase_is_a_turn_of_each_users_column(algorithm, size):
    case = link(rayleigh(3, *size), symbols=1)
    phase = np.random.default_rng(5).uniform(-3, 3, (1, size[1]))
    found = xlmimo.detect(case.y, case.h * np.exp(-1j * phase), case.noise_var, "16qam", algorithm, phase=phase)
    assert_same(found, case.detect(algorithm))


@pytest.mark.parametrize("algorithm", algorithms_of("panel_detector"))
@sizes
def test_panels_add_up_to_the_whole_array(algorithm, size):
    case = link(rayleigh(3, *size))
    case.y[1, 2, 0] = np.nan
    panels = [xlmimo.panel_statistics(case.y[..., p], case.h[:, p], case.noise_var) for p in (np.s_[:4], np.s_[4:])]
    gram, matched = (sum(parts) for parts in zip(*panels, strict=True))
    assert np.allclose(gram, case.h.conj().swapaxes(1, 2) @ case.h / case.noise_var, atol=1e-3)
    assert_same(xlmimo.detect_from_statistics(gram, matched, "16qam", algorithm), case.detect(algorithm))


def test_sinr_has_the_mean_capacity_of_the_variances():
    variance = (10 ** np.random.default_rng(0).uniform(-4, 1, (5, 19, 4))).astype(np.float32)
    variance[..., 1], variance[..., 2], variance[0, :, 3] = ERASED, 1e5, ERASED
    found = xlmimo.Detection(np.zeros_like(variance), variance, None, None)
    np.testing.assert_allclose(found.sinr_db(), sinr_db(variance), atol=0.005)


def test_a_users_function_is_spared_unequal_noise_and_nan():
    case = link(rayleigh(3, 9, 3))
    case.y[0, 1, 0] = case.h[2, 0, 0] = np.nan
    found, ours = (xlmimo.detect(case.y, case.h, np.geomspace(0.01, 1, 9), "16qam", a) for a in (zero_forcing, "zf"))
    assert_same(found, ours)


@pytest.mark.parametrize("result", [None, (np.zeros(3), 1), (np.zeros((3, 12, 3)), -1)])
def test_a_users_function_is_held_to_the_contract(result):
    with pytest.raises(ValueError, match="<lambda>"):
        link(rayleigh(3, 9, 3)).detect(lambda *_: result)
