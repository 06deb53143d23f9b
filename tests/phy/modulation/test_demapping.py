import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.modulation.constellation import label_bits, resolve
from gnuradio.xlmimo.phy.modulation.demapping import ERASED, demap_grid, soft_symbols
from gnuradio.xlmimo.phy.simd.planes import from_planes, to_planes
from scipy.special import logsumexp

EIGHT_PSK = np.exp(2j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5]) / 8)
AXIS = np.array([-3, -1, 3, 1])
ROW_MAJOR_QAM = (AXIS[:, None] + 1j * AXIS).ravel()
RECTANGLE = (AXIS[:, None] + 1j * np.array([1, -1])).ravel()
CONSTELLATIONS = ["bpsk", "qpsk", "16qam", "64qam", "256qam", EIGHT_PSK, ROW_MAJOR_QAM, RECTANGLE, AXIS]


def reference(symbols, variance, spec, reduce=logsumexp, prior=None):
    points = resolve(spec).points.astype(complex)
    bits = label_bits(len(points).bit_length() - 1)
    metric = -(np.abs(symbols[..., None] - points) ** 2) / variance[..., None]
    if prior is not None:
        metric = metric + prior @ bits.T
    return np.stack([reduce(metric[..., b == 1], axis=-1) - reduce(metric[..., b == 0], axis=-1) for b in bits.T], -1)


def draw(shape=(7, 5)):
    rng = np.random.default_rng(1)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape), 10 ** rng.uniform(-3, 1, shape)


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "16qam", "64qam", "256qam"])
def test_mapping_is_the_standards(shared, name):
    with np.load(shared("nr/modulation.npz")) as vectors:
        key = next(key for key in vectors if key.lower() == f"{name}/bits").split("/")[0]
        assert np.allclose(resolve(name.upper()).map(vectors[f"{key}/bits"]), vectors[f"{key}/symbols"], atol=1e-6)


@pytest.mark.parametrize("spec", CONSTELLATIONS)
@pytest.mark.parametrize(("method", "reduce"), [("exact", logsumexp), ("max-log", np.max)])
@pytest.mark.parametrize("clip", [None, 30.0, 4.0])
def test_llrs_match_the_definition(spec, method, reduce, clip):
    symbols, variance = draw()
    expected = np.clip(reference(symbols, variance, spec, reduce), -(clip or np.inf), clip or np.inf)
    assert np.allclose(xlmimo.demap(symbols, variance, spec, method, clip), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("spec", CONSTELLATIONS)
@pytest.mark.parametrize("positive_means", [0, 1])
def test_priors_give_posterior_and_extrinsic_llrs(spec, positive_means):
    symbols, variance = draw()
    prior = np.random.default_rng(2).normal(0, 4, (*symbols.shape, resolve(spec).bits_per_symbol))
    expected, sign = reference(symbols, variance, spec, prior=prior), 2 * positive_means - 1
    options = {"clip": None, "prior": sign * prior, "positive_means": positive_means}
    assert np.allclose(sign * xlmimo.demap(symbols, variance, spec, **options), expected, rtol=1e-4, atol=1e-3)
    extrinsic = sign * xlmimo.demap(symbols, variance, spec, extrinsic=True, **options)
    assert np.allclose(extrinsic, expected - prior, rtol=1e-4, atol=1e-3)


def test_users_may_differ_in_constellation():
    symbols, variance = draw((9, 3))
    llr = xlmimo.demap(symbols, variance, ["qpsk", "64qam", EIGHT_PSK], clip=None)
    for user, (spec, width) in enumerate([("qpsk", 2), ("64qam", 6), (EIGHT_PSK, 3)]):
        assert np.allclose(llr[:, user, :width], reference(symbols[:, user], variance[:, user], spec), 1e-4, 1e-3)
        assert not llr[:, user, width:].any()


@pytest.mark.parametrize("method", ["exact", "max-log"])
def test_what_is_not_a_number_is_an_erasure(method):
    llr = xlmimo.demap([np.nan, np.inf, 1, 1, 1e30, 1 + 1j], [1, 1, np.nan, np.inf, 1, 0], "16qam", method)
    assert not llr[:5].any()
    assert llr[5].tolist() == [-30, -30, 30, 30]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"variance": -1.0}, "variance"),
        ({"variance": np.ones(4)}, "variance"),
        ({"symbols": "text"}, "symbols"),
        ({"constellation": "17qam"}, "constellation"),
        ({"constellation": [1, 2, 3]}, "constellation"),
        ({"constellation": [1, 1]}, "constellation"),
        ({"constellation": ["qpsk", "bpsk"]}, "constellation"),
        ({"method": "maxlog"}, "Did you mean 'max-log'"),
        ({"clip": -1}, "clip"),
        ({"positive_means": -1}, "positive_means"),
        ({"prior": np.zeros((3, 3))}, "prior"),
    ],
)
def test_a_wrong_argument_is_named(change, named):
    with pytest.raises(ValueError, match=named):
        xlmimo.demap(**{"symbols": np.zeros(3), "variance": 1.0, "constellation": "qpsk", **change})


@pytest.mark.parametrize("informed", [False, True])
def test_the_grid_has_the_definitions_llrs_and_moments(informed):
    members, chosen = tuple(map(resolve, CONSTELLATIONS)), np.array([1])
    symbols, variance = draw((2, len(members), 3, 32))
    variance[..., 0] = ERASED
    prior = np.random.default_rng(2).normal(0, 4, (*symbols.shape, 8)) * informed
    given = to_planes(symbols), variance.astype(np.float32), members, chosen
    known = prior.swapaxes(-1, -2).astype(np.float32, order="C") if informed else None
    llr, mean, scatter = (np.full((*symbols.shape[:3], *rest), 7, np.float32) for rest in ((8, 32), (2, 32), (32,)))
    demap_grid(*given, llr, known)
    soft_symbols(*given, mean, scatter, known)
    assert all((part[0] == 7).all() for part in (llr, mean, scatter))
    assert not llr[1, ..., 0].any()
    for user, member in enumerate(members):
        at, width = (1, user), member.bits_per_symbol
        own = prior[at][..., :width]
        extrinsic = np.clip(reference(symbols[at], variance[at], member, prior=own) - own, -30, 30)
        assert np.allclose(llr[at][:, :width].swapaxes(1, 2), extrinsic, rtol=1e-4, atol=1e-3)
        assert not llr[at][:, width:].any()
        metric = (
            own @ label_bits(width).T - np.abs(symbols[at][..., None] - member.points) ** 2 / variance[at][..., None]
        )
        weights = np.exp(metric - logsumexp(metric, axis=-1, keepdims=True))
        centre = weights @ member.points
        assert np.allclose(from_planes(mean[at], 32), centre, atol=2e-4)
        assert np.allclose(scatter[at], weights @ np.abs(member.points) ** 2 - np.abs(centre) ** 2, atol=2e-4)
