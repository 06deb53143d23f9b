"""The iterative detectors as users get them: what an iteration cannot settle goes to a direct method."""

from collections.abc import Callable

import numpy as np

from ..batch import TINY
from . import cs_iga, ep, full_recursion, ncs_iga
from .job import Job
from .linear import lmmse

_TWINS = 0.999  # The squared correlation from which two users have one channel.


def run_cs_iga(job: Job) -> None:
    if not job.guard:
        full_recursion.run(job, linear=True)
        return
    # Priors give every vector variances of its own, and the iteration would share nothing.
    if not job.prior.informed:
        cs_iga.settle(job.arena, job.batch, job.iterations or cs_iga.ITERATIONS, job.damping or cs_iga.DAMPING)
    if _falls_back(job):
        lmmse(job)


def run_ncs_iga(job: Job) -> None:
    if not job.guard:
        full_recursion.run(job, linear=False)
        return
    pace = job.iterations or ncs_iga.ITERATIONS, job.damping or ncs_iga.DAMPING
    ncs_iga.settle(job.arena, job.batch, job.prior, *pace)
    if _falls_back(job):
        ep.fall_back(job)


def message_passing(job: Job, run: Callable[[Job, bool], None], gaussian: bool) -> None:
    """AMP and IGA are sure of users who share a channel, and cannot be, so the guard gives such channels to LMMSE."""
    run(job, gaussian)
    if not job.guard:
        return
    batch, users = job.batch, job.batch.num_users
    scale = np.maximum(batch.snr[:, :users], TINY) ** -0.5
    unit = batch.gram[:, :users, :, :users] * scale[:, :, None, None] * scale[:, None, None, :]
    alike = np.einsum("cjpn,cjpn->cjn", unit, unit) > _TWINS
    np.einsum("cnn->cn", alike)[:] = False
    batch.pending[~alike.any(axis=(1, 2))] = False
    if _falls_back(job):
        lmmse(job)


def _falls_back(job: Job) -> bool:
    job.fell_back[:] = job.batch.pending
    return bool(job.fell_back.any())
