"""Choosing users from a pool by the correlation of their channels."""

import numpy as np


def schedule(h: np.ndarray, num_users: int) -> np.ndarray:
    """Which columns of `h` [K, M, pool] to serve: each time, the one least correlated with those already chosen.

    Correlation is the squared cosine between two users' channels, summed over the K subcarriers and the chosen
    users. The first choice is the user least correlated with the whole pool.
    """
    correlation = np.zeros((h.shape[-1],) * 2, np.float32)
    for matrix in h:
        norms = np.linalg.norm(matrix, axis=0)
        unit = matrix / np.where(norms > 0, norms, 1)
        correlation += np.abs(unit.conj().T @ unit) ** 2
    # A silent user is correlated with nobody, but is the worst choice of all.
    load = np.where(h.any(axis=(0, 1)), 0.0, correlation.size * len(h))
    chosen = [int(np.argmin(load + correlation.sum(axis=0)))]
    while len(chosen) < num_users:
        load += correlation[chosen[-1]]
        load[chosen[-1]] = np.inf
        chosen.append(int(np.argmin(load)))
    return np.array(chosen)
