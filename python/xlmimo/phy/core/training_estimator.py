"""The estimator of bursts, as the driver meets it."""

from collections.abc import Callable, Iterator

import numpy as np

from ..estimation.bursts import batch, trials
from ..estimation.bursts.distortion import cancel_compression
from ..estimation.bursts.handover import Exported, export, undo_distortion
from ..estimation.bursts.records import BurstEstimate, BurstTables, FrameBatch, FrameState
from ..estimation.bursts.tile_noise import read_copies, whiten_tiles
from ..estimation.bursts.training import own_grid
from ..estimation.irc import excess_correlation, find_whitening, mix_antennas
from ..estimation.pdp import PdpTableMaker
from .driver import Estimator
from .grid import ResourceGrid, measure_energy
from .layout import FrameLayout
from .options import LINEAR, Options
from .slot import SlotState
from .stages.detect import detect


class TrainingEstimator(Estimator):
    """For a slot with a group for each frame of the `grid`. With `is_soft`, those that have passed are tracked too."""

    def __init__(
        self,
        slot: SlotState,
        layout: FrameLayout,
        tables: tuple[BurstTables, PdpTableMaker],
        grid: ResourceGrid,
        options: Options,
        is_soft: bool,
    ) -> None:
        self.constellations, self._frequencies, self._pdp = layout.allocation.distinct, layout.frequencies, tables[1]
        self._rejects, self._is_soft = bool(options.reject_interference), is_soft
        self._linear = LINEAR._replace(threads=options.threads)
        self.batch, self._is_started = FrameBatch.at(batch.new_batch(slot, tables[0], grid)), False

    def estimate_quickly(self, iterations: int) -> None:
        self.estimate()

    def estimate(self) -> None:
        if not self._is_started:
            if self._from_training(self._rejects):
                self._whiten()
            self._from_pilots()
        self._is_started = True

    def observe(self, is_quick: bool, for_export: bool = False) -> None:
        if batch.observe(self.batch, is_quick, for_export):
            for frame in self._awaiting():
                undo_distortion(frame.estimate)

    def refine(self, rounds: int, detect_again: Callable[[], None] | None = None) -> None:
        """It decides from its own LMMSE, whose errors its model of the noise describes."""
        self._take_rounds(rounds, False)
        if self._rejects and batch.find_coloured_residuals(self.batch) and self._whiten():
            self._from_pilots()
            self._take_rounds(rounds, True)
        self._take_passes()

    def track(self, is_early: bool) -> bool:
        if not trials.find_changes(self.batch, is_early, self._is_soft and not is_early):
            return False
        trials.start_trials(self.batch)
        self._from_training(False)
        self._equalise()
        trials.level_coarsely(self.batch)
        self._equalise()
        if trials.level_finely(self.batch):
            self._whiten()
        self._take_passes()
        return True

    def keep_better(self, is_early: bool) -> None:
        trials.end_trials(self.batch, is_early)

    def exported(self) -> list[Exported]:
        self.observe(False, True)
        return [export(frame.estimate) for frame in self.batch.frames]

    def _awaiting(self) -> Iterator[FrameState]:
        for frame in self.batch.frames:
            if (estimate := frame.estimate).awaits_python:
                estimate.awaits_python = False
                yield frame

    def _from_training(self, rejects: bool) -> int:
        while (coloured := batch.estimate_from_training(self.batch, rejects)) < 0:
            self._pdp.complete_tables()
        return coloured

    def _equalise(self) -> None:
        """A linear detector need not know the phase: each user's symbols come out rotated by it."""
        detect(self.batch.linear, self._linear, self.constellations, 1, demaps=False)

    def _from_pilots(self) -> None:
        self._equalise()
        batch.estimate_from_pilots(self.batch)

    def _whiten(self) -> bool:
        """Start again on a whitened grid in each frame that awaits IRC, if that is worth it. Gives whether any did."""
        whitened = sum(_whiten_if_coloured(frame.estimate) for frame in self._awaiting())
        self._from_training(False)
        return whitened > 0

    def _take_rounds(self, rounds: int, fresh_only: bool) -> None:
        going = batch.start_rounds(self.batch, fresh_only)
        for done in range(1, rounds + 1):
            if going:
                self._equalise()
                going, distorted = batch.take_rounds(self.batch, done == rounds)
                for frame in self._awaiting() if distorted else ():
                    cancel_compression(frame.estimate, self._frequencies)

    def _take_passes(self) -> None:
        going = trials.start_passes(self.batch)
        while going:
            self._equalise()
            going, loud = trials.take_passes(self.batch)
            for frame in self._awaiting() if loud else ():
                whiten_tiles(frame.tracker)


def _whiten_if_coloured(estimate: BurstEstimate) -> bool:
    matrix = find_whitening(estimate.noise_vectors, estimate.noise_count, 1.0, estimate.level, estimate.noise.unit)
    if matrix is not None:
        own_grid(estimate)
        mix_antennas(estimate.y, matrix)
        measure_energy(estimate.y, estimate.energy)
        estimate.scale[:], estimate.is_trained = estimate.scale > 0, False
    return matrix is not None


def prepare() -> None:
    """Compile or load the kernels that only some frames reach."""
    nothing, estimate = FrameBatch(), BurstEstimate(owns_y=True, white_h=np.zeros((1,) * 6))
    for kernel in (trials.start_trials, trials.level_coarsely, trials.level_finely, trials.take_passes):
        kernel(nothing)
    trials.end_trials(nothing, True)
    own_grid(estimate)
    read_copies(estimate)
    excess_correlation(np.zeros((0, 0), complex), 1.0)
