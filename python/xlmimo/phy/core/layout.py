"""What the elements of a burst's grid hold. N users, G symbols of which S carry data, and U subcarriers."""

from dataclasses import dataclass

import numpy as np

from ..estimation.pdp import Band
from .fixed_grants import Allocation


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
class FrameLayout(Band):
    """All that the pipeline knows of a waveform whose users all fill the frame. Times and delays are in samples."""

    times: np.ndarray  # [G]: the middle of each symbol
    symbol_length: int  # From one data symbol to the next.
    delays: tuple[float, float]  # The earliest and the latest at which a path may arrive.
    reference: ReferenceSignals
    allocation: Allocation
