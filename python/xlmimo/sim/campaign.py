"""Counting draws until every point of a sweep is done, with a result that no schedule can change.

Batches run in any order, but their draws are counted strictly in turn, and only for the points that are still open
at that draw. So the counts are the same on any number of workers, and after any interruption.
"""

from collections import deque
from collections.abc import Iterator, Sequence

from .link import Link, Point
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
        # Where the SNR below had no error either in the first part of the draws, this one is out of reach.
        probe = max(most // _PROBE_SHARE, _LEAST_DRAWS)
        follows = index > 0 and self.points[index - 1].detector == detector
        return not (follows and min(tally.clean_draws, self.tallies[index - 1].clean_draws) >= probe)

    def open_points(self) -> list[int]:
        return [index for index in range(len(self.points)) if self.is_open(index)]

    def run(self, link: Link, workers: Workers) -> Iterator[int]:
        """Count batch after batch, and after each give the number of draws so far."""
        running: deque[tuple[range, list[int], Pending]] = deque()
        upcoming = 0
        while indices := self.open_points():
            ahead = 2 * workers.cores() - 1
            upcoming = max(upcoming, min(self.tallies[index].draws for index in indices))
            while len(running) < ahead and upcoming < self._draws:
                draws = range(upcoming, min(upcoming + link.draws_per_batch, self._draws))
                due = [index for index in indices if self.tallies[index].draws < draws.stop]
                running.append((draws, due, workers.submit(draws, [self.points[index] for index in due])))
                upcoming = draws.stop
            draws, due, outcomes = running.popleft()
            for draw, found in zip(draws, outcomes(), strict=True):
                counted = {index for index in due if self.tallies[index].draws == draw and self.is_open(index)}
                for index, outcome in zip(due, found, strict=True):
                    if index in counted:
                        self.tallies[index].add(outcome)
            yield draws.stop
