"""Complex arrays that were saved as two real ones: I and Q, or real and imaginary parts."""

import re
from collections.abc import Iterator

import numpy as np

from .raw_samples import to_complex

_PARTS = [("real", "imaginary"), ("real", "imag"), ("inphase", "quadrature"), ("in_phase", "quadrature")]
_PARTS += [("re", "im"), ("i", "q"), ("r", "i")]


def joined(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """Integers are scaled as samples are."""
    if real.dtype == imag.dtype and real.dtype.kind in "iu":
        return to_complex(np.stack([real, imag], axis=-1))
    whole = np.empty(real.shape, np.result_type(real, imag, np.complex64))
    whole.real, whole.imag = real, imag
    return whole


def are_parts(real: np.ndarray, imag: np.ndarray) -> bool:
    return real.shape == imag.shape and real.dtype.kind in "iuf" and imag.dtype.kind in "iuf"


def join_parts(arrays: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The arrays, with each pair such as rx_i and rx_q as one named rx; and for each part, the name of its whole."""
    by_lower_case = {name.lower(): name for name in arrays}
    wholes: dict[str, np.ndarray] = {}
    owners: dict[str, str] = {}
    for name, array in arrays.items():
        for partner, stem in _partners(name):
            other = by_lower_case.get(partner.lower())
            if other and not {name, other} & owners.keys() and are_parts(array, arrays[other]):
                whole = stem if stem and stem not in arrays and stem not in wholes else f"{name}+{other}"
                wholes[whole] = joined(array, arrays[other])
                owners[name] = owners[other] = whole
    every = arrays | wholes
    return {owners.get(name, name): every[owners.get(name, name)] for name in arrays}, owners


def _partners(name: str) -> Iterator[tuple[str, str]]:
    """If this is a real part: what the imaginary one may be called, and the name without the part."""
    for first, second in _PARTS:
        for found in re.finditer(first, name, re.IGNORECASE):
            before, after = name[: found.start()], name[found.end() :]
            yield before + second + after, before.rstrip("_-./") + after if before else after.lstrip("_-./")
