"""The LDPC kernels on columns that are shorter than those of any transport block."""

import numpy as np
import pytest
from gnuradio.xlmimo.phy.coding import decoder, encoder
from gnuradio.xlmimo.phy.coding.crc import CRC16, make_crc
from gnuradio.xlmimo.phy.coding.graph import lift
from gnuradio.xlmimo.phy.coding.segmentation import Segmentation


@pytest.mark.parametrize(("base_graph", "sizes"), [(1, range(2, 15)), (2, [2])])
def test_they_correct_errors(base_graph, sizes):
    rng, crc = np.random.default_rng(base_graph), make_crc(CRC16)
    for size in sizes:
        graph = lift(base_graph, size)
        bits, length = graph.message_columns * size, (graph.num_columns - 2) * size
        sizes = {"payload_bits": bits - 16, "piece_bits": bits, "block_bits": bits, "num_blocks": 1}
        sent = {"buffer_length": length, "coded_bits": length, "unit": 1, "bits_per_symbol": 1}
        layout = Segmentation(graph=graph, transport_crc=crc, block_crc=crc, **sizes, **sent)
        payloads = rng.integers(0, 2, (3, bits - 16), np.uint8)
        llr = encoder.encode(layout, 0, payloads) * np.float32(6) - np.float32(3)
        llr[:, ::23] *= -1
        decided, ok = decoder.decode(layout, 0, llr, 30, False, None)
        assert ok.all() and np.array_equal(decided, payloads), size
