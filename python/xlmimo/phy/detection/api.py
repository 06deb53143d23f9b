"""The detectors' front door. M antennas, N users, S vectors that share a channel, B bits per symbol."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.arena import Arena
from ..simd import transposition
from . import arguments, chunks, custom
from .algorithms import BY_NAME, FROM_STATISTICS
from .batch import Batch, deliver, new_batch
from .by_subcarrier import chain, front
from .by_user import cholesky, gram, statistics
from .by_user.job import Job, Samples
from .by_user.prior import make_prior
from .result import Detection, empty_detection

ALGORITHMS = tuple(BY_NAME)
SAMPLE_AXES = (("y", "h"), ("[..., S, M]", "[..., M, N]"))


def detect(
    y: ArrayLike,
    h: ArrayLike,
    noise_var: ArrayLike,
    constellation: Any,
    algorithm: str | Callable[..., Any] = "ncs-iga",
    iterations: int | None = None,
    damping: float | None = None,
    guard: bool = True,
    *,
    prior: ArrayLike | None = None,
    phase: ArrayLike | None = None,
    threads: int = 1,
) -> Detection:
    """Estimate the unit-power symbols x in y = h x + noise.

    Args:
        y: [..., S, M], the vectors that share each channel. Any complex type and strides.
        h: [..., M, N].
        noise_var: the complex noise's variance: a number, [M] or [..., M]. Infinity leaves an antenna out.
            With more antennas than users, "auto" takes one variance for the whole call from what h cannot explain.
        constellation: a name, points in label order or a gr-digital object; or a list with one for each user.
        algorithm: one of ALGORITHMS, or a function (y, h, noise_var, constellation) -> (symbols, variance).
        iterations: with the guard, the most sweeps before a vector falls back; else how many are run.
        damping: the share of each step that is taken. None, here and for `iterations`, is the tuned default.
        guard: False runs `cs-iga` and `ncs-iga` as the paper prints them, and they may then diverge.
        prior: LLRs [..., S, N, B] from a decoder, positive for 1. A symbol's own prior is left out of its result.
        phase: radians [..., S, N] by which each user's column of h has rotated.
        threads: how many threads share the channels.

    A vector or channel with NaN or infinity in it gives erasures, as does a user who cannot be heard.
    """
    y, h, leading = arguments.paired(y, h, *SAMPLE_AXES)
    users = h.shape[2]
    chosen = arguments.settings(constellation, users, algorithm, iterations, damping, guard, threads, BY_NAME)
    noise = arguments.noise_of(noise_var, y, h, leading)
    shape = (*leading, y.shape[1], users)
    prior, phase = arguments.side_information(prior, phase, shape, chosen)
    if callable(chosen.algorithm):
        symbols, variance = custom.run(chosen.algorithm, y, h, noise, chosen.constellations, phase)
        counts = np.zeros(shape[:-1], np.int32)
        return Detection(symbols.reshape(shape), variance.reshape(shape), counts.astype(bool), counts)

    if chain.serves(chosen):
        return front.detection(front.from_samples(y, h, noise), shape, chosen, prior, phase)

    def fill(arena: Arena, part: slice, batch: Batch) -> Samples:
        return Samples(y[part], h[part], gram.fill(arena, batch, y[part], h[part], _rows(noise, part)))

    return _run(fill, shape, chosen, prior, phase)


def panel_statistics(y: ArrayLike, h: ArrayLike, noise_var: ArrayLike, threads: int = 1) -> tuple[np.ndarray, ...]:
    """The Gram matrix h^H h [..., N, N] and matched filter h^H y [..., S, N] of some antennas, divided by their noise.

    Both add up over groups of antennas, and their sums are all that `detect_from_statistics` needs. The arguments
    are those of `detect`. A channel with NaN or infinity in it gives zeros, and so leaves the other groups' sum
    sound; a vector with them gives NaN, and so an erasure.
    """
    y, h, leading = arguments.paired(y, h, *SAMPLE_AXES)
    (channels, vectors, antennas), users = y.shape, h.shape[2]
    noise, threads = arguments.noise_per_antenna(noise_var, leading, antennas), arguments.thread_count(threads)
    grams = np.empty((channels, users, users), np.complex64)
    matched = np.empty((channels, vectors, users), np.complex64)

    def work_on(arena: Arena, part: slice) -> None:
        batch = new_batch(arena, users, np.zeros(y[part].shape[:2], np.int32))
        gram.fill(arena, batch, y[part], h[part], _rows(noise, part))
        statistics.export(batch, grams[part], matched[part])

    chunks.for_each(work_on, channels, chunks.by_user(channels, vectors, users, threads), threads)
    return grams.reshape(*leading, users, users), matched.reshape(*leading, vectors, users)


def detect_from_statistics(
    gram: ArrayLike,
    matched: ArrayLike,
    constellation: Any,
    algorithm: str = "ncs-iga",
    iterations: int | None = None,
    damping: float | None = None,
    guard: bool = True,
    *,
    prior: ArrayLike | None = None,
    phase: ArrayLike | None = None,
    threads: int = 1,
) -> Detection:
    """`detect` from the sums of `panel_statistics`. AMP, IGA and users' functions need the antennas themselves."""
    matched, gram, leading = arguments.paired(matched, gram, ("matched", "gram"), ("[..., S, N]", "[..., N, N]"))
    users = gram.shape[2]
    if gram.shape[1] != users:
        raise ValueError(f"gram must be square, [..., N, N], not {gram.shape[1]} by {users}")
    if callable(algorithm):
        raise ValueError(f"algorithm must be one of {', '.join(FROM_STATISTICS)}: a function needs y and h")
    chosen = arguments.settings(constellation, users, algorithm, iterations, damping, guard, threads, FROM_STATISTICS)
    shape = (*leading, matched.shape[1], users)
    prior, phase = arguments.side_information(prior, phase, shape, chosen)
    if chain.serves(chosen):
        return front.detection(front.from_statistics(gram, matched), shape, chosen, prior, phase)

    def fill(arena: Arena, part: slice, batch: Batch) -> None:
        statistics.fill(batch, gram[part], matched[part])

    return _run(fill, shape, chosen, prior, phase)


