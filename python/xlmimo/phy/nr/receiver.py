"""The pipeline behind 5G NR's slots."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..checks import numbers, whole_number
from ..coding.scheduled import ScheduledBlock, ScheduledDecoding
from ..core.grid import Allocation
from ..core.options import AUTO, LAST_STEP, Options
from ..core.slot_pipeline import SlotPipeline
from ..modulation.constellation import per_user
from .carrier import SYMBOLS_PER_SLOT, Carrier
from .cell import as_grants, check_slot
from .codeword import codeword_layout
from .front_end import demodulate, grid_planes, screen
from .grant import Grant
from .harq import HarqProcesses, Transmission
from .resources import SlotResources, band_of, overlapping
from .settings import flag
from .transmitter import pusch_grid

MAX_ANTENNAS = 512
MAX_CHANNEL_VALUES = 1 << 25  # Antennas times layers times subcarriers, of UEs that overlap: 256 MiB for each mode.
_CACHED_SLOTS = 32
_NO_SINR_DB = -120.0


@dataclass(frozen=True, eq=False)
class PuschResult:
    """What became of one grant.

    Attributes:
        grant: as received; a retransmission has the size of its first transmission.
        bits: the `tbs` payload bits, which mean nothing unless `crc_ok`.
        sent: false if the UE's DM-RS did not show above the noise.
        sinr_db: after detection, of the mean layer and data element.
        timing_offset: in seconds, the mean delay of the UE's paths, weighted by power.
        frequency_offset: in hertz. It needs two DM-RS occasions, and is otherwise 0 unless step 3 finds it.
        control: the descrambled LLRs, positive for 1, of the coded bits of "ack", "csi1" and "csi2" where present.
        transmissions: how many the block has had, this one and any in which nobody sent included.
        step: the last step of effort, from 1 to 3, that the UEs on its PRBs needed.
        duplicate: whether this retransmission gave the same bits as one before it that had passed.
    """

    grant: Grant
    bits: np.ndarray
    crc_ok: bool = False
    sent: bool = False
    sinr_db: float = _NO_SINR_DB
    timing_offset: float = 0.0
    frequency_offset: float = 0.0
    control: dict[str, np.ndarray] = field(default_factory=dict)
    transmissions: int = 1
    step: int = 1
    duplicate: bool = False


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
        self._erase_dc, self.last_step = flag("erase_dc", erase_dc), last_step
        rejects = flag("reject_interference", reject_interference)
        options = Options(algorithm, iterations, damping, True, rounds, rejects, turns)
        self._options = options.checked(_allocation(1), has_code=True)
        self._harq = HarqProcesses(whole_number("harq_bytes", harq_bytes, 0))
        self._plans = functools.lru_cache(_CACHED_SLOTS)(
            functools.partial(_plan, carrier, self.num_antennas, self._erase_dc, self._options)
        )
        if carrier is not _WARMING_CARRIER:
            warm_up()

    @property
    def last_step(self) -> int:
        return self._last_step

    @last_step.setter
    def last_step(self, step: int) -> None:
        self._last_step = whole_number("last_step", step, 1, LAST_STEP)

    def receive(self, samples: ArrayLike, grants: Sequence[Grant], slot_number: int) -> list[PuschResult]:
        """Samples [time, antenna], from the slot's start, to a result for each grant."""
        return self.defer(samples, grants, slot_number)()

    def receive_grid(self, grid: ArrayLike, grants: Sequence[Grant], slot_number: int) -> list[PuschResult]:
        """The same from a grid [antenna, 14, subcarrier]."""
        grid = numbers("grid", grid, np.complex64)
        shape = (self.num_antennas, SYMBOLS_PER_SLOT, self.carrier.num_subcarriers)
        if grid.shape != shape:
            raise ValueError(f"grid must be [antenna, symbol, subcarrier] = {shape}, not {grid.shape}")
        return self._claim(functools.partial(grid_planes, grid), grants, self.carrier.slot_in_frame(slot_number))()

    def defer(self, samples: ArrayLike, grants: Sequence[Grant], slot_number: int) -> Callable[[], list[PuschResult]]:
        """`receive` in two halves: this checks the slot and takes its place in line, and what it gives does the work.

        Defer slots in their order, and call what comes back in any order, on any threads: the results are the same.
        Leave `samples` as they are until then.
        """
        samples, slot = numbers("samples", samples, np.complex64), self.carrier.slot_in_frame(slot_number)
        samples, length = samples[:, None] if samples.ndim == 1 else samples, self.carrier.slot_length(slot)
        if samples.ndim != 2 or samples.shape[1] != self.num_antennas or len(samples) < length:
            raise ValueError(
                f"samples must be [time, antenna], with the slot's {length} samples or more from each of "
                f"{self.num_antennas} antennas, not of shape {samples.shape}"
            )
        return self._claim(functools.partial(demodulate, self.carrier, samples, slot), grants, slot)

    def forget(self, rnti: int | None = None) -> None:
        """Drop what is held for one UE's retransmissions, or for all, as after slots that were missed."""
        with self._harq.lock:
            self._harq.forget(rnti)

    def _claim(self, planes: Callable[[], np.ndarray], grants: Sequence[Grant], slot: int) -> "_DeferredSlot":
        """Nothing that is held changes unless all the grants are sound."""
        with self._harq.lock:
            grants = tuple(map(self._harq.completed, as_grants(grants)))
            if len({(grant.rnti, grant.harq_process) for grant in grants if grant.tbs}) < sum(
                bool(grant.tbs) for grant in grants
            ):
                check_slot(self.carrier, grants)
                raise ValueError("a UE has two grants for one HARQ process in a slot; give each its own harq_process")
            job = _DeferredSlot(
                self._plans(tuple(grant.without_harq for grant in grants)), planes, slot, self._last_step
            )
            job.transmissions = [self._harq.claim(grant, job) for grant in grants]
        return job


