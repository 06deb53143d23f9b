"""Unbiased LMMSE. With A = K + I and e the diagonal of its inverse:

mean = A^-1 b / (1 - e)        variance = e / (1 - e)
"""

import numpy as np

from ...core.arena import Arena, empty
from ...simd.hints import one_vector_wide
from ...simd.jit import inner_kernel
from ...simd.memory import load, load_complex, store
from ...simd.vectors import WIDTH, any_lane, broadcast, conj, where
from ..sites import LEAST_GAIN
from .batch import LaneBatch, finish, locate, pending, rotation
from .cholesky import factor, factors, solve


@inner_kernel
def equalise(arena: Arena, batch: LaneBatch) -> None:
    """Finish the pending vectors."""
    top, users, phase = arena.top, batch.gram.shape[1], batch.phase
    using, scratch = one_vector_wide((factors(arena, users), empty(arena, (2, users, 2, WIDTH))))
    values, per_user = scratch[0], scratch[1]
    for user in range(users):
        store(using.precision, (user, 0), broadcast(1.0))
    for block in range(len(batch.gram)):
        at, factored = locate(batch, block), False
        for symbol in range(at.start, at.stop):
            mask = pending(batch, at, symbol)
            if not any_lane(mask):
                continue
            if not factored:
                factor(batch.gram[block], using)
                factored = True
                for user in range(users):
                    error = load(using.inverse_diagonal, (user, 0))
                    gain = 1.0 - error
                    store(per_user, (user, 0, 0), 1.0 / gain)
                    store(per_user, (user, 1, 0), where(gain > LEAST_GAIN, error / gain, np.inf))
            for user in range(users):
                store(values, (user, 0), load_complex(batch.symbols, (at.frame, user, symbol, at.lane)))
            solve(using, values)
            for user in range(users):
                mean = load_complex(values, (user, 0)) * load(per_user, (user, 0, 0))
                if phase.size:
                    mean *= conj(rotation(phase, at, user, symbol))
                finish(batch, at, user, symbol, mask, mean, load(per_user, (user, 1, 0)))
    arena.top = top
