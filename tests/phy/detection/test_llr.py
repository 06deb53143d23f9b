import itertools

import numpy as np
import pytest
from gnuradio import xlmimo
from support.definitions import gmi, label_bits, mapped, points_of, width_of
from support.links import close_together, complex_normal, link, measured, rayleigh

PSK8 = np.exp(2j * np.pi * np.arange(8) / 8)
CROSS32 = [a + 1j * b for a in range(-5, 6, 2) for b in range(-5, 6, 2) if abs(a * b) < 25]
both = pytest.mark.parametrize("algorithm", ["list", "exact"])


def mixed_link(specs, antennas, noise_var, channels=20, symbols=3):
    """y, h, phase, bits and which of them are used."""
    rng, widths = np.random.default_rng(1), np.array([width_of(spec) for spec in specs])
    used = np.arange(widths.max()) < widths[:, None]
    bits = rng.integers(0, 2, (channels, symbols, *used.shape))
    x = np.concatenate([mapped(spec, bits[:, :, n, : widths[n]]) for n, spec in enumerate(specs)], axis=-1)
    h, phase = rayleigh(channels, antennas, len(specs)), rng.uniform(-3, 3, x.shape)
    y = (x * np.exp(1j * phase)) @ h.swapaxes(1, 2)
    return y + noise_var**0.5 * complex_normal(rng, y.shape), h, phase, bits, used


def test_exact_is_bayes_rule():
    specs, noise = ["qpsk", PSK8, "bpsk"], np.array([0.3, 0.6])
    y, h, phase, bits, used = mixed_link(specs, 2, 0.4, channels=2)
    prior = np.random.default_rng(2).normal(0, 2, bits.shape)
    found = xlmimo.detect_llr(y, h, noise, specs, "exact", prior, phase=phase)
    sent = np.array(list(itertools.product(*map(points_of, specs))))
    labels = label_bits(used.sum())
    for at in np.ndindex(y.shape[:2]):
        distance = np.abs(y[at] - (sent * np.exp(1j * phase[at])) @ h[at[0]].T) ** 2 @ (1 / noise)
        weights = np.exp(labels @ prior[at][used] - distance)
        np.testing.assert_allclose(found[at][used], np.log(weights @ labels / (weights @ (1 - labels))), atol=1e-4)
    assert not found[..., ~used].any()


def shortfall(case):
    exact, found = (gmi(xlmimo.detect_llr(*case[:4], name), case.bits) for name in ("exact", "auto"))
    return exact - found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "constellation", "snr_db"),
    [((2, 2), "64qam", 22), ((4, 4), "16qam", 8), ((4, 4), "16qam", 16), ((8, 4), "16qam", 13), ((8, 8), "qpsk", 7)],
)
def test_the_list_is_nearly_exact(size, constellation, snr_db):
    assert shortfall(link(rayleigh(64, *size), constellation, snr_db, symbols=4)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("positions", [[0, 5, 10], [0, 3, 6, 9]])
def test_the_list_is_nearly_exact_on_measured_users(shared, positions):
    assert shortfall(link(measured(shared("channels/kuleuven-64.npz"), positions), snr_db=23, symbols=3)) < 0.01


def test_the_list_is_not_too_sure_of_close_users():
    case = link(close_together(200, 16, 3, 0.97), snr_db=25)
    llr = xlmimo.detect_llr(*case[:4])
    assert gmi(llr, case.bits) > gmi(case.llr(case.detect()), case.bits) + 0.01
    assert np.mean(llr * (2 * case.bits - 1) < -10) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0, 2, 8])
@pytest.mark.parametrize("specs", [["16qam", PSK8, "qpsk", "bpsk"], [CROSS32, "64qam"]])
def test_any_constellations_with_phases_and_priors(specs, strength):
    y, h, phase, bits, used = mixed_link(specs, len(specs), 0.03, channels=150)
    prior = np.random.default_rng(3).normal(strength * (2 * bits - 1), (2 * strength) ** 0.5) if strength else None
    exact, found, ep = (
        xlmimo.detect_llr(y, h, 0.03, specs, name, prior, extrinsic=True, phase=phase)
        for name in ("exact", "list", "ep")
    )
    assert gmi(found[..., used], bits[..., used]) > gmi(exact[..., used], bits[..., used]) - 0.01
    error, error_of_ep = (np.mean(np.abs(np.tanh(each / 2) - np.tanh(exact / 2))) for each in (found, ep))
    assert error < min(0.01, error_of_ep)
    assert not found[..., ~used].any()


