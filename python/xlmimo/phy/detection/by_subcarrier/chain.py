"""The stages that each algorithm runs on a filled batch."""

import numpy as np

from ...core.arena import with_arena
from ...modulation.demapping import demap_grid
from ...modulation.posterior import Alphabets, alphabets
from ..arguments import DetectorSettings
from ..batch import FEW_USERS, Workspace
from ..by_user.ep import defaults
from . import ep, gram, list_search, lmmse, sweeps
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
    lists: list_search.Lists = list_search.THOROUGH,
) -> None:
    """`phase` and `prior` are empty where there are none. `llr` is filled by the list search."""
    algorithm, tables = settings.algorithm, alphabets(settings.constellations)
    iterations, damping = defaults(work.num_users)
    if algorithm == "ep":
        iterations, damping = settings.iterations or iterations, settings.damping or damping
    with_arena(gram.screen, batch, kept, count, algorithm in _GUARDED, iterations if algorithm == "ep" else 0)
    linear = batch if llr is None else _copy(batch, work)
    if algorithm == "ncs-iga":
        sweeps.settle_ncs_iga(batch, phase, prior, settings, work)
    elif algorithm == "cs-iga" and not prior.size:
        sweeps.settle_cs_iga(batch, phase, settings, work)
    if algorithm in ("ep", "ncs-iga"):
        with_arena(ep.propagate, batch, phase, prior, tables, iterations, damping, settings.guard)
    else:
        _equalise(batch, phase, prior, tables)
    if llr is not None:
        _equalise(linear, phase, prior, tables)
        known = prior if prior.size else None
        demap_grid(batch.symbols, batch.variance, settings.constellations, batch.chosen, llr, known)
        with_arena(list_search.improve, llr, linear, phase, prior, tables, lists)


def _equalise(batch: LaneBatch, phase: np.ndarray, prior: np.ndarray, tables: Alphabets) -> None:
    """Finish the pending vectors by LMMSE, which with priors is EP's first iteration."""
    if prior.size:
        with_arena(ep.propagate, batch, phase, prior, tables, 1, 1.0, False)
    else:
        with_arena(lmmse.equalise, batch, phase)


def _copy(batch: LaneBatch, work: Workspace) -> LaneBatch:
    symbols, variance = work.array("copied b", *batch.symbols.shape), work.array("copied marks", *batch.variance.shape)
    for frame in batch.chosen.tolist():
        symbols[frame], variance[frame] = batch.symbols[frame], batch.variance[frame]
    return batch._replace(symbols=symbols, variance=variance)
