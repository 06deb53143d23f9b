"""Detection on the resource grid, in the arrays of `planes`.

F frames, M antennas, N users, G symbols of which S are detected, J time tiles, B bits, and P padded subcarriers.
"""

from typing import NamedTuple

import numpy as np

from ..modulation.demapping import ERASED, check_chosen, check_llr_shape, demap_grid
from ..modulation.posterior import alphabets
from ..simd.planes import aligned_empty
from ..simd.transposition import as_rows, from_lanes, swapped, to_lanes
from ..simd.vectors import WIDTH, padded
from .api import detect
from .arguments import DetectorSettings
from .by_subcarrier import chain, front
from .llr import LIST, for_symbols

# The subcarriers that go to `detect` at once hold about this many floats, so that they stay in the last cache.
_SLAB_FLOATS = 1 << 21


class Observation(NamedTuple):
    """What was received, and through what."""

    y: np.ndarray  # [F, M, G, 2, P]
    rows: np.ndarray  # [S] int64: which of the G symbols are detected
    h: np.ndarray  # [F, J, N, M, 2, P]
    spans: np.ndarray  # [J + 1] int64: time tile j holds the detected symbols from spans[j] to spans[j + 1]
    noise_var: np.ndarray  # [F, J, M] float32: infinity leaves an antenna out
    kept: np.ndarray  # [F, S] bool: false erases that symbol
    count: int  # type: ignore[assignment]  # The subcarriers to detect. Later lanes come out erased.


class Equalised(NamedTuple):
    """As `Detection`, with the effort averaged over each frame's vectors."""

    symbols: np.ndarray  # [F, N, S, 2, P]
    variance: np.ndarray  # [F, N, S, P]
    fell_back: np.ndarray  # [F] float32
    iterations: np.ndarray  # [F] float32


def empty_equalised(frames: int, users: int, symbols: int, lanes: int) -> Equalised:
    shape = (frames, users, symbols)
    effort = np.zeros(frames, np.float32), np.zeros(frames, np.float32)
    return Equalised(aligned_empty(*shape, 2, lanes), aligned_empty(*shape, lanes), *effort)


def detect_grid(
    observation: Observation,
    chosen: np.ndarray,
    settings: DetectorSettings,
    out: Equalised,
    phase: np.ndarray | None = None,
    prior: np.ndarray | None = None,
    llr: np.ndarray | None = None,
) -> None:
    """`detect` the frames in `chosen` into `out`, with `phase` [F, N, S, P] and `prior` [F, N, S, B, P] as it has them.

    `llr` [F, N, S, B, P] takes their extrinsic LLRs. The list search needs it, and leaves NCS-IGA's symbols.
    Each frame's result depends on that frame alone.
    """
    _check(observation, chosen, settings, out, phase, prior)
    searches, settings = settings.algorithm == LIST and llr is not None, for_symbols(settings)
    if chain.serves(settings):
        front.from_grid(observation, chosen, settings, out, phase, prior, llr if searches else None)
    else:
        for frame in chosen.tolist():
            _detect_frame(observation, frame, settings, out, phase, prior)
    if llr is not None and not searches:
        demap_grid(out.symbols, out.variance, settings.constellations, chosen, llr, prior)


def _check(
    observation: Observation,
    chosen: np.ndarray,
    settings: DetectorSettings,
    out: Equalised,
    phase: np.ndarray | None,
    prior: np.ndarray | None,
) -> None:
    """The kernels check no index."""
    frames, antennas, length, _, lanes = observation.y.shape
    rows, spans, users = observation.rows.tolist(), observation.spans.tolist(), len(settings.constellations)
    each = (frames, users, len(rows), lanes)
    for name, array, shape in (
        ("h", observation.h, (frames, len(spans) - 1, users, antennas, 2, lanes)),
        ("noise_var", observation.noise_var, (frames, len(spans) - 1, antennas)),
        ("kept", observation.kept, (frames, len(rows))),
        ("symbols", out.symbols, (frames, users, len(rows), 2, lanes)),
        ("variance", out.variance, each),
        ("phase", phase, each),
    ):
        if array is not None and array.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
    if prior is not None:
        check_llr_shape("prior", prior, out.variance, alphabets(settings.constellations))
    check_chosen(chosen, min(frames, len(out.fell_back), len(out.iterations)))
    if lanes % WIDTH or not 0 <= observation.count <= lanes:
        raise ValueError(f"{lanes} lanes do not hold {observation.count} subcarriers in whole vectors of {WIDTH}")
    if rows and not 0 <= min(rows) <= max(rows) < length:
        raise ValueError(f"rows must be symbols from 0 to {length - 1}, not {rows}")
    if spans[0] != 0 or spans[-1] != len(rows) or spans != sorted(spans):
        raise ValueError(f"spans must rise from 0 to {len(rows)}, not {spans}")


def _detect_frame(
    observation: Observation,
    frame: int,
    settings: DetectorSettings,
    out: Equalised,
    phase: np.ndarray | None,
    prior: np.ndarray | None,
) -> None:
    """Through `detect`, for many users and for the algorithms that have no kernel with subcarriers in its lanes."""
    users, antennas = observation.h.shape[2:4]
    width = max(member.bits_per_symbol for member in settings.constellations)
    out.symbols[frame], out.variance[frame], effort = 0, ERASED, np.zeros(2)
    for tile in range(len(observation.spans) - 1):
        symbols = np.arange(observation.spans[tile], observation.spans[tile + 1])
        symbols = symbols[observation.kept[frame, symbols]]
        slab = padded(max(_SLAB_FLOATS // (2 * antennas * (users + len(symbols))), 1))
        for first in range(0, observation.count if len(symbols) else 0, slab):
            lanes = range(first, min(first + slab, observation.count))
            found = detect(
                _gather(observation.y[frame], observation.rows[symbols], lanes).view(np.complex64)[..., 0],
                _gather(observation.h[frame, tile], np.arange(antennas), lanes).view(np.complex64)[..., 0],
                observation.noise_var[frame, tile],
                *settings[:5],
                prior=None if prior is None else _gather(prior[frame], symbols, lanes)[..., :width],
                phase=None if phase is None else _gather(phase[frame, :, :, None], symbols, lanes)[..., 0],
                threads=settings.threads,
            )
            for values, planes in (
                (found.symbols, out.symbols[frame]),
                (found.variance, out.variance[frame, :, :, None]),
            ):
                to_lanes(as_rows(values, values.dtype.type), _order(planes, symbols), planes[None], first)
            effort += found.fell_back.sum(), found.iterations.sum()
    out.variance[frame, ..., observation.count :] = ERASED
    out.fell_back[frame], out.iterations[frame] = effort / max(len(observation.rows) * observation.count, 1)


def _order(planes: np.ndarray, picked: np.ndarray) -> np.ndarray:
    inner, outer, parts, _ = planes.shape
    return swapped(outer, inner, parts).reshape(outer, -1)[picked].ravel()


def _gather(planes: np.ndarray, picked: np.ndarray, lanes: range) -> np.ndarray:
    """planes[:, picked, :, lanes] as [lanes, picked, len(planes), parts]."""
    values = np.empty((len(lanes), len(picked), len(planes), planes.shape[2]), np.float32)
    from_lanes(planes[None], _order(planes, picked), values, lanes.start)
    return values
