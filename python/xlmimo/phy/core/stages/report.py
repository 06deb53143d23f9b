"""What leaves the arena: each user's figures, payload and control LLRs."""

import numpy as np

from ...coding.placing import move_bits
from ...detection.result import fill_sinr_db
from ...estimation.slots.channel import lag_correlation
from ...estimation.slots.presence import check_presence
from ...simd.jit import inner_kernel, lean_kernel
from ..arena import Arena, clear, copy, empty
from ..slot import Group, SlotState

# The columns of `report`. A user has failed if it was heard, and has a block that did not pass.
PASSED, FAILED, SENT, STEP, SINR_DB, DELAY, CFO = range(7)
NUM_FIGURES = 7
_SYMBOLS_PER_PERIOD = 14 / 15  # Of the subcarrier spacing, with a normal prefix.
NO_SINR_DB = -120.0


@inner_kernel
def measure_users(arena: Arena, group: Group) -> None:
    """Keep each user's SINR and control LLRs from the latest detection, unless it had passed before that."""
    sinr_db, whole = empty(arena, len(group.layers)), group.subcarriers * len(group.rows)
    fill_sinr_db(group.variance[0], group.subcarriers, sinr_db)
    for user in group.users:
        if user.cancelled:
            continue
        nats = filled = 0.0  # Elements without a layer's data count as nothing in its mean of log(1 + SINR).
        for index, layer in enumerate(user.layers):
            nats += np.log1p(10 ** (sinr_db[user.first_layer + index] / 10))
            filled += max(layer.elements, 1) / whole
        user.sinr_db = 10 * np.log10(np.expm1(nats / filled))
        user.control_llr, start = empty(arena, user.part_bits[1:].sum()), 0
        own = group.llr[0][user.first_layer : user.first_layer + len(user.layers)]
        for part in range(1, len(user.part_bits) if user.control_llr.size else 0):
            runs = user.runs[user.part_runs[part] : user.part_runs[part + 1]]
            move_bits(runs, user.scrambling, user.layers[0].bits_per_symbol, own, user.control_llr[start:], True)
            start += user.part_bits[part]


@inner_kernel
def measure_offsets(group: Group) -> None:
    """Keep each user's offsets in time and frequency, from the latest estimate."""
    for user in group.users:
        correlation, cfo, snr = 0j, 0.0, 1e-30
        for layer in user.layers:
            correlation += lag_correlation(layer, group.noise)
            cfo, snr = cfo + layer.cfo * layer.snr, snr + layer.snr
        user.lag_angle, user.cfo = np.arctan2(correlation.imag, correlation.real), cfo / snr


@lean_kernel
def report(slot: SlotState, spacing: int, figures: np.ndarray, payloads: np.ndarray) -> tuple[int, bool]:
    """Fill figures [user, NUM_FIGURES], and the users' payloads end to end.

    Gives how many have failed, and whether any DM-RS are shared. With the subcarrier `spacing` in hertz, delays
    are in seconds and CFOs in hertz.
    """
    for group in slot.groups:
        if group.llr.size and not group.has_feedback:
            measure_users(slot.arena, group)
        if group.llr.size and not group.whole_y.size:
            check_presence(slot.arena, group)
            measure_offsets(group)
    start = failed = 0
    for index, user in enumerate(slot.users):
        group, own = slot.groups[user.group], figures[index]
        user.dtx = user.dtx or (user.may_be_dtx and not user.passed)
        if user.dtx:
            clear(user.control_llr)
        own[PASSED], own[SENT], own[STEP] = user.passed, not user.dtx, group.step
        own[SINR_DB] = NO_SINR_DB if user.dtx else user.sinr_db
        own[DELAY] = -user.lag_angle / (2 * np.pi * spacing)
        own[CFO] = user.cfo * spacing * _SYMBOLS_PER_PERIOD / (2 * np.pi)
        own[FAILED] = user.has_block and not (user.passed or user.dtx)
        failed += int(own[FAILED])
        if user.has_block:
            copy(user.block.bits[: user.block.code.payload_bits], payloads[start:])
            start += user.block.code.payload_bits
    return failed, slot.shares_dmrs
