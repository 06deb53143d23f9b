"""The slot estimator against the two-dimensional Wiener filter that is told the true PDP, Doppler, CFO and noise.

The channels are Gaussian with just those statistics, so no estimator has a lower MSE than that oracle. All but
`estimate` is written from TS 38.211 and the textbook definitions, in double precision.
"""

import functools
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from gnuradio import xlmimo
from oracles.slot_estimate import SYMBOL_RATE, SYMBOLS, Estimate, estimate_slot

SPACING, ANTENNAS, SLOT = 30e3, 8, 3


class Case(NamedTuple):
    """UEs of one layer each, on the same PRBs."""

    dmrs_type: int
    ports: tuple
    prbs: int
    doppler: float = 200.0  # The greatest shift, in hertz.
    delay_spread: float = 200e-9  # Of the first UE. Each further one has a tenth less, and arrives 50 ns later.
    dmrs_length: int = 1
    cfo: tuple = (300.0, -500.0, 100.0, -50.0, 0.0, 700.0, -200.0, 400.0)  # In hertz.

    def identity(self, layer):
        """Each further use of a port has the next."""
        return 1 + self.ports[:layer].count(self.ports[layer])

    @property
    def dmrs_symbols(self):
        return np.array([2, 7, 11] if self.dmrs_length == 1 else [2, 3, 10, 11])

    @property
    def cdm_groups(self):
        return self.dmrs_type + 1


def estimate(case, grids):
    """What the library makes of each grid [antenna, symbol, subcarrier]."""
    dmrs = {"dmrs_config_type": case.dmrs_type, "dmrs_length": case.dmrs_length}
    shared = {"num_prbs": case.prbs, "mcs_index": 4, "cdm_groups_without_data": case.cdm_groups, **dmrs}
    grants = [
        xlmimo.Grant(rnti=1 + layer, dmrs_ports=[port], dmrs_n_id=case.identity(layer), **shared)
        for layer, port in enumerate(case.ports)
    ]
    estimates = [estimate_slot(xlmimo.Carrier(carrier_prbs=case.prbs), grants, SLOT, grid) for grid in grids]
    return Estimate(*map(np.array, zip(*estimates, strict=True)))


@functools.cache
def dmrs_sequence(identity, symbol, length):
    """r(n) of clause 6.4.1.1.1.1, from the Gold sequence of clause 5.2.1."""
    c_init = (2**17 * (14 * SLOT + symbol + 1) * (2 * identity + 1) + 2 * identity) % 2**31
    x1, x2 = [1] + [0] * 30, [c_init >> bit & 1 for bit in range(31)]
    for n in range(1600 + 2 * length - 31):
        x1.append(x1[n + 3] ^ x1[n])
        x2.append(x2[n + 3] ^ x2[n + 2] ^ x2[n + 1] ^ x2[n])
    signs = 1 - 2 * (np.array(x1) ^ np.array(x2))[1600:]
    return (signs[0::2] + 1j * signs[1::2]) / np.sqrt(2)


def dmrs_of(case, layer):
    """A layer's subcarriers, and its values [DM-RS symbol, subcarrier], by clause 6.4.1.1.3."""
    port = case.ports[layer]
    second_half, place = divmod(port, 2 * case.cdm_groups)
    group, (n, k_prime) = place // 2, np.divmod(np.arange(12 * case.prbs // case.cdm_groups), 2)
    subcarriers = 4 * n + 2 * k_prime + group if case.dmrs_type == 1 else 6 * n + k_prime + 2 * group
    l_prime = np.arange(len(case.dmrs_symbols)) % case.dmrs_length
    occ = np.outer((-1) ** (second_half * l_prime), (-1) ** (port * k_prime))
    sequence = np.array([dmrs_sequence(case.identity(layer), int(symbol), len(n)) for symbol in case.dmrs_symbols])
    return subcarriers, np.sqrt(case.cdm_groups) * occ * sequence


def paths(case, layer):
    """[subcarrier, path]: the response of each of the 24 paths of an exponential PDP with unit power."""
    steps, spread = np.linspace(0, 6, 24), case.delay_spread * (1 - layer / 10)
    powers, delays = np.exp(-steps) / np.exp(-steps).sum(), layer * 50e-9 + steps * spread
    return np.sqrt(powers) * np.exp(-2j * np.pi * SPACING * np.outer(np.arange(12 * case.prbs), delays))


def time_correlation(case, layer):
    """[symbol, symbol]: Jakes's spectrum, shifted by the CFO."""
    lags = 2 * np.pi * np.subtract.outer(SYMBOLS, SYMBOLS) / SYMBOL_RATE
    return scipy.special.j0(case.doppler * lags) * np.exp(1j * case.cfo[layer] * lags)


