"""The estimator of 5G slots, as the driver meets it."""

from collections.abc import Callable

from ..modulation.constellation import STANDARD
from ..simd.jit import lean_kernel
from .driver import Estimator
from .options import AUTO, Options
from .slot import SlotState
from .stages.decode import decode
from .stages.detect import detect_few_quickly, has_few_layers
from .stages.estimate import choose_joint, estimate, refine, reject_interference, try_to_estimate
from .stages.narrow import narrow
from .stages.observe import observe

_ONLY_ESTIMATED = -1


class DmrsEstimator(Estimator):
    """The carrier's subcarrier `erased` is ignored."""

    constellations = STANDARD

    def __init__(self, slot: SlotState, options: Options, erased: int) -> None:
        self._slot, self._options, self._erased = slot, options, erased

    def estimate_quickly(self, iterations: int) -> int | None:
        slot = self._slot
        if (active := _first_step_in_one_call(slot, self._erased, iterations)) != _ONLY_ESTIMATED:
            return active
        if slot.shares_dmrs:
            choose_joint(slot, True)
            estimate(slot, self._erased)
        if self._options.reject_interference:
            reject_interference(slot, absent_only=True)
        return None

    def estimate(self) -> None:
        slot, rejects = self._slot, self._options.reject_interference
        shares_dmrs = slot.shares_dmrs  # Most slots do not, and are spared the calls that follow from it.
        if shares_dmrs:
            choose_joint(slot, False)
        if (shares_dmrs or self._options.algorithm != AUTO) and estimate(slot, self._erased) and rejects:
            reject_interference(slot, absent_only=True)
        if rejects:
            reject_interference(slot, absent_only=False)

    def observe(self, is_quick: bool) -> None:
        observe(self._slot, is_quick)

    def refine(self, rounds: int, detect_again: Callable[[], None]) -> None:
        refine(self._slot)
        for _ in range(rounds - 1):
            detect_again()
            refine(self._slot)

    def narrow(self) -> bool:
        return narrow(self._slot)


@lean_kernel
def _first_step_in_one_call(slot: SlotState, erased: int, iterations: int) -> int:
    """For the usual slot, with nobody absent and few layers. Each return to Python may wait for the GIL."""
    if try_to_estimate(slot, erased) or not has_few_layers(slot):
        return _ONLY_ESTIMATED
    observe(slot, True)
    detect_few_quickly(slot)
    return decode(slot, iterations, False, 2)
