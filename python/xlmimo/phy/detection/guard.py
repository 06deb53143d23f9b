"""CS-IGA and NCS-IGA as users get them: what the iteration cannot settle goes to a direct method."""

from . import ep, printed, reduced
from .job import Job
from .linear import lmmse

# Channels are left to the direct method if a user's squared correlations with the others add up to more than the
# first figure, or if one of them passes the second. Under _MANY_USERS both shrink: few errors do not average out.
_WORST_COUPLING, _WORST_PAIR = 0.8, 0.4
_MANY_USERS = 16


def cs_iga(job: Job) -> None:
    if not job.guard:
        printed.run(job, linear=True)
    elif _leaves_some(job, linear=True):
        lmmse(job)


def ncs_iga(job: Job) -> None:
    if not job.guard:
        printed.run(job, linear=False)
    elif _leaves_some(job, linear=False):
        ep.propagate(job, *ep.defaults(job.work.num_users), share=True)


def _leaves_some(job: Job, linear: bool) -> bool:
    strictness = min(job.work.num_users / _MANY_USERS, 1.0)
    reduced.settle(job, linear, _WORST_COUPLING * strictness, _WORST_PAIR * strictness**0.5)
    job.fell_back[:] = job.batch.pending
    return bool(job.fell_back.any())
