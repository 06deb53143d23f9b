"""The LDPC kernels on columns that are shorter than those of any transport block."""

import numpy as np
import pytest
from gnuradio.xlmimo.phy.coding import decoder, encoder
from gnuradio.xlmimo.phy.coding.crc import CRC16, make_crc
from gnuradio.xlmimo.phy.coding.graph import lift
from gnuradio.xlmimo.phy.coding.rate_matching import find_runs
from gnuradio.xlmimo.phy.coding.segmentation import Segmentation


@pytest.mark.parametrize(("base_graph", "sizes"), [(1, range(2, 15)), (2, [2])])
def test_they_correct_errors(base_graph, sizes):
    rng, crc = np.random.default_rng(base_graph), make_crc(CRC16)
    for size in sizes:
        graph = lift(base_graph, size)
        bits, bounds = graph.message_columns * size, np.array([0, (graph.num_columns - 2) * size])
        layout = Segmentation(graph, crc, crc, bits - 16, bits, bits, 1, bounds)
        payloads, runs = rng.integers(0, 2, (3, bits - 16), np.uint8), find_runs(layout, 0)
        llr = encoder.encode(layout, runs, payloads) * np.float32(6) - np.float32(3)
        llr[:, ::23] *= -1
        decided, ok = decoder.decode(layout, runs, llr, 30, False, None)
        assert ok.all() and np.array_equal(decided, payloads), size
