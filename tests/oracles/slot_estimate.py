"""What the slot estimator makes of a grid. Only this file knows its insides."""

from typing import NamedTuple

import numpy as np
from gnuradio.xlmimo.phy.core.arena import with_arena
from gnuradio.xlmimo.phy.core.slot import SlotState
from gnuradio.xlmimo.phy.core.stages import estimate as stage
from gnuradio.xlmimo.phy.nr.front_end import slot_from_grid
from gnuradio.xlmimo.phy.nr.grant import record_of
from gnuradio.xlmimo.phy.nr.resources import pusch_tables
from gnuradio.xlmimo.phy.simd.planes import from_planes
from gnuradio.xlmimo.phy.simd.transposition import as_read_only

SYMBOL_RATE, SYMBOLS = 28e3, np.arange(14)


class Estimate(NamedTuple):
    h: np.ndarray  # [layer, antenna, symbol, subcarrier]
    error_variance: np.ndarray  # [layer, symbol]
    noise_variance: np.ndarray  # [antenna]
    cfo: np.ndarray  # [layer], in hertz
    dtx: np.ndarray  # [layer]


def estimate_slot(carrier, grants, slot_number, grid):
    """From a grid [antenna, symbol, subcarrier] at 30 kHz, on which the grants overlap."""
    records = np.frombuffer(b"".join(record_of(carrier, grant) for grant in grants), np.int64)

    def of_layer(layer, group):
        modes, shapes = from_planes(layer.modes[: layer.num_modes], group.subcarriers), layer.shapes[: layer.num_modes]
        h = shapes.T @ modes.swapaxes(0, 1) * np.exp(1j * layer.cfo * SYMBOLS)[:, None]
        return h, layer.error * group.noise.mean(), layer.cfo * SYMBOL_RATE / (2 * np.pi), layer.dtx

    def work(arena):
        planned = records, np.empty(0, np.int64), carrier.cell_id, slot_number
        slot = SlotState.at(slot_from_grid(arena, pusch_tables(), planned, as_read_only(grid.astype(np.complex64))))
        stage.estimate(slot, stage.NO_SUBCARRIER)
        (group,) = slot.groups
        h, error, cfo, dtx = map(np.array, zip(*(of_layer(layer, group) for layer in group.layers), strict=True))
        return Estimate(h, error, group.noise.copy(), cfo, dtx)

    return with_arena(work)
