"""The stages that each algorithm runs on a filled batch."""

import numpy as np

from ...core.arena import Arena, with_arena
from ...modulation.demapping import CLIP, demap_frames
from ...modulation.posterior import Alphabets, alphabets
from ...simd.jit import lean_kernel
from ..arguments import DetectorSettings
from ..batch import FEW_USERS, Workspace
from ..by_user.ep import defaults
from . import bridge, ep, gram, list_search, lmmse
from .batch import LaneBatch

_GUARDED = ("cs-iga", "ncs-iga")


def serves(settings: DetectorSettings) -> bool:
    known = settings.algorithm in ("lmmse", "ep") or (settings.algorithm in _GUARDED and settings.guard)
    return known and len(settings.constellations) <= FEW_USERS


def run(
    batch: LaneBatch,
    kept: np.ndarray,
    count: int,
    settings: DetectorSettings,
    phase: np.ndarray,
    prior: np.ndarray,
    work: Workspace,
    llr: np.ndarray | None = None,
) -> None:
    """`phase` and `prior` are empty where there are none. `llr` is filled by the list search."""
    algorithm, tables = settings.algorithm, alphabets(settings.constellations)
    iterations, damping = defaults(work.num_users)
    if algorithm == "ep":
        iterations, damping = settings.iterations or iterations, settings.damping or damping
    with_arena(gram.screen, batch, kept, count, algorithm in _GUARDED, iterations if algorithm == "ep" else 0)
    linear = batch if llr is None else _copy(batch, work)
    if algorithm == "ncs-iga" or (algorithm == "cs-iga" and not prior.size):
        bridge.settle(batch, phase, prior, settings, work)
    iterations = iterations if algorithm in ("ep", "ncs-iga") else 0
    with_arena(finish, batch, phase, prior, tables, iterations, damping, settings.guard)
    if llr is not None:
        with_arena(search_lists, batch, linear, phase, prior, tables, list_search.THOROUGH, llr)


@lean_kernel
def finish(
    arena: Arena,
    batch: LaneBatch,
    phase: np.ndarray,
    prior: np.ndarray,
    tables: Alphabets,
    iterations: int,
    damping: float,
    guard: bool,
) -> None:
    """Finish the pending vectors by EP, or by LMMSE if there are no `iterations`."""
    if iterations or prior.size:  # With priors, LMMSE is EP's first iteration.
        ep.propagate(arena, batch, phase, prior, tables, max(iterations, 1), damping, guard)
    else:
        lmmse.equalise(arena, batch, phase)


@lean_kernel
def search_lists(
    arena: Arena,
    batch: LaneBatch,
    linear: LaneBatch,
    phase: np.ndarray,
    prior: np.ndarray,
    tables: Alphabets,
    lists: list_search.Lists,
    llr: np.ndarray,
) -> None:
    """Fill `llr` from a finished `batch`, and from a copy of it, `linear`, whose vectors are still pending."""
    finish(arena, linear, phase, prior, tables, 0, 1.0, False)
    demap_frames(arena, batch.symbols, batch.variance, prior, tables, batch.chosen, True, CLIP, 1.0, True, llr)
    list_search.improve(arena, llr, linear, phase, prior, tables, lists)


def _copy(batch: LaneBatch, work: Workspace) -> LaneBatch:
    symbols, variance = work.array("copied b", *batch.symbols.shape), work.array("copied marks", *batch.variance.shape)
    symbols[:], variance[:] = batch.symbols, batch.variance
    return batch._replace(symbols=symbols, variance=variance)