def draw(case, noise_variance, slots, silent=()):
    """Channels [slot, layer, antenna, symbol, subcarrier], and the grids [slot, antenna, symbol, subcarrier]."""
    rng, width, channels = np.random.default_rng(1), 12 * case.prbs, []

    def gaussian(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)

    grids = np.sqrt(noise_variance) * gaussian(slots, ANTENNAS, 14, width)
    for layer in range(len(case.ports)):
        values, vectors = np.linalg.eigh(time_correlation(case, layer))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.conj().T
        channels.append(root @ gaussian(slots, ANTENNAS, 14, 24) @ paths(case, layer).T)
        sent = np.exp(1j * np.pi * (rng.integers(0, 4, (slots, 1, 14, width)) / 2 + 0.25))
        subcarriers, dmrs = dmrs_of(case, layer)
        sent[:, :, case.dmrs_symbols] = 0
        sent[:, :, case.dmrs_symbols[:, None], subcarriers] = dmrs
        grids += channels[-1] * sent * (layer not in silent)
    return np.stack(channels, axis=1), grids


def least_squares(case, grids, layer):
    """[slot, antenna, DM-RS symbol, subcarrier of the port]. The other ports of its CDM group are still in it."""
    subcarriers, dmrs = dmrs_of(case, layer)
    return grids[:, :, case.dmrs_symbols[:, None], subcarriers] / dmrs


def wiener(case, grids, noise_variance, layer):
    """The LMMSE estimate R_hz R_zz^-1 z of a layer's channel from its LS estimates z, and its MSE in theory."""
    subcarriers, own = dmrs_of(case, layer)

    def towards_dmrs(layer):
        response = paths(case, layer)
        return time_correlation(case, layer)[:, case.dmrs_symbols], response @ response[subcarriers].conj().T

    r_zz = np.eye(own.size, dtype=complex) * noise_variance / case.cdm_groups
    for other in range(len(case.ports)):
        places, dmrs = dmrs_of(case, other)
        if np.array_equal(places, subcarriers):
            (time, frequency), occ = towards_dmrs(other), (dmrs / own).ravel()
            r_zz += np.kron(time[case.dmrs_symbols], frequency[subcarriers]) * np.outer(occ, occ.conj())
    inverse, (time, frequency) = scipy.linalg.inv(r_zz), towards_dmrs(layer)  # R_hz is their Kronecker product.
    z = least_squares(case, grids, layer)
    weighted = (z.reshape(-1, own.size) @ inverse.T).reshape(z.shape)
    explained = np.sum(inverse.T * np.kron(time.conj().T @ time, frequency.conj().T @ frequency)).real
    return time @ weighted @ frequency.T, 1 - explained / (len(time) * len(frequency))


