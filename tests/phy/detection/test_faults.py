"""What real rigs produce. No algorithm may give NaN; the trusted ones must also stay right."""

import numpy as np
import pytest
from gnuradio import xlmimo
from support.definitions import gmi
from support.links import algorithms_of, link, rayleigh

TRUSTED = ["cs-iga", "ncs-iga", "lmmse", "ep"]
EVERY_FORM = [(name, True) for name in algorithms_of("mimo_detector")] + [("cs-iga", False), ("ncs-iga", False)]
sizes = pytest.mark.parametrize("size", [(16, 4), (64, 16), (120, 35)])
trusted = pytest.mark.parametrize("algorithm", TRUSTED)


def silent_user(h):
    h[..., 0] = 0


def twin_users(h):
    h[..., 0] = h[..., 1]


def dead_antenna(h):
    h[:, 0] = 0


def loud_user(h):
    h[..., 0] *= 100


def nobody(h):
    h[:] = 0


def faulty(fault, size, snr_db=24):
    h = rayleigh(6, *size)
    fault(h)
    return link(h, "16qam", snr_db)


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "guard"), EVERY_FORM)
def test_results_are_always_finite(algorithm, guard):
    for fault in (silent_user, twin_users, dead_antenna, loud_user, nobody):
        for size in ((8, 4), (3, 6), (12, 20)):
            for snr_db in (0, 20, np.inf):
                found = faulty(fault, size, snr_db).detect(algorithm, guard=guard)
                assert np.isfinite(found.symbols).all()
                assert np.isfinite(found.variance).all()
                assert (found.variance > 0).all()


@pytest.mark.slow
@trusted
@sizes
@pytest.mark.parametrize("snr_db", [24, 70, np.inf])
@pytest.mark.parametrize(
    ("fault", "first_healthy"), [(silent_user, 1), (twin_users, 2), (dead_antenna, 0), (loud_user, 0)]
)
def test_healthy_users_stay_right(algorithm, size, snr_db, fault, first_healthy):
    case = faulty(fault, size, snr_db)
    llr = case.llr(case.detect(algorithm))
    assert gmi(llr[:, :, first_healthy:], case.bits[:, :, first_healthy:]) > 0.995
    if fault is silent_user:
        assert not llr[:, :, 0].any()
    if fault is twin_users:
        assert gmi(llr[:, :, :2], case.bits[:, :, :2]) > 0.1


@pytest.mark.parametrize("algorithm", ["amp", "amp-gaussian", "iga", "iga-gaussian"])
def test_message_passing_is_not_sure_of_twin_users(algorithm):
    case = faulty(lambda h: twin_users(h[:3]), (32, 4))
    found = case.detect(algorithm)
    assert gmi(case.llr(found)[:3, :, :2], case.bits[:3, :, :2]) > 0.1
    assert found.fell_back[:3].all() and not found.fell_back[3:].any()
    assert not case.detect(algorithm, guard=False).fell_back.any()


@trusted
@pytest.mark.parametrize("size", [(2, 4), (8, 16), (24, 40)])
@pytest.mark.parametrize("snr_db", [20, np.inf])
def test_more_users_than_antennas_is_not_overconfident(algorithm, size, snr_db):
    case = link(rayleigh(20, *size), "16qam", snr_db)
    assert gmi(case.llr(case.detect(algorithm)), case.bits) > 0.15


def test_zero_forcing_erases_the_users_it_cannot_separate():
    case = faulty(twin_users, (16, 4))
    llr = case.llr(case.detect("zf"))
    assert not llr[:, :, :2].any()
    assert gmi(llr[:, :, 2:], case.bits[:, :, 2:]) > 0.995


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "guard"), EVERY_FORM)
@sizes
@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e37])
def test_a_poisoned_subcarrier_is_erased_alone(algorithm, guard, size, poison):
    case = link(rayleigh(4, *size), symbols=5)
    expected = case.llr(case.detect(algorithm, guard=guard))
    case.y[0, 2, 1] = poison
    expected[0, 2] = 0
    if not np.isfinite(poison):
        case.h[2, 3, 1] = poison
        expected[2] = 0
    found = case.llr(case.detect(algorithm, guard=guard))
    if algorithm == "ep-shared":  # The channel's other vectors now average their precisions over one fewer.
        assert np.mean(np.abs(found[0] - expected[0])) < 0.05 * np.mean(np.abs(expected[0]))
        expected[0, [0, 1, 3, 4]] = found[0, [0, 1, 3, 4]]
    assert np.allclose(found, expected, atol=0.01)


@trusted
@pytest.mark.parametrize(("value", "noise"), [(0, 0), (np.nan, np.inf)])
def test_a_dead_or_ignored_antenna_is_as_good_as_absent(algorithm, value, noise):
    case = link(rayleigh(3, 64, 16))
    expected = xlmimo.detect(case.y[..., 1:], case.h[:, 1:], case.noise_var, "16qam", algorithm)
    case.y[..., 0] = case.h[:, 0] = value
    found = xlmimo.detect(case.y, case.h, [noise] + [case.noise_var] * 63, "16qam", algorithm)
    assert np.allclose(found.symbols, expected.symbols, atol=1e-4)


@pytest.mark.parametrize("scale", [1e-9, 32768])
def test_no_noise_at_any_scale(scale):
    case = link(rayleigh(3, 32, 8), "256qam", np.inf)
    found = xlmimo.detect(case.y * scale, case.h * scale, 0, "256qam")
    assert np.array_equal(case.llr(found), 30.0 * (2 * case.bits - 1))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"y": np.zeros(8)}, "y must have shape"),
        ({"y": np.zeros((3, 5, 7))}, "y of shape"),
        ({"y": np.zeros((3, 8))}, "y of shape"),
        ({"y": [["a"]]}, "y must hold"),
        ({"h": np.zeros((2, 8, 4))}, "h of shape"),
        ({"h": np.broadcast_to(0j, (3, 8, 10**6))}, "limits"),
        ({"noise_var": -1}, "noise_var"),
        ({"noise_var": np.nan}, "noise_var"),
        ({"noise_var": np.ones(3)}, "noise_var"),
        ({"noise_var": 1j}, "noise_var"),
        ({"algorithm": "ncsiga"}, "Did you mean 'ncs-iga'"),
        ({"iterations": 0}, "iterations"),
        ({"damping": 0}, "damping"),
        ({"guard": "no"}, "guard"),
        ({"threads": 0}, "threads"),
        ({"prior": np.zeros((3, 5, 4, 3))}, "prior"),
        ({"phase": np.zeros(5)}, "phase"),
        ({"phase": np.nan}, "phase"),
    ],
)
def test_a_wrong_argument_is_named(change, named):
    sound = {"y": np.zeros((3, 5, 8)), "h": np.zeros((3, 8, 4)), "noise_var": 1, "constellation": "qpsk"}
    with pytest.raises(ValueError, match=named):
        xlmimo.detect(**sound | change)
