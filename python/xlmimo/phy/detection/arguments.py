"""Checks the detectors' arguments, and brings them to one leading axis of channels."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import MAX_ANTENNAS, MAX_USERS, numbers, one_of, real_number, whole_number
from ..modulation.constellation import Constellation, per_user
from ..modulation.demapping import checked_prior
from .residual_noise import is_auto, residual_noise

MAX_ITERATIONS = 10_000
MAX_THREADS = 256


class DetectorSettings(NamedTuple):
    constellations: tuple[Constellation, ...]
    algorithm: str | Callable[..., Any]
    iterations: int | None
    damping: float | None
    guard: bool
    threads: int


def settings(
    constellation: Any,
    num_users: int,
    algorithm: Any,
    iterations: Any,
    damping: Any,
    guard: Any,
    threads: Any,
    names: Iterable[str],
) -> DetectorSettings:
    if damping is not None and not 0 < real_number("damping", damping) <= 1:
        raise ValueError(f"damping must be above 0 and at most 1 (1 is undamped), or None, not {damping!r}")
    if guard not in (True, False):
        raise ValueError(f"guard must be True or False, not {guard!r}")
    return DetectorSettings(
        per_user(constellation, whole_number("num_users", num_users, 1, MAX_USERS)),
        algorithm if callable(algorithm) else one_of("algorithm", algorithm, names),
        None if iterations is None else whole_number("iterations", iterations, 1, MAX_ITERATIONS),
        None if damping is None else float(damping),
        bool(guard),
        thread_count(threads),
    )


def thread_count(threads: Any) -> int:
    return whole_number("threads", threads, 1, MAX_THREADS)


def paired(
    vectors: ArrayLike, matrices: ArrayLike, names: tuple[str, str], axes: tuple[str, str]
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Vectors [..., S, rows] and matrices [..., rows, N] as [C, S, rows] and [C, rows, N], and the leading shape."""
    arrays = []
    for name, value, shape in zip(names, (vectors, matrices), axes, strict=True):
        is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "iufc"
        array = np.asarray(value) if is_numeric else numbers(name, value, np.complex64)
        if array.ndim < 2:
            raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
        arrays.append(array)
    vectors, matrices = arrays
    leading, (rows, users) = vectors.shape[:-2], matrices.shape[-2:]
    if not (1 <= rows <= MAX_ANTENNAS and 1 <= users <= MAX_USERS):
        limits = f"1 to {MAX_ANTENNAS} antennas and 1 to {MAX_USERS} users"
        raise ValueError(f"{names[1]} {axes[1]} has shape {matrices.shape}, and the limits are {limits}")
    try:
        matrices = matrices if matrices.shape[:-2] == leading else np.broadcast_to(matrices, (*leading, rows, users))
        fits = vectors.shape[-1] == rows
    except ValueError:
        fits = False
    if not fits:
        shapes = f"{names[0]} of shape {vectors.shape} does not go with {names[1]} of shape {matrices.shape}"
        raise ValueError(f"{shapes}: they must be {axes[0]} and {axes[1]}")
    channels = math.prod(leading)
    return vectors.reshape(channels, *vectors.shape[-2:]), matrices.reshape(channels, rows, users), leading


def noise_of(noise_var: ArrayLike, y: np.ndarray, h: np.ndarray, leading: tuple[int, ...]) -> np.ndarray:
    """`noise_per_antenna`, or the residual's if "auto" asks for it."""
    return noise_per_antenna(residual_noise(y, h).variance if is_auto(noise_var) else noise_var, leading, h.shape[1])


def noise_per_antenna(noise_var: ArrayLike, leading: tuple[int, ...], antennas: int) -> np.ndarray:
    """[C, M], or [1, M] where all channels share it; in double precision, which holds any scale squared."""
    if isinstance(noise_var, float) and noise_var >= 0:
        return np.array([[noise_var] * antennas])
    noise = numbers("noise_var", noise_var, np.float64)
    shape = (*leading, antennas) if noise.ndim > 1 else (antennas,)
    noise = np.array(numbers("noise_var", noise, np.float64, shape), order="C").reshape(-1, antennas)
    least = noise.min(initial=np.inf)
    if not least >= 0:
        raise ValueError(f"noise_var must be zero or more, not {least:g}")
    if least == 0:
        # An antenna with no noise beside noisy ones is most likely dead, and must not outweigh them all.
        quietest = np.where(noise > 0, noise, np.inf).min(axis=1, keepdims=True)
        noise = np.where((noise == 0) & (quietest < np.inf), quietest, noise)
    return noise


def side_information(
    prior: ArrayLike | None, phase: ArrayLike | None, shape: tuple[int, ...], chosen: DetectorSettings
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Prior LLRs as [C, S, N, B] and phases as [C, S, N], for results of `shape` [..., S, N]."""
    flat = (math.prod(shape[:-2]), *shape[-2:])
    if prior is not None:
        width = max(member.bits_per_symbol for member in chosen.constellations)
        prior = checked_prior(prior, (*shape, width)).reshape(*flat, width)
    if phase is not None:
        phase = numbers("phase", phase, np.float32)
        if not np.isfinite(phase).all():
            raise ValueError("phase must be finite; give 0 where it is not known")
        phase = numbers("phase", phase, np.float32, shape).reshape(flat)
    return prior, phase
