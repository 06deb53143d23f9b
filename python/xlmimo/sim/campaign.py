"""Counting draws until every point of a sweep is done, with a result that no schedule can change.

Batches run in any order, but each point counts its draws strictly in turn, and none past the one at which it is
done. So the counts are the same on any number of workers, and after any interruption.
"""

from collections import deque
from collections.abc import Iterator, Sequence

from .experiment import Experiment, Point
from .tally import Tally
from .workers import Pending, Workers

_LEAST_DRAWS = 8  # The scatter of fewer is too poor a guide for a confidence interval.
_PROBE_SHARE = 16


class Campaign:
    def __init__(self, points: Sequence[Point], tallies: Sequence[Tally], errors: int, draws: int) -> None:
        """`points` hold each detector's SNRs together, in rising order."""
        self.points, self.tallies = points, tallies
        self._errors, self._draws = errors, draws

    def is_open(self, index: int) -> bool:
        detector, tally = self.points[index].detector, self.tallies[index]
        most = min(detector.draws or self._draws, self._draws)
        if tally.draws >= most or (tally.draws >= _LEAST_DRAWS and tally.sums["block_errors"] >= self._errors):
            return False
        # While the SNR below has no error either, this one is out of reach, and gets only a few draws.
        follows = index > 0 and self.points[index - 1].detector == detector
        clean = follows and not (tally.sums["block_errors"] or self.tallies[index - 1].sums["block_errors"])
        return not clean or tally.draws < max(most // _PROBE_SHARE, _LEAST_DRAWS)

    def open_points(self) -> list[int]:
        return [index for index in range(len(self.points)) if self.is_open(index)]

    def run(self, experiment: Experiment, workers: Workers) -> Iterator[int]:
        """Count batch after batch, and after each give the number of draws so far."""
        # A point that comes within reach after it has fallen behind waits for the next pass over the draws.
        while indices := self.open_points():
            yield from self._run_pass(indices, experiment.draws_per_batch, workers)

    def _run_pass(self, indices: list[int], batch: int, workers: Workers) -> Iterator[int]:
        running: deque[tuple[range, list[int], Pending]] = deque()
        upcoming = 0
        while indices:
            ahead = 2 * workers.cores() - 1
            upcoming = max(upcoming, min(self.tallies[index].draws for index in indices))
            while len(running) < ahead and upcoming < self._draws:
                draws = range(upcoming, min(upcoming + batch, self._draws))
                due = [index for index in indices if self.tallies[index].draws < draws.stop]
                running.append((draws, due, workers.submit(draws, [self.points[index] for index in due])))
                upcoming = draws.stop
            draws, due, outcomes = running.popleft()
            for draw, found in zip(draws, outcomes(), strict=True):
                for index, outcome in zip(due, found, strict=True):
                    if self.tallies[index].draws == draw and self.is_open(index):
                        self.tallies[index].add(outcome)
            indices = [index for index in indices if self.tallies[index].draws >= draws.stop and self.is_open(index)]
            yield draws.stop
