"""The 5G NR receiver as one block."""

import inspect
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from ...phy.checks import one_of, real_number, whole_number
from ...phy.core.options import AUTO, LAST_STEP
from ...phy.nr.carrier import Carrier
from ...phy.nr.cell import Cell, as_grants
from ...phy.nr.grant import Grant
from ...phy.nr.receiver import PuschReceiver, prepare_detectors
from ...phy.nr.settings import refuse_unknown
from ..runtime.antennas import AntennaComposite
from ..runtime.grants import GRANTS, LAST_SLOT
from ..runtime.tags import RX_TIME
from .reports import PAYLOADS, STATS
from .slot_dispatcher import DMRS, START_SAMPLE, TIMINGS, UNUSED_OUTPUT, SlotDispatcher, Timing


class pusch_receiver(AntennaComposite):
    """From antenna samples, at the carrier's rate, to the transport blocks of a 5G NR cell's UEs.

    Inputs: a stream for each antenna or, with `vector_input`, one stream of M-vectors.
    Message input: `grants`, dictionaries such as {"slot": 7, "grants": [{"rnti": 1, ...}]}, in place of the schedule's.
    Message outputs, in the order of the slots: for each grant a dictionary on `stats`, and a PDU on `payloads`.

    cell: a Cell; or a Carrier, if all grants come as messages.
    timing: "start_sample" or "rx_time", where slot `first_slot` begins at `start`, in samples of the stream or in
        seconds of the radio's clock; or "dmrs", to find the slots of the schedule.
    workers: threads that share the slots; by default one for each core. They change no result.
    shed_load: for a live radio. Never hold the source back; when behind, shed effort first and slots second.
    erase_dc, algorithm, last_step: those of PuschReceiver. options: any of its others, such as {"turns": 5}.
    """

    def __init__(
        self,
        cell: Cell | Carrier,
        num_antennas: int,
        timing: str = START_SAMPLE,
        start: float = 0,
        first_slot: int = 0,
        *,
        vector_input: bool = False,
        erase_dc: bool = False,
        algorithm: Any = AUTO,
        last_step: int = LAST_STEP,
        options: Mapping[str, Any] | None = None,
        workers: int | None = None,
        shed_load: bool = False,
    ) -> None:
        if not isinstance(cell, Cell | Carrier):
            raise ValueError(f"cell must be a Cell, or a Carrier if grants come as messages, not {cell!r:.60}")
        scheduled, carrier = (cell, cell.carrier) if isinstance(cell, Cell) else (None, cell)
        placed = _timing(timing, start, first_slot, scheduled)
        own: dict[str, Any] = {"erase_dc": erase_dc, "algorithm": algorithm, "last_step": last_step}
        self._receiver = receiver = PuschReceiver(carrier, num_antennas, **own, **_other_options(options, own))
        prepare_detectors(algorithm)  # Messages may grant any number of layers.
        self._inner = inner = SlotDispatcher(receiver, scheduled, placed, workers, bool(shed_load))
        inner.is_serial = callable(algorithm)  # A user's function may not expect threads.
        super().__init__("pusch_receiver", inner, receiver.num_antennas, vector_input, [])
        self._terminate([UNUSED_OUTPUT])
        self._pass_messages(STATS, PAYLOADS)
        self.message_port_register_hier_in(GRANTS)
        self.msg_connect(self, GRANTS, inner, GRANTS)

    def add_grants(self, slot: int, grants: Sequence[Grant]) -> None:
        """Send a message to `grants`, from any thread, before or while the flowgraph runs."""
        self._inner.add_grants(whole_number("slot", slot, 0, LAST_SLOT), as_grants(grants))

    def slots(self) -> int:
        """How many slots with grants were received."""
        return self._inner.slots

    def shed(self) -> dict[str, int]:
        """What `shed_load` gave up: slots received with less effort, whole slots, and samples."""
        return dict(self._inner.shed)

    def summary(self) -> str:
        """A table of each UE's counts so far, and its mean SINR, timing and frequency offset."""
        return self._inner.totals.table()

    def set_last_step(self, last_step: int) -> None:
        self._receiver.last_step = last_step


def _timing(source: str, start: float, first_slot: int, cell: Cell | None) -> Timing:
    source, first_slot = one_of("timing", source, TIMINGS), whole_number("first_slot", first_slot, 0, LAST_SLOT >> 1)
    if source == DMRS and cell is None:
        raise ValueError("timing 'dmrs' needs a Cell with a schedule: finding grants blindly is not supported")
    if source == DMRS and (start or first_slot):
        raise ValueError("timing 'dmrs' finds start and first_slot itself; leave both at 0, or choose another timing")
    if source == RX_TIME:
        # The decimal that the user wrote: on the calendar's time, a binary one is several samples away.
        return Timing(source, Fraction(str(real_number("start (in seconds)", start, 0, 1e12))), first_slot)
    return Timing(source, Fraction(whole_number("start (in samples)", start, 0)), first_slot)


def _other_options(options: Mapping[str, Any] | None, own: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(options or {}, Mapping):
        raise ValueError(f"options must be a dictionary such as {{'turns': 5}}, not {options!r:.60}")
    known = [
        each.name for each in inspect.signature(PuschReceiver).parameters.values() if each.kind == each.KEYWORD_ONLY
    ]
    refuse_unknown("options", options or {}, [name for name in known if name not in own])
    return options or {}
