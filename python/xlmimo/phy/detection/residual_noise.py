"""The noise, from the part of y that no user's channel can explain."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

AUTO = "auto"
# This many dimensions of noise give it to about 1%, and more only take time.
_ENOUGH = 8192
# They are taken from at least this many channels, unless each costs more than a share of these multiplications.
_SPREAD, _MULTIPLICATIONS = 32, 1 << 22


class ResidualNoise(NamedTuple):
    variance: float  # Infinite where no vector was sound.
    dimensions: int


def is_auto(noise_var: object) -> bool:
    return isinstance(noise_var, str) and noise_var.strip().lower() == AUTO


def check_room(antennas: int, users: int) -> None:
    if antennas <= users:
        raise ValueError(
            f"noise_var='auto' needs more antennas than users, and there are {antennas} for {users}; "
            "give the noise's variance"
        )


def residual_noise(y: np.ndarray, h: np.ndarray) -> ResidualNoise:
    """One variance for all of y [C, S, M] and h [C, M, N]. The error of an estimated h counts as noise."""
    (length, antennas), users = y.shape[1:], h.shape[2]
    check_room(antennas, users)
    sound = np.flatnonzero(np.isfinite(h[:, 0, 0]) & np.isfinite(y[:, :, 0]).any(axis=1))
    if not len(sound):
        return ResidualNoise(np.inf, 0)
    spare = antennas - users
    wanted = max(-(-_ENOUGH // (length * spare)), min(_SPREAD, _MULTIPLICATIONS // (antennas * users**2)))
    picked = sound[_evenly(len(sound), wanted)]
    vectors = _evenly(length, -(-_ENOUGH // (len(picked) * spare)))
    y, h = y[picked[:, None], vectors].astype(complex), h[picked].astype(complex)
    finite = np.isfinite(h).all(axis=(1, 2))
    y, basis = y[finite], np.linalg.qr(h[finite])[0]
    y[~np.isfinite(y).all(axis=2)] = 0
    # A dead antenna, or a lost vector, holds no noise.
    dimensions = int(np.maximum(np.count_nonzero(y, axis=2) - users, 0).sum())
    energy = np.sum(np.abs(y - y @ basis.conj() @ basis.swapaxes(1, 2)) ** 2)
    return ResidualNoise(float(energy) / dimensions if dimensions else np.inf, dimensions)


def unexplained_share(y: np.ndarray, columns: np.ndarray) -> float:
    """The residual's variance over the power of y [S, M], for one channel [N, M]. It is quick, and NaN if unsound."""
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        adjoint = columns.conj().T
        left = y - np.linalg.solve((columns @ adjoint).T, (y @ adjoint).T).T @ columns
        return float(np.vdot(left, left).real / np.vdot(y, y).real) * y.shape[1] / (y.shape[1] - len(columns))
    return np.nan


def _evenly(count: int, most: int) -> np.ndarray:
    taken = min(count, most)
    return (2 * np.arange(taken) + 1) * count // (2 * taken)
