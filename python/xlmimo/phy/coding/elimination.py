"""Solving for erased bits where message passing cannot begin.

At high rates, redundancy versions 1 and 2 leave every check with two or more unknown bits, though together the
checks still fix them all. This solves them as equations, which needs every received sign to be right. Some bits
are left as symbols until the rest follow by substitution, and only those go through Gaussian elimination.

An expression over GF(2) is a row of 64-bit words: bit 0 is its constant, and each later bit one of the symbols.
"""

import numpy as np

from ..simd.jit import helper, kernel
from .graph import CORE_ROWS
from .segmentation import Segmentation


def solve(segmentation: Segmentation, llr: np.ndarray) -> np.ndarray | None:
    """The one code block that agrees with the signs of a codeword's LLRs, or None if there is not just one."""
    graph = segmentation.graph
    bits, unknown = (llr > 0).view(np.uint8), llr == 0
    if np.count_nonzero(~unknown) < segmentation.block_bits:
        return None
    unknown[segmentation.block_bits : graph.message_columns * graph.size] = False

    sums, degrees, members = [], [], []
    for row in range(graph.num_rows):
        edges = slice(graph.row_starts[row], graph.row_starts[row + 1])
        checks = graph.columns[edges] * graph.size + (graph.shifts[edges] + np.arange(graph.size)[:, None]) % graph.size
        if row >= CORE_ROWS:
            checks = checks[~unknown[checks[:, -1]]]  # A check whose own parity bit is missing says nothing.
        sums.append(np.bitwise_xor.reduce(bits[checks], axis=1))
        degrees.append(unknown[checks].sum(axis=1))
        members.append(checks[unknown[checks]])

    # Number the unknown bits, and list the checks of each.
    every_member = np.concatenate(members).astype(np.uint16)
    counts = np.bincount(every_member)
    places = np.flatnonzero(counts)
    constants, open_bits = np.concatenate(sums), np.concatenate(degrees)
    owners = np.repeat(np.arange(constants.size), open_bits)[np.argsort(every_member, kind="stable")]
    starts = np.concatenate([[0], np.cumsum(counts[places])])
    # The bits in most checks become symbols first, as they free the most others.
    steps = _order_steps(starts, owners, open_bits, np.argsort(-counts[places], kind="stable"))
    found = np.zeros(places.size, np.uint8)
    if not _solve_in_order(starts, owners, steps, constants, found):
        return None
    bits[places] = found
    return bits[: segmentation.block_bits]


@kernel
def _order_steps(starts: np.ndarray, owners: np.ndarray, open_bits: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Rows of (bit, the check that gives it from earlier ones), or (bit, -1) for one that is left as a symbol."""
    steps, done = np.zeros((candidates.size, 2), np.int64), np.zeros(candidates.size, np.int64)
    # The XOR of a check's open bits is the bit itself once one is left.
    last_open, ready = np.zeros(open_bits.size, np.int64), np.zeros(open_bits.size, np.int64)
    for bit in range(candidates.size):
        for check in owners[starts[bit] : starts[bit + 1]]:
            last_open[check] ^= bit
    num_ready = candidate = 0
    for check in range(open_bits.size):
        if open_bits[check] == 1:
            ready[num_ready], num_ready = check, num_ready + 1
    for step in range(candidates.size):
        while num_ready and open_bits[ready[num_ready - 1]] == 0:
            num_ready -= 1
        while done[candidates[candidate]]:
            candidate += 1
        source = ready[num_ready - 1] if num_ready else -1
        bit = last_open[source] if num_ready else candidates[candidate]
        steps[step, 0], steps[step, 1], done[bit] = bit, source, 1
        for check in owners[starts[bit] : starts[bit + 1]]:
            open_bits[check] -= 1
            last_open[check] ^= bit
            if open_bits[check] == 1:
                ready[num_ready], num_ready = check, num_ready + 1
    return steps


@helper
def _add(target: np.ndarray, source: np.ndarray, words: int) -> None:
    for word in range(words):
        target[word] ^= source[word]


@helper
def _evaluate(expression: np.ndarray, values: np.ndarray) -> int:
    total = 0
    for word in range(values.size):
        total ^= expression[word] & values[word]
    for shift in (32, 16, 8, 4, 2, 1):
        total ^= total >> shift
    return total & 1


@kernel
def _solve_in_order(
    starts: np.ndarray, owners: np.ndarray, steps: np.ndarray, constants: np.ndarray, found: np.ndarray
) -> bool:
    num_symbols = 0
    for source in steps[:, 1]:
        num_symbols += source < 0
    words, symbol = num_symbols // 64 + 1, 0
    expressions, sums = np.zeros((found.size, words), np.int64), np.zeros((constants.size, words), np.int64)
    for check in range(constants.size):
        sums[check, 0] = constants[check]
    for step in range(len(steps)):
        bit, source = steps[step, 0], steps[step, 1]
        if source < 0:
            symbol += 1
            expressions[bit, symbol // 64] = 1 << symbol % 64
        else:
            _add(expressions[bit], sums[source], words)
        for check in owners[starts[bit] : starts[bit + 1]]:
            _add(sums[check], expressions[bit], symbol // 64 + 1)

    # Every sum must now be zero. Bring as many as there are symbols to triangular form, and test the rest.
    pivots, missing = np.zeros(num_symbols + 1, np.int64), num_symbols
    for check in range(constants.size):
        symbol = num_symbols
        while missing and symbol > 0:
            if sums[check, symbol // 64] == 0:
                symbol -= symbol % 64
            elif sums[check, symbol // 64] >> symbol % 64 & 1:
                if not pivots[symbol]:
                    pivots[symbol], missing = check + 1, missing - 1
                    break
                _add(sums[check], sums[pivots[symbol] - 1], symbol // 64 + 1)
            symbol -= 1
    if missing:
        return False
    values = np.zeros(words, np.int64)
    values[0] = 1
    for symbol in range(1, num_symbols + 1):
        values[symbol // 64] |= _evaluate(sums[pivots[symbol] - 1], values) << symbol % 64
    for bit in range(found.size):
        found[bit] = _evaluate(expressions[bit], values)
    broken = 0
    for check in range(constants.size):
        broken |= _evaluate(sums[check], values)
    return broken == 0
