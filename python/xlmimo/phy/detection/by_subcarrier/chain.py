"""The stages that each algorithm runs on a filled batch. A stage whose argument is None is not even compiled."""

from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, duplicate
from ...modulation.demapping import FOR_DECODER, demap_frames
from ...modulation.posterior import Alphabets, alphabets
from ...simd.jit import inner_kernel
from ..arguments import DetectorSettings
from ..batch import FEW_USERS
from ..by_user import cs_iga, ncs_iga
from ..by_user.ep import defaults
from ..by_user.prior import user_tables
from . import bridge, ep, gram, list_search, lmmse
from .batch import LaneBatch
from .bridge import Iga
from .list_search import Lists

_GUARDED = {"cs-iga": cs_iga, "ncs-iga": ncs_iga}


class Tuning(NamedTuple):
    """For the vectors that no IGA has settled: EP, or LMMSE if there are no `iterations`."""

    iterations: int
    damping: float
    guard: bool
    searches: bool  # Whether the list search follows.


def serves(settings: DetectorSettings) -> bool:
    known = settings.algorithm in ("lmmse", "ep") or (str(settings.algorithm) in _GUARDED and settings.guard)
    return known and len(settings.constellations) <= FEW_USERS


def stages_of(settings: DetectorSettings) -> tuple[Tuning, Alphabets, Iga | None]:
    """Those arguments of `run`."""
    constellations, algorithm, chosen_iterations, chosen_damping, guard, _ = settings
    (iterations, damping), iga = defaults(len(constellations)), None
    if algorithm == "ep":
        iterations, damping = chosen_iterations or iterations, chosen_damping or damping
    if module := _GUARDED.get(str(algorithm)):
        pace = chosen_iterations or module.ITERATIONS, chosen_damping or module.DAMPING
        iga = Iga(module is cs_iga, *pace, user_tables(constellations))
    tuning = Tuning(iterations if algorithm in ("ep", "ncs-iga") else 0, damping, guard, False)
    return tuning, alphabets(constellations), iga


@inner_kernel
def run(
    arena: Arena,
    batch: LaneBatch,
    used: tuple[np.ndarray, int],
    tuning: Tuning,
    tables: Alphabets | None,
    iga: Iga | None,
    lists: Lists | None,
    llr: np.ndarray,
) -> None:
    """`used` is which symbols [F, S] are kept, and how many lanes. The list search fills `llr`."""
    top, linear = arena.top, batch
    gram.screen(arena, batch, used[0], used[1], iga is not None, tuning.iterations if iga is None else 0)
    if lists is not None and tuning.searches:
        symbols, variance = duplicate(arena, batch.symbols), duplicate(arena, batch.variance)
        linear = LaneBatch(batch.gram, symbols, variance, batch.effort, batch.phase, batch.prior, batch.spans)
        _finish(arena, linear, Tuning(0, 1.0, False, False), tables)
    # Priors give every vector variances of its own, and CS-IGA would share nothing.
    if iga is not None and not (iga.linear and batch.prior.size):
        bridge.settle(arena, batch, tables, iga)
    _finish(arena, batch, tuning, tables)
    if lists is not None and tuning.searches:
        demap_frames(arena, batch.symbols, batch.variance, batch.prior, tables, FOR_DECODER, llr)
        list_search.improve(arena, llr, linear, tables, lists)
    arena.top = top


@inner_kernel
def _finish(arena: Arena, batch: LaneBatch, tuning: Tuning, tables: Alphabets | None) -> None:
    if tables is not None and (tuning.iterations or batch.prior.size):  # With priors, LMMSE is EP's first iteration.
        ep.propagate(arena, batch, tables, max(tuning.iterations, 1), tuning.damping, tuning.guard)
    else:
        lmmse.equalise(arena, batch)
