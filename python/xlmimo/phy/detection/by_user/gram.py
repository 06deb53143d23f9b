"""From samples and channels to the Gram matrix and the matched filter's output, which is most of a detector's work."""

from typing import Any, NamedTuple

import numpy as np

from ...core.arena import Arena, borrow, clear, empty, zeros
from ...simd.hints import one_vector_wide
from ...simd.jit import helper, inline, lean_kernel
from ...simd.memory import load, load_complex, load_interleaved, prefetch, store, transpose
from ...simd.products import energy_of
from ...simd.vectors import WIDTH, Vector, broadcast, imag, lane_sum, padded, real
from ..batch import Batch, counting
from .products import (
    FULL,
    ROWS,
    Twelve,
    add_outer,
    adjoint_times,
    for_strips,
    gauss_product,
    mirror_tile,
    no_sums,
    store_sums,
)

# A higher SNR, or no noise at all, is treated as this one: single precision cannot tell them apart.
HIGHEST_SNR = 1e10
# Just inside single precision. A vector past it is erased.
LARGEST_MATCHED_POWER = 1e36
# Vectors matched at once: a slot's data symbols, and a multiple of ROWS.
_GROUP = 12
_FETCHED_FLOATS, _LINE_FLOATS = 512, 16
# Four tiles of this many antennas fit in the first-level cache.
_ANTENNA_BLOCK = 1024 // WIDTH


class _Strided(NamedTuple):
    """A complex64 array [C, rows, columns] as floats and steps, so that one compiled kernel reads any layout."""

    floats: np.ndarray
    channel_step: int
    row_step: int
    column_step: int


class _Scratch(NamedTuple):
    tiles: np.ndarray  # [P / WIDTH, M, 2, WIDTH]: the whitened channel
    differences: np.ndarray  # [_ANTENNA_BLOCK, 1, WIDTH]: Re - Im of a part of one tile
    parts: np.ndarray  # [3 tiles, ROWS, 3, WIDTH]: the arguments of `gauss_product`
    fetched: np.ndarray  # [1]: how many floats of the next channel are on their way