@pytest.mark.parametrize("algorithm", ["list", "exact", "lmmse"])
def test_certain_priors_leave_each_bit_its_own_evidence(algorithm):
    case = link(rayleigh(20, 3, 3), "qpsk", 6)
    prior, sent = np.inf * (2 * case.bits - 1), mapped("qpsk", case.bits)[..., 0]
    alone = xlmimo.demap(sent + (case.y - sent @ case.h.swapaxes(1, 2)) @ case.h.conj(), case.noise_var, "qpsk")
    np.testing.assert_allclose(xlmimo.detect_llr(*case[:4], algorithm, prior, extrinsic=True), alone, atol=0.2)
    assert np.array_equal(xlmimo.detect_llr(*case[:4], algorithm, prior), 30 * np.sign(prior))


@pytest.mark.parametrize(("users", "algorithm"), [(8, "list"), (9, "ncs-iga")])
def test_auto_goes_by_the_number_of_users(users, algorithm):
    case = link(rayleigh(4, 9, users), "qpsk", 8)
    found = xlmimo.detect_llr(*case[:4])
    assert np.array_equal(found, xlmimo.detect_llr(*case[:4], algorithm))
    assert np.allclose(found, case.llr(case.detect()), atol=1e-4) == (algorithm == "ncs-iga")


def test_a_vector_owes_nothing_to_its_neighbours_or_to_the_call_before():
    case = link(rayleigh(40, 4, 4), symbols=20)
    whole = xlmimo.detect_llr(*case[:4])
    xlmimo.detect_llr(*case[:4], prior=-3.0)
    assert np.array_equal(xlmimo.detect_llr(*case[:4], threads=2), whole)
    np.testing.assert_allclose(xlmimo.detect_llr(case.y[7, 2:], case.h[7], *case[2:4]), whole[7, 2:], atol=1e-3)
    assert xlmimo.detect_llr(case.y[:, :0], *case[1:4]).shape == (40, 0, 4, 4)


@both
def test_bad_signals_cost_only_themselves(algorithm):
    case = link(rayleigh(6, 4, 3), "qpsk", 8, symbols=4)
    clean, y, h = xlmimo.detect_llr(*case[:4], algorithm), case.y.copy(), case.h.copy()
    y[0, 1, 2], h[1, 0, 0], h[2, :, 1], h[3] = np.nan, np.inf, 0, 0
    found = xlmimo.detect_llr(y, h, *case[2:4], algorithm)
    assert not any(part.any() for part in (found[0, 1], found[1], found[2, :, 1], found[3]))
    without = xlmimo.detect_llr(y[2], h[2][:, ::2], *case[2:4], algorithm)
    np.testing.assert_allclose(found[2, :, ::2], without, atol=0.5)
    np.testing.assert_allclose(found[4:], clean[4:], atol=1e-4)


@both
@pytest.mark.parametrize("scale", [1e-15, 1, 1e15])
def test_no_noise_gives_every_bit_at_any_scale(algorithm, scale):
    case = link(rayleigh(10, 3, 3), snr_db=200, symbols=3)
    assert np.array_equal(xlmimo.detect_llr(case.y * scale, case.h * scale, 0.0, "16qam", algorithm) > 0, case.bits)


@both
@pytest.mark.parametrize("snr_db", [20, 40, 200])
def test_twins_are_not_told_apart(algorithm, snr_db):
    case = link(rayleigh(20, 4, 1).repeat(2, axis=2), "qpsk", snr_db)
    assert gmi(xlmimo.detect_llr(*case[:4], algorithm), case.bits) == pytest.approx(0.5, abs=0.1)


def test_the_list_separates_more_users_than_antennas():
    case = link(rayleigh(40, 2, 3), "qpsk", 25)
    assert shortfall(case) < 0.01


@pytest.mark.parametrize(
    ("users", "options", "words"),
    [
        (6, {"algorithm": "exact"}, "at most 20 bits"),
        (17, {"algorithm": "list"}, "at most 16 users"),
        (4, {"algorithm": "lists"}, "Did you mean 'list'"),
        (20, {"noise_var": "auto"}, "more antennas than users"),
        (4, {"noise_var": -1}, "noise_var"),
        (4, {"prior": np.zeros(3)}, "prior"),
    ],
)
def test_what_cannot_be_done_is_refused(users, options, words):
    with pytest.raises(ValueError, match=words):
        xlmimo.detect_llr(
            np.ones((1, 20)), np.ones((20, users)), **{"noise_var": 1, "constellation": "16qam"} | options
        )


@pytest.mark.parametrize("size", [(5, 4), (8, 4), (64, 24)])
def test_the_noise_is_found_from_the_residual(size):
    case = link(rayleigh(100, *size), snr_db=14)
    y, h = case.y * 300, case.h * 300
    y[3], h[5, 1], y[6, 2, 1] = 0, np.nan, np.inf
    found, told = (xlmimo.detect_llr(y, h, noise, "16qam") for noise in ("auto", case.noise_var * 300**2))
    middling = (np.abs(told) > 1) & (np.abs(told) < 20)
    assert np.median(found[middling] / told[middling]) == pytest.approx(1, abs=0.08)
