"""Soft decisions on a group's symbols, for the estimator and for cancellation."""

import numpy as np

from ...modulation.demapping import decide_frames
from ...modulation.transform_precoding import precode
from ...simd.jit import inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.products import weigh
from ...simd.vectors import WIDTH, broadcast, lane_sum
from ..arena import Arena, clear, copy, empty
from ..slot import Group, SlotState, alphabets_of


@inner_kernel
def decide(slot: SlotState, group: Group, variance: np.ndarray, mean: np.ndarray, scratch: np.ndarray) -> None:
    """The posterior `mean` of the group's symbols, given this `variance` of their error and the group's prior.

    It is zero where a layer has no data. Each layer gets the mean of its posterior variance in each symbol.
    """
    decide_frames(slot.arena, group.symbols, variance, group.prior, alphabets_of(slot, group), mean, scratch)
    for index, layer in enumerate(group.layers):
        for place, row in enumerate(group.rows):
            mask, total = layer.data_mask[row], broadcast(0.0)
            for lane in range(0, len(mask), WIDTH):
                at = (0, index, place, lane)
                store(mean, at, load_complex(mean, at) * load(mask, (lane,)))
                total += load(scratch, at) * load(mask, (lane,))
            layer.posterior_variance[row] = lane_sum(total) / (layer.end - layer.first)


@inner_kernel
def write_known(arena: Arena, group: Group, mean: np.ndarray) -> None:
    """Make each layer's known symbols the whole slot as it would be sent, with these means for its data."""
    symbols, lanes = group.layers[0].data_mask.shape
    group.known_rows = empty(arena, symbols, np.int64)
    for symbol in range(symbols):
        group.known_rows[symbol] = symbol
    for index, layer in enumerate(group.layers):
        layer.known = known = empty(arena, (symbols, 2, lanes))
        dmrs, mask = layer.dmrs, layer.data_mask
        clear(known)
        for place, row in enumerate(group.rows):
            copy(mean[0, index, place], known[row])
        if layer.transform_precoded:
            precode(arena, layer, known)
            for row in group.rows:
                weigh(known[row], mask[row], known[row])
        for row in group.reference_rows:
            for lane in range(0, lanes, WIDTH):
                store(known, (row, lane), load_complex(known, (row, lane)) + load_complex(dmrs, (row, lane)))
