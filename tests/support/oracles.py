"""Slow double-precision detectors, written from their definitions with dense inverses.

Each takes y [S, M] and h [M, N] with unit noise, and gives the likelihoods' means and variances [S, N].
"""

import numpy as np

EP_BOUNDS = 0.25, 0.9  # As the page on the algorithms states them.


def discrete_moments(mean, variance, points):
    metric = -(np.abs(mean[..., None] - points) ** 2) / variance[..., None]
    weights = np.exp(metric - metric.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    centre = weights @ points
    return centre, (weights * np.abs(points - centre[..., None]) ** 2).sum(axis=-1)


def _moments(mean, variance, points):
    if points is None:
        return mean / (1 + variance), variance / (1 + variance)
    return discrete_moments(mean, variance, points)


def lmmse(y, h, prior_mean=0.0, prior_variance=1.0):
    """Each user's filter is made from the covariance of everything else that the antennas hear."""
    shape = (len(y), h.shape[1])
    prior_mean, prior_variance = np.broadcast_to(prior_mean, shape), np.broadcast_to(prior_variance, shape)
    means, variances = np.empty(shape, complex), np.empty(shape)
    for s, n in np.ndindex(shape):
        rest = np.arange(shape[1]) != n
        covariance = np.eye(len(h)) + (h[:, rest] * prior_variance[s, rest]) @ h[:, rest].conj().T
        weights = np.linalg.solve(covariance, h[:, n]).conj()
        variances[s, n] = 1 / (weights @ h[:, n]).real
        means[s, n] = weights @ (y[s] - h[:, rest] @ prior_mean[s, rest]) * variances[s, n]
    return means, variances


def zero_forcing(y, h):
    inverse = np.linalg.pinv(h)
    return y @ inverse.T, np.tile(np.sum(np.abs(inverse) ** 2, axis=1), (len(y), 1))


def matched_filter(y, h):
    filters = h.conj().T / np.sum(np.abs(h) ** 2, axis=0)[:, None]
    leakage = filters @ h - np.eye(h.shape[1])
    return y @ filters.T, np.tile(np.sum(np.abs(leakage) ** 2, 1) + np.sum(np.abs(filters) ** 2, 1), (len(y), 1))


def cross_splitting(y, h, points, iterations, damping):
    """CS-IGA (no points) or NCS-IGA, projecting each auxiliary manifold by inverting its precision matrix."""
    users = h.shape[1]
    gram = h.conj().T @ h + (np.eye(users) if points is None else 0)
    d = gram.diagonal().real
    means, variances = [], []
    for b in y @ h.conj():
        lam, big_lam = np.zeros((users, users), complex), -np.ones((users, users))
        lam0, big_lam0 = np.zeros(users, complex), -np.ones(users)
        for _ in range(iterations):
            xi, big_xi = np.empty_like(lam), np.empty_like(big_lam)
            for n in range(users):
                own = np.arange(users) == n
                covariance = np.linalg.inv(gram / 2 * (own[:, None] ^ own) + np.diag(d + big_lam[n]))
                precision = 1 / covariance.diagonal().real
                xi[n] = precision * (covariance @ (b * own + lam[n])) - lam[n]
                big_xi[n] = precision - d - big_lam[n]
            total, big_total = xi.sum(axis=0), big_xi.sum(axis=0)
            if points is None:
                lam0 += damping * (total - lam0)
                big_lam0 += damping * (big_total - big_lam0)
                w = 1 / (big_lam0 + d)
                mean, variance = w * lam0 / (1 - w), w / (1 - w)
            else:
                mean, variance = total / (big_total + d), 1 / (big_total + d)
                m, u = discrete_moments(mean, variance, points)
                u = np.maximum(u, 1e-12)
                total, big_total = m / u, 1 / u - d
            lam += damping * (total - xi - lam)
            big_lam += damping * (big_total - big_xi - big_lam)
        means.append(mean)
        variances.append(variance)
    return np.array(means), np.array(variances)


def ep_iterates(y, h, points, iterations, damping, bounds=None):
    """Yields each iteration of EP, over any leading axes.

    As published, a site whose precision would turn negative keeps its old value. `bounds` (floor, ceiling) instead
    holds the posterior's variance between those shares of the likelihood's, as the library does.
    """
    gram, b = h.conj().swapaxes(-1, -2) @ h, y @ h.conj()
    precision, pull = np.ones(b.shape), np.zeros_like(b)
    for _ in range(iterations):
        covariance = np.linalg.inv(gram[..., None, :, :] + precision[..., None] * np.eye(b.shape[-1]))
        error = np.einsum("...nn->...n", covariance).real
        variance = 1 / (1 / error - precision)
        mean = variance * (np.einsum("...jn,...n->...j", covariance, b + pull) / error - pull)
        yield mean, variance
        m, u = discrete_moments(mean, variance, points)
        sure = 1 / np.maximum(u, 1e-9)
        if bounds:
            sure = np.clip(sure, 1 / (bounds[1] * variance), 1 / (bounds[0] * variance) + 1)
            sure = np.maximum(sure, 1 / variance + 0.1)
        step = damping * (sure > 1 / variance)
        precision = precision + step * (sure - 1 / variance - precision)
        pull = pull + step * (m * sure - mean / variance - pull)


def amp(y, h, points, iterations, damping):
    """With the residual at the antennas, and its Onsager term."""
    antennas, d = len(h), np.sum(np.abs(h) ** 2, axis=0)
    m, residual = np.zeros((len(y), h.shape[1]), complex), np.zeros_like(y)
    now = before = np.full((len(y), 1), d.sum() / antennas)
    for _ in range(iterations):
        residual = y - m @ h.T + residual * now / (1 + before)
        mean, variance = m + residual @ h.conj() / d, (1 + now) / d
        new, u = _moments(mean, variance, points)
        m = m + damping * (new - m)
        before, now = now, now + damping * ((u @ d)[:, None] / antennas - now)
    return mean, variance


def iga(y, h, points, iterations, damping):
    """A belief from every antenna to every user."""
    others = 1 - np.eye(h.shape[1])
    pull, precision = np.zeros((len(y), *h.shape), complex), np.zeros((len(y), *h.shape))
    for _ in range(iterations):
        cavity = 1 / (precision.sum(axis=1, keepdims=True) - precision + 1e-30)
        m, u = _moments((pull.sum(axis=1, keepdims=True) - pull) * cavity, cavity, points)
        noise = 1 + (np.abs(h) ** 2 * u) @ others
        pull += damping * (h.conj() * (y[..., None] - (h * m) @ others) / noise - pull)
        precision += damping * (np.abs(h) ** 2 / noise - precision)
    return pull.sum(axis=1) / precision.sum(axis=1), 1 / precision.sum(axis=1)
