"""Taking a sweep's campaign to its end, with its counts saved on the way."""

import dataclasses
import sys
import time
from typing import NamedTuple

from tqdm import tqdm

from ..files.results import ResultFiles
from ..phy.checks import whole_number
from ..phy.core.pool import MAX_WORKERS
from .campaign import Campaign
from .link import Measured
from .workers import cluster_workers, local_workers

_SAVE_SECONDS = 1.0
_TERMINAL_REFRESH_SECONDS, _LOG_REFRESH_SECONDS = 0.2, 30.0


class Place(NamedTuple):
    """Where the draws run."""

    threads: int | None
    scheduler: str | None


def checked_place(workers: int | None, scheduler: str | None) -> Place:
    threads = None if workers is None else whole_number("workers", workers, 1, MAX_WORKERS)
    if threads and scheduler:
        raise ValueError("give workers or a scheduler, not both: a cluster brings its own workers")
    return Place(threads, scheduler)


def complete(campaign: Campaign, link: Measured, where: Place, files: ResultFiles | None, progress: bool) -> None:
    def save() -> None:
        if files:
            files.save([dataclasses.asdict(tally) for tally in campaign.tallies])

    if not campaign.open_points():
        return
    save()
    if where.scheduler:
        place = cluster_workers(link, campaign.points, where.scheduler)
    else:
        place = local_workers(link, where.threads)
    total = len(campaign.points)
    layout = "{n}/{total} points done |{bar}| {elapsed}{postfix}"
    refresh = _TERMINAL_REFRESH_SECONDS if progress and sys.stderr.isatty() else _LOG_REFRESH_SECONDS
    with (
        place as workers,
        tqdm(total=total, disable=not progress, bar_format=layout, miniters=0, mininterval=refresh) as bar,
    ):
        last_saved = time.monotonic()
        # Saved only between batches: an interrupt can land in the middle of counting one.
        for done in campaign.run(link, workers):
            bar.set_postfix_str(f"{done} draws", refresh=False)
            bar.update(total - len(campaign.open_points()) - bar.n)
            if time.monotonic() - last_saved >= _SAVE_SECONDS:
                save()
                last_saved = time.monotonic()
        save()
