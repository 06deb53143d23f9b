"""Running counts for one point of a sweep, and their confidence intervals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from scipy import special

_TAIL = 0.025


@dataclass
class Tally:
    """The sums, over the draws, of each count and of its square. A sweep's file stores these fields."""

    draws: int
    sums: dict[str, float]
    squares: dict[str, float]

    @classmethod
    def empty(cls, names: Sequence[str]) -> "Tally":
        return cls(0, dict.fromkeys(names, 0), dict.fromkeys(names, 0))

    def add(self, outcome: Mapping[str, float]) -> None:
        self.draws += 1
        for name, value in outcome.items():
            self.sums[name] += value
            self.squares[name] += value * value

    def columns(self, bits: int, blocks: int, own: dict[str, Any], prefix: str = "") -> dict[str, Any]:
        """The error rates of draws of so many `bits` and `blocks`, then the `own` columns, then the totals.

        The counts are those whose names begin with `prefix`.
        """
        bit_errors, block_errors = prefix + "bit_errors", prefix + "block_errors"
        return {
            **self.rate("ber", bit_errors, bits, blocks),
            **self.rate("bler", block_errors, blocks, blocks),
            **own,
            "draws": self.draws,
            "bits": self.draws * bits,
            "bit_errors": self.sums[bit_errors],
            "blocks": self.draws * blocks,
            "block_errors": self.sums[block_errors],
        }

    def mean(self, name: str) -> tuple[float, float]:
        """A count's mean, and half the width of its 95% interval."""
        margin = _student(self.draws) * math.sqrt(self._variance_of_mean(name)) if self.draws > 1 else math.inf
        return self.sums[name] / self.draws, margin

    def _variance_of_mean(self, name: str) -> float:
        scatter = self.draws * self.squares[name] - self.sums[name] ** 2
        return max(scatter, 0) / self.draws**2 / (self.draws - 1)

    def rate(self, column: str, name: str, per_draw: int, blocks: int) -> dict[str, float]:
        """An error rate with its 95% interval.

        Errors come in bursts, within a block and within a draw, so only draws are independent. The interval is
        Clopper and Pearson's for the number of independent trials that would scatter as the draws do (Korn and
        Graubard, 1998). Where none or all failed there is no scatter to go by, and each block is one trial.
        """
        rate = self.sums[name] / (self.draws * per_draw)
        trials: float = self.draws * per_draw
        if rate in (0, 1):
            trials = self.draws * blocks
        elif self.draws == 1:
            trials = 1
        else:
            if variance := self._variance_of_mean(name) / per_draw**2:
                trials = min(trials, rate * (1 - rate) / variance)
            trials *= (float(special.ndtri(_TAIL)) / _student(self.draws)) ** 2
        wrong, right = rate * trials, (1 - rate) * trials
        low = float(special.betaincinv(wrong, right + 1, _TAIL)) if wrong else 0.0
        high = float(special.betaincinv(wrong + 1, right, 1 - _TAIL)) if right else 1.0
        return {column: rate, f"{column}_low": low, f"{column}_high": high}


def _student(draws: int) -> float:
    return float(special.stdtrit(draws - 1, 1 - _TAIL))
