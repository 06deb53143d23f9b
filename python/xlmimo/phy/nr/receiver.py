"""The receiver of 5G NR's PUSCH: it checks each slot, and gives it its place among the HARQ processes."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import numbers, whole_number
from ..core.options import AUTO, LAST_STEP, LINEAR, Effort, Options
from ..core.stages import detect
from ..core.stages.estimate import NO_SUBCARRIER
from ..core.stages.narrow import FEWEST_ANTENNAS
from ..detection.llr import FEW_USERS, LIST, prepare
from ..modulation.constellation import per_user
from .carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT, Carrier
from .cell import as_grants, check_slot
from .crowding import CrowdingWarning
from .deferred import DeferredSlot, Setup
from .front_end import FftWindows, fft_windows
from .grant import Grant, record_of
from .harq import HarqProcesses
from .resources import pusch_tables
from .result import PuschResult
from .settings import flag
from .transmitter import pusch_grid

MAX_ANTENNAS = 512
MAX_CHANNEL_VALUES = 1 << 25  # Antennas times layers times subcarriers, of UEs that overlap: 256 MiB for each mode.


class PuschReceiver:
    """Slots to each UE's transport block. It measures the noise itself, and combines retransmissions.

    erase_dc: ignore the subcarrier at DC.
    harq_bytes: the most memory for soft buffers. Past it, the process that has waited longest is forgotten.
    last_step: under 3, the later steps of effort are never taken.
    The other options are those of `uplink_receiver`. With `auto`, they cost nothing in a slot that passes at once.
    """

    def __init__(
        self,
        carrier: Carrier,
        num_antennas: int,
        *,
        erase_dc: bool = False,
        harq_bytes: int = 1 << 30,
        last_step: int = LAST_STEP,
        algorithm: Any = AUTO,
        iterations: int | None = None,
        damping: float | None = None,
        rounds: int = 1,
        reject_interference: bool = True,
        turns: int = 3,
    ) -> None:
        if not isinstance(carrier, Carrier):
            raise ValueError(f"carrier must be a Carrier, not {carrier!r:.60}")
        self.carrier, self.num_antennas = carrier, whole_number("num_antennas", num_antennas, 1, MAX_ANTENNAS)
        erased = carrier.num_subcarriers // 2 if flag("erase_dc", erase_dc) else NO_SUBCARRIER
        self.last_step = last_step
        rejects = flag("reject_interference", reject_interference)
        options = Options(algorithm, iterations, damping, True, rounds, rejects, turns)
        self._options = options.checked(per_user("qpsk", 1), has_code=True)
        self._harq = HarqProcesses(whole_number("harq_bytes", harq_bytes, 0))
        self._setup = Setup(carrier, pusch_tables(), erased, self._options, CrowdingWarning())
        self._windows = [fft_windows(carrier, slot) for slot in range(carrier.slots_per_subframe)]
        self._lengths = [carrier.slot_length(slot) for slot in range(carrier.slots_per_subframe)]
        # So many layers are within every limit, wherever they lie.
        self._few_layers = min(
            MAX_CHANNEL_VALUES // (carrier.num_subcarriers * max(self.num_antennas, SYMBOLS_PER_SLOT)), FEW_USERS
        )
        if carrier is not _WARMING_CARRIER:
            warm_up()
        if self.num_antennas > FEW_USERS:
            prepare_detectors(algorithm)

    @property
    def last_step(self) -> int:
        return self._effort.last_step

    @last_step.setter
    def last_step(self, step: int) -> None:
        self._effort = Effort(whole_number("last_step", step, 1, LAST_STEP))

    def receive(self, samples: ArrayLike, grants: Sequence[Grant], slot_number: int) -> list[PuschResult]:
        """Samples [time, antenna], from the slot's start, to a result for each grant."""
        return self.defer(samples, grants, slot_number)()

    def receive_grid(self, grid: ArrayLike, grants: Sequence[Grant], slot_number: int) -> list[PuschResult]:
        """The same from a grid [antenna, 14, subcarrier]."""
        grid = numbers("grid", grid, np.complex64)
        shape = (self.num_antennas, SYMBOLS_PER_SLOT, self.carrier.num_subcarriers)
        if grid.shape != shape:
            raise ValueError(f"grid must be [antenna, symbol, subcarrier] = {shape}, not {grid.shape}")
        return self._claim(grid, None, grants, self.carrier.slot_in_frame(slot_number))()

    def defer(self, samples: ArrayLike, grants: Sequence[Grant], slot_number: int) -> DeferredSlot:
        """`receive` in two halves: this checks the slot and takes its place in line, and what it gives does the work.

        Defer slots in their order, and call what comes back in any order, on any threads: the results are the same.
        Leave `samples` as they are until then.
        """
        samples, slot = numbers("samples", samples, np.complex64), self.carrier.slot_in_frame(slot_number)
        samples, length = samples[:, None] if samples.ndim == 1 else samples, self._lengths[slot % len(self._lengths)]
        if samples.ndim != 2 or samples.shape[1] != self.num_antennas or len(samples) < length:
            raise ValueError(
                f"samples must be [time, antenna], with the slot's {length} samples or more from each of "
                f"{self.num_antennas} antennas, not of shape {samples.shape}"
            )
        return self._claim(samples[:length], self._windows[slot % len(self._windows)], grants, slot)

    def forget(self, rnti: int | None = None) -> None:
        """Drop what is held for one UE's retransmissions, or for all, as after slots that were missed."""
        with self._harq.lock:
            self._harq.forget(rnti)

    def _warn_through(self, crowding: CrowdingWarning) -> None:
        """So that many receivers of one cell give one warning between them."""
        self._setup = self._setup._replace(crowding=crowding)

    def _pass_over(self, grants: Iterable[Grant]) -> None:
        """These will not be received. That costs only their own HARQ processes."""
        with self._harq.lock:
            self._harq.pass_over(grants)

    def _claim(
        self, values: np.ndarray, windows: FftWindows | None, grants: Sequence[Grant], slot: int
    ) -> DeferredSlot:
        """Nothing that is held changes unless all the grants are sound."""
        harq, carrier = self._harq, self.carrier
        with harq.lock:
            completed, records, layers = [], b"", 0
            for grant in as_grants(grants):
                completed.append(grant := grant if grant.new_data else harq.completed(grant))
                records += record_of(carrier, grant)
                layers += grant.layers
            if len(completed) > 1:
                self._check_together(completed)
            if layers > self._few_layers:
                self._check_sizes(completed)
            job = DeferredSlot(self._setup, values, windows, slot, records, self._effort)
            for grant in completed:
                job.transmissions.append(harq.claim(grant, job))
        return job

    def _check_together(self, grants: list[Grant]) -> None:
        check_slot(self.carrier, grants)
        processes = [(grant.rnti, grant.harq_process) for grant in grants if grant.tbs]
        if len(set(processes)) < len(processes):
            raise ValueError("a UE has two grants for one HARQ process in a slot; give each its own harq_process")

    def _check_sizes(self, grants: list[Grant]) -> None:
        first = end = layers = 0
        for grant in sorted(grants, key=lambda each: each.first_prb):
            if grant.first_prb >= end:
                first, layers = grant.first_prb, 0
            end, layers = max(end, grant.first_prb + grant.num_prbs), layers + grant.layers
            self._check_overlapping(layers, SUBCARRIERS_PER_PRB * (end - first))

    def _check_overlapping(self, layers: int, width: int) -> None:
        if layers * width * max(self.num_antennas, SYMBOLS_PER_SLOT) > MAX_CHANNEL_VALUES:
            raise ValueError(
                f"{layers} layers that overlap on {width} subcarriers are too many for {self.num_antennas} antennas: "
                f"the product may be {MAX_CHANNEL_VALUES}; grant fewer, or keep some UEs on PRBs of their own"
            )
        if self._options.algorithm == LIST:
            self._options.detector(per_user("qpsk", layers))


