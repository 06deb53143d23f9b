"""A slot that has its place in line, and its way through the stages."""

import threading
from typing import NamedTuple

import numpy as np

from ..core.arena import Arena, with_arena
from ..core.dmrs_estimator import DmrsEstimator
from ..core.driver import Driver
from ..core.options import Effort, Options
from ..core.slot import Earlier, SlotState
from ..core.stages.report import FAILED, NUM_FIGURES, report
from ..core.stages.soft_buffers import soft_buffer_of
from ..simd.transposition import as_read_only
from .carrier import Carrier
from .crowding import CrowdingWarning
from .front_end import FftWindows, slot_from_grid, slot_from_samples
from .grant import Grant
from .harq import Transmission
from .resources import PuschTables
from .result import PuschResult
from .uci import PARTS

_NO_EARLIER = np.empty(0, np.int64)


class Setup(NamedTuple):
    """What a receiver's slots share."""

    carrier: Carrier
    tables: PuschTables
    erased: int  # A subcarrier to ignore.
    options: Options
    crowding: CrowdingWarning


class DeferredSlot:
    """Whichever thread first needs it receives it. `values` are samples if there are `windows`, or else a grid."""

    def __init__(
        self, setup: Setup, values: np.ndarray, windows: FftWindows | None, number: int, records: bytes, effort: Effort
    ) -> None:
        self._setup, self._values, self._windows, self._number = setup, values, windows, number
        self._records, self.effort, self._lock = records, effort, threading.Lock()
        self._results: list[PuschResult] | None = None
        self.transmissions: list[Transmission] = []

    def __call__(self) -> list[PuschResult]:
        # The slots that it waits for come first. A stack holds them, as there may be more than recursion allows.
        waiting = [self]
        while waiting:
            count = len(waiting)
            for each in waiting[-1].transmissions:
                if (before := each.before) and (slot := before.slot):
                    waiting.append(slot)
            if len(waiting) == count:
                results = waiting.pop()._receive_once()
        return results.copy()

    def _receive_once(self) -> list[PuschResult]:
        with self._lock:
            if self._results is None:
                self._results = with_arena(self._receive) if self.transmissions else []
                self.transmissions, self._values = [], _NO_EARLIER
            return self._results

    def _receive(self, arena: Arena) -> list[PuschResult]:
        (carrier, tables, erased, options, _), earlier, payload_bits = self._setup, _NO_EARLIER, 0
        held: list[Earlier] = []  # Keeps alive what `earlier` has the addresses of.
        for index, each in enumerate(self.transmissions):
            payload_bits += each.grant.tbs or 0
            if not each.grant.new_data and (found := each.inherit()):
                earlier = earlier if held else np.zeros(len(self.transmissions), np.int64)
                earlier[index] = found.address
                held.append(found)
        grants = np.frombuffer(self._records, np.int64), earlier, carrier.cell_id, self._number
        if self._windows is None:
            slot = SlotState.at(slot_from_grid(arena, tables, grants, as_read_only(self._values)))
        else:
            slot = SlotState.at(slot_from_samples(arena, tables, grants, self._windows, as_read_only(self._values)))
        Driver(slot, DmrsEstimator(slot, options, erased), options, self.effort).run(bool(held))
        return self._close(slot, np.empty(payload_bits, np.uint8))

    def _close(self, slot: SlotState, payloads: np.ndarray) -> list[PuschResult]:
        """Take the results out of the arena. The HARQ processes change only once nothing can fail."""
        figures, results, start = np.empty((len(self.transmissions), NUM_FIGURES)), [], 0
        failed, shares_dmrs = report(slot, self._setup.carrier.subcarrier_spacing, figures, payloads)
        if shares_dmrs:
            self._setup.crowding.check(slot)
        soft_buffers = (
            {index: soft_buffer_of(slot, index) for index in np.flatnonzero(figures[:, FAILED]).tolist()}
            if failed
            else {}
        )
        for index, (passed, _, heard, step, sinr_db, delay, cfo) in enumerate(figures.tolist()):
            each = self.transmissions[index]
            grant, bits = each.grant, payloads[start : (start := start + (each.grant.tbs or 0))]
            control = _control_llrs(grant, slot.users[index].control_llr) if grant.uci else {}
            each.close(bits if passed else None, soft_buffers.get(index))
            results.append(
                PuschResult(
                    grant,
                    bits,
                    passed > 0,
                    heard > 0,
                    sinr_db,
                    delay,
                    cfo,
                    control,
                    each.number,
                    int(step),
                    each.duplicate,
                )
            )
        return results


def _control_llrs(grant: Grant, llr: np.ndarray) -> dict[str, np.ndarray]:
    """From the parts end to end, each by bit and then by symbol. `llr` is empty if nothing was detected."""
    control, width, start = {}, grant.modulation_order, 0
    for part, elements in zip(PARTS, grant.uci_elements, strict=False):
        if size := elements * grant.layers * width:
            control[part] = (
                llr[start : start + size].reshape(width, -1).T.flatten() if llr.size else np.zeros(size, np.float32)
            )
            start += size
    return control
