"""CS-IGA and NCS-IGA as users get them: what the iteration cannot settle goes to a direct method."""

from . import conjugate, ep, printed, reduced
from .job import Job
from .linear import lmmse


def cs_iga(job: Job) -> None:
    if not job.guard:
        printed.run(job, linear=True)
        return
    # Priors give every vector variances of its own, and the iteration would share nothing.
    if not job.prior.informed:
        conjugate.settle(job)
    if _falls_back(job):
        lmmse(job)


def ncs_iga(job: Job) -> None:
    if not job.guard:
        printed.run(job, linear=False)
        return
    reduced.settle(job)
    if _falls_back(job):
        ep.propagate(job, *ep.defaults(job.work.num_users), share=True)


def _falls_back(job: Job) -> bool:
    job.fell_back[:] = job.batch.pending
    return bool(job.fell_back.any())