_WARMING_CARRIER = Carrier(carrier_prbs=4)


@functools.cache
def warm_up() -> None:
    """Compile or load every kernel, so that no running block waits for one. The wrong RNTI takes every step."""
    grant, receiver = Grant(rnti=1, num_prbs=4, mcs_index=4), PuschReceiver(_WARMING_CARRIER, 1)
    grid = pusch_grid(_WARMING_CARRIER, grant, 0, np.ones(grant.tbs or 0, np.uint8))
    receiver.receive_grid(grid, [grant.replace(rnti=2)], 0)
    receiver.receive(np.zeros(_WARMING_CARRIER.slot_length(0)), [grant.replace(rnti=2, new_data=False)], 0)
    detect.prepare(LINEAR, per_user("qpsk", 1))
    sharing = [grant.replace(rnti=2 + identity, dmrs_n_id=identity) for identity in (1, 2)]
    PuschReceiver(_WARMING_CARRIER, FEWEST_ANTENNAS).receive_grid(grid.repeat(FEWEST_ANTENNAS, axis=0), sharing, 0)


def prepare_detectors(algorithm: Any) -> None:
    """The same for the detectors that slots of many layers need. One, a few and many each have kernels of their own."""
    for name, layers in itertools.product(("lmmse", algorithm), (1, 2, FEW_USERS, FEW_USERS + 1)):
        if layers <= FEW_USERS or str(name).strip().lower() != LIST:
            prepare(Options(name).detector(per_user("16qam", layers)))
