"""From the grids of a batch of bursts, through the driver, to their receptions."""

import numpy as np

from ..estimation.bursts.handover import Exported
from ..estimation.bursts.tables import make_tables
from .arena import Arena, with_arena
from .driver import Driver
from .grid import ResourceGrid
from .layout import FrameLayout
from .options import FULL_EFFORT, LINEAR, Effort, Options, Wanted
from .reception import Reception, read_receptions
from .slot import SlotState
from .stages import detect
from .training_estimator import TrainingEstimator

# Copies of a frame's channel and of its symbols that all the steps need, and of its channel for each tile.
_CHANNELS, _SYMBOLS, _FOR_EACH_TILE = 8, 32, 3


class Pipeline:
    """Holds only tables, so threads may share one."""

    def __init__(self, layout: FrameLayout, antennas: int) -> None:
        self.layout, self._tables = layout, make_tables(layout, antennas)

    def prepared(self, options: Options) -> Options:
        """The options checked, with every detector that they can reach compiled or loaded."""
        constellations = self.layout.allocation.constellations
        options = options.checked(constellations, self.layout.allocation.codec is not None)
        for each in (LINEAR, options):
            detect.prepare(each, constellations)
        return options

    def run(
        self, grid: ResourceGrid, options: Options, wanted: Wanted, effort: Effort = FULL_EFFORT
    ) -> list[Reception]:
        wanted = wanted._replace(payloads=bool(self.layout.allocation.codec))
        return with_arena(self._run, grid, options, wanted, effort)

    def estimate_alone(self, grid: ResourceGrid, options: Options) -> tuple[Exported, np.ndarray, np.ndarray]:
        """As far as the detector, for one frame. Also each user's offset in subcarriers, and who is absent."""
        return with_arena(self._estimate_alone, grid, options)

    def _start(
        self, arena: Arena, grid: ResourceGrid, options: Options, is_soft: bool
    ) -> tuple[SlotState, TrainingEstimator]:
        # To start again later would repeat work, and show a user's own detector a frame twice.
        allocation, (frames, antennas, _, _, lanes) = self.layout.allocation, grid.values.shape
        channels = _CHANNELS + _FOR_EACH_TILE * len(self._tables[0].tiles.distances)
        rows = len(allocation.constellations) * (channels * antennas + _SYMBOLS * len(allocation.rows))
        slot = allocation.plan(arena, frames, 3 * grid.values.nbytes + 8 * frames * rows * lanes)
        return slot, TrainingEstimator(slot, self.layout, self._tables, grid, options, is_soft)

    def _run(
        self, arena: Arena, grid: ResourceGrid, options: Options, wanted: Wanted, effort: Effort
    ) -> list[Reception]:
        (slot, estimator), allocation = self._start(arena, grid, options, wanted.soft), self.layout.allocation
        receptions: list[Reception] = []

        def read_outputs() -> None:
            receptions.extend(read_receptions(estimator.batch, len(allocation.constellations), wanted))
            for reception, exported in zip(receptions, estimator.exported() if wanted.channel else (), strict=False):
                reception.estimate = exported

        Driver(slot, estimator, options, effort, wanted).run(read_outputs=read_outputs)
        decoded = allocation.decoded(slot, len(receptions)) if wanted.payloads else [(None, None)] * len(receptions)
        for reception, group, (payloads, ok) in zip(receptions, slot.groups, decoded, strict=True):
            reception.step, reception.payloads, reception.crc_ok = group.step, payloads, ok
        return receptions

    def _estimate_alone(
        self, arena: Arena, grid: ResourceGrid, options: Options
    ) -> tuple[Exported, np.ndarray, np.ndarray]:
        estimator = self._start(arena, grid, options, True)[1]
        estimator.estimate()
        estimator.refine(options.rounds)
        estimator.observe(False)
        (reception,) = read_receptions(estimator.batch, len(self.layout.allocation.constellations), Wanted())
        return estimator.exported()[0], reception.user_offsets, reception.absent
