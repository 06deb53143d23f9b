"""The steps of effort on a slot. Each stage works only on the groups of users in which someone has yet to pass.

1. The channel from the DM-RS, LMMSE, and a few iterations of the decoder.
2. All the decoder's iterations; then the joint estimate of shared DM-RS, IRC and the nonlinear detector.
3. Shared DM-RS again, in the subspace of the users who are left. The channel refined from decisions; then from the
   users who have passed, and in turns with the decoder.
"""

from ..simd.jit import lean_kernel
from .options import AUTO, FEW_ITERATIONS, LINEAR, Effort, Options
from .slot import SlotState
from .stages.decode import cancel_passed, cancel_passed_of_joint, decode, drop_failed_sums, give_up_hopeless
from .stages.detect import detect, detect_quickly, try_to_detect_quickly
from .stages.estimate import choose_joint, estimate, refine, reject_interference, try_to_estimate
from .stages.narrow import narrow

_ONLY_ESTIMATED = -1
_MOST_NARROWINGS = 12  # It bounds the time. At 512x128 most UMa drops need up to three, and the worst gain from eight.


def receive_slot(slot: SlotState, options: Options, effort: Effort, erased: int, has_sums: bool) -> None:
    """From the groups' grids to their users' payloads. `has_sums` says that some have earlier transmissions."""
    _take_steps(slot, options, effort, erased)
    if has_sums and drop_failed_sums(slot):
        _take_steps(slot, options, effort, erased)


def _take_steps(slot: SlotState, options: Options, effort: Effort, erased: int) -> None:
    on_demand = options.algorithm == AUTO
    if on_demand and (not _take_first_step(slot, options, effort, erased) or effort.last_step == 1):
        return
    shares_dmrs = slot.shares_dmrs  # Most slots do not, and are spared the calls that follow from it.
    if shares_dmrs:
        choose_joint(slot, False)
    if (shares_dmrs or not on_demand) and estimate(slot, erased) and options.reject_interference:
        reject_interference(slot, absent_only=True)

    if options.reject_interference:
        reject_interference(slot, absent_only=False)
    if on_demand and not give_up_hopeless(slot):
        return
    if on_demand and shares_dmrs:
        cancel_passed_of_joint(slot)
    detect(slot, options if effort.nonlinear or not on_demand else LINEAR, 2 if on_demand else 1)
    if not decode(slot, effort.iterations, False, 1) or effort.last_step < 3 or not give_up_hopeless(slot):
        return

    if shares_dmrs and options.rounds and not _narrow_in_turns(slot, options, effort):
        return
    for _ in range(options.rounds):
        refine(slot)
        detect(slot, options, 3)
    if options.rounds and not decode(slot, effort.iterations, False, 1):
        return
    if options.rounds or options.turns > 1:
        _iterate_with_decoder(slot, options, effort)


def _take_first_step(slot: SlotState, options: Options, effort: Effort, erased: int) -> int:
    """Gives how many groups stay active. Step 2 begins by letting the decoder go on, so it does that at once."""
    iterations = FEW_ITERATIONS if effort.last_step == 1 else effort.iterations
    if (active := _first_step_in_one_call(slot, erased, iterations)) != _ONLY_ESTIMATED:
        return active
    if slot.shares_dmrs:
        choose_joint(slot, True)
        estimate(slot, erased)
    if options.reject_interference:
        reject_interference(slot, absent_only=True)
    detect_quickly(slot)
    return decode(slot, iterations, False, 2)


@lean_kernel
def _first_step_in_one_call(slot: SlotState, erased: int, iterations: int) -> int:
    """For the usual slot, with nobody absent and few layers. Each return to Python may wait for the GIL."""
    if try_to_estimate(slot, erased) or not try_to_detect_quickly(slot):
        return _ONLY_ESTIMATED
    return decode(slot, iterations, False, 2)


def _narrow_in_turns(slot: SlotState, options: Options, effort: Effort) -> bool:
    """For as long as each turn lets another user pass. Gives whether any group stays active."""
    for turn in range(_MOST_NARROWINGS):
        if not (cancel_passed_of_joint(slot) or turn == 0) or not narrow(slot):
            break
        detect(slot, options, 3)
        if not decode(slot, effort.iterations, False, 1):
            return False
    return True


def _iterate_with_decoder(slot: SlotState, options: Options, effort: Effort) -> None:
    """With `auto`, a group goes on past `turns` for as long as another of its users has just passed."""
    turn = 2
    if options.turns > 1:
        decode(slot, effort.iterations, True, 1)
    while (turn <= options.turns or options.algorithm == AUTO) and cancel_passed(slot, turn <= options.turns):
        if options.rounds:
            refine(slot)
        detect(slot, options, 3)
        decode(slot, effort.iterations, turn < options.turns, 1)
        turn += 1
