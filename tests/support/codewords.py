"""The inverse of multiplexing a PUSCH codeword. The receiver itself places bits by tables."""

import numpy as np


def demultiplex(layout, llr):
    """The received LLRs [G] to those of the code's bits and of each control part, descrambled; 0 where punctured."""
    llr = llr * (1 - 2 * layout.scrambling.view(np.int8))
    ack = llr[layout.control["ack"]]
    llr[layout.punctured] = 0
    control = {part: llr[places] for part, places in layout.control.items()} | {"ack": ack}
    return llr if layout.ulsch is None else llr[layout.ulsch], control
