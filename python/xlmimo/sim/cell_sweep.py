"""A 5G NR cell's block error rates and throughput against SNR."""

import inspect
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from ..files.cells import cell_text, load_cell
from ..files.curves import plot_curves
from ..phy.checks import one_of
from ..phy.core.options import ALGORITHMS, AUTO
from ..phy.nr.cell import Cell
from ..phy.nr.crowding import CrowdingWarning
from ..phy.nr.grant import Grant
from ..phy.nr.receiver import PuschReceiver
from .cell import SimulatedCell, for_draw, model_settings, replay, warm_up
from .channels import files_of_channel
from .detectors import Detector, parse_detector
from .experiment import Outcome, Point, Row, detectors_of
from .fall_back import cell_notes
from .running import SweepOutput, run_sweep
from .sweeps import sweep_points
from .tally import Tally

ALL = "all"
_COUNTS = ("bit_errors", "block_errors", "lost_bits")
_SLOTS_PER_BATCH = 4
_LARGE_CELL = 1024  # Antennas times blocks, from which one draw is enough work for a task.
_MOST_CURVES = 10  # Matplotlib has as many colours.


def _prefix(ue: int | str) -> str:
    """What begins the names of a UE's counts. Those of all UEs together have plain names."""
    return "" if ue == ALL else f"{ue} "


def _count_block(outcome: Counter[str], grant: Grant, wrong_bits: int, failed: bool) -> None:
    counts = wrong_bits, int(failed), failed * (grant.tbs or 0)
    for ue in (ALL, grant.rnti):
        outcome.update({_prefix(ue) + name: count for name, count in zip(_COUNTS, counts, strict=True)})


