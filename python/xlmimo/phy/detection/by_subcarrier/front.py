"""The three ways into the chain: a group's grid, `detect`'s arrays, and the panels' statistics."""

from typing import NamedTuple

import numpy as np

from ...core.arena import Arena, empty, with_arena, zeros
from ...core.slot import Group
from ...modulation.posterior import Alphabets
from ...simd.hints import merged
from ...simd.jit import lean_kernel
from ...simd.memory import prefetch
from ...simd.structs import reshaped
from ...simd.transposition import as_rows, rows_to_lanes, swapped, vectors_to_rows
from ...simd.vectors import WIDTH, padded
from .. import chunks
from ..arguments import DetectorSettings
from ..by_user import statistics
from ..result import Detection
from . import chain, gram, mrc
from .batch import FELL_BACK, ITERATIONS, LaneBatch
from .bridge import Iga
from .chain import Tuning
from .list_search import THOROUGH, Lists

# Fewer vectors than this are not worth the Gram matrix that a lane of their own would repeat.
_SHORTEST_PIECE = 8
_LINE_FLOATS = 16
# The floats of the blocks that go through the stages together. LMMSE's stages are so short that they must stay in the
# first-level cache. EP takes more, from which to fill its queue.
_FOR_LMMSE, _FOR_OTHERS = 6000, 1 << 17
_CONVERTED_VALUES = 1 << 21  # Of y and h. Another type or other strides cost a copy, of so many at a time.
_NO_ROWS = as_rows(np.empty((1, 0)), np.float32)[:0]


class Inputs(NamedTuple):
    """Samples, channels and the noise's weights [C or 1, M]; or matched filters, Gram matrices and None."""

    vectors: np.ndarray
    channels: np.ndarray
    weights: np.ndarray | None


def from_samples(y: np.ndarray, h: np.ndarray, noise: np.ndarray) -> Inputs:
    with np.errstate(divide="ignore", over="ignore"):
        return Inputs(y, h, (noise**-0.5).astype(np.float32))


def from_statistics(grams: np.ndarray, matched: np.ndarray) -> Inputs:
    grams, matched = statistics.within_reach(grams, matched)
    return Inputs(matched, grams, None)


