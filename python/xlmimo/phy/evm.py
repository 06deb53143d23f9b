"""Error vector magnitude where the symbols sent are not known."""

from typing import Any

import numpy as np

from .constellation import per_user, user_groups
from .demapping import ERASED, demap

_LEAST_POWER = 1e-12


def evm_db(symbols: np.ndarray, variance: np.ndarray, constellation: Any) -> np.ndarray:
    """Each user's mean square distance of `symbols` [..., N] from the nearest point, in dB.

    Erasures are left out; a user with nothing else gets 0 dB. Wrong decisions flatter the figure at low SINR.
    """
    num_users = symbols.shape[-1]
    symbols, known = symbols.reshape(-1, num_users), variance.reshape(-1, num_users) < ERASED
    power = np.empty(symbols.shape, np.float32)
    for member, users in user_groups(per_user(constellation, num_users)):
        own = symbols[:, users]
        nearest = member.map((demap(own, 1.0, member, "max-log") > 0).reshape(len(own), -1))
        power[:, users] = np.abs(own - nearest) ** 2
    count = known.sum(axis=0)
    mean = np.where(count, np.where(known, power, 0).sum(axis=0, dtype=np.float64) / np.maximum(count, 1), 1)
    return (10 * np.log10(np.maximum(mean, _LEAST_POWER))).astype(np.float32)
