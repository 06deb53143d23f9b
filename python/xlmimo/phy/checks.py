"""Argument checks whose errors name the argument and the remedy."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

MAX_ANTENNAS = 4096
MAX_USERS = 512


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """`value` as an int. GRC hands over sliders' values as floats, so 4.0 passes."""
    if type(value) is int and value >= least and (most is None or value <= most):
        return value  # The abstract classes below take microseconds.
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if whole and isinstance(value, Real) and not isinstance(value, bool):
        number = int(float(value)) if not isinstance(value, Integral) else int(value)
        if number >= least and (most is None or number <= most):
            return number
    span = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise ValueError(f"{name} must be a whole number {span}, not {value!r}")


def real_number(name: str, value: object, least: float = -math.inf, most: float = math.inf) -> float:
    """`value` as a finite float within the limits, ends included."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and least <= number <= most:
            return number
    limits = [f" at {word} {limit:g}" for word, limit in (("least", least), ("most", most)) if math.isfinite(limit)]
    raise ValueError(f"{name} must be a finite number{',' * bool(limits)}{' and'.join(limits)}, not {value!r}")


def numbers(name: str, value: ArrayLike, dtype: DTypeLike, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """`value` as an array of `dtype`, broadcast to `shape` if one is given. It is copied only to convert it."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be an array of numbers, and its rows differ in length") from None
    is_complex = np.dtype(dtype).kind == "c"
    if array.dtype.kind not in ("biufc" if is_complex else "biuf"):
        raise ValueError(f"{name} must hold {'complex' if is_complex else 'real'} numbers, not {array.dtype}")
    if array.dtype != dtype:
        with np.errstate(over="ignore"):
            array = array.astype(dtype)
    if shape is None or array.shape == shape:
        return array
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} must have shape {shape} or broadcast to it, not {array.shape}") from None


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or nothing where none is near."""
    nearest = difflib.get_close_matches(str(word).lower(), list(choices), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """The choice that `value` names, in any letter case."""
    choices = list(choices)
    if isinstance(value, str) and (plain := value.strip().lower()) in choices:
        return plain
    raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{suggestion(value, choices)}")
