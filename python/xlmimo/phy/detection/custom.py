"""Runs a detector that a user wrote as a function, and holds its result to the same contract as ours."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..checks import numbers
from ..modulation.constellation import Constellation
from ..modulation.demapping import ERASED


def run(
    function: Callable[..., Any],
    y: np.ndarray,
    h: np.ndarray,
    noise: np.ndarray,
    constellations: tuple[Constellation, ...],
    phase: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Call `function(y, h, noise_var, constellation)` in the simplest case, so that it need handle no other.

    It gets finite y [C, S, M] and h [C, M, N], and one number for the noise.
    """
    shape = (*y.shape[:2], h.shape[2])
    audible = noise[noise < np.inf]
    level = float(audible.max(initial=0))
    with np.errstate(all="ignore"):
        weights = np.where(noise == level, 1, np.sqrt(level / noise)).astype(np.float32)
        y = np.where(weights[:, None] > 0, y * weights[:, None], 0).astype(np.complex64)
        h = np.where(weights[..., None] > 0, h * weights[..., None], 0).astype(np.complex64)
    sound_channels = np.isfinite(h).all(axis=(1, 2))
    sound = np.isfinite(y).all(axis=2) & sound_channels[:, None]
    y[~sound], h[~sound_channels] = 0, np.eye(h.shape[1], h.shape[2])
    specs = [member.name or member.points for member in constellations]
    spec = specs[0] if len(set(constellations)) == 1 else specs
    if phase is None:
        symbols, variance = _call(function, y, h, level, spec)
    else:
        phasors = np.exp(1j * phase).astype(np.complex64)
        found = [_call(function, y[:, s : s + 1], h * phasors[:, s : s + 1], level, spec) for s in range(shape[1])]
        symbols, variance = (np.concatenate(part, axis=1) for part in zip(*found, strict=True))
    known = sound[..., None] & np.isfinite(symbols) & (variance < ERASED)
    return np.where(known, symbols, np.complex64(0)), np.where(known, variance, np.float32(ERASED))


def _call(
    function: Callable[..., Any], y: np.ndarray, h: np.ndarray, noise: float, spec: Any
) -> tuple[np.ndarray, np.ndarray]:
    found, name = function(y, h, noise, spec), getattr(function, "__name__", "the detector function")
    if hasattr(found, "symbols") and hasattr(found, "variance"):
        found = (found.symbols, found.variance)
    if not (isinstance(found, tuple | list) and len(found) == 2):
        raise ValueError(f"{name} must return (symbols, variance), not {type(found).__name__}")
    shape = (*y.shape[:2], h.shape[2])
    symbols = numbers(f"the symbols from {name}", found[0], np.complex64)
    if symbols.shape != shape:
        raise ValueError(f"the symbols from {name} must have shape [C, S, N] = {shape}, not {symbols.shape}")
    variance = numbers(f"the variance from {name}", found[1], np.float32, shape)
    if (variance < 0).any():
        raise ValueError(f"the variance from {name} must not be negative")
    return symbols, variance
