"""What spares a slot's effort, beneath the public interface: the decoder's patience, its flags, and shedding."""

import numba
import numpy as np
import pytest
import scipy.special
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.coding import decoder, min_sum, scrambling
from gnuradio.xlmimo.phy.core.arena import with_arena
from gnuradio.xlmimo.phy.estimation.pdp import exceeded_by_chance
from gnuradio.xlmimo.phy.modulation.demapping import demap_max_log
from gnuradio.xlmimo.phy.simd.planes import aligned_zeros, to_planes
from support.codes import BELIEF_PROPAGATION, send
from support.definitions import gold_sequence
from support.links import complex_normal

pytestmark = pytest.mark.slow


@numba.njit
def decode_transport(arena, block, patience):
    return decoder.decode_transport(arena, block, 30, patience, block.llr[:0])


def block_of(code, llr):
    sizes = code._segmentation
    bits, outcomes = np.zeros(sizes.num_blocks * sizes.piece_bits), [min_sum.FAILED] * sizes.num_blocks
    return decoder.TransportBlock(code=sizes, llr=llr, bits=bits, outcomes=outcomes)


@pytest.mark.parametrize(("payload_bits", "coded_bits", "snr_db"), [case[:3] for case in BELIEF_PROPAGATION])
def test_a_stalled_decoder_stops_and_that_costs_under_a_tenth_of_a_db(payload_bits, coded_bits, snr_db):
    code = xlmimo.TransportCode(payload_bits, coded_bits, 2, payload_bits / coded_bits)
    patience = min_sum.patience_for.py_func(payload_bits)

    def blocks(snr_db, patience):
        found = [block_of(code, llr) for llr in send(code, min(200_000 // payload_bits, 1000), snr_db)[1]]
        return found, sum(with_arena(decode_transport, each, patience) for each in found)

    assert blocks(snr_db + 0.1, patience)[1] >= blocks(snr_db, 0)[1]
    outcomes = [each.outcomes[0] for each in blocks(snr_db - 2, patience)[0]]
    assert outcomes.count(min_sum.STALLED) > 0.9 * (len(outcomes) - outcomes.count(min_sum.PASSED)) > 0


def test_a_code_block_that_has_passed_is_not_decoded_again():
    code = xlmimo.TransportCode(20_000, 30_000, 2, 2 / 3)
    (payload,), (llr,) = send(code, 1, 10)
    block = block_of(code, np.where(np.arange(30_000) < 20_000, llr, 0))
    assert not with_arena(decode_transport, block, 0) and list(block.outcomes == min_sum.PASSED) == [True, True, False]
    block.llr = np.where(np.arange(30_000) < 20_000, 0, llr)
    assert with_arena(decode_transport, block, 0) and np.array_equal(block.bits[:20_000], payload)


def test_shedding_gives_up_step_3_then_the_detector_and_the_iterations_last():
    grants = [xlmimo.Grant(rnti=1 + ue, num_prbs=12, mcs_index=14, dmrs_ports=[ue]) for ue in range(4)]
    cell, passed = xlmimo.Cell(xlmimo.Carrier(30, 12), grants), np.zeros(5, int)
    air = xlmimo.SimulatedCell(cell, 4, 7, power_control=True, seed=1)
    receiver, first_step = (xlmimo.PuschReceiver(cell.carrier, 4, last_step=step) for step in (3, 1))
    for number in range(40):
        air.redraw()
        samples = air.send(number).samples
        for level in range(4):
            job = receiver.defer(samples, grants, number)
            job.effort = job.effort.shed(level)
            passed[level] += sum(each.crc_ok for each in job())
            assert job()[0].step < 3 or not level
        passed[4] += sum(each.crc_ok for each in first_step.receive(samples, grants, number))
    assert passed[0] > passed[1] > passed[2] >= passed[3] > passed[4], passed


@pytest.mark.parametrize(("name", "width"), [("qpsk", 2), ("16qam", 4), ("64qam", 6), ("256qam", 8)])
def test_the_folded_llrs_are_those_of_max_log(name, width):
    rng, llr = np.random.default_rng(width), aligned_zeros(width, 320)
    symbols, variance = complex_normal(rng, (320,)), rng.uniform(0.005, 1, 320).astype(np.float32)
    variance[7] = np.inf
    numba.njit(lambda *arguments: demap_max_log(*arguments))(to_planes(symbols), variance, width, llr)
    np.testing.assert_allclose(llr.T, xlmimo.demap(symbols, variance, name, "max-log"), atol=1e-3)


@pytest.mark.parametrize("width", [1, 2, 4, 6, 8])
def test_the_gold_sequence_comes_a_symbol_to_a_byte_from_any_place(width):
    for skip, count in ((0, 1), (55, 7), (1001, 50)):
        scrambling.fill_gold(2**30 + 12345, skip, width, words := np.empty(count, np.uint32))
        bits = gold_sequence(2**30 + 12345, skip + 4 * count * width)[skip:]
        np.testing.assert_array_equal(words.view(np.uint8), bits.reshape(-1, width) @ (1 << np.arange(width)))


def test_the_thresholds_of_the_pdp_are_the_gamma_distributions():
    threshold = numba.njit(lambda count, chance: exceeded_by_chance(count, chance))
    for count in (1, 2, 7, 64, 14_336):
        for chance in (0.03, 1e-4, 1e-8):
            assert threshold(count, chance) == pytest.approx(scipy.special.gammainccinv(count, chance) / count, 1e-3)
