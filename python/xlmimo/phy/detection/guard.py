"""CS-IGA and NCS-IGA as users get them: what the iteration cannot settle goes to a direct method."""

from . import ep, printed, reduced
from .job import Job
from .linear import lmmse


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
    reduced.settle(job, linear)
    job.fell_back[:] = job.batch.pending
    return bool(job.fell_back.any())
