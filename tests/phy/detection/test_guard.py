import numpy as np
import pytest
from gnuradio import xlmimo
from support.definitions import mapped, points_of
from support.links import (
    POINTS,
    accuracy,
    close_together,
    complex_normal,
    link,
    measured,
    rayleigh,
    uma_drops,
    unit_columns,
)

GUARDED = ["cs-iga", "ncs-iga"]


@pytest.mark.slow
@pytest.mark.parametrize(("constellation", "snr_db"), POINTS)
@pytest.mark.parametrize("kind", ["scheduled", "unscheduled"])
def test_accuracy_on_uma(kind, constellation, snr_db):
    h = np.tile(uma_drops(8, 64, 16, kind), (3, 1, 1))
    result = accuracy(link(h, constellation, snr_db), dampings=[0.3])
    assert not result.shortfalls(must_iterate=kind == "scheduled" and snr_db <= 16), result


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scheduled", "unscheduled"])
def test_accuracy_at_the_papers_size(kind):
    result = accuracy(link(uma_drops(2, 512, 128, kind)[:2]), dampings=[0.5])
    assert not result.shortfalls(must_iterate=kind == "scheduled"), result


@pytest.mark.slow
@pytest.mark.parametrize(("constellation", "snr_db"), POINTS)
@pytest.mark.parametrize("antennas", [8, 4])
def test_accuracy_on_small_arrays(antennas, constellation, snr_db):
    result = accuracy(link(rayleigh(200, antennas, 4), constellation, snr_db), dampings=[0.3])
    assert not result.shortfalls(must_iterate=False), result


@pytest.mark.parametrize(("algorithm", "direct", "cap"), [("cs-iga", "lmmse", 4), ("ncs-iga", "ep", 5)])
def test_fell_back_marks_exactly_the_vectors_of_the_direct_method(algorithm, direct, cap):
    h = rayleigh(40, 64, 16)
    h[::2, :, 1] = unit_columns(h[::2, :, :1] + 0.3 * h[::2, :, 1:2])[..., 0]
    case = link(h)
    found = case.detect(algorithm, iterations=cap)
    assert np.array_equal(found.fell_back, np.abs(found.symbols - case.detect(direct).symbols).max(axis=-1) < 1e-5)
    assert found.fell_back[::2].all()
    assert not found.iterations[::2].any()
    assert 0 < found.fell_back[1::2].mean() < 0.7
    assert found.iterations.max() == cap


@pytest.mark.parametrize("algorithm", GUARDED)
def test_easy_channels_stop_sooner(algorithm):
    easy, hard = (link(rayleigh(8, antennas, 16)).detect(algorithm) for antennas in (1024, 48))
    assert easy.iterations.mean() + 1 < hard.iterations.mean()


@pytest.mark.parametrize("algorithm", GUARDED)
@pytest.mark.parametrize(("constellation", "snr_db"), [("64qam", 35), ("16qam", 25)])
def test_a_singular_channel_with_small_correlations_is_caught(algorithm, constellation, snr_db):
    # Columns that sum to nothing look nearly orthogonal in pairs, so correlations alone miss the fault.
    h = np.linalg.qr(complex_normal(np.random.default_rng(0), (16, 64, 16)))[0]
    case = link(unit_columns(h - h.mean(axis=-1, keepdims=True)), constellation, snr_db)
    found, direct = case.detect(algorithm), case.detect("lmmse")
    assert case.gmi(found.symbols, found.variance) > case.gmi(direct.symbols, direct.variance) - 0.004


KNOWN_LIMIT = pytest.mark.xfail(strict=True, reason="a known limit of EP, which the page on the algorithms states")


@pytest.mark.parametrize(
    ("users", "constellation", "snr_db"),
    [
        (5, "qpsk", 8),
        (5, "qpsk", 10),
        (6, "16qam", 12),
        (8, "16qam", 12),
        pytest.param(5, "qpsk", 17, marks=KNOWN_LIMIT),
    ],
)
def test_a_few_columns_that_sum_to_zero_are_no_worse_than_under_lmmse(users, constellation, snr_db):
    h = np.linalg.qr(complex_normal(np.random.default_rng(0), (64, 64, users)))[0]
    case = link(unit_columns(h - h.mean(axis=-1, keepdims=True)), constellation, snr_db)
    found, direct = case.detect("ncs-iga"), case.detect("lmmse")
    assert case.gmi(found.symbols, found.variance) > case.gmi(direct.symbols, direct.variance) - 0.004


