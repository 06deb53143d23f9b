"""Constellations: the five of TS 38.211, or any set of points."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..checks import one_of

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
MAX_POINTS = 4096
_TOLERANCE = 1e-6


class Factor(NamedTuple):
    """Some of a label's bits, and the term that they add to the point."""

    bits: tuple[int, ...]
    points: np.ndarray


@dataclass(frozen=True)
class Constellation:
    """Points of unit mean power in label order, first bit highest. Make one with `resolve`."""

    values: tuple[complex, ...] = field(repr=False)
    name: str | None = field(default=None, compare=False)

    @functools.cached_property
    def points(self) -> np.ndarray:
        points = np.array(self.values, np.complex64)
        points.flags.writeable = False
        return points

    @property
    def bits_per_symbol(self) -> int:
        return len(self.values).bit_length() - 1

    def map(self, bits: ArrayLike) -> np.ndarray:
        """Bits [..., n * B] to symbols [..., n]."""
        bits, width = np.asarray(bits), self.bits_per_symbol
        if bits.ndim == 0 or bits.shape[-1] % width:
            raise ValueError(f"bits must end in an axis that is a multiple of {width} long, not of shape {bits.shape}")
        labels = np.zeros((*bits.shape[:-1], bits.shape[-1] // width), np.uint16)
        for position in range(width):
            labels <<= 1
            labels |= bits[..., position::width] != 0
        return self.points[labels]

    @functools.cached_property
    def factors(self) -> tuple[Factor, ...]:
        """The real and the imaginary axis where each bit moves only one of them, as in QAM; else the whole.

        Two axes of sqrt(L) levels cost far less than L points, and give the same probabilities.
        """
        width = self.bits_per_symbol
        cube = self.points.reshape((2,) * width)
        moves_real = [np.abs(np.diff(cube.real, axis=bit)).max() > _TOLERANCE for bit in range(width)]
        moves_imag = [np.abs(np.diff(cube.imag, axis=bit)).max() > _TOLERANCE for bit in range(width)]
        if not (any(moves_real) and any(moves_imag)) or moves_real != [not moves for moves in moves_imag]:
            return (Factor(tuple(range(width)), self.points),)
        return tuple(
            Factor(
                tuple(bit for bit in range(width) if moves[bit]),
                axis[tuple(slice(None) if moved else 0 for moved in moves)].ravel().astype(np.complex64),
            )
            for moves, axis in ((moves_real, cube.real), (moves_imag, 1j * cube.imag))
        )


def label_bits(width: int) -> np.ndarray:
    """The bits [label, width] of every label, first bit highest."""
    return (np.arange(1 << width)[:, None] >> np.arange(width - 1, -1, -1)) & 1


def resolve(spec: Any) -> Constellation:
    """A constellation from its name, its points in label order, or a gr-digital object; scaled to unit power."""
    if isinstance(spec, Constellation):
        return spec
    if isinstance(spec, str):
        name = re.sub(r"^qam(\d+)$", r"\1qam", re.sub(r"[-_\s]", "", spec.lower()))
        return _named(one_of("constellation", "qpsk" if name == "4qam" else name, BITS_PER_SYMBOL))
    return _from_points(_gr_digital_points(spec) if _is_gr_digital(spec) else spec)


def per_user(spec: Any, num_users: int) -> tuple[Constellation, ...]:
    """Each user's constellation, from one for all or from a list with one for each."""
    if isinstance(spec, np.ndarray) and (spec.ndim == 2 or spec.dtype.kind in "OU"):
        spec = spec.tolist()
    if not (isinstance(spec, list | tuple) and spec and not isinstance(spec[0], int | float | complex | np.number)):
        return (resolve(spec),) * num_users
    if len(spec) != num_users:
        raise ValueError(f"constellation lists {len(spec)} users, not {num_users}; give one for all, or one for each")
    return tuple(resolve(entry) for entry in spec)


def user_groups(constellations: tuple[Constellation, ...]) -> list[tuple[Constellation, list[int]]]:
    """Each distinct constellation, with the users who send it."""
    if constellations.count(constellations[0]) == len(constellations):
        return [(constellations[0], list(range(len(constellations))))]
    groups: dict[Constellation, list[int]] = {}
    for user, constellation in enumerate(constellations):
        groups.setdefault(constellation, []).append(user)
    return list(groups.items())


@functools.cache
def _named(name: str) -> Constellation:
    """TS 38.211 clause 5.1: even bits choose the real part and odd bits the imaginary part."""
    signs = 1.0 - 2.0 * label_bits(BITS_PER_SYMBOL[name])
    if name == "bpsk":
        signs = np.repeat(signs, 2, axis=1)
    depth = signs.shape[1] // 2
    axes = signs[:, -2:]
    for level in range(depth - 2, -1, -1):
        axes = signs[:, 2 * level : 2 * level + 2] * (2 ** (depth - 1 - level) - axes)
    return Constellation(_from_points(axes[:, 0] + 1j * axes[:, 1]).values, name)


def _from_points(spec: Any) -> Constellation:
    try:
        points = np.asarray(spec, np.complex128)
    except (TypeError, ValueError):
        points = np.empty(0, np.complex128)
    count = points.size
    if points.ndim != 1 or not 2 <= count <= MAX_POINTS or count & (count - 1):
        raise ValueError(
            f"constellation must be one of {', '.join(BITS_PER_SYMBOL)}, a gr-digital constellation, or a list of "
            f"2, 4, 8, ... {MAX_POINTS} points in label order, not {spec!r:.80}"
        )
    if not np.isfinite(points).all() or np.unique(points).size < count:
        raise ValueError("constellation points must be finite and differ from each other")
    power = np.mean(np.abs(points) ** 2)
    # Points that already have unit power stay as they are, so that saving and loading them changes nothing.
    if abs(power - 1) > _TOLERANCE:
        points = points / np.sqrt(power)
    return Constellation(tuple(points.astype(np.complex64).tolist()))


def _is_gr_digital(spec: Any) -> bool:
    return callable(getattr(spec, "points", None)) and hasattr(spec, "dimensionality")


def _gr_digital_points(spec: Any) -> np.ndarray:
    """In the order that gr-digital's own encoder sends them, which passes labels through the pre-differential code."""
    if spec.dimensionality() != 1:
        raise ValueError("constellation must have one complex point per symbol (dimensionality 1)")
    points = np.asarray(spec.points())
    return points[list(spec.pre_diff_code())] if spec.apply_pre_diff_code() else points


# Those of 5G NR. The one with B bits a symbol is at B // 2.
STANDARD = tuple(map(_named, BITS_PER_SYMBOL))
