"""Running a sweep to its end, for a link or a cell: resuming, counting, saving on the way, and writing the results."""

import dataclasses
import logging
import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from ..files.results import ResultFiles
from ..phy.checks import whole_number
from ..phy.core.pool import MAX_WORKERS
from .campaign import Campaign
from .experiment import Experiment, Point, Row, detectors_of
from .probe import check_stored, probe_functions
from .tally import Tally
from .workers import Workers, cluster_workers, local_workers

_SAVE_SECONDS = 1.0
_TERMINAL_REFRESH_SECONDS, _LOG_REFRESH_SECONDS = 0.2, 30.0


class SweepOutput(NamedTuple):
    """How a sweep is stored and shown."""

    name: str | os.PathLike[str] | None  # Of its files, without a suffix. None writes nothing.
    force: bool
    settings: dict[str, Any]  # All but the points that the counts depend on. A sweep resumes only with the same.
    defaults: dict[str, Any]  # For settings that an older file lacks.
    inputs: list[Any]  # Files that must not be written over.
    notes: Callable[[list[Row]], list[str]]
    draw: Callable[[Path, list[Row], list[str]], None]


def run_sweep(
    experiment: Experiment,
    points: Sequence[Point],
    output: SweepOutput,
    errors: int,
    draws: int,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> list[Row]:
    """Measure every point until it has `errors` block errors or `draws` draws. The last five are as in `sweep`."""
    limits = whole_number("errors", errors, 1), whole_number("draws", draws, 1)
    threads = None if workers is None else whole_number("workers", workers, 1, MAX_WORKERS)
    if threads and scheduler:
        raise ValueError("give workers or a scheduler, not both: a cluster brings its own workers")
    experiment.prepare(detectors_of(points))

    files = None
    if output.name is not None:
        files = ResultFiles(output.name, output.settings | _point_settings(points), output.defaults)
    saved = files and files.claim(output.inputs, output.force, probe_functions(experiment, points), check_stored)
    tallies = [Tally(**each) for each in saved] if saved else [Tally.empty(experiment.counts) for _ in points]
    campaign = Campaign(points, tallies, *limits)
    if campaign.open_points():
        place = cluster_workers(experiment, points, scheduler) if scheduler else local_workers(experiment, threads)
        _count(campaign, experiment, place, files, progress)

    rows = [row for point, tally in zip(points, tallies, strict=True) for row in experiment.rows(point, tally)]
    notes = output.notes(rows)
    for note in notes:
        logging.getLogger("xlmimo").warning(note)
    if files:
        files.write_table(rows)
        output.draw(files.picture, rows, notes)
    return rows


def _point_settings(points: Sequence[Point]) -> dict[str, Any]:
    """The points as stored settings. The limits are not stored, so that a finished sweep can be taken further."""
    return {
        "snr_db": sorted({point.snr_db for point in points}),
        "detectors": [detector.settings() for detector in detectors_of(points)],
    }


def _count(
    campaign: Campaign,
    experiment: Experiment,
    place: AbstractContextManager[Workers],
    files: ResultFiles | None,
    progress: bool,
) -> None:
    def save() -> None:
        if files:
            files.save([dataclasses.asdict(tally) for tally in campaign.tallies])

    save()
    total = len(campaign.points)
    layout = "{n}/{total} points done |{bar}| {elapsed}{postfix}"
    refresh = _TERMINAL_REFRESH_SECONDS if progress and sys.stderr.isatty() else _LOG_REFRESH_SECONDS
    with (
        place as workers,
        tqdm(total=total, disable=not progress, bar_format=layout, miniters=0, mininterval=refresh) as bar,
    ):
        last_saved = time.monotonic()
        # Saved only between batches: an interrupt can land in the middle of counting one.
        for done in campaign.run(experiment, workers):
            bar.set_postfix_str(f"{done} draws", refresh=False)
            bar.update(total - len(campaign.open_points()) - bar.n)
            if time.monotonic() - last_saved >= _SAVE_SECONDS:
                save()
                last_saved = time.monotonic()
        save()