def interpolated(case, grids, layer):
    """LS, averaged over the OCC and then interpolated linearly in frequency and in time."""

    def linear(places, count):
        return np.array([np.interp(np.arange(count), places, unit) for unit in np.eye(len(places))])

    z = least_squares(case, grids, layer)
    z = z.reshape(*z.shape[:2], -1, case.dmrs_length, z.shape[3] // 2, 2).mean(axis=(3, 5))
    symbols = case.dmrs_symbols.reshape(-1, case.dmrs_length).mean(axis=1)
    subcarriers = dmrs_of(case, layer)[0].reshape(-1, 2).mean(axis=1)
    return linear(symbols, 14).T @ z @ linear(subcarriers, 12 * case.prbs)


def db(ratio):
    return 10 * np.log10(ratio)


class Figures(NamedTuple):
    """Mean squared errors and variances, in dB."""

    estimator: float
    stated_error: float
    stated_noise: float
    oracle: float
    theory: float
    interpolated: float


@functools.cache
def figures(case, snr_db):
    noise_variance, layers = 10 ** (-snr_db / 10), range(len(case.ports))
    h, grids = draw(case, noise_variance, slots=max(192 // (case.prbs * len(layers)), 4))
    found = estimate(case, grids)
    oracle, theory = zip(*(wiener(case, grids, noise_variance, layer) for layer in layers), strict=True)

    def mse(by_layer):
        return db(np.mean([np.mean(np.abs(by_layer[layer] - h[:, layer]) ** 2) for layer in layers]))

    return Figures(
        mse(found.h.swapaxes(0, 1)),
        db(found.error_variance.mean()),
        db(found.noise_variance.mean()),
        mse(oracle),
        db(np.mean(theory)),
        mse([interpolated(case, grids, layer) for layer in layers]),
    )


SNRS_DB = (-5, 10, 25)
# Each case, and at each SNR the dB by which the estimator's MSE was measured to exceed the oracle's.
CASES = {
    "type 1, narrow": (Case(1, (0,), 4), (2.1, 2.1, 2.4)),
    "type 1, wide, two CDM groups": (Case(1, (0, 2), 32), (1.5, 2.0, 4.1)),
    "type 1, narrow, OCC": (Case(1, (0, 1), 2), (1.3, 0.5, 1.5)),
    "type 1, OCC, fast fading": (Case(1, (0, 1, 2, 3), 8, doppler=700), (1.4, 2.4, 4.1)),
    "type 1, OCC in time too": (Case(1, (0, 1, 4, 5), 8, dmrs_length=2), (1.6, 3.6, 3.7)),
    "type 1, OCC, nearly flat and still": (Case(1, (0, 1), 12, doppler=5, delay_spread=30e-9), (4.1, 5.8, 7.9)),
    "type 2, narrow": (Case(2, (0,), 4), (1.5, 2.0, 3.2)),
    "type 2, wide, OCC": (Case(2, (0, 1), 32), (1.5, 2.6, 4.3)),
}
SHARING = {
    "type 1, six UEs on one port": (Case(1, (0,) * 6, 12), (1.7, 1.2, 1.8)),
    "type 1, five UEs on one port, wide": (Case(1, (0,) * 5, 32), (2.0, 1.4, 2.2)),
    "type 2, four UEs on each of two OCCs": (Case(2, (0, 1) * 4, 16, doppler=20, dmrs_length=2), (1.6, 2.0, 1.2)),
}
MARGIN_DB = 0.8  # The seeds' standard deviation is under 0.2 dB, or 0.4 dB where the channel is flat.

each_case = pytest.mark.parametrize("name", CASES)
each_snr = pytest.mark.parametrize("snr_db", SNRS_DB)
each_dmrs_type = pytest.mark.parametrize("dmrs_type", [1, 2])


@pytest.mark.slow
@each_snr
@each_case
def test_the_oracle_has_the_mse_that_theory_gives_it(name, snr_db):
    found = figures(CASES[name][0], snr_db)
    assert found.oracle == pytest.approx(found.theory, abs=0.6)


@each_snr
@each_case
def test_the_mse_is_near_the_oracles_and_far_under_that_of_interpolated_ls(name, snr_db):
    case, losses_db = CASES[name]
    found = figures(case, snr_db)
    assert 0 < found.estimator - found.oracle < losses_db[SNRS_DB.index(snr_db)] + MARGIN_DB
    assert found.estimator < found.interpolated - 2.5  # Measured: 3.2 to 16 dB under.


@each_snr
@each_case
def test_the_stated_error_variance_and_noise_are_about_the_true_ones(name, snr_db):
    found = figures(CASES[name][0], snr_db)
    assert -1.5 < found.stated_error - found.estimator < 1.5  # Measured: within 0.9 dB.
    assert -0.5 < found.stated_noise + snr_db < 1  # Measured: -0.2 to 0.6 dB.


@each_snr
@each_dmrs_type
def test_each_layers_cfo_is_found_within_twice_the_cramer_rao_bound(dmrs_type, snr_db):
    case, noise_variance = Case(dmrs_type, (0, 1, 2, 3), 8, doppler=0), 10 ** (-snr_db / 10)
    errors = estimate(case, draw(case, noise_variance, slots=12)[1]).cfo - case.cfo[:4]
    times = case.dmrs_symbols / SYMBOL_RATE
    information = 2 * ANTENNAS * 12 * case.prbs / noise_variance * np.sum((2 * np.pi * (times - times.mean())) ** 2)
    assert np.sqrt(np.mean(errors**2)) < 2 / np.sqrt(information)  # Measured: 1.0 to 1.6 times the bound.


@pytest.mark.parametrize("snr_db", [-9, 10, 40])
@each_dmrs_type
def test_a_silent_layer_is_dtx_and_those_that_share_its_cdm_group_or_symbols_are_not(dmrs_type, snr_db):
    case = Case(dmrs_type, (0, 1, 2, 3), 8)
    found = estimate(case, draw(case, 10 ** (-snr_db / 10), slots=12, silent=[1])[1])
    assert found.dtx.tolist() == [[False, True, False, False]] * 12


@pytest.mark.slow
@each_snr
@pytest.mark.parametrize("name", SHARING)
def test_ues_that_share_a_port_are_estimated_nearly_as_by_the_joint_oracle(name, snr_db):
    case, losses_db = SHARING[name]
    found, layers = figures(case, snr_db), len(case.ports)
    assert found.oracle == pytest.approx(found.theory, abs=0.6)
    assert 0 < found.estimator - found.oracle < losses_db[SNRS_DB.index(snr_db)] + MARGIN_DB
    # The fit takes some of the noise for error. The detector is given their sum.
    stated = 10 ** (found.stated_noise / 10) + layers * 10 ** (found.stated_error / 10)
    assert db(stated) == pytest.approx(db(10 ** (-snr_db / 10) + layers * 10 ** (found.estimator / 10)), abs=1.5)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [0, 30])
def test_among_ues_that_share_a_port_the_silent_are_dtx_and_the_others_have_their_cfo(snr_db):
    case = Case(1, (0,) * 7, 12, doppler=0)
    found = estimate(case, draw(case, 10 ** (-snr_db / 10), slots=6, silent=[1, 4])[1])
    assert found.dtx.tolist() == [[layer in (1, 4) for layer in range(7)]] * 6
    assert np.abs(found.cfo - case.cfo[:7])[~found.dtx].max() < (60 if snr_db == 0 else 5)
