"""A slot that has its place in line, and its way through the stages."""

import itertools
import math
import threading
from typing import NamedTuple

import numpy as np

from ..core.arena import Arena, with_arena
from ..core.options import Options
from ..core.slot import SlotState
from ..core.slot_driver import receive_slot
from ..core.stages.report import NUM_FIGURES, report
from ..core.stages.soft_buffers import soft_buffer_of
from ..simd.transposition import as_read_only
from .carrier import SYMBOLS_PER_SLOT, Carrier
from .front_end import FftWindows, demodulate, load_grid
from .grant import Grant
from .harq import Transmission
from .resources import PuschTables, plan_slot
from .result import PuschResult
from .uci import PARTS

_NO_EARLIER = np.empty(0, np.int64)


class Setup(NamedTuple):
    """What a receiver's slots share."""

    carrier: Carrier
    antennas: int
    tables: PuschTables
    erased: int  # A subcarrier to ignore.


class DeferredSlot:
    """Whichever thread first needs it receives it. `values` are samples if there are `windows`, or else a grid."""

    def __init__(
        self,
        setup: Setup,
        values: np.ndarray,
        windows: FftWindows | None,
        number: int,
        records: bytes,
        effort: tuple[Options, int],
    ) -> None:
        self._setup, self._values, self._windows, self._number = setup, values, windows, number
        self._records, self._effort, self._lock = records, effort, threading.Lock()
        self._results: list[PuschResult] | None = None
        self.transmissions: list[Transmission] = []

    def __call__(self) -> list[PuschResult]:
        # The slots that it waits for come first. A stack holds them, as there may be more than recursion allows.
        waiting = [self]
        while waiting:
            awaited = [slot for each in waiting[-1].transmissions if (before := each.before) and (slot := before.slot)]
            if awaited:
                waiting += awaited
            else:
                results = waiting.pop()._receive_once()
        return list(results)

    def _receive_once(self) -> list[PuschResult]:
        with self._lock:
            if self._results is None:
                self._results = with_arena(self._receive) if self.transmissions else []
                self.transmissions, self._values = [], _NO_EARLIER
            return self._results

    def _receive(self, arena: Arena) -> list[PuschResult]:
        (carrier, antennas, tables, erased), sent = self._setup, self.transmissions
        held = [each.inherit() for each in sent]
        has_earlier = any(held)
        earlier = np.array([each.address if each else 0 for each in held]) if has_earlier else _NO_EARLIER
        records = np.frombuffer(self._records, np.int64)
        slot = SlotState.at(plan_slot(arena, tables, records, earlier, carrier.cell_id, self._number, antennas))
        values = as_read_only(self._values)
        if self._windows is None:
            load_grid(slot, values)
        else:
            demodulate(slot, self._windows, values)
        receive_slot(slot, *self._effort, erased, has_earlier)
        return self._close(slot)

    def _close(self, slot: SlotState) -> list[PuschResult]:
        """Take the results out of the arena. The HARQ processes change only once nothing can fail."""
        carrier, sent = self._setup.carrier, self.transmissions
        bounds = [0, *itertools.accumulate([each.grant.tbs or 0 for each in sent])]
        figures, payloads = np.empty((len(sent), NUM_FIGURES)), np.empty(bounds[-1], np.uint8)
        report(slot, figures, payloads)
        rows, results = figures.tolist(), []
        failed = {
            index: soft_buffer_of(slot, index)
            for index, (passed, heard, *_) in enumerate(rows)
            if heard and not passed and sent[index].grant.tbs
        }
        hertz = SYMBOLS_PER_SLOT * 1000 * carrier.slots_per_subframe / (2 * math.pi)
        for index, (passed, heard, step, sinr_db, delay, cfo) in enumerate(rows):
            each, bits = sent[index], payloads[bounds[index] : bounds[index + 1]]
            control = _control_llrs(each.grant, slot.users[index].control_llr) if each.grant.uci else {}
            each.close(bits if passed else None, failed.get(index))
            offsets = delay / carrier.subcarrier_spacing, cfo * hertz
            results.append(
                PuschResult(
                    each.grant,
                    bits,
                    passed > 0,
                    heard > 0,
                    sinr_db,
                    *offsets,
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
