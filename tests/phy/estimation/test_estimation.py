import numpy as np
import pytest
from gnuradio.xlmimo import demap, detect, frame_preset, receive
from support.air import grid_of, simulate, true_channel, user_llrs
from support.definitions import gmi
from support.links import complex_normal

LAB = frame_preset("lab")


def test_each_user_has_its_own_offset():
    frame, offsets = LAB.replace(data_symbols=150), [0.02, -0.01, 0, 0.005]
    samples, _ = simulate(frame, 8, 25, 1, impairments={"clock_ppm": [-40, -20, 0, 30], "user_offsets": offsets})
    (found,) = receive(samples, frame)
    np.testing.assert_allclose(found.carrier_offset + found.user_offsets, offsets, atol=2e-4)


@pytest.mark.parametrize("comb", [1, 2])
def test_an_absent_user_is_named_and_a_weak_one_is_not(comb):
    frame, faults = LAB.replace(training_comb=comb), {"absent_users": [0], "user_gains_db": [0, 0, -25, 0]}
    (found,) = receive(simulate(frame, 8, 25, 1, impairments=faults)[0], frame)
    assert found.absent.tolist() == [True, False, False, False]
    assert not found.llr[:, :, 0].any()


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [0, 2])
@pytest.mark.parametrize(("antennas", "snr_db"), [(8, 5), (8, 12), (4, 18), (2, 15)])
def test_llrs_are_calibrated(antennas, snr_db, rounds):
    samples, bits = simulate(LAB, antennas, snr_db, 6)
    llr = user_llrs(receive(samples, LAB, rounds=rounds))
    assert gmi(llr, bits) > max(gmi(llr * scale, bits) for scale in (0.5, 0.7, 1.4, 2)) - 0.008


def test_llrs_come_near_those_of_the_true_channel():
    samples, bits = simulate(LAB, 8, 13, 1)
    y = grid_of(LAB, samples)[-40:, :48].swapaxes(0, 1)
    found = detect(y, true_channel(LAB, 8).swapaxes(1, 2), 10**-1.3, "16qam")
    best = gmi(demap(found.symbols, found.variance, "16qam").transpose(2, 1, 0, 3).reshape(4, -1), bits[0])
    assert gmi(user_llrs(receive(samples, LAB)), bits) > best - 0.02


def test_interference_is_rejected_on_request_and_costs_little_without_any():
    def gmis(**faults):
        samples, bits = simulate(LAB, 8, 18, 3, impairments=faults)
        return [gmi(user_llrs(receive(samples, LAB, reject_interference=reject)), bits) for reject in (False, True)]

    plain, rejecting = gmis(interference_db=-3)
    assert plain < 0.8 and rejecting > 0.98
    plain, rejecting = gmis()
    assert rejecting > plain - 0.003


def test_a_saturating_amplifier_is_undone():
    frame = LAB.replace(num_users=2, constellation="64qam")
    samples, bits = simulate(frame, 8, 35, impairments={"saturation_db": 8})
    before, after = (np.mean((user_llrs(receive(samples, frame, rounds=rounds)) > 0) != bits) for rounds in (0, 2))
    assert before > 2e-3 and after < before / 10


def test_values_that_are_not_finite_cost_their_symbol_or_their_antenna():
    samples, _ = simulate(LAB, 8, 20, 1)
    samples[LAB.symbol_starts[12] :][: LAB.symbol_length], samples[:, 2] = np.inf, np.nan
    (found,) = receive(samples, LAB)
    assert np.flatnonzero(~found.llr.any(axis=(1, 2, 3))).tolist() == [12] and not found.absent.any()
    assert all(np.isfinite(part).all() for part in (found.llr, found.symbols, found.variance, found.user_offsets))


@pytest.mark.parametrize(("gain", "noise"), [(1, 10), (0.01, 0.05)], ids=["pulse", "loose cable"])
def test_an_antenna_that_fails_within_a_frame_costs_no_bits(gain, noise):
    samples, bits = simulate(LAB, 8, 25, 1)
    hit = samples[1500:2700, 2]
    hit[:] = gain * hit + noise * hit.std() * complex_normal(np.random.default_rng(0), len(hit))
    assert gmi(user_llrs(receive(samples, LAB)), bits) > 0.999