def _strided(array: np.ndarray) -> _Strided:
    if array.dtype != np.complex64 or not array.flags.aligned or any(step < 0 or step % 8 for step in array.strides):
        with np.errstate(over="ignore"):
            array = np.array(array, np.complex64, order="C")
    if array.flags.c_contiguous:
        flat = array.reshape(-1)
    else:
        span = sum((size - 1) * step for size, step in zip(array.shape, array.strides, strict=True)) // 8 + 1
        flat = np.lib.stride_tricks.as_strided(array, (span,), (8,))
    floats = flat.view(np.float32)
    floats.flags.writeable = False
    return _Strided(floats, *(step // 4 for step in array.strides))


def fill(arena: Arena, batch: Batch, y: np.ndarray, h: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Fill `batch` from y [C, S, M], h [C, M, N] and noise [C or 1, M]. Gives the weights [C, M] that whitened them."""
    weights = borrow(arena, len(h), padded(h.shape[1]))
    _fill(arena, batch, _strided(y), _strided(h), noise, weights)
    return weights[:, : h.shape[1]]


@helper
def _pack_channel(h: _Strided, channel: int, num_users: int, weights: np.ndarray, tiles: np.ndarray) -> None:
    """tiles[n // WIDTH, m, :, n % WIDTH] = weights[m] h[m, n]. An antenna of zero weight is not even read as NaN."""
    antennas, origin = tiles.shape[1], channel * h.channel_step
    whole_tiles, done = num_users // WIDTH, 0
    if h.column_step == 2:
        done = antennas
        for antenna in range(antennas):
            for tile in range(whole_tiles):
                entry = load_interleaved(h.floats, (origin + antenna * h.row_step + 2 * WIDTH * tile,))
                store(tiles, (tile, antenna, 0), entry * weights[antenna])
    elif h.row_step == 2:
        done = antennas - antennas % (WIDTH // 2)
        for tile in range(whole_tiles):
            for first in range(0, done, WIDTH // 2):
                start = origin + WIDTH * tile * h.column_step + 2 * first
                transpose(h.floats, (start,), h.column_step, tiles, (tile, first, 0, 0), WIDTH)
                for antenna in range(first, first + WIDTH // 2):
                    store(tiles, (tile, antenna, 0), load_complex(tiles, (tile, antenna, 0)) * weights[antenna])
    for antenna in range(antennas):
        for user in range(whole_tiles * WIDTH if antenna < done else 0, num_users):
            at = np.uintp(origin + antenna * h.row_step + user * h.column_step)
            own, lane = np.uintp(user) // np.uintp(WIDTH), np.uintp(user) % np.uintp(WIDTH)
            tiles[own, antenna, 0, lane] = h.floats[at] * weights[antenna]
            tiles[own, antenna, 1, lane] = h.floats[at + np.uintp(1)] * weights[antenna]
        for tile in range(len(tiles) if weights[antenna] == 0 else 0):
            store(tiles, (tile, antenna, 0), broadcast(0j))


@inline
def _pack_samples(y: _Strided, origin: int, antennas: int, weights: np.ndarray, samples: np.ndarray) -> None:
    done = antennas - antennas % WIDTH if y.column_step == 2 else 0
    for first in range(0, done, WIDTH):
        store(samples, (first,), load_interleaved(y.floats, (origin + 2 * first,)) * load(weights, (first,)))
    for antenna in range(done, antennas):
        at = np.uintp(origin + antenna * y.column_step)
        samples[0, antenna] = y.floats[at] * weights[antenna]
        samples[1, antenna] = y.floats[at + np.uintp(1)] * weights[antenna]


@inline
def _fetch_ahead(array: _Strided, channel: int, start: int) -> None:
    """The next channel comes from memory, a piece at a time, while the multipliers work on this one."""
    for offset in range(start, min(start + _FETCHED_FLOATS, array.channel_step), _LINE_FLOATS):
        prefetch(array.floats, (channel * array.channel_step + offset,))


@inline
def _add_antenna(sums: Twelve, own: np.ndarray, tiles: np.ndarray, at: int, count: int, part: int) -> Twelve:
    """Four columns of `own` times `count` tiles: their real parts, imaginary parts, or as `part` 2 their sums."""
    a, b = load_complex(tiles, (0, at, 0)), load_complex(tiles, (np.intp(count > 1), at, 0))
    strips = _part(a, part), _part(b, part), _part(load_complex(tiles, (count - 1, at, 0)), part)
    return add_outer(sums, (own[0], own[1], own[2], own[3]), strips)


@inline
def _part(value: Vector, part: int) -> Vector:
    return real(value) if part == 0 else imag(value) if part == 1 else real(value) + imag(value)


@inline
def _add_tiles(
    right: int, count: int, left: int, start: int, scratch: _Scratch, gram: np.ndarray, ahead: tuple[Any, ...]
) -> None:
    """Add the antennas of one block to the rows of tile `left`, in the columns of `count` tiles from `right` on."""
    tiles, differences, parts, fetched = one_vector_wide(scratch)
    own, rows, (y, h, following, users) = tiles[left][start : start + _ANTENNA_BLOCK], (0, 1, 2, 3), ahead
    for column in range(0, min(WIDTH, users - left * WIDTH), ROWS):
        _fetch_ahead(h, following, fetched[0])
        _fetch_ahead(y, following, fetched[0])
        fetched[0] += _FETCHED_FLOATS
        re, im, mixed, others, c = np.intp(0), np.intp(1), np.intp(2), tiles[right:], np.uintp(column)
        first = second = third = no_sums()
        together = count <= (2 if WIDTH == 16 else 1)  # Whether the registers hold the sums of all three products.
        for row in range(np.uintp(len(own))):
            first = _add_antenna(first, own[row, 0][c:], others, start + np.intp(row), count, re)
            if together:
                second = _add_antenna(second, own[row, 1][c:], others, start + np.intp(row), count, im)
                third = _add_antenna(third, differences[row, 0][c:], others, start + np.intp(row), count, mixed)
        store_sums(parts, count, rows, re, first)
        for row in range(np.uintp(0 if together else len(own))):
            second = _add_antenna(second, own[row, 1][c:], others, start + np.intp(row), count, im)
        store_sums(parts, count, rows, im, second)
        for row in range(np.uintp(0 if together else len(own))):
            third = _add_antenna(third, differences[row, 0][c:], others, start + np.intp(row), count, mixed)
        store_sums(parts, count, rows, mixed, third)
        for strip in range(count):
            for row in range(ROWS):
                at, three = (left * WIDTH + column + row, (right + strip) * WIDTH), parts[strip, row]
                entry = gauss_product(load(three, (re, 0)), load(three, (im, 0)), load(three, (mixed, 0)))
                store(gram, at, entry + load_complex(gram, at) if start else entry)


@helper
def _gram(
    scratch: _Scratch, num_users: int, gram: np.ndarray, snr: np.ndarray, y: _Strided, h: _Strided, following: int
) -> bool:
    """The upper tiles are summed and the lower ones mirrored. True if the SNRs are numbers within reach."""
    tiles, differences, _, fetched = one_vector_wide(scratch)
    fetched[0] = 0
    for start in range(0, tiles.shape[1], _ANTENNA_BLOCK):
        for left in range(len(tiles)):
            for antenna in range(start, min(start + _ANTENNA_BLOCK, tiles.shape[1])):
                entry = load_complex(tiles, (left, antenna, 0))
                store(differences, (antenna - start, 0, 0), real(entry) - imag(entry))
            for_strips(_add_tiles, left, len(tiles), (left, start, scratch, gram, (y, h, following, num_users)))
    for row in range(0, num_users, WIDTH):
        for lane in range(row + WIDTH, num_users, WIDTH):
            mirror_tile(gram, row, lane, gram, lane, row)
    within_reach = True
    for user in range(num_users):
        snr[user], gram[user, 1, user] = gram[user, 0, user], 0.0
        within_reach &= snr[user] <= HIGHEST_SNR
    return within_reach


@helper
def _least_noise(h: _Strided, channel: int, num_users: int, noise: np.ndarray) -> float:
    """The noise at which the strongest user has just under the highest SNR."""
    strongest = 0.0
    for user in range(num_users):
        total = 0.0
        for antenna in range(len(noise)):
            at = channel * h.channel_step + antenna * h.row_step + user * h.column_step
            if noise[antenna] < np.inf:
                total += h.floats[at] ** 2.0 + h.floats[at + 1] ** 2.0  # In double precision.
        strongest = max(strongest, total)
    return 1.01 * strongest / HIGHEST_SNR + 1e-70


@inline
def screen(batch: Batch, channel: int, channel_is_sound: bool) -> None:
    """Mark the vectors that can be detected as pending, and blank the others so that they harm no neighbour."""
    if not channel_is_sound:
        clear(batch.gram[channel])
        clear(batch.snr[channel])
    for vector in range(batch.matched.shape[1]):
        matched = batch.matched[channel, vector]
        batch.pending[channel, vector] = channel_is_sound and lane_sum(energy_of(matched)) < LARGEST_MATCHED_POWER
        if not batch.pending[channel, vector]:
            clear(matched)


@lean_kernel
def _fill(arena: Arena, batch: Batch, y: _Strided, h: _Strided, noise: np.ndarray, all_weights: np.ndarray) -> None:
    (channels, vectors), antennas, shared_noise, reusable = batch.pending.shape, noise.shape[1], len(noise) == 1, -1
    tiles = empty(arena, (batch.snr.shape[1] // WIDTH, antennas, 2, WIDTH))
    differences = empty(arena, (_ANTENNA_BLOCK, 1, WIDTH))
    scratch = _Scratch(tiles, differences, empty(arena, (3, ROWS, 3, WIDTH)), zeros(arena, 1, np.intp))
    samples, rows = empty(arena, (_GROUP, 2, padded(antennas))), counting(arena, _GROUP)
    clear(tiles[-1])
    for channel in range(channels):
        own_noise, weights, floor = noise[0 if shared_noise else channel], all_weights[channel], 0.0
        for _ in range(2):
            if floor == 0 and reusable >= 0:
                for first in range(0, antennas, WIDTH):
                    store(weights, (first,), load(all_weights, (reusable, first)))
            else:
                for antenna in range(antennas):
                    weights[antenna] = 1 / np.sqrt(max(own_noise[antenna], floor))
            _pack_channel(h, channel, batch.num_users, weights, tiles)
            sound = _gram(scratch, batch.num_users, batch.gram[channel], batch.snr[channel], y, h, channel + 1)
            if sound:
                break
            floor = _least_noise(h, channel, batch.num_users, own_noise)
        if shared_noise and floor == 0:
            reusable = channel
        any_ignored = False
        for antenna in range(antennas):
            any_ignored |= weights[antenna] == 0

        for first in range(0, vectors, _GROUP):
            count = min(_GROUP, vectors - first)
            for row in range(count):
                origin = channel * y.channel_step + (first + row) * y.row_step
                _pack_samples(y, origin, antennas, weights, samples[row])
                for antenna in range(antennas if any_ignored else 0):
                    if weights[antenna] == 0:
                        samples[row, 0, antenna] = samples[row, 1, antenna] = 0.0
            out = batch.matched[channel][first:]
            for tile in range(len(tiles)):
                adjoint_times(tiles[tile], antennas, FULL, samples, rows[:count], out, tile * WIDTH)
        screen(batch, channel, sound)