@lean_kernel
def from_grid(
    arena: Arena, group: Group, tuning: Tuning, tables: Alphabets, iga: Iga | None, lists: Lists | None
) -> None:
    """Fill in a group's symbols, their variance and the effort; and if `tuning.searches`, the LLRs."""
    (_, tiles, layers, _, _, lanes), llr = group.h.shape, group.llr
    prior, is_linear = group.prior[: 0 if group.transform_precoded else 1], iga is None and not tuning.iterations
    count = 1 if is_linear else max(tiles, 1)  # LMMSE goes tile by tile, and so stays in the cache.
    grams = empty(arena, (count * lanes // WIDTH, layers, layers, 2, WIDTH))
    effort, top = empty(arena, (1, len(group.rows), 2, lanes)), arena.top
    for tile in range(0, tiles, count):
        if group.idle_tiles >> tile & 1:
            continue
        if layers == 1 and is_linear:
            mrc.combine_antennas(arena, group, tile)
        else:
            spans = group.spans[tile : tile + count + 1]
            batch = LaneBatch(grams, group.symbols, group.variance, effort, group.phase, prior, spans)
            gram.fill_from_grid(arena, batch, group.observed, group.rows, group.h[0][tile:], group.noise_var[0][tile:])
            chain.run(arena, batch, (group.kept, group.subcarriers), tuning, tables, iga, lists, llr)
        arena.top = top
    group.fell_back, group.iterations = 0, tuning.iterations
    if iga is not None:
        share = 1 / max(len(group.rows) * group.subcarriers, 1)
        group.fell_back = effort[0, :, FELL_BACK].sum() * share
        group.iterations = effort[0, :, ITERATIONS].sum() * share


def prepare_grid(settings: DetectorSettings) -> None:
    """Compile or load `from_grid` for an IGA. The stage that calls it has the other detectors compiled in."""
    if (stages := chain.stages_of(settings))[2]:
        with_arena(from_grid, Group(), *stages, None)


def detection(
    given: Inputs,
    shape: tuple[int, ...],
    settings: DetectorSettings,
    prior: np.ndarray | None,
    phase: np.ndarray | None,
) -> Detection:
    """For results of `shape`, from arguments with one leading axis."""
    users, counts = shape[-1], settings.algorithm != "lmmse"
    symbols, variance, effort, _ = _run(given, settings, prior, phase, (2 * users, users, 2 * counts, 0))
    marks = np.zeros(shape[:-1], bool), np.zeros(shape[:-1], np.int32)
    for part in (FELL_BACK, ITERATIONS) if counts else ():
        marks[part][...] = effort[..., part].reshape(shape[:-1])
    return Detection(symbols.view(np.complex64).reshape(shape), variance.reshape(shape), *marks)


def list_llrs(
    given: Inputs, settings: DetectorSettings, prior: np.ndarray | None, phase: np.ndarray | None
) -> np.ndarray:
    """The list search's extrinsic LLRs [C, S, N, B]."""
    users, width = len(settings.constellations), max(member.bits_per_symbol for member in settings.constellations)
    llr = _run(given, settings, prior, phase, (0, 0, 0, users * width))[3]
    return llr.reshape(*llr.shape[:2], users, width)


def _run(
    given: Inputs,
    settings: DetectorSettings,
    prior: np.ndarray | None,
    phase: np.ndarray | None,
    sizes: tuple[int, ...],
) -> list[np.ndarray]:
    """The symbols, variance, effort and LLRs, as [C, S, floats] of these `sizes`.

    Too few channels to fill the lanes are repeated, each copy with a piece of the vectors.
    """
    (vectors, of_channels, weights), users = given, len(settings.constellations)
    (channels, length), bits = vectors.shape[:2], max(member.bits_per_symbol for member in settings.constellations)
    if not channels * length:
        return [np.empty((channels, length, size), np.float32) for size in sizes]
    pieces = max(min(WIDTH // channels, length // _SHORTEST_PIECE), 1)
    piece, (tuning, tables, iga) = -(-length // pieces), chain.stages_of(settings)
    is_plain = iga is None and not tuning.iterations and prior is None
    is_shared = weights is not None and len(weights) == 1
    complexes = _in_pieces(vectors, pieces), _repeated(of_channels, pieces)
    reals = (None if each is None else _in_pieces(each, pieces) for each in (phase, prior))
    inputs = [*((each, np.complex64) for each in complexes), *((each, np.float32) for each in reals)]
    weights = None if weights is None else as_rows(_repeated(weights, WIDTH if is_shared else pieces), np.float32)
    results = [np.empty((channels * pieces, piece * size), np.float32) for size in sizes]
    by_user = (swapped(piece, users, parts) for parts in (1, 2, bits))
    orders = *by_user, swapped(1, piece, 2), swapped(users, users, 2)
    blocks = max((_FOR_LMMSE if is_plain else _FOR_OTHERS) // (WIDTH * users * (3 * piece + 2 * users)), 1)
    lists = THOROUGH if sizes[3] else None
    stages = tuning._replace(searches=bool(lists)), None if is_plain else tables, iga, lists

    def work_on(arena: Arena, part: slice) -> None:
        own = weights if weights is None or is_shared else weights[part]
        rows = tuple(_NO_ROWS if each is None else as_rows(each[part], kind) for each, kind in inputs)
        _detect_rows(
            arena, rows, tuple(each[part] for each in results), own, orders, (blocks, users, piece, bits), *stages
        )

    most = _CONVERTED_VALUES // (vectors.shape[2] * (piece + users))
    share = padded(max(min(-(-channels * pieces // settings.threads), most), 1))
    chunks.for_each(work_on, channels * pieces, share, settings.threads)
    whole = (each.reshape(channels, pieces * piece, size) for each, size in zip(results, sizes, strict=True))
    return [np.ascontiguousarray(each[:, :length]) for each in whole]


def _repeated(values: np.ndarray, times: int) -> np.ndarray:
    return values.repeat(times, axis=0) if times > 1 else values


def _in_pieces(values: np.ndarray, pieces: int) -> np.ndarray:
    if pieces == 1:
        return values
    channels, length, *rest = values.shape
    filled = np.concatenate([values, np.zeros((channels, -length % pieces, *rest), values.dtype)], axis=1)
    return filled.reshape(channels * pieces, -1, *rest)


@lean_kernel
def _detect_rows(
    arena: Arena,
    given: tuple[np.ndarray, ...],
    results: tuple[np.ndarray, ...],
    weights: np.ndarray | None,
    orders: tuple[np.ndarray, ...],
    sizes: tuple[int, ...],
    tuning: Tuning,
    tables: Alphabets | None,
    iga: Iga | None,
    lists: Lists | None,
) -> None:
    """The arrays have a channel in each row. The batches have a frame for each block."""
    (vectors, channels, phase, prior), (most, users, length, bits) = given, sizes
    real_order, complex_order, bit_order, effort_order, gram_order = orders
    kept, spans = empty(arena, (most, length), np.bool_), zeros(arena, 2, np.int64)
    kept[:], spans[1], top = True, length, arena.top
    for row in range(0, len(vectors), most * WIDTH):
        blocks, own = min(most, -(-(len(vectors) - row) // WIDTH)), slice(row, row + most * WIDTH)
        batch = LaneBatch(
            empty(arena, (blocks, users, users, 2, WIDTH)),
            empty(arena, (blocks, users, length, 2, WIDTH)),
            empty(arena, (blocks, users, length, WIDTH)),
            empty(arena, (blocks, length, 2, WIDTH)),
            empty(arena, (blocks if phase.size else 0, users, length, WIDTH)),
            empty(arena, (blocks if prior.size else 0, users, length, bits, WIDTH)),
            spans,
        )
        llr = empty(arena, (blocks if results[3].size else 0, users, length, bits, WIDTH))
        for part in range(2 if tables is None else 0):
            for offset in range(0, blocks * WIDTH * results[part].shape[1], _LINE_FLOATS):
                prefetch(results[part], (row, offset))
        if phase.size:
            rows_to_lanes(arena, phase[own], real_order, _planes(batch.phase), 0)
        if prior.size:
            rows_to_lanes(arena, prior[own], bit_order, _planes(batch.prior), 0)
        if weights is None:
            rows_to_lanes(arena, channels[own], gram_order, _planes(batch.gram), 0)
            rows_to_lanes(arena, vectors[own], complex_order, _planes(batch.symbols), 0)
        else:
            first = row if len(weights) > WIDTH else 0
            gram.fill_from_rows(arena, batch, vectors[row:], channels[row:], weights[first:])
        chain.run(arena, batch, (kept, WIDTH), tuning, tables, iga, lists, llr)
        found = _planes(batch.symbols), _planes(batch.variance), _planes(batch.effort), _planes(llr)
        for part, order in enumerate((complex_order, real_order, effort_order, bit_order)):
            if results[part].size:
                vectors_to_rows(arena, found[part], order, results[part][own], 0)
        arena.top = top


@merged
def _planes(values: np.ndarray) -> np.ndarray:
    return reshaped(values, (len(values), values.size // max(len(values) * WIDTH, 1), WIDTH))
