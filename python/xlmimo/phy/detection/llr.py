"""Detection straight to LLRs, which the list search and the exact detector need: theirs are not a Gaussian's."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..modulation import demapping
from . import api, arguments, exact
from .arguments import DetectorSettings
from .batch import FEW_USERS
from .by_subcarrier import front

AUTO, LIST, EXACT = "auto", "list", "exact"
LLR_ALGORITHMS = (AUTO, LIST, EXACT, *api.ALGORITHMS)
# With more users the search's gain over EP shrinks, and its cost grows.
MOST_USERS_FOR_LIST = 8


def detect_llr(
    y: ArrayLike,
    h: ArrayLike,
    noise_var: ArrayLike,
    constellation: Any,
    algorithm: str | Callable[..., Any] = AUTO,
    prior: ArrayLike | None = None,
    *,
    extrinsic: bool = False,
    phase: ArrayLike | None = None,
    threads: int = 1,
) -> np.ndarray:
    """The LLRs [..., S, N, B] of the bits in y = h x + noise: positive for 1, and at most 30 in size.

    Args:
        y, h, noise_var, constellation, phase, threads: as in `detect`. With more antennas than users, `noise_var`
            may be "auto", which takes one variance for the whole call from what h cannot explain.
        algorithm: "list", a nearly exact search for up to 16 users; "exact", for up to 20 bits a vector; any of
            `detect`'s, followed by `demap`; or "auto", which is "lmmse" for one user, "list" up to 8 and "ncs-iga"
            above.
        prior: LLRs [..., S, N, B] known beforehand, as from a decoder.
        extrinsic: leave each bit's own prior out of its LLR, as a decoder needs.

    What `detect` would erase adds nothing to the prior. The LLRs past a user's own bits are zero.
    """
    y, h, leading = arguments.paired(y, h, *api.SAMPLE_AXES)
    chosen = settings(constellation, h.shape[2], algorithm, None, None, True, threads)
    shape = (*leading, y.shape[1], h.shape[2])
    noise = arguments.noise_of(noise_var, y, h, leading)
    prior, phase = arguments.side_information(prior, phase, shape, chosen)
    llr = extrinsic_llrs(y, h, noise, chosen, prior, phase)
    if prior is not None and not extrinsic:
        used = np.arange(llr.shape[3]) < [[member.bits_per_symbol] for member in chosen.constellations]
        llr = np.clip(llr + prior * used, -demapping.CLIP, demapping.CLIP)
    return llr.reshape(*shape, llr.shape[3])


def settings(
    constellation: Any,
    num_users: int,
    algorithm: Any,
    iterations: Any,
    damping: Any,
    guard: Any,
    threads: Any,
    names: Iterable[str] = LLR_ALGORITHMS,
) -> DetectorSettings:
    """Checked, and with "auto" settled. Whoever turns the guard off means the paper's recursion."""
    chosen = arguments.settings(constellation, num_users, algorithm, iterations, damping, guard, threads, names)
    if chosen.algorithm == AUTO and num_users == 1:  # With nobody to interfere, LMMSE is exact.
        return chosen._replace(algorithm="lmmse")
    if chosen.algorithm == AUTO:
        return chosen._replace(algorithm=LIST if num_users <= MOST_USERS_FOR_LIST and guard else "ncs-iga")
    if chosen.algorithm == EXACT:
        exact.check_size(chosen.constellations)
    if chosen.algorithm == LIST and num_users > FEW_USERS:
        raise ValueError(f"the list search takes at most {FEW_USERS} users, not {num_users}; use the algorithm 'auto'")
    return chosen


def for_symbols(chosen: DetectorSettings) -> DetectorSettings:
    """The detector that gives the symbols and variances beside these LLRs."""
    return chosen._replace(algorithm="ncs-iga", guard=True) if chosen.algorithm in (LIST, EXACT) else chosen


def extrinsic_llrs(
    y: np.ndarray,
    h: np.ndarray,
    noise: np.ndarray,
    chosen: DetectorSettings,
    prior: np.ndarray | None,
    phase: np.ndarray | None,
) -> np.ndarray:
    """[C, S, N, B], from checked arguments with one leading axis."""
    if chosen.algorithm == LIST:
        return front.list_llrs(front.from_samples(y, h, noise), for_symbols(chosen), prior, phase)
    if chosen.algorithm == EXACT:
        return exact.exact_llrs(y, h, noise, chosen.constellations, prior, phase)
    found = api.detect(y, h, noise, *chosen[:5], prior=prior, phase=phase, threads=chosen.threads)
    return demapping.demap(found.symbols, found.variance, chosen.constellations, prior=prior, extrinsic=True)


def prepare(chosen: DetectorSettings) -> None:
    """Compile or load every kernel that these settings can reach, those of `for_symbols` included."""
    demapping.prepare()
    api.prepare(chosen.constellations, len(chosen.constellations), *for_symbols(chosen)[1:])
    if chosen.algorithm == LIST:
        y, h = np.ones((1, 1, 1), np.complex64), np.ones((1, 1, len(chosen.constellations)), np.complex64)
        extrinsic_llrs(y, h, np.ones((1, 1)), chosen, None, None)
