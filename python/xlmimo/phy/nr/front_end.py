"""From a slot's grants and its samples, or a caller's grid, to a planned slot whose groups have their grids."""

import numpy as np

from ..core.arena import Arena, empty
from ..core.slot import Group, SlotState
from ..simd.fft import FftPlan, fft_plan, transform_lanes
from ..simd.hints import one_vector_wide
from ..simd.jit import inner_kernel, lean_kernel
from ..simd.memory import (
    broadcast_complex,
    load,
    load_complex,
    load_interleaved,
    load_lanes,
    prefetch,
    store,
    transpose,
)
from ..simd.planes import to_planes
from ..simd.structs import Struct, address_of, array_field, floats_of
from ..simd.vectors import WIDTH, broadcast, lane_sum, power
from .carrier import SYMBOLS_PER_SLOT, Carrier
from .ofdm import slot_windows
from .resources import PuschTables, SlotGrants, plan_slot

_TIME_BLOCK = 64  # Samples that are gathered together, within the first cache. Every FFT size is a multiple.
_AHEAD = 32  # Subcarriers, which are two cache lines.


class FftWindows(Struct):
    """As `SlotWindows`, for the kernel. The two corrections include the FFT's scale."""

    starts: np.ndarray = array_field(np.int64, "G")
    bins: np.ndarray = array_field(np.int64, "subcarrier")
    symbol_correction: np.ndarray = array_field(np.complex64, "G")
    subcarrier_correction: np.ndarray = array_field(np.float32, "2 subcarrier")
    radices: np.ndarray = array_field(np.int64, "pass")
    twiddles: np.ndarray = array_field(np.float32, "2 size")
    places: np.ndarray = array_field(np.int64, "size")


def window_advance(carrier: Carrier) -> int:
    """A quarter of the prefix is left for early UEs, and the rest for late paths."""
    return carrier.fft_size * 9 // 512


def fft_windows(carrier: Carrier, slot_number: int) -> FftWindows:
    own = slot_windows(carrier, slot_number, window_advance(carrier))._asdict()
    own["subcarrier_correction"] = to_planes(own["subcarrier_correction"] / np.sqrt(carrier.fft_size))
    return FftWindows(**own, **fft_plan(carrier.fft_size)._asdict())


@lean_kernel
def slot_from_samples(
    arena: Arena, tables: PuschTables, grants: SlotGrants, windows: FftWindows, samples: np.ndarray
) -> int:
    """Gives the address of the SlotState."""
    slot = plan_slot(arena, tables, grants, samples.shape[1])
    _demodulate(slot, windows, samples)
    return address_of(slot)


@lean_kernel
def slot_from_grid(arena: Arena, tables: PuschTables, grants: SlotGrants, grid: np.ndarray) -> int:
    slot = plan_slot(arena, tables, grants, len(grid))
    _load_grid(slot, grid)
    return address_of(slot)