@dataclass(frozen=True)
class CellLink:
    """An `Experiment` in which a draw is one drop of the channel, and the blocks that begin in a period of the cell."""

    air: SimulatedCell
    new_blocks: tuple[Grant, ...] = field(init=False)
    crowding: CrowdingWarning = field(default_factory=CrowdingWarning)

    def __post_init__(self) -> None:
        grants = tuple(grant for slot in self.air.cell.schedule for grant in slot if grant.new_data and grant.tbs)
        if not grants:
            raise ValueError("the schedule has no grant for new data, so there are no blocks to count")
        object.__setattr__(self, "new_blocks", grants)

    @property
    def ues(self) -> list[int | str]:
        return [ALL, *sorted({grant.rnti for grant in self.new_blocks})]

    @property
    def counts(self) -> Sequence[str]:
        return [_prefix(ue) + name for ue in self.ues for name in _COUNTS]

    @property
    def draws_per_batch(self) -> int:
        is_large = self.air.num_antennas * len(self.new_blocks) >= _LARGE_CELL
        return 1 if is_large else max(_SLOTS_PER_BATCH // len(self.air.cell.schedule), 1)

    def receiver(self, detector: Detector) -> PuschReceiver:
        options: dict[str, Any] = detector.options() | {"turns": detector.turns}
        if not options.pop("guard"):
            raise ValueError(f"{detector.label}: a cell's receiver always has its guard; leave that option out")
        receiver = PuschReceiver(self.air.cell.carrier, self.air.num_antennas, **options)
        receiver._warn_through(self.crowding)
        return receiver

    def prepare(self, detectors: Sequence[Detector]) -> None:
        for detector in detectors:
            self.receiver(detector)
        warm_up(self.air)

    def rows(self, point: Point, tally: Tally) -> list[Row]:
        cell, rows = self.air.cell, []
        seconds = tally.draws * len(cell.schedule) / (1000 * cell.carrier.slots_per_subframe)
        for ue in self.ues:
            sizes = [grant.tbs or 0 for grant in self.new_blocks if ue in (ALL, grant.rnti)]
            delivered = tally.draws * sum(sizes) - tally.sums[_prefix(ue) + "lost_bits"]
            own = {"rnti": ue, "throughput_mbps": delivered / seconds / 1e6}
            rows.append(point.columns() | tally.columns(sum(sizes), len(sizes), own, _prefix(ue)))
        return rows

    def measure(self, draws: range, points: Sequence[Point], cancelled: Event | None = None) -> list[list[Outcome]]:
        receivers = {detector: self.receiver(detector) for detector in detectors_of(points)}
        outcomes = []
        for draw in draws:
            air = for_draw(self.air, draw)
            outcomes.append(
                [self._draw(replay(air), draw, point.snr_db, receivers[point.detector], cancelled) for point in points]
            )
        return outcomes

    def _draw(
        self, air: SimulatedCell, draw: int, snr_db: float, receiver: PuschReceiver, cancelled: Event | None
    ) -> Outcome:
        period, outcome = len(air.cell.schedule), Counter[str]()
        air.snr_db = snr_db
        receiver.forget()
        failing: dict[tuple[int, int], tuple[Grant, int]] = {}  # With its wrong bits, by RNTI and process.
        for index in range(2 * period):  # A retransmission may lie in the next period.
            slot, begins = draw * period + index, index < period
            grants = [grant for grant in air.cell.grants(slot) if grant.tbs != 0]
            for key in {_process(grant) for grant in grants if grant.new_data} & failing.keys():
                _count_block(outcome, *failing.pop(key), True)
            counted = {_process(grant) for grant in grants if (begins and grant.new_data) or _process(grant) in failing}
            if not counted or (cancelled and cancelled.is_set()):
                continue
            sent = air.send(slot)
            for result, bits in zip(receiver.receive(sent.samples, sent.grants, slot), sent.payloads, strict=True):
                if len(bits) and (key := _process(result.grant)) in counted:
                    failing[key] = result.grant, int(np.count_nonzero(result.bits != bits))
                    if result.crc_ok:
                        grant, wrong = failing.pop(key)
                        _count_block(outcome, grant, wrong, wrong > 0)
        for grant, wrong in failing.values():
            _count_block(outcome, grant, wrong, True)
        return outcome


def _process(grant: Grant) -> tuple[int, int]:
    return grant.rnti, grant.harq_process


def sweep_cell(
    cell: str | Cell,
    snr_db: Sequence[float],
    out: str,
    *,
    detectors: Sequence[str] = (AUTO,),
    iterations: Sequence[int] | None = None,
    num_antennas: int = 8,
    channel: str = "tdl-a30",
    errors: int = 100,
    draws: int = 1000,
    plot: str = "bler",
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    **radio: Any,
) -> list[dict[str, Any]]:
    """`sweep` for a cell or its TOML file, with a row for all UEs and one for each. `radio` is for SimulatedCell."""
    radio = {"doppler": 0.0, "delays": 0.0, "frequency_offsets": 0.0, "powers_db": 0.0, "power_control": True} | radio
    files = [] if isinstance(cell, Cell) else [os.path.expanduser(cell)]
    cell = cell if isinstance(cell, Cell) else load_cell(cell)
    link = CellLink(SimulatedCell(cell, num_antennas, channel=channel, **radio))
    turns = inspect.signature(PuschReceiver).parameters["turns"].default
    points = sweep_points((parse_detector(each, ALGORITHMS, turns=turns) for each in detectors), snr_db, iterations)
    metric = one_of("plot, for a cell,", plot, ("bler", "ber"))

    def draw(picture: Path, rows: list[Row], notes: list[str]) -> None:
        plotted = _plotted(rows, len(detectors_of(points)), len(link.ues))
        plot_curves(picture, plotted, metric, _title(link, files), notes)

    settings = {"cell": cell_text(link.air.cell).splitlines(), "seed": 0, **radio, **model_settings(link.air)}
    inputs = [*files, *files_of_channel(channel)]
    output = SweepOutput(out, force, settings, {}, inputs, lambda _: cell_notes(points), draw)
    return run_sweep(link, points, output, errors, draws, workers, scheduler, progress=True)


def _plotted(rows: list[dict[str, Any]], curves: int, ues: int) -> list[dict[str, Any]]:
    """Each UE has a curve where they are few, and there is one detector."""
    if curves > 1 or not 2 < ues <= _MOST_CURVES:
        return [row for row in rows if row["rnti"] == ALL]
    return [row | {"detector": "All UEs" if row["rnti"] == ALL else f"RNTI {row['rnti']}"} for row in rows]


def _title(link: CellLink, files: list[str]) -> str:
    name = os.path.basename(files[0]) if files else f"5G NR, {len(link.ues) - 1} UEs"
    return f"{name}, {link.air.num_antennas} antennas, {model_settings(link.air)['channel']}"
