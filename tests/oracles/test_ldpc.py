"""The LDPC code beneath TransportCode, against MATLAB's codewords and the definitions."""

import numba
import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.coding import decoder, encoder
from gnuradio.xlmimo.phy.coding.graph import lift
from gnuradio.xlmimo.phy.simd.planes import aligned_zeros
from oracles import belief_propagation
from support.codes import BELIEF_PROPAGATION, LIFTING_SIZES, noisy, payloads_for, send
from support.digests import digest


@numba.njit
def add_parity(graph, word, codeword):
    encoder._add_parity(graph, graph.num_rows, word, codeword)


@pytest.mark.slow
def test_all_102_codes_match_matlab(shared):
    assert len(LIFTING_SIZES) == 51
    with np.load(shared("nr/ldpc.npz")) as vectors:
        for base_graph in (1, 2):
            for size in LIFTING_SIZES:
                graph, message = lift(base_graph, size), vectors[f"bg{base_graph}_z{size}/message"]
                codeword = np.zeros(graph.num_columns * size, np.uint8)
                codeword[: message.size] = message
                add_parity(graph, aligned_zeros((graph.num_columns + 1) * graph.stride).view(np.int16), codeword)
                np.testing.assert_array_equal(codeword[2 * size :], vectors[f"bg{base_graph}_z{size}/codeword"])


def test_the_graphs_are_those_that_matched_matlab():
    graphs = [lift(base_graph, size) for base_graph in (1, 2) for size in LIFTING_SIZES]
    assert (
        digest(part for each in graphs for part in (each.row_starts, each.columns, each.shifts)) == "df3085beb5b1d526"
    )


@pytest.mark.slow
@pytest.mark.parametrize(("payload_bits", "coded_bits", "snr_db", "lost"), BELIEF_PROPAGATION)
def test_belief_propagation_loses_the_blocks_that_the_decoder_is_held_to(payload_bits, coded_bits, snr_db, lost):
    code, blocks = xlmimo.TransportCode(payload_bits, coded_bits, 2, payload_bits / coded_bits), 100_000 // payload_bits
    payloads, llr = send(code, blocks, snr_db)
    assert (belief_propagation.decode(code, llr) != payloads).any(axis=1).sum() == lost
    assert 0.02 < lost / blocks < 0.5


def test_earlier_transmissions_count_as_extrinsic():
    """What is extrinsic is the posterior less the newest LLRs, and no more."""
    code, buffer = xlmimo.TransportCode(1000, 1200, 2, 0.8), xlmimo.SoftBuffer()
    llr = noisy(code, payloads_for(code, 1), 0, -3)
    code.decode(llr, soft_buffer=buffer)
    together, doubled = np.empty_like(llr), np.empty_like(llr)
    decoder.decode(code._segmentation, 0, llr, 3, False, together, buffer._llr)
    decoder.decode(code._segmentation, 0, 2 * llr, 3, False, doubled)
    np.testing.assert_allclose(together, doubled + llr, atol=1e-5)
