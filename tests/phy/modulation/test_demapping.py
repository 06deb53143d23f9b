import numpy as np
import pytest
from gnuradio import xlmimo
from scipy.special import logsumexp
from support.air import symbols_sent
from support.definitions import mapped, width_of
from support.demapping import CONSTELLATIONS, EIGHT_PSK, demapped, random_symbols


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "16qam", "64qam", "256qam"])
def test_mapping_is_the_standards(shared, name):
    with np.load(shared("nr/modulation.npz")) as vectors:
        key = next(key for key in vectors if key.lower() == f"{name}/bits").split("/")[0]
        bits, expected = vectors[f"{key}/bits"], vectors[f"{key}/symbols"]
    assert np.allclose(symbols_sent(name.upper(), bits, len(expected)), expected, atol=1e-6)
    assert np.allclose(mapped(name, bits), expected, atol=1e-6)


@pytest.mark.parametrize("spec", CONSTELLATIONS)
@pytest.mark.parametrize(("method", "reduce"), [("exact", logsumexp), ("max-log", np.max)])
@pytest.mark.parametrize("clip", [None, 30.0, 4.0])
def test_llrs_match_the_definition(spec, method, reduce, clip):
    symbols, variance = random_symbols()
    expected = np.clip(demapped(symbols, variance, spec, reduce), -(clip or np.inf), clip or np.inf)
    assert np.allclose(xlmimo.demap(symbols, variance, spec, method, clip), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("spec", CONSTELLATIONS)
@pytest.mark.parametrize("positive_means", [0, 1])
def test_priors_give_posterior_and_extrinsic_llrs(spec, positive_means):
    symbols, variance = random_symbols()
    prior = np.random.default_rng(2).normal(0, 4, (*symbols.shape, width_of(spec)))
    expected, sign = demapped(symbols, variance, spec, prior=prior), 2 * positive_means - 1
    options = {"clip": None, "prior": sign * prior, "positive_means": positive_means}
    assert np.allclose(sign * xlmimo.demap(symbols, variance, spec, **options), expected, rtol=1e-4, atol=1e-3)
    extrinsic = sign * xlmimo.demap(symbols, variance, spec, extrinsic=True, **options)
    assert np.allclose(extrinsic, expected - prior, rtol=1e-4, atol=1e-3)


def test_users_may_differ_in_constellation():
    symbols, variance = random_symbols((9, 3))
    llr = xlmimo.demap(symbols, variance, ["qpsk", "64qam", EIGHT_PSK], clip=None)
    for user, (spec, width) in enumerate([("qpsk", 2), ("64qam", 6), (EIGHT_PSK, 3)]):
        assert np.allclose(llr[:, user, :width], demapped(symbols[:, user], variance[:, user], spec), 1e-4, 1e-3)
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
