"""The stages that each algorithm runs on a filled batch."""

import numpy as np

from ...posterior import alphabets
from ..arguments import Settings
from ..batch import FEW_USERS, Workspace
from ..ep import defaults
from . import ep, gram, lmmse, sweeps
from .batch import LaneBatch
from .cholesky import factors

_GUARDED = ("cs-iga", "ncs-iga")


def serves(settings: Settings) -> bool:
    known = settings.algorithm in ("lmmse", "ep") or (settings.algorithm in _GUARDED and settings.guard)
    return known and len(settings.constellations) <= FEW_USERS


def run(
    batch: LaneBatch,
    kept: np.ndarray,
    count: int,
    settings: Settings,
    phase: np.ndarray,
    prior: np.ndarray,
    work: Workspace,
) -> None:
    """`phase` and `prior` are empty where there are none."""
    algorithm = settings.algorithm
    iterations, damping = defaults(work.num_users)
    if algorithm == "ep":
        iterations, damping = settings.iterations or iterations, settings.damping or damping
    elif algorithm != "ncs-iga":
        iterations, damping = 1, 1.0
    gram.screen(batch, kept, count, algorithm in _GUARDED, iterations if algorithm == "ep" else 0, work.state(factors))
    if algorithm == "ncs-iga":
        sweeps.settle_ncs_iga(batch, phase, prior, settings, work)
    elif algorithm == "cs-iga" and not prior.size:
        sweeps.settle_cs_iga(batch, phase, settings, work)
    if algorithm in ("ep", "ncs-iga") or prior.size:
        ep.propagate(batch, phase, prior, alphabets(settings.constellations), work, iterations, damping, settings.guard)
    else:
        lmmse.equalise(batch, phase, work)