def _allocation(layers: int) -> Allocation:
    return Allocation(np.arange(0), 0, per_user("qpsk", layers), None)


class _Group:
    """UEs whose PRBs overlap. Holds only tables."""

    def __init__(
        self, carrier: Carrier, grants: Sequence[Grant], places: list[int], erase_dc: bool, options: Options
    ) -> None:
        self.places, self._carrier, self._erase_dc, self._options = places, carrier, erase_dc, options
        self._grants = [grants[place] for place in places]
        self._whole = self._tables(())
        self._partial = functools.lru_cache(2)(self._tables)

    def _tables(self, lost: tuple[int, ...]) -> tuple[SlotResources, SlotPipeline]:
        resources = SlotResources(self._carrier, self._grants, self._erase_dc, lost)
        return resources, SlotPipeline(resources.layout, self._options)

    def receive(self, planes: np.ndarray, sent: list[Transmission], slot: int, last_step: int) -> list[PuschResult]:
        carrier, (resources, pipeline) = self._carrier, self._whole
        y, level, lost = screen(planes, carrier.num_subcarriers, resources.band, resources.erased)
        if lost:
            resources, pipeline = self._partial(lost)
        blocks = [
            ScheduledBlock(*block, each.grant.rv, *each.earlier())
            for block, each in zip(resources.blocks, sent, strict=True)
        ]
        decoding = ScheduledDecoding(blocks)
        found = None
        if resources.has_dmrs:
            run = functools.partial(pipeline.run, y, level, resources.reference(slot), decoding, last_step)
            found = run()
        heard = {user: llr for user, llr in decoding.latest.items() if found and not found.dtx[user]}
        # An earlier transmission may have been spoiled, or have been another block's.
        if found and (alone := decoding.drop_failed_sums(found.dtx)):
            again = run()
            found = again if decoding.ok[0, alone].any() else found
        symbol_rate, results = SYMBOLS_PER_SLOT * 1000 * carrier.slots_per_subframe, []
        for user, (each, block, control) in enumerate(zip(sent, blocks, resources.control, strict=True)):
            passed = bool(decoding.ok[0, user]) and block.code is not None
            each.close(block.code, heard.get(user), decoding.bits(user) if passed else None)
            if found is None:
                zeros = {part: np.zeros(len(bits.places), np.float32) for part, bits in control.items()}
                results.append(PuschResult(each.grant, decoding.bits(user), control=zeros, transmissions=each.number))
                continue
            results.append(
                PuschResult(
                    each.grant,
                    decoding.bits(user),
                    passed,
                    not found.dtx[user],
                    _NO_SINR_DB if found.dtx[user] else found.sinr_db[user],
                    found.delays[user] / carrier.subcarrier_spacing,
                    found.cfo[user] * symbol_rate / (2 * math.pi),
                    {part: bits.read(found.llr) for part, bits in control.items()},
                    each.number,
                    found.step,
                    each.duplicate,
                )
            )
        return results


def _plan(carrier: Carrier, antennas: int, erase_dc: bool, options: Options, grants: tuple[Grant, ...]) -> list[_Group]:
    check_slot(carrier, grants)
    groups = overlapping(grants)
    for places in groups:
        own = [grants[place] for place in places]
        layers, width = sum(grant.layers for grant in own), len(band_of(own))
        if layers * width * max(antennas, SYMBOLS_PER_SLOT) > MAX_CHANNEL_VALUES:
            raise ValueError(
                f"{layers} layers that overlap on {width} subcarriers are too many for {antennas} antennas: the "
                f"product may be {MAX_CHANNEL_VALUES}; grant fewer, or keep some UEs on PRBs of their own"
            )
    for grant in grants:
        codeword_layout(carrier, grant)
    return [_Group(carrier, grants, places, erase_dc, options) for places in groups]


class _DeferredSlot:
    """A slot, which is received by whichever thread first needs it."""

    def __init__(self, groups: list[_Group], planes: Callable[[], np.ndarray], slot: int, last_step: int) -> None:
        self._groups, self._slot, self._last_step, self._lock = groups, slot, last_step, threading.Lock()
        self._planes: Callable[[], np.ndarray] | None = planes
        self._results: dict[int, PuschResult] = {}
        self.transmissions: list[Transmission] = []

    def __call__(self) -> list[PuschResult]:
        with self._lock:
            if self._planes is not None and self._groups:
                planes = self._planes()
                for group in self._groups:
                    sent = [self.transmissions[place] for place in group.places]
                    self._results.update(
                        zip(group.places, group.receive(planes, sent, self._slot, self._last_step), strict=True)
                    )
            self._planes, self.transmissions = None, []
            return [self._results[place] for place in range(len(self._results))]


_WARMING_CARRIER = Carrier(carrier_prbs=4)


@functools.cache
def warm_up() -> None:
    """Compile or load every kernel, so that no running block waits for one. The wrong RNTI takes every step."""
    grant, receiver = Grant(rnti=1, num_prbs=4, mcs_index=4), PuschReceiver(_WARMING_CARRIER, 1)
    grid = pusch_grid(_WARMING_CARRIER, grant, 0, np.ones(grant.tbs or 0, np.uint8))
    receiver.receive_grid(grid, [grant.replace(rnti=2)], 0)
    shared = grant.replace(layers=2)  # Two ports that only a cover code parts.
    receiver.receive_grid(grid, [shared], 0)
    receiver.receive(np.zeros(_WARMING_CARRIER.slot_length(0)), [grant.replace(rnti=2, new_data=False)], 0)
