"""A 5G NR cell's block error rates and throughput against SNR."""

import inspect
import logging
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from threading import Event
from typing import Any

import numpy as np

from ..files.cells import cell_text, load_cell
from ..files.channels import channel_files
from ..files.curves import plot_curves
from ..files.results import ResultFiles
from ..phy.checks import one_of, whole_number
from ..phy.core.options import ALGORITHMS, AUTO
from ..phy.nr.grant import Grant
from ..phy.nr.receiver import PuschReceiver
from .campaign import Campaign
from .cell import SimulatedCell, for_draw, model_settings, warm_up
from .channels import model_name
from .detectors import Detector, parse_detector
from .fall_back import cell_notes
from .link import Point
from .probe import check_stored, probe_functions
from .running import checked_place, complete
from .sweeps import sweep_points
from .tally import Tally

ALL = "all"
_SLOTS_PER_BATCH = 4
_MOST_CURVES = 10  # Matplotlib has as many colours.


class _CellOutcome(Counter):
    """What one point made of one draw: counts by name for all UEs, and by RNTI and name for each."""

    def count(self, grant: Grant, wrong_bits: int, failed: bool) -> None:
        counts = {"bit_errors": wrong_bits, "block_errors": int(failed), "lost_bits": failed * (grant.tbs or 0)}
        for ue in (ALL, grant.rnti):
            self.update({_key(ue, name): count for name, count in counts.items()})

    def _asdict(self) -> dict[str, int]:
        return self


def _key(ue: int | str, name: str) -> str:
    return name if ue == ALL else f"{ue} {name}"


