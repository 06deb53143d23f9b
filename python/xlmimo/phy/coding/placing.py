"""Between a user's LLRs on the grid and the row that its decoder reads: descrambling and deinterleaving in one pass.

Where the bits lie is given by runs of neighbouring elements. In a run, bit b of element e on layer n is at

    grid[n, ROW, b, LANE + e]        and        row[FIRST + b STRIDE + e layers + n]

and is scrambled by bit b of scrambling[(ELEMENT + e) layers + n]. Where a symbol has over 8 bits, a second
such sequence follows for the rest. A ROW of PUNCTURED says that the bits were not sent.
"""

import numpy as np

from ..simd.jit import helper, inner_kernel
from ..simd.memory import flip_by_bit, load, store
from ..simd.vectors import WIDTH

ROW, LANE, COUNT, ELEMENT, FIRST, STRIDE = range(6)
RUN_FIELDS, PUNCTURED = 6, -1


@inner_kernel
def move_bits(
    runs: np.ndarray, scrambling: np.ndarray, width: int, grid: np.ndarray, row: np.ndarray, to_row: bool
) -> None:
    """To the `row` from the user's layers of the `grid` [n, S, B, P], or back. A symbol has `width` bits."""
    for index in range(len(runs)):
        run = runs[index]
        count, lane, element = run[COUNT], run[LANE], run[ELEMENT]
        if len(grid) > 1 or count < WIDTH or run[ROW] == PUNCTURED:
            _move_singly(run, scrambling, width, grid, row, to_row)
            continue
        for bit in range(width):
            on_grid, in_row = grid[0, run[ROW], bit][lane:], row[run[FIRST] + bit * run[STRIDE] :]
            source, target = (on_grid, in_row) if to_row else (in_row, on_grid)
            signs = scrambling[bit // 8 * (len(scrambling) // 2) + element :]
            for start in range(0, count, WIDTH):
                start = min(start, count - WIDTH)
                store(target, (start,), flip_by_bit(load(source, (start,)), signs, (start,), bit % 8))


@helper
def _move_singly(
    run: np.ndarray, scrambling: np.ndarray, width: int, grid: np.ndarray, row: np.ndarray, to_row: bool
) -> None:
    layers, is_sent = len(grid), run[ROW] != PUNCTURED
    for layer in range(layers):
        for bit in range(width):
            signs = scrambling[bit // 8 * (len(scrambling) // 2) + run[ELEMENT] * layers + layer :]
            on_grid = grid[layer, max(run[ROW], 0), bit][run[LANE] :]
            in_row = row[run[FIRST] + bit * run[STRIDE] + layer :]
            for element in range(run[COUNT]):
                place = np.uintp(element * layers)
                sign = np.float32(1 - 2 * (signs[place] >> bit % 8 & 1))
                if to_row:
                    in_row[place] = on_grid[element] * sign if is_sent else 0
                elif is_sent:
                    on_grid[element] = in_row[place] * sign
