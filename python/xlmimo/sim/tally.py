"""Running counts for one point of a sweep, and their confidence intervals."""

import math
from dataclasses import dataclass, field
from typing import Any

from scipy import special

from .link import Link, Outcome, Point

_TAIL = 0.025


@dataclass
class Tally:
    draws: int = 0
    sums: dict[str, float] = field(default_factory=lambda: dict.fromkeys(Outcome._fields, 0))
    squares: dict[str, float] = field(default_factory=lambda: dict.fromkeys(Outcome._fields, 0))

    def add(self, outcome: Outcome) -> None:
        self.draws += 1
        for name, value in outcome._asdict().items():
            self.sums[name] += value
            self.squares[name] += value * value

    def row(self, link: Link, point: Point) -> dict[str, Any]:
        """The point's line of the results."""
        users, vectors = link.model.num_users, self.draws * link.vectors
        gmi = self.sums["gmi"] / self.draws
        margin = _student(self.draws) * math.sqrt(self._variance_of_mean("gmi")) if self.draws > 1 else math.inf
        return {
            "detector": point.detector.label,
            "iterations": point.detector.iterations,
            "snr_db": point.snr_db,
            **self._rate("ber", "bit_errors", link.payload_bits, users),
            **self._rate("bler", "block_errors", users, users),
            **self._rate("uncoded_ber", "uncoded_errors", link.coded_bits, users),
            "gmi": gmi,
            "gmi_low": gmi - margin,
            "gmi_high": min(gmi + margin, 1.0),
            "fell_back": self.sums["fell_back"] / vectors,
            "iterations_used": self.sums["iterations"] / vectors,
            "draws": self.draws,
            "bits": self.draws * link.payload_bits,
            "bit_errors": self.sums["bit_errors"],
            "blocks": self.draws * users,
            "block_errors": self.sums["block_errors"],
        }

    def _variance_of_mean(self, name: str) -> float:
        scatter = self.draws * self.squares[name] - self.sums[name] ** 2
        return max(scatter, 0) / self.draws**2 / (self.draws - 1)

    def _rate(self, column: str, name: str, per_draw: int, users: int) -> dict[str, float]:
        """An error rate with its 95% interval.

        Errors come in bursts, within a block and within a draw, so only draws are independent. The interval is
        Clopper and Pearson's for the number of independent trials that would scatter as the draws do (Korn and
        Graubard, 1998). Where none or all failed there is no scatter to go by, and each block is one trial.
        """
        rate = self.sums[name] / (self.draws * per_draw)
        trials: float = self.draws * per_draw
        if rate in (0, 1):
            trials = self.draws * users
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
