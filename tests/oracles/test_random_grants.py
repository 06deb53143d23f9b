"""Any legal grant decodes at a high SNR, and its `sinr_db` is true."""

import numpy as np
import pytest
from gnuradio import xlmimo
from oracles.slot_estimate import estimate_slot
from support.random_grants import CARRIER, random_grant

ANTENNAS, SNR_DB = 8, 35


def sinr_db(grant, h, assumed, noise_variance, true_noise_variance):
    """What LMMSE for the `assumed` channel achieves on h, both [antenna, layer, subcarrier]; averaged by capacity."""
    h, assumed, identity = np.moveaxis(h, 2, 0), np.moveaxis(assumed, 2, 0).astype(complex), np.eye(grant.layers)
    adjoint = assumed.conj().swapaxes(1, 2)
    weights = np.linalg.solve(adjoint @ assumed + noise_variance * identity, adjoint)
    errors = (np.abs(weights @ h - identity) ** 2).sum(2) + true_noise_variance * (np.abs(weights) ** 2).sum(2)
    return 10 * np.log10(np.expm1(-np.log(errors.mean() if grant.transform_precoding else errors).mean()))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_random_grant_decodes_and_its_sinr_is_within_3_db_of_the_truth(seed):
    rng, receiver, losses = np.random.default_rng(seed), xlmimo.PuschReceiver(CARRIER, ANTENNAS), []
    for index in range(60):
        grant, number = random_grant(rng), index % 20
        air = xlmimo.SimulatedCell(xlmimo.Cell(CARRIER, [grant]), ANTENNAS, SNR_DB, power_control=True, seed=index)
        slot = air.send(number)
        (result,) = receiver.receive(slot.samples, [grant], number)
        assert result.crc_ok and np.array_equal(result.bits, slot.payloads[0]), grant

        symbol, first = grant.first_symbol, 12 * grant.first_prb
        h = air.response(grant, number)[:, :, symbol, first : first + 12 * grant.num_prbs]
        found = estimate_slot(CARRIER, [grant], number, xlmimo.pusch_demodulate(CARRIER, slot.samples, number))
        achieved = sinr_db(grant, h, found.h[:, :, symbol].swapaxes(0, 1), found.noise_variance.mean(), air.noise_var)
        assert result.sinr_db == pytest.approx(achieved, abs=3), grant
        losses.append(sinr_db(grant, h, h, air.noise_var, air.noise_var) - result.sinr_db)
        # Against the true channel too, unless two layers have only the four or six pilots of one PRB between them.
        assert abs(losses[-1]) < (3 if grant.layers == 1 else 4 if grant.num_prbs > 1 else 9), grant
    assert np.median(losses) < 1.3  # Measured: 0.8 dB.