def prepare(
    constellation: Any,
    num_users: int,
    algorithm: str | Callable[..., Any] = "ncs-iga",
    iterations: int | None = None,
    damping: float | None = None,
    guard: bool = True,
    threads: int = 1,
) -> None:
    """Check these settings, and compile or load every kernel that they can reach, on arrays or on a grid."""
    chosen = arguments.settings(constellation, num_users, algorithm, iterations, damping, guard, threads, BY_NAME)
    transposition.prepare()
    if callable(chosen.algorithm):
        return
    # One antenna and no noise is as bad as a channel gets, so this takes every way out that there is.
    users = len(chosen.constellations)
    y, h = np.ones((1, 1), np.complex64), np.ones((1, users), np.complex64)
    for prior in (None, 0.0):
        detect(y, h, 0.0, "qpsk", chosen.algorithm, 1, guard=guard, prior=prior)
    if chain.serves(chosen):
        front.prepare_grid(chosen)
    if chosen.algorithm in FROM_STATISTICS:
        detect_from_statistics(h.T @ h, h, "qpsk", str(chosen.algorithm), 1, guard=guard)


def _rows(noise: np.ndarray, part: slice) -> np.ndarray:
    return noise if len(noise) == 1 else noise[part]


def _run(
    fill: Callable[[Arena, slice, Batch], Samples | None],
    shape: tuple[int, ...],
    chosen: arguments.DetectorSettings,
    llr: np.ndarray | None,
    phase: np.ndarray | None,
) -> Detection:
    found = empty_detection(shape)
    if not found.symbols.size:
        return found
    vectors, users = shape[-2:]
    symbols, variance = found.symbols.reshape(-1, vectors, users), found.variance.reshape(-1, vectors, users)
    fell_back, iterations = found.fell_back.reshape(-1, vectors), found.iterations.reshape(-1, vectors)
    algorithm = BY_NAME[str(chosen.algorithm)]

    def work_on(arena: Arena, part: slice) -> None:
        batch = new_batch(arena, users, iterations[part])
        samples = fill(arena, part, batch)
        if batch.snr.max() > cholesky.WORST_CONDITION:
            cholesky.condition(arena, batch)
        own_llr, own_phase = (None if known is None else known[part] for known in (llr, phase))
        valid, prior = batch.pending.copy(), make_prior(chosen.constellations, own_llr, own_phase, arena)
        algorithm(Job(batch, prior, arena, fell_back[part], samples, chosen.iterations, chosen.damping, chosen.guard))
        deliver(arena, batch, valid, prior.rotation, symbols[part], variance[part])

    size = chunks.by_user(len(symbols), vectors, users, chosen.threads)
    chunks.for_each(work_on, len(symbols), size, chosen.threads)
    return found
