"""How hard the pipeline tries, and what its caller wants back."""

from typing import Any, NamedTuple

from ..checks import one_of, whole_number
from ..coding.transport import DEFAULT_ITERATIONS
from ..detection import api, arguments, llr
from ..modulation.constellation import Constellation

AUTO = llr.AUTO
ALGORITHMS = (AUTO, llr.LIST, *api.ALGORITHMS)
MAX_TURNS, MAX_ROUNDS = 100, 16
LAST_STEP = 3
FEW_ITERATIONS = 7  # The decoder's in step 1. Nearly every block that passes at all on that step's LLRs has by then.


class Options(NamedTuple):
    """Those of `uplink_receiver`, by the same names."""

    algorithm: Any = AUTO
    iterations: int | None = None
    damping: float | None = None
    guard: bool = True
    rounds: int = 2
    reject_interference: bool = False
    turns: int = 1
    threads: int = 1

    def checked(self, constellations: tuple[Constellation, ...], has_code: bool) -> "Options":
        turns = whole_number("turns", self.turns, 1, MAX_TURNS)
        if turns > 1 and not has_code:
            raise ValueError("turns above 1 need a code; give the frame a code_rate, or leave turns at 1")
        algorithm = self.algorithm if callable(self.algorithm) else one_of("algorithm", self.algorithm, ALGORITHMS)
        rounds = whole_number("rounds", self.rounds, 0, MAX_ROUNDS)
        options = self._replace(algorithm=algorithm, rounds=rounds, turns=turns)
        _, _, iterations, damping, guard, threads = options.detector(constellations)
        return options._replace(iterations=iterations, damping=damping, guard=guard, threads=threads)

    def detector(self, constellations: tuple[Constellation, ...]) -> arguments.DetectorSettings:
        """The one named, or the nonlinear one of `auto`."""
        return llr.settings(constellations, len(constellations), *self[:4], self.threads, ALGORITHMS)


LINEAR = Options("lmmse")


class Effort(NamedTuple):
    """How far a slot may go."""

    last_step: int = LAST_STEP
    nonlinear: bool = True  # Whether step 2 of `auto` has its own detector, or LMMSE.
    iterations: int = DEFAULT_ITERATIONS  # The decoder's, after step 1.

    def shed(self, level: int) -> "Effort":
        """What is left under overload. Level 1 gives up step 3, 2 the nonlinear detector, and 3 half the iterations."""
        if not level:
            return self
        return Effort(min(self.last_step, 2), level < 2, self.iterations // 2 if level > 2 else self.iterations)


FULL_EFFORT = Effort()


class Wanted(NamedTuple):
    """What the caller reads. Any of the first three, or the lack of payloads, makes every group take every step."""

    llr: bool = False
    symbols: bool = False
    channel: bool = False
    evm: bool = False
    payloads: bool = True  # False where there is no code.

    @property
    def soft(self) -> bool:
        return self.llr or self.symbols or self.channel or not self.payloads


PAYLOADS_ONLY, EVERYTHING = Wanted(), Wanted(True, True, True, True)
