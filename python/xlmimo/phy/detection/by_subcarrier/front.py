"""The three ways into the chain: a resource grid, `detect`'s arrays, and the panels' statistics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core.arena import Arena, with_arena
from ...core.slot import Group
from ...modulation.demapping import NO_PRIOR
from ...simd.jit import lean_kernel
from ...simd.planes import aligned_zeros
from ...simd.transposition import as_rows, from_lanes, swapped, to_lanes, vectors_to_rows
from ...simd.vectors import WIDTH, prefetch
from .. import chunks
from ..arguments import DetectorSettings
from ..batch import Workspace
from ..by_user import statistics
from ..result import Detection, empty_detection
from . import chain, gram, lmmse
from .batch import FELL_BACK, ITERATIONS, NO_PHASE, LaneBatch

# Fewer vectors than this are not worth the Gram matrix that a lane of their own would repeat.
_SHORTEST_PIECE = 8
_LINE_FLOATS = 16
# LMMSE takes as many blocks at once as have this many floats, which stay in the first-level cache between its stages.
_CACHED_FLOATS = 6000


class _Chunk(NamedTuple):
    vectors: np.ndarray  # y or the matched filter's output
    prior: np.ndarray | None
    phase: np.ndarray | None
    of_channels: list[np.ndarray]  # Each has a row for every channel, or one for all.
    results: list[np.ndarray]  # Detection's fields, or the LLRs alone


def from_grid(group: Group, settings: DetectorSettings, prior: np.ndarray) -> np.ndarray:
    """Fill in a group's symbols and variance. Gives how many vectors fell back, and the sum of their iterations."""
    _, tiles, users, antennas, _, lanes = group.h.shape
    with Workspace.borrowed(antennas, users) as work:
        grams = work.array("lane gram", tiles * lanes // WIDTH, users, users, 2, WIDTH)
        effort = work.array("effort", 1, 2, len(group.rows), lanes)
        batch = LaneBatch(grams, group.symbols, group.variance, effort, np.arange(1), group.spans)
        with_arena(gram.fill_from_grid, batch, group.observed[None], group.rows, group.h, group.noise_var)
        chain.run(batch, group.kept, group.subcarriers, settings, group.phase, prior, work)
        return effort[0].sum(axis=(1, 2))


def from_samples(
    y: np.ndarray,
    h: np.ndarray,
    noise: np.ndarray,
    shape: tuple[int, ...],
    settings: DetectorSettings,
    prior: np.ndarray | None,
    phase: np.ndarray | None,
) -> Detection:
    """`detect` on y [C, S, M], h [C, M, N] and noise [C or 1, M], for results of `shape`."""
    plain = settings.algorithm == "lmmse" and prior is None and phase is None
    run = _equalise_samples if plain else _detect_samples
    return Detection(*_in_chunks(run, _fields, y, [h, _weights(noise)], shape, settings, prior, phase))


def llrs_from_samples(
    y: np.ndarray,
    h: np.ndarray,
    noise: np.ndarray,
    settings: DetectorSettings,
    prior: np.ndarray | None,
    phase: np.ndarray | None,
) -> np.ndarray:
    """The list search's extrinsic LLRs [C, S, N, B], for the arguments of `from_samples`."""
    width = max(member.bits_per_symbol for member in settings.constellations)

    def empty(shape: tuple[int, ...]) -> list[np.ndarray]:
        return [np.empty((*shape, width), np.float32)]

    shape = (*y.shape[:2], h.shape[2])
    return _in_chunks(_detect_samples, empty, y, [h, _weights(noise)], shape, settings, prior, phase)[0]


def _weights(noise: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore"):
        return (noise**-0.5).astype(np.float32)


def _fields(shape: tuple[int, ...]) -> list[np.ndarray]:
    return list(vars(empty_detection(shape)).values())


def _given(y: np.ndarray, h: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    if len(weights) == 1:
        weights = weights.repeat(WIDTH, axis=0)
    return as_rows(y, np.complex64), as_rows(h, np.complex64), as_rows(weights, np.float32)


def _room(work: Workspace, length: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The last two arguments of `fill_from_rows`."""
    room = tuple(aligned_zeros(work.num_antennas * columns, 2, WIDTH) for columns in (length, work.num_users, 1))
    return room, np.arange(length)


def _detect_samples(chunk: _Chunk, settings: DetectorSettings, work: Workspace) -> None:
    channels, length, _ = chunk.vectors.shape
    batch = _batch(channels, length, work)
    with_arena(gram.fill_from_rows, batch, _given(chunk.vectors, *chunk.of_channels), *work.state(_room, length))
    _run(batch, chunk, settings, work)


def _equalise_samples(chunk: _Chunk, settings: DetectorSettings, work: Workspace) -> None:
    """LMMSE's stages are so short that going through memory and Python between them would double its time."""
    channels, length, _ = chunk.vectors.shape
    results = chunk.results[0].reshape(channels, -1).view(np.float32), chunk.results[1].reshape(channels, -1)
    with_arena(_equalise_rows, _given(chunk.vectors, *chunk.of_channels), results, *work.state(_few_blocks, length))


def _few_blocks(work: Workspace, length: int) -> tuple[Any, ...]:
    users = work.num_users
    blocks = max(_CACHED_FLOATS // (WIDTH * users * (3 * length + 2 * users)), 1)
    batch = _batch(blocks * WIDTH, length, Workspace(work.num_antennas, users))
    planes = batch.symbols.reshape(blocks, -1, WIDTH), batch.variance.reshape(blocks, -1, WIDTH)
    leaving = planes, (swapped(length, users, 2), swapped(length, users, 1)), aligned_zeros(WIDTH, WIDTH)
    stages = work.state(_room, length), np.ones((blocks, length), bool), NO_PHASE
    return batch, *stages, leaving


@lean_kernel
def _equalise_rows(
    arena: Arena,
    given: tuple[np.ndarray, ...],
    results: tuple[np.ndarray, ...],
    batch: LaneBatch,
    room: Any,
    kept: np.ndarray,
    no_phase: np.ndarray,
    leaving: Any,
) -> None:
    (y, h, weights), (planes, orders, tile) = given, leaving
    step = len(batch.gram) * WIDTH
    for row in range(0, len(y), step):
        for part in range(len(results)):
            for offset in range(0, step * results[part].shape[1], _LINE_FLOATS):
                prefetch(results[part], (row, offset))
        gram.fill_from_rows(arena, batch, (y[row:], h[row:], weights[row:]), *room)
        gram.screen(arena, batch, kept, WIDTH, False, 0)
        lmmse.equalise(arena, batch, no_phase)
        for part in range(len(results)):
            vectors_to_rows(planes[part], orders[part], results[part][row : row + step], 0, tile)


def from_statistics(
    grams: np.ndarray,
    matched: np.ndarray,
    shape: tuple[int, ...],
    settings: DetectorSettings,
    prior: np.ndarray | None,
    phase: np.ndarray | None,
) -> Detection:
    """`detect_from_statistics` on grams [C, N, N] and matched [C, S, N], for results of `shape`."""
    return Detection(*_in_chunks(_detect_statistics, _fields, matched, [grams], shape, settings, prior, phase))


def _detect_statistics(chunk: _Chunk, settings: DetectorSettings, work: Workspace) -> None:
    batch = _batch(len(chunk.vectors), chunk.vectors.shape[1], work)
    reachable = statistics.within_reach(chunk.of_channels[0], chunk.vectors)
    for values, lanes in zip(reachable, (batch.gram, batch.symbols), strict=True):
        to_lanes(as_rows(values, np.complex64), swapped(*values.shape[1:], 2), lanes)
    _run(batch, chunk, settings, work)


def prepare(settings: DetectorSettings) -> None:
    """Compile or load what `from_grid` adds to the kernels of `from_samples`."""
    users, none = len(settings.constellations), np.arange(0)
    y, h = np.ones((1, 1, 1), np.complex64), np.ones((1, 1, users), np.complex64)
    width = max(member.bits_per_symbol for member in settings.constellations)
    zeros = np.zeros((1, 1, users, width), np.float32)
    for prior, phase in ((None, None), (None, zeros[..., 0]), (zeros, None)):
        from_samples(y, h, np.ones((1, 1)), h.shape, settings, prior, phase)
    batch = LaneBatch(NO_PRIOR, NO_PRIOR, NO_PHASE, NO_PHASE, none, none)
    y, h, noise_var = (aligned_zeros(*[0] * axes) for axes in (5, 6, 3))
    with_arena(gram.fill_from_grid, batch, y, none, h, noise_var)


def prepare_list(settings: DetectorSettings) -> None:
    """Compile or load what `llrs_from_samples` adds."""
    y, h = np.ones((1, 1, 1), np.complex64), np.ones((1, 1, len(settings.constellations)), np.complex64)
    llrs_from_samples(y, h, np.ones((1, 1)), settings, None, None)


def _in_chunks(
    run: Callable[[_Chunk, DetectorSettings, Workspace], None],
    empty: Callable[[tuple[int, ...]], list[np.ndarray]],
    vectors: np.ndarray,
    of_channels: list[np.ndarray],
    shape: tuple[int, ...],
    settings: DetectorSettings,
    prior: np.ndarray | None,
    phase: np.ndarray | None,
) -> list[np.ndarray]:
    """Too few channels to fill the lanes are repeated, each copy with a piece of the vectors."""
    (channels, length), users = vectors.shape[:2], shape[-1]
    if not channels * length:
        return empty(shape)
    pieces = max(min(WIDTH // channels, length // _SHORTEST_PIECE), 1)
    of_vectors = [vectors, prior, phase]
    if pieces > 1:
        of_channels = [part if len(part) < channels else part.repeat(pieces, axis=0) for part in of_channels]
        of_vectors = [None if part is None else _in_pieces(part, pieces) for part in of_vectors]
    piece = -(-length // pieces)
    results = empty((channels * pieces, piece, users))

    def work_on(part: slice) -> None:
        own = [None if values is None else values[part] for values in of_vectors]
        shared = [values if len(values) == 1 else values[part] for values in of_channels]
        with Workspace.borrowed(vectors.shape[2], users) as work:
            run(_Chunk._make([*own, shared, [values[part] for values in results]]), settings, work)

    size = channels * pieces if run is _equalise_samples else chunks.lane_channels(piece, users)
    chunks.for_each_block(work_on, channels * pieces, size, settings.threads)
    if pieces == 1 and len(shape) == 3:
        return results
    whole = (values.reshape(channels, -1, *values.shape[2:])[:, :length] for values in results)
    return [np.ascontiguousarray(part).reshape(*shape[:-1], *part.shape[2:]) for part in whole]


def _in_pieces(values: np.ndarray, pieces: int) -> np.ndarray:
    channels, length, *rest = values.shape
    filled = np.concatenate([values, np.zeros((channels, -length % pieces, *rest), values.dtype)], axis=1)
    return filled.reshape(channels * pieces, -1, *rest)


def _batch(channels: int, length: int, work: Workspace) -> LaneBatch:
    """A frame for each block."""
    blocks, users = -(-channels // WIDTH), work.num_users
    return LaneBatch(
        work.array("lane gram", blocks, users, users, 2, WIDTH),
        work.array("lane symbols", blocks, users, length, 2, WIDTH),
        work.array("lane variance", blocks, users, length, WIDTH),
        work.array("effort", blocks, 2, length, WIDTH),
        np.arange(blocks),
        np.array([0, length]),
    )


def _run(batch: LaneBatch, chunk: _Chunk, settings: DetectorSettings, work: Workspace) -> None:
    (blocks, users, length, _), prior, phase = batch.variance.shape, chunk.prior, chunk.phase
    phases, priors = NO_PHASE, NO_PRIOR
    if phase is not None:
        phases = work.array("lane phase", blocks, users, length, WIDTH)
        to_lanes(as_rows(phase, np.float32), swapped(length, users, 1), phases)
    if prior is not None:
        priors = work.array("lane prior", blocks, users, length, prior.shape[3], WIDTH)
        to_lanes(as_rows(prior, np.float32), swapped(*prior.shape[1:]), priors)
    kept = np.ones((blocks, length), bool)
    if len(chunk.results) == 1:
        (found,) = chunk.results
        llr = work.array("lane llr", blocks, users, length, found.shape[3], WIDTH)
        chain.run(batch, kept, WIDTH, settings, phases, priors, work, llr)
        from_lanes(llr, swapped(*found.shape[1:]), found)
        return
    chain.run(batch, kept, WIDTH, settings, phases, priors, work)
    symbols, variance, fell_back, iterations = chunk.results
    from_lanes(batch.symbols, swapped(length, users, 2), symbols)
    from_lanes(batch.variance, swapped(length, users, 1), variance)
    if settings.algorithm != "lmmse":
        effort = np.empty((len(symbols), length), np.float32)
        for part, counts in ((FELL_BACK, fell_back), (ITERATIONS, iterations)):
            from_lanes(batch.effort, swapped(1, 2, length)[part * length : (part + 1) * length], effort)
            counts[:] = effort
