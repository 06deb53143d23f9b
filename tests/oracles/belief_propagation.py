"""Floating-point belief propagation in plain NumPy, to hold the LDPC decoder against."""

import numpy as np


def decode(code, llr, iterations=30):
    """Layered sum-product decoding of LLRs [block, G] of one code block, redundancy version 0, to payload bits."""
    layout = code._segmentation
    graph, size = layout.graph, layout.graph.size
    num_places = graph.num_columns * size
    fillers = np.arange(layout.block_bits, graph.message_columns * size)
    places = np.resize(np.setdiff1d(np.arange(2 * size, num_places), fillers), code.coded_bits)
    selected = llr.reshape(len(llr), -1, layout.bits_per_symbol).swapaxes(1, 2).reshape(len(llr), -1)
    beliefs = np.zeros((num_places, len(llr)))
    np.add.at(beliefs, places, -selected.T)
    beliefs[fillers] = 1e3

    checks = []
    for row in range(max(4, places.max() // size + 1 - graph.message_columns)):
        edges = slice(graph.row_starts[row], graph.row_starts[row + 1])
        checks.append(graph.columns[edges, None] * size + (graph.shifts[edges, None] + np.arange(size)) % size)
    messages = [np.zeros((*bits.shape, len(llr))) for bits in checks]
    decided, running = np.zeros((len(llr), code.payload_bits), np.uint8), np.arange(len(llr))
    for _ in range(iterations):
        for bits, message in zip(checks, messages, strict=True):
            others = beliefs[bits] - message
            soft = np.tanh(others / 2)
            soft[soft == 0] = 1e-30
            message[:] = 2 * np.arctanh(np.clip(soft.prod(axis=0) / soft, -1 + 1e-12, 1 - 1e-12))
            beliefs[bits] = others + message
        ones = beliefs < 0
        decided[running] = ones[: code.payload_bits].T
        unsettled = np.any([np.logical_xor.reduce(ones[bits]).any(axis=0) for bits in checks], axis=0)
        if not unsettled.any():
            break
        running, beliefs = running[unsettled], np.compress(unsettled, beliefs, axis=1)
        messages = [np.compress(unsettled, message, axis=2) for message in messages]
    return decided