@dataclass(frozen=True)
class CellLink:
    """A draw is one drop of the channel, and the blocks that one period of the schedule begins."""

    air: SimulatedCell
    new_blocks: tuple[Grant, ...] = field(init=False)

    def __post_init__(self) -> None:
        grants = tuple(grant for slot in self.air.cell.schedule for grant in slot if grant.new_data and grant.tbs)
        if not grants:
            raise ValueError("the schedule has no grant for new data, so there are no blocks to count")
        object.__setattr__(self, "new_blocks", grants)

    @property
    def ues(self) -> list[int | str]:
        return [ALL, *sorted({grant.rnti for grant in self.new_blocks})]

    @property
    def draws_per_batch(self) -> int:
        return max(_SLOTS_PER_BATCH // len(self.air.cell.schedule), 1)

    def receiver(self, detector: Detector) -> PuschReceiver:
        options: dict[str, Any] = detector.options() | {"turns": detector.turns}
        if not options.pop("guard"):
            raise ValueError(f"{detector.label}: a cell's receiver always has its guard; leave that option out")
        return PuschReceiver(self.air.cell.carrier, self.air.num_antennas, **options)

    def measure(self, draws: range, points: Sequence[Point], cancelled: Event | None = None) -> list[list[Any]]:
        receivers = {detector: self.receiver(detector) for detector in {point.detector for point in points}}
        return [
            [self._draw(draw, point.snr_db, receivers[point.detector], cancelled) for point in points] for draw in draws
        ]

    def _draw(self, draw: int, snr_db: float, receiver: PuschReceiver, cancelled: Event | None) -> _CellOutcome:
        air, period, outcome = for_draw(self.air, draw), len(self.air.cell.schedule), _CellOutcome()
        air.snr_db = snr_db
        receiver.forget()
        failing: dict[tuple[int, int], tuple[Grant, int]] = {}  # With its wrong bits, by RNTI and process.
        for index in range(2 * period):  # A retransmission may lie in the next period.
            slot, begins = draw * period + index, index < period
            grants = [grant for grant in air.cell.grants(slot) if grant.tbs != 0]
            for key in {_process(grant) for grant in grants if grant.new_data} & failing.keys():
                outcome.count(*failing.pop(key), True)
            counted = {_process(grant) for grant in grants if (begins and grant.new_data) or _process(grant) in failing}
            if not counted or (cancelled and cancelled.is_set()):
                continue
            sent = air.send(slot)
            for result, bits in zip(receiver.receive(sent.samples, sent.grants, slot), sent.payloads, strict=True):
                if len(bits) and (key := _process(result.grant)) in counted:
                    failing[key] = result.grant, int(np.count_nonzero(result.bits != bits))
                    if result.crc_ok:
                        grant, wrong = failing.pop(key)
                        outcome.count(grant, wrong, wrong > 0)
        for grant, wrong in failing.values():
            outcome.count(grant, wrong, True)
        return outcome


def _process(grant: Grant) -> tuple[int, int]:
    return grant.rnti, grant.harq_process


class _CellTally(Tally):
    def rows(self, link: CellLink, point: Point) -> Iterable[dict[str, Any]]:
        cell = link.air.cell
        seconds = self.draws * len(cell.schedule) / (1000 * cell.carrier.slots_per_subframe)
        for ue in link.ues:
            sizes = [grant.tbs or 0 for grant in link.new_blocks if ue in (ALL, grant.rnti)]
            bits, blocks = sum(sizes), len(sizes)
            yield {
                "detector": point.detector.label,
                "iterations": point.detector.iterations,
                "snr_db": point.snr_db,
                **self._rate("ber", _key(ue, "bit_errors"), bits, blocks),
                **self._rate("bler", _key(ue, "block_errors"), blocks, blocks),
                "rnti": ue,
                "throughput_mbps": (self.draws * bits - self.sums[_key(ue, "lost_bits")]) / seconds / 1e6,
                "draws": self.draws,
                "bits": self.draws * bits,
                "bit_errors": self.sums[_key(ue, "bit_errors")],
                "blocks": self.draws * blocks,
                "block_errors": self.sums[_key(ue, "block_errors")],
            }


def sweep_cell(
    cell: str,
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
    """`sweep` for the cell in a TOML file, with a row for all UEs and one for each. `radio` is for SimulatedCell."""
    radio = {"doppler": 0.0, "delays": 0.0, "frequency_offsets": 0.0, "powers_db": 0.0, "power_control": True} | radio
    link = CellLink(SimulatedCell(load_cell(cell), num_antennas, channel=channel, **radio))
    turns = inspect.signature(PuschReceiver).parameters["turns"].default
    points = sweep_points((parse_detector(each, ALGORITHMS, turns=turns) for each in detectors), snr_db, iterations)
    limits = whole_number("errors", errors, 1), whole_number("draws", draws, 1)
    metric, place = one_of("plot, for a cell,", plot, ("bler", "ber")), checked_place(workers, scheduler)
    curves = list(dict.fromkeys(point.detector for point in points))
    for detector in curves:
        link.receiver(detector)
    warm_up(link.air)

    settings = {"cell": cell_text(link.air.cell).splitlines(), "seed": 0, **radio, **model_settings(link.air)}
    settings |= {"snr_db": sorted(set(snr_db)), "detectors": [detector.settings() for detector in curves]}
    files = ResultFiles(out, settings, {})
    inputs: list[Any] = [os.path.expanduser(cell), *([] if model_name(channel) else channel_files(channel))]
    saved = files.claim(inputs, force, probe_functions(link, points), check_stored)
    names = [_key(ue, name) for ue in link.ues for name in ("bit_errors", "block_errors", "lost_bits")]
    fresh = ({"sums": dict.fromkeys(names, 0), "squares": dict.fromkeys(names, 0)} for _ in points)
    tallies = [_CellTally(**tally) for tally in saved or fresh]
    complete(Campaign(points, tallies, *limits), link, place, files, progress=True)
    rows = [row for point, tally in zip(points, tallies, strict=True) for row in tally.rows(link, point)]
    notes = cell_notes(points)
    for note in notes:
        logging.getLogger("xlmimo").warning(note)
    files.write_table(rows)
    plot_curves(files.picture, _plotted(rows, len(curves), len(link.ues)), metric, _title(link, cell), notes)
    return rows


def _plotted(rows: list[dict[str, Any]], curves: int, ues: int) -> list[dict[str, Any]]:
    """Each UE has a curve where they are few, and there is one detector."""
    if curves > 1 or not 2 < ues <= _MOST_CURVES:
        return [row for row in rows if row["rnti"] == ALL]
    return [row | {"detector": "All UEs" if row["rnti"] == ALL else f"RNTI {row['rnti']}"} for row in rows]


def _title(link: CellLink, file: str) -> str:
    return f"{os.path.basename(file)}, {link.air.num_antennas} antennas, {model_settings(link.air)['channel']}"
