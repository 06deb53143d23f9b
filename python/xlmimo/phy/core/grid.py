"""What a waveform hands to the pipeline: a resource grid, and what its elements hold.

F frames or slots, M antennas, N users, G symbols of which S carry data, and U subcarriers, padded to P.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..coding.payload import PayloadCodec
from ..modulation.constellation import Constellation
from ..simd.planes import to_planes


class ResourceGrid(NamedTuple):
    """A batch of frames, finite and at about unit power on each antenna. A symbol that is all zero was lost.

    The pipeline works on `values` in place.
    """

    values: np.ndarray  # [F, M, G, 2, P]
    scale: np.ndarray  # [F, M]: the amplitude that was divided out; zero for a dead antenna


def make_grid(values: np.ndarray) -> ResourceGrid:
    """From complex [F, G, U, M] at any scale. NaN or infinity costs its symbol, or its antenna if it has many."""
    with np.errstate(all="ignore"):
        parts = np.ascontiguousarray(values, np.complex64).view(np.float32)
        power = np.einsum("fgum,fgum->fgm", parts, parts, dtype=float)
        power = power[..., 0::2] + power[..., 1::2]
        finite = np.isfinite(power)
        sound = finite.mean(axis=1, keepdims=True) >= 0.5
        sound = sound & (finite | ~sound).all(axis=2, keepdims=True)
        scale = np.sqrt(np.where(sound, power, 0).mean(axis=1) / values.shape[2])
        scale[scale < 1e-33] = 0
        planes = to_planes(values.transpose(0, 3, 1, 2))
        planes *= np.where(scale > 0, 1 / scale, 0).astype(np.float32)[..., None, None, None]
    planes[~sound.swapaxes(1, 2)] = 0
    return ResourceGrid(planes, scale)


@dataclass(frozen=True, eq=False)
class ReferenceSignals:
    """For each user, the elements whose values are known.

    Training comes on one or more occasions. On each, a user sends in C symbols, and any other user on the same
    subcarriers is orthogonal to it over those: slots, combs and cover codes are all this. Pilots lie among the data.
    """

    rows: np.ndarray  # [N, occasion, C]: symbols of the grid
    training: np.ndarray  # [N, C, U]: what is sent in them, zero off the user's own subcarriers
    repeats: np.ndarray  # [C] bool: whether everyone sends just what they did in the symbol before
    pilots: np.ndarray  # [N, S, pilot]


@dataclass(frozen=True, eq=False)
class Allocation:
    """Where the users' data lies: on the first `subcarriers` of the symbols `rows`. Pilots take the others."""

    rows: np.ndarray  # [S]
    subcarriers: int
    constellations: tuple[Constellation, ...]
    codec: PayloadCodec | None


@dataclass(frozen=True, eq=False)
class Band:
    """Subcarriers whose channel is smoothed as one."""

    fft_size: int
    frequencies: np.ndarray  # [U]: signed bin numbers


@dataclass(frozen=True, eq=False)
class FrameLayout(Band):
    """All that the pipeline knows of a waveform whose users all fill the frame. Times and delays are in samples."""

    times: np.ndarray  # [G]: the middle of each symbol
    symbol_length: int  # From one data symbol to the next.
    delays: tuple[float, float]  # The earliest and the latest at which a path may arrive.
    reference: ReferenceSignals
    allocation: Allocation

    @property
    def num_users(self) -> int:
        return len(self.allocation.constellations)


@dataclass(frozen=True, eq=False)
class DmrsPortGroup:
    """Layers on one band whose reference signals are orthogonal, by comb or by cover code, while channels are flat."""

    layers: np.ndarray  # [n]
    band: range  # of subcarriers
    symbols: range
    occasions: tuple[tuple[int, ...], ...]  # The symbols of each; a cover code may span them.
    combs: tuple[tuple[bool, ...], ...]  # For each layer, its own subcarriers in a period that divides the band.
    occ_step: int  # From one subcarrier of a cover code's pair to the other; 0 if pairs need not be joined.
    shares_occ: bool  # Whether another layer may be on the same pairs, with the other code.
    energy: float  # Of an element. The mean over the band of a symbol that has reference signals is 1.


@dataclass(frozen=True, eq=False)
class SlotLayout:
    """All that the pipeline knows of a slot in which each user has an allocation of its own. N counts layers."""

    subcarriers: int
    rows: np.ndarray  # [S]: the symbols in which any layer has data
    data_mask: np.ndarray  # [N, S, P] float32: 1 where a layer has data
    constellations: tuple[Constellation, ...]
    owners: np.ndarray  # [N]: each layer's user
    # The band of each layer whose symbols go through a DFT. Its BPSK is pi/2-BPSK.
    transform_precoded: dict[int, range]
    port_groups: tuple[DmrsPortGroup, ...]
    reference_rows: np.ndarray  # [R]: the symbols in which any layer has reference signals
    dmrs_mask: np.ndarray  # [N, R, P] float32: 1 where it has them
    num_symbols: int