@inner_kernel
def _demodulate(slot: SlotState, windows: FftWindows, samples: np.ndarray) -> None:
    """From complex64 samples [T, M]. Each lane takes one antenna's symbol, a symbol's antennas side by side."""
    top, antennas, plan = slot.arena.top, samples.shape[1], FftPlan(windows.radices, windows.twiddles, windows.places)
    size = len(plan.places)
    work = empty(slot.arena, (2 * size, 2, WIDTH))
    tiles = empty(slot.arena, (2, WIDTH, 2, WIDTH))
    for first in range(0, antennas * SYMBOLS_PER_SLOT, WIDTH):
        _gather(windows, floats_of(samples), first, work)
        # The samples that come next are fetched during the transform: the next symbols', or a part of the next one's.
        symbol, antenna = divmod(first + max(WIDTH, antennas), antennas)
        time = windows.starts[min(symbol, SYMBOLS_PER_SLOT - 1)] + size * antenna // antennas
        count = 8 * min(WIDTH * size * 15 // 14, (len(samples) - time) * antennas) if symbol < SYMBOLS_PER_SLOT else 0
        transform_lanes(plan, work, np.intp(samples[time:].ctypes.data), count)
        for group in slot.groups:
            _scatter(windows, work, first, tiles, group)
    slot.arena.top = top


@inner_kernel
def _gather(windows: FftWindows, floats: np.ndarray, first: int, work: np.ndarray) -> None:
    """Fill the lanes of `work` from samples [T, 2 M], starting with symbol and antenna number `first`."""
    work, antennas, half = one_vector_wide(work), floats.shape[1] // 2, WIDTH // 2
    for block in range(0, windows.twiddles.shape[1], _TIME_BLOCK):
        # A row is first filled as the samples are kept, with real and imaginary parts in turn.
        for part in range(2):
            start, lane = first + part * half, 0
            while lane < half:
                symbol, antenna = divmod(start + lane, antennas)
                count, is_there = min(antennas - antenna, half - lane), symbol < SYMBOLS_PER_SLOT
                origin, end = windows.starts[symbol if is_there else 0], 2 * (lane + count * is_there)
                for time in range(block, block + _TIME_BLOCK):
                    prefetch(floats, (origin + time + _TIME_BLOCK, 2 * antenna))
                    others = load(work, (time, part, 0)) if lane else broadcast(0.0)
                    store(
                        work, (time, part, 0), others + load_lanes(floats, (origin + time, 2 * antenna), 2 * lane, end)
                    )
                lane += count
        for time in range(block, block + _TIME_BLOCK):
            store(work, (time, 0), load_interleaved(work, (time, 0, 0)))


@inner_kernel
def _scatter(windows: FftWindows, spectra: np.ndarray, first: int, tiles: np.ndarray, group: Group) -> None:
    """From the lanes of `spectra` to the group's grid."""
    y, offset, count, energy = group.y, group.first_subcarrier, group.subcarriers, broadcast(0.0)
    spectra, tiles = one_vector_wide((spectra, tiles))
    bins, places, corrections, antennas = windows.bins, windows.places, windows.subcarrier_correction, len(y)
    for lane in range(WIDTH):
        factor = windows.symbol_correction[min((first + lane) // antennas, SYMBOLS_PER_SLOT - 1)]
        tiles[0, 0, 0, lane], tiles[0, 0, 1, lane] = factor.real, factor.imag
    by_symbol, lanes = load_complex(tiles, (0, 0, 0)), min(WIDTH, antennas * SYMBOLS_PER_SLOT - first)
    first_symbol, first_antenna = divmod(first, antennas)
    for start in range(0, count, WIDTH):
        for row in range(WIDTH):
            value, subcarrier = broadcast(0j), offset + start + row
            if start + row < count:
                factor = by_symbol * broadcast_complex(corrections, (subcarrier,))
                value = load_complex(spectra, (places[np.uintp(bins[np.uintp(subcarrier)])], 0)) * factor
            store(tiles, (0, row, 0), value)
            energy += power(value)
        for plane in range(2):
            transpose(tiles, (0, 0, plane, 0), 2 * WIDTH, tiles, (1, 0, plane, 0), 2 * WIDTH)
        symbol, antenna = first_symbol, first_antenna
        for lane in range(lanes):
            store(y, (antenna, symbol, start), load_complex(tiles, (1, lane, 0)))
            for plane in range(2):  # The processor does not foresee so many streams.
                prefetch(y, (antenna, symbol, plane, start + _AHEAD))
            symbol, antenna = (symbol + 1, 0) if antenna + 1 == antennas else (symbol, antenna + 1)
    store(tiles, (0, 0, 0, 0), energy)
    for lane in range(lanes):
        group.energy[(first + lane) % antennas, (first + lane) // antennas] = tiles[0, 0, 0, lane]


@inner_kernel
def _load_grid(slot: SlotState, grid: np.ndarray) -> None:
    """From a complex64 grid [M, G, subcarrier]."""
    floats, tail = floats_of(grid), empty(slot.arena, 2 * WIDTH)
    for group in slot.groups:
        y, first, whole = group.y, 2 * group.first_subcarrier, group.subcarriers // WIDTH * WIDTH
        rest = 2 * (group.subcarriers - whole)
        for antenna in range(len(y)):
            for symbol in range(y.shape[1]):
                energy = broadcast(0.0)
                for lane in range(0, whole, WIDTH):
                    value = load_interleaved(floats, (antenna, symbol, first + 2 * lane))
                    store(y, (antenna, symbol, lane), value)
                    energy += power(value)
                if rest:
                    low, at = min(rest, WIDTH), first + 2 * whole
                    store(tail, (0,), load_lanes(floats, (antenna, symbol, at), 0, low))
                    store(tail, (WIDTH,), load_lanes(floats, (antenna, symbol, at + low), 0, rest - low))
                    store(y, (antenna, symbol, whole), load_interleaved(tail, (0,)))
                    energy += power(load_interleaved(tail, (0,)))
                group.energy[antenna, symbol] = lane_sum(energy)
