"""The steps of effort, on a slot or a batch of bursts. Each works only on the groups in which someone has yet to pass.

1. The channel from the reference signals, LMMSE, and a few iterations of the decoder.
2. All the decoder's iterations; then the best estimate that the reference signals give, and the nonlinear detector.
3. The channel refined from decisions, or tracked; then from the users who have passed, and in turns with the decoder.

A payload that has passed is kept. The steps that a group takes depend on that group alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

from ..modulation.constellation import Constellation
from .options import AUTO, FEW_ITERATIONS, LAST_STEP, LINEAR, PAYLOADS_ONLY, Effort, Options, Wanted
from .slot import SlotState
from .stages.decode import cancel_passed, cancel_passed_of_joint, decode, drop_failed_sums, give_up_hopeless, resume
from .stages.detect import detect, detect_quickly

_MOST_NARROWINGS = 12  # It bounds the time. At 512x128 most UMa drops need up to three, and the worst gain from eight.


class Estimator(ABC):
    """What the driver asks of a waveform's channel estimator. One serves one slot, and works on its active groups."""

    constellations: tuple[Constellation, ...]  # Those to which the groups' `constellations` refer.

    @abstractmethod
    def estimate_quickly(self, iterations: int) -> int | None:
        """Estimate for step 1. It may also detect, and decode with `iterations`: it then gives what `decode` did."""

    @abstractmethod
    def estimate(self) -> None:
        """Get all that the reference signals can give."""

    @abstractmethod
    def observe(self, is_quick: bool) -> None:
        """Give the groups the detector's inputs, from the latest estimate."""

    @abstractmethod
    def refine(self, rounds: int, detect_again: Callable[[], None]) -> None:
        """Improve the estimate from decisions on the data, so many times."""

    def narrow(self) -> bool:
        """Estimate shared DM-RS again, in the subspace of the users who are left. Gives whether any group was."""
        return False

    def track(self, is_early: bool) -> bool:
        """Track the channel wherever it seems to change, and leave only those groups active. Gives whether any is.

        With `is_early`, the change must be plain from step 1 alone.
        """
        return False

    def keep_better(self, is_early: bool) -> None:  # noqa: B027
        """Go back to the estimate from before `track`, in each group where tracking has not helped."""


class Driver:
    """From the groups' grids to their users' payloads."""

    def __init__(
        self, slot: SlotState, estimator: Estimator, options: Options, effort: Effort, wanted: Wanted = PAYLOADS_ONLY
    ) -> None:
        self._slot, self._estimator = slot, estimator
        self._options, self._effort, self._wanted = options, effort, wanted

    def run(self, has_sums: bool = False, read_outputs: Callable[[], None] | None = None) -> None:
        """`has_sums` says that some users have earlier transmissions.

        `read_outputs` is called before the decoder feeds anything back, so LLRs and symbols owe nothing to the code.
        """
        active, options = self._take_steps(), self._options
        if read_outputs:
            read_outputs()
        if active and self._effort.last_step == LAST_STEP and (options.rounds or options.turns > 1):
            iterate_with_decoder(
                self._slot, self._refine_and_detect, options.turns, options.algorithm == AUTO, self._effort.iterations
            )
        if has_sums and drop_failed_sums(self._slot):
            self.run()

    def _take_steps(self) -> int:
        """All but the decoder's feedback. Like each step, it gives how many groups have a user left to decode."""
        options, last_step, wanted = self._options, self._effort.last_step, self._wanted
        on_demand, refines, active = options.algorithm == AUTO, last_step == LAST_STEP and options.rounds > 0, 1
        if on_demand and (wanted.payloads or last_step == 1):
            active = self._take_first_step()
            if last_step == 1 or not (active or wanted.soft):
                return active
            if active and refines:
                active = self._track(True, active)
        self._estimator.estimate()
        if wanted.payloads or not refines:  # Without a decoder, only the last detection is of any use.
            active = self._take_second_step(on_demand, is_last=not refines)
        if active and last_step == LAST_STEP and wanted.payloads:
            active = give_up_hopeless(self._slot)
        if refines and (active or wanted.soft):
            active = self._take_third_step()
        return active

    def _take_first_step(self) -> int:
        """Step 2 begins by letting the decoder go on, so this does that at once."""
        iterations = FEW_ITERATIONS if self._effort.last_step == 1 else self._effort.iterations
        if (active := self._estimator.estimate_quickly(iterations)) is not None:
            return active
        self._estimator.observe(True)
        detect_quickly(self._slot, self._estimator.constellations)
        return decode(self._slot, iterations, False, 2) if self._wanted.payloads else 0

    def _take_second_step(self, on_demand: bool, is_last: bool) -> int:
        slot = self._slot
        if is_last and self._wanted.soft:  # Whoever reads symbols or LLRs gets the best for every group.
            resume(slot, True)
        elif on_demand and not give_up_hopeless(slot):
            return 0
        if on_demand and slot.shares_dmrs:
            cancel_passed_of_joint(slot)
        self._detect(2 if on_demand else 1, self._options if self._effort.nonlinear or not on_demand else LINEAR)
        return self._decode()

    def _take_third_step(self) -> int:
        if self._wanted.soft:
            resume(self._slot, True)
        if self._slot.shares_dmrs and not self._narrow_in_turns():
            return 0
        self._refine_and_detect(self._options.rounds)
        active = self._decode()
        return self._track(False, active) if active or self._wanted.soft else 0

    def _narrow_in_turns(self) -> bool:
        """For as long as each turn lets another user pass. Gives whether any group stays active."""
        for turn in range(_MOST_NARROWINGS):
            if not (cancel_passed_of_joint(self._slot) or turn == 0) or not self._estimator.narrow():
                break
            self._detect()
            if not self._decode():
                return False
        return True

    def _track(self, is_early: bool, active: int) -> int:
        if not self._estimator.track(is_early):
            return active
        self._detect()
        self._decode()
        self._estimator.keep_better(is_early)
        return resume(self._slot, False)

    def _refine_and_detect(self, rounds: int = 1) -> None:
        if self._options.rounds:
            self._estimator.refine(rounds, self._detect)
        self._detect()

    def _detect(self, step: int = LAST_STEP, options: Options | None = None) -> None:
        self._estimator.observe(False)
        demaps = self._wanted.payloads or self._wanted.llr
        detect(self._slot, options or self._options, self._estimator.constellations, step, demaps)

    def _decode(self) -> int:
        return decode(self._slot, self._effort.iterations, False, 1) if self._wanted.payloads else 0


def iterate_with_decoder(
    slot: SlotState, detect_again: Callable[[], None], turns: int, cancels: bool, iterations: int
) -> None:
    """Detect and decode in turns, after the first: what the code has learnt of each bit is the detector's prior.

    With `cancels`, a group goes on past `turns` for as long as another of its users has just passed.
    """
    turn = 2
    if turns > 1:
        decode(slot, iterations, True, 1)
    while (turn <= turns or cancels) and cancel_passed(slot, turn <= turns):
        detect_again()
        decode(slot, iterations, turn < turns, 1)
        turn += 1