@pytest.mark.parametrize("algorithm", GUARDED)
@pytest.mark.parametrize("size", [(64, 16), (256, 64), (8, 4), (40, 32)])
def test_variances_are_calibrated(algorithm, size):
    case = link(rayleigh(1024 // size[1], *size), snr_db=12)
    found = case.detect(algorithm)
    error = np.abs(found.symbols - mapped("16qam", case.bits)[..., 0]) ** 2
    assert np.mean(error / found.variance) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("algorithm", ["cs-iga", "ncs-iga", "lmmse", "ep", "amp", "iga", "amp-gaussian"])
@pytest.mark.parametrize("size", [(48, 16), (6, 4), (40, 24)])
def test_perfect_priors_remove_all_interference_and_leave_the_own_symbol_out(algorithm, size):
    case = link(rayleigh(6, *size), snr_db=8)
    found = case.detect(algorithm, prior=40.0 * (2 * case.bits - 1))
    sent = mapped("16qam", case.bits)[..., 0]
    alone = sent + (case.y - sent @ case.h.swapaxes(1, 2)) @ case.h.conj()
    assert np.mean(np.abs(found.symbols - alone) ** 2) < 0.03 * case.noise_var
    assert np.median(found.variance) == pytest.approx(case.noise_var, rel=0.1)


@pytest.mark.parametrize("size", [(64, 16), (8, 4), (40, 24)])
def test_users_with_different_constellations(size):
    rng, h = np.random.default_rng(4), rayleigh(30, *size)
    specs = ["qpsk", "64qam", "bpsk", np.exp(2j * np.pi * np.arange(8) / 8)] * (size[1] // 4)
    sent = np.stack([rng.choice(points_of(spec), (30, 12)) for spec in specs], axis=-1)
    y = sent @ h.swapaxes(1, 2) + 0.2 * complex_normal(rng, (30, 12, size[0]))

    def error(constellation, algorithm):
        return np.mean(np.abs(xlmimo.detect(y, h, 0.04, constellation, algorithm).symbols - sent) ** 2)

    assert error(specs, "ncs-iga") < 0.9 * min(error(specs, "lmmse"), error("64qam", "ncs-iga"))


@pytest.mark.parametrize(
    ("size", "constellation", "snr_db"), [(2, "64qam", 28), (4, "256qam", 36), (16, "256qam", 36), (32, "64qam", 30)]
)
def test_square_arrays_do_not_lock_in_wrong_decisions(size, constellation, snr_db):
    case = link(rayleigh(2048 // size, size, size), constellation, snr_db)
    found, direct = case.detect(), case.detect("lmmse")
    assert case.gmi(found.symbols, found.variance) > case.gmi(direct.symbols, direct.variance) + 0.002 * (size - 3)


def scores(case, *algorithms):
    return [case.gmi(found.symbols, found.variance) for found in map(case.detect, algorithms)]


@pytest.mark.parametrize(("constellation", "snr_db"), [("qpsk", 17), ("qpsk", 20), ("16qam", 26), ("64qam", 32)])
@pytest.mark.parametrize("users", [2, 3, 4, 17])
def test_close_users_are_no_worse_off_than_with_lmmse(users, constellation, snr_db):
    ours, linear = scores(
        link(close_together(600 // users, 32, users, 0.97), constellation, snr_db), "ncs-iga", "lmmse"
    )
    assert ours > linear - 0.005


@pytest.mark.parametrize("snr_db", [20, 23, 26])
def test_measured_users_are_no_worse_off_than_with_lmmse(shared, snr_db):
    case = link(measured(shared("channels/kuleuven-64.npz"), [0, 5, 10]), snr_db=snr_db, symbols=24)
    ours, linear = scores(case, "ncs-iga", "lmmse")
    assert ours > linear - 0.005


def test_the_fall_back_shares_precisions_only_where_that_loses_little():
    h = rayleigh(8, 48, 40)
    h[::2] = close_together(80, 48, 2, 0.98).reshape(4, 20, 48, 2).swapaxes(1, 2).reshape(4, 48, 40)
    case = link(h, "qpsk", 16)
    found, own, shared = (case.detect(name).symbols for name in ("ncs-iga", "ep", "ep-shared"))
    assert np.array_equal(found[::2], own[::2])
    assert np.array_equal(found[1::2], shared[1::2])
    assert not np.allclose(own, shared, atol=0.01)
