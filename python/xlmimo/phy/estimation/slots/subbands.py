"""The delay-domain smoother on a band of any width, which is cut into overlapping sub-bands of one size.

They share a delay profile, and so one filter: to the smoother they are more antennas.
"""

import numpy as np

from ...core.arena import Arena, clear, empty, new
from ...core.slot import Layer, PortGroup, Smoother
from ...simd.jit import inner_kernel
from ...simd.memory import load_complex, store
from ...simd.structs import Struct, array_field
from ...simd.vectors import WIDTH, lane_numbers, padded, where
from ..pdp import Band, PdpTableMaker, find_combs
from ..wiener import wiener_tables
from .ls import Combiner, correlate, undo_occ
from .sharp_pdp import polynomial_tables

# In periods of the comb. A band up to the first is not cut; the cost of its filter grows with the cube of its width.
_WIDEST, _SUBBAND, _OVERLAP = 16, 12, 2
# In FFT lengths: a prefix of 0.07 and a margin each side, within the 1/6 after which a comb of one in six repeats.
EARLIEST, _LATEST = -0.04, 0.125
# The taps' greatest spacing. From three periods on, the first would leave an error floor between the pairs of type 2.
_COARSEST, _COARSEST_FROM_3 = 0.015, 0.012
_TAPER = 18  # Subcarriers: over the reciprocal of the gap between the delays of two ports on a comb of one in two.


class Subbands(Struct):
    smoother: Smoother
    starts: np.ndarray = array_field(np.int64, "sub-band")
    bounds: np.ndarray = array_field(np.int64, "sub-band+1")  # Sub-band b gives the subcarriers from [b] to [b + 1].
    lanes: int  # Of each.


def make_smoothers(combs: np.ndarray, occ_step: int) -> list[Smoother]:
    """One for each width, from the subcarriers [comb, period] that each comb has in a period."""
    return [_smoother(combs, periods, occ_step) for periods in range(1, _WIDEST + 1)]


def _smoother(combs: np.ndarray, periods: int, occ_step: int) -> Smoother:
    """Where pairs are joined, the profile is seen on the first of each."""
    own, width = np.tile(combs, periods), periods * combs.shape[1]
    band, spare = Band(1, np.arange(width)), ((0, 0), (0, -width % WIDTH))
    delays = np.arange(EARLIEST, _LATEST, min(0.8 / width, _COARSEST if periods < 3 else _COARSEST_FROM_3))
    firsts = own & (np.cumsum(own, axis=1) % 2 == 1) if occ_step else own
    for_profile, whole = (find_combs(band, np.pad(each, spare).astype(np.float32)) for each in (firsts, own))
    # On an even comb the other cover code looks like far later paths, if it fades out towards the edges.
    inside = np.minimum(np.arange(width), np.arange(width)[::-1])
    fading = np.sin(np.pi / 2 * np.minimum(inside / _TAPER, 1)) ** 2 * (occ_step > 1 and width >= 2 * _TAPER)
    (places,) = np.nonzero(firsts[0])
    return Smoother(
        **polynomial_tables(places[1] - places[0], len(places), delays),
        pdp=PdpTableMaker(band, for_profile, delays).complete_tables(),
        wiener=wiener_tables(band, whole, delays),
        delays=delays,
        tapers=np.pad([np.ones(width), fading], spare),
    )


@inner_kernel
def subbands_of(arena: Arena, ports: PortGroup) -> Subbands:
    period, first, end = len(ports.smoothers[0].wiener.adjoint), ports.layers[0].first, ports.layers[0].end
    periods = (end - first) // period
    width = periods if periods <= _WIDEST else _SUBBAND
    count = 1 if periods == width else -(-(periods - _OVERLAP) // (width - _OVERLAP))
    starts, bounds = empty(arena, count, np.int64), empty(arena, count + 1, np.int64)
    starts[0], bounds[0], bounds[count] = first, first, end
    for index in range(1, count):
        starts[index] = first + period * int(np.rint(index * (periods - width) / (count - 1)))
        bounds[index] = (starts[index] + starts[index - 1] + period * width) // 2
    made = new(arena, Subbands)
    made.smoother = ports.smoothers[width - 1]
    made.starts = starts
    made.bounds = bounds
    made.lanes = padded(period * width)
    return made


@inner_kernel
def cut(
    combiner: Combiner, layer: Layer, residual: np.ndarray, subbands: Subbands, taper: np.ndarray, rows: np.ndarray
) -> None:
    """The LS estimate of one mode, to rows [sub-band and antenna, 2, lanes]. `taper` is as in `undo_occ`."""
    for antenna in range(len(residual)):
        correlate(combiner, layer, residual[antenna])
        for subband, start in enumerate(subbands.starts):
            undo_occ(combiner, layer, antenna, start, taper, rows[subband * len(residual) + antenna], 0, rows.shape[2])


@inner_kernel
def join(rows: np.ndarray, subbands: Subbands, layer: Layer, mode: int) -> None:
    """Put a smoothed mode in the layer's channel."""
    own, antennas = layer.modes[mode], layer.modes.shape[1]
    for antenna in range(antennas):
        if mode >= layer.num_cleared:
            clear(own[antenna])
        for subband, start in enumerate(subbands.starts):
            first, end = subbands.bounds[subband], subbands.bounds[subband + 1]
            for lane in range(start + (first - start) // WIDTH * WIDTH, end, WIDTH):
                inside = (lane_numbers() > first - lane - 1) & (lane_numbers() < end - lane)
                value = load_complex(rows, (subband * antennas + antenna, lane - start))
                store(own, (antenna, lane), where(inside, value, load_complex(own, (antenna, lane))))
    layer.num_cleared = max(layer.num_cleared, mode + 1)
