"""What an algorithm is given."""

from typing import NamedTuple

import numpy as np

from ...core.arena import Arena
from ..batch import Batch
from .prior import Prior


class Samples(NamedTuple):
    """What the batch was made from, for the algorithms that work antenna by antenna."""

    y: np.ndarray  # [C, S, M]
    h: np.ndarray  # [C, M, N]
    weights: np.ndarray  # [C, M], which make the noise white and of unit power


class Job(NamedTuple):
    """An algorithm is a function of a Job that fills in the batch. None stands for the algorithm's own default."""

    batch: Batch
    prior: Prior
    arena: Arena
    fell_back: np.ndarray  # [C, S]
    samples: Samples | None
    iterations: int | None
    damping: float | None
    guard: bool
