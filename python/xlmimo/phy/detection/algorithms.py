"""The detectors by name. To add one, write a function of a Job and list it here."""

from collections.abc import Callable
from functools import partial

from .by_user.amp import amp
from .by_user.ep import expectation_propagation
from .by_user.guard import message_passing, run_cs_iga, run_ncs_iga
from .by_user.iga import iga
from .by_user.job import Job
from .by_user.linear import lmmse, matched_filter, zero_forcing

# These need only the Gram matrix and the matched filter's output.
FROM_STATISTICS: dict[str, Callable[[Job], None]] = {
    "ncs-iga": run_ncs_iga,
    "cs-iga": run_cs_iga,
    "lmmse": lmmse,
    "zf": zero_forcing,
    "mf": matched_filter,
    "ep": expectation_propagation,
    "ep-shared": partial(expectation_propagation, shared=True),
}
BY_NAME: dict[str, Callable[[Job], None]] = {
    **FROM_STATISTICS,
    "amp": partial(message_passing, run=amp, gaussian=False),
    "amp-gaussian": partial(message_passing, run=amp, gaussian=True),
    "iga": partial(message_passing, run=iga, gaussian=False),
    "iga-gaussian": partial(message_passing, run=iga, gaussian=True),
}
