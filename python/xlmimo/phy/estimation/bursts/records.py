"""The records of the bursts' estimator. All but the tables lie in an arena.

M counts antennas, N users, G symbols of which S carry data, and U used bins, padded to P. Channels are in the units of
the grid, and times are in symbols.
"""

import numpy as np

from ...core.arena import Arena
from ...core.slot import Group, SlotState
from ...simd.structs import Struct, array_field
from ..pdp import PdpTables
from ..wiener import WienerTables


class Training(Struct):
    """It comes on O occasions, and each user sends in C symbols of each."""

    rows: np.ndarray = array_field(np.int64, "O N C")
    values: np.ndarray = array_field(np.float32, "N C 2 P")
    weights: np.ndarray = array_field(np.float32, "N P")  # The energy on each bin.
    elapsed: np.ndarray = array_field(np.float64, "N O")  # From each user's first occasion.
    shares_slot: np.ndarray = array_field(np.bool_, "N N")
    repeats: np.ndarray = array_field(np.int64, "repeat")  # The symbols that are the same as the one before.
    repeat_bins: np.ndarray = array_field(np.int64, "repeat")  # How many bins each uses.
    own_repeats: np.ndarray = array_field(np.int64, "N R")  # Each user's, among those,
    sends: np.ndarray = array_field(np.float32, "N R P")  # and 1 on its bins in each.


class Pilots(Struct):
    """They follow the data's subcarriers in the grid."""

    values: np.ndarray = array_field(np.complex64, "N S pilot")
    planes: np.ndarray = array_field(np.float32, "N pilot 2 S")  # The same with the symbols across the lanes,
    elapsed: np.ndarray = array_field(np.float32, "N S")  # as they are here.
    bins: np.ndarray = array_field(np.float64, "pilot")
    is_piloted: np.ndarray = array_field(np.bool_, "N")


class Tiles(Struct):
    """How the data symbols are cut for tracking. Times are in the units of `jakes`, and are multiples of a half."""

    spans: np.ndarray = array_field(np.int64, "tile+1")
    distances: np.ndarray = array_field(np.int64, "tile")  # From the nearest training, in tiles.
    furthest: int
    times: np.ndarray = array_field(np.float64, "N O+tile")  # Of the trainings and then the tiles.
    unit: float  # In symbols.
    jakes: np.ndarray = array_field(np.float64, "doppler lag")


class BurstTables(Struct):
    """What depends on the frame alone."""

    training: Training
    pilots: Pilots
    pdp: PdpTables
    wiener: WienerTables
    tiles: Tiles
    num_bins: int
    subcarriers: int  # Those with data.
    bins: np.ndarray = array_field(np.float32, "P")  # Signed bin numbers.
    elapsed: np.ndarray = array_field(np.float64, "N S")  # From the middle of each user's first training.
    symbol_length: float  # In FFT lengths.
    spacing: np.ndarray = array_field(np.float64, "N")  # The mean squared distance between neighbouring points.


class NoiseModel(Struct):
    """But for `unit` and `distortion`, all is relative to the noise that the training showed at each antenna."""

    unit: np.ndarray = array_field(np.float64, "M")
    thermal: np.ndarray = array_field(np.float64, "M")
    variance: np.ndarray = array_field(np.float64, "M")  # What the detector meets.
    # Over the thermal noise: what the residual holds, what the detector meets, and a factor for what is unexplained.
    in_residual: float
    in_detector: float
    excess: float
    distortion: np.ndarray = array_field(np.float64, "N")  # Over the user's symbol power.


class BurstEstimate(Struct):
    """What is known of one frame's channel.

    User n's channel in symbol s and bin k is h[0, tile, n] exp(j (phase[n, s] + drift[n] k elapsed[n, s])).
    """

    slot: SlotState
    arena: Arena
    tables: BurstTables
    group: Group  # The frame's, which the stages detect and decode.
    # For the estimator's own LMMSE, on all the bins. Its symbols are still rotated by the users' phase. It holds the
    # tiles' `spans`, their `noise_var` with the channel's error in it, and which symbols are `kept`.
    linear: Group

    y: np.ndarray = array_field(np.float32, "M G 2 P")
    is_trained: bool  # Whether the rest has been estimated from this `y`.
    owns_y: bool  # Until it does, `y` is not to be written.
    energy: np.ndarray = array_field(np.float32, "M G")
    scale: np.ndarray = array_field(np.float64, "M")  # As in a ResourceGrid.
    level: np.ndarray = array_field(np.float64, "M")  # Each antenna's mean power; zero for one that is left out.
    heard: np.ndarray = array_field(np.bool_, "G")  # False for a symbol that was lost.
    ls: np.ndarray = array_field(np.float32, "N M 2 P")  # The channel times the training's `weights`, plus noise.
    noise_vectors: np.ndarray = array_field(np.float32, "M row 2 lanes")  # Noise alone, with zeros among it.
    noise_count: int
    pdp: np.ndarray = array_field(np.float64, "N tap")  # Over the training's noise.
    first_tap: int
    end_tap: int
    absent: np.ndarray = array_field(np.bool_, "N")  # The channel is zero for these users.
    h: np.ndarray = array_field(np.float32, "1 tile N M 2 P")
    noise: NoiseModel
    phase: np.ndarray = array_field(np.float64, "N S")
    drift: np.ndarray = array_field(np.float64, "N")
    cfo: np.ndarray = array_field(np.float64, "N")  # The phase's mean step,
    repeat_cfo: np.ndarray = array_field(np.float64, "N")  # and the same as the training's repeats alone show it.
    pilot_misfit: np.ndarray = array_field(np.float32, "S")  # Their squared error over its variance, for all users.

    is_decided: bool  # Whether the fields below hold a round of decisions.
    is_refining: bool  # Whether another round may gain anything.
    sent: np.ndarray = array_field(np.float32, "N S 2 P")  # The decisions, as radiated.
    sums: np.ndarray = array_field(np.float32, "N sum S")  # Over the bins; `decisions` names them.
    misfit_by_bin: np.ndarray = array_field(np.float32, "P")
    residual_by_symbol: np.ndarray = array_field(np.float32, "M S")  # Its power, summed over the bins.
    residual_by_bin: np.ndarray = array_field(np.float32, "P")  # Its power over the noise, summed over the rest.
    changes: bool  # Whether the residual changes through the frame.
    misfit: float  # The most by which it exceeds an antenna's noise.
    bin_weights: np.ndarray = array_field(np.float32, "P")  # They bring down bins with far more error than the rest.
    is_uneven: bool  # Whether any is under 1.
    compression: np.ndarray = array_field(np.float32, "N S 2 P")  # What the users' amplifiers added,
    is_compressed: bool  # if anything.

    # Copies of `y` and `h` in which the noise is made white. They are empty until that is needed.
    white_y: np.ndarray = array_field(np.float32, "M G 2 P")
    white_h: np.ndarray = array_field(np.float32, "1 tile N M 2 P")
    awaits_python: bool  # For LAPACK, or for a rare case that is left to NumPy.


class Tracker(Struct):
    """Follows one frame's channel from tile to tile."""

    estimate: BurstEstimate
    # The channel plus noise on each occasion and in each tile, with the phase that the users were taken to have then.
    views: np.ndarray = array_field(np.float32, "O+tile N M 2 P")
    precisions: np.ndarray = array_field(np.float64, "O+tile N")  # Over the training's noise.
    rotations: np.ndarray = array_field(np.float64, "O+tile N 2")  # What `h` has lacked in each: a phase and its slope.
    doppler: np.ndarray = array_field(np.float64, "N")  # In radians for each of the tiles' units of time.
    errors: np.ndarray = array_field(np.float64, "tile")  # Of all the users' channels, over the training's noise.
    levels: np.ndarray = array_field(np.float64, "tile")  # Of the residual that each tile's view left, likewise.
    cfo: np.ndarray = array_field(np.float64, "N")  # As first found.
    # Sets of tiles, with a bit for each: those that have had decisions, those whose decisions are sure, those from
    # which the channel was last filtered, those whose noise may be uneven or have a direction, and those of these just
    # measured.
    visited: int
    sure: int
    settled: int
    trusted: int
    loud: int
    to_whiten: int
    reach: int  # Tiles up to this distance from the training are trusted, even if they are not sure.
    last_passes: int  # Those that are left, once all are trusted.
    residual: np.ndarray = array_field(np.float32, "S M 2 P")  # But each tile's part has the antennas first.
    tile_noise: np.ndarray = array_field(np.float64, "tile M")  # The residual's power.
    # How far the decisions' posterior variance can move that either way, and the same as a share of it.
    posterior_power: np.ndarray = array_field(np.float64, "tile M")
    slack: np.ndarray = array_field(np.float64, "tile M")


class FrameState(Struct):
    estimate: BurstEstimate  # The one in use.
    still: BurstEstimate  # That of a channel which holds still.
    tracker: Tracker
    is_tried: bool  # Whether it has had a tracker,
    is_starting: bool  # and whether that has yet to take a pass.
    is_on_trial: bool  # Whether the tracker's outputs are yet to be compared with `before`.
    is_tracked: bool  # Whether they were, and have been kept.
    before: Group  # The outputs from the still channel.
    failed_before: int  # How many users had not passed then.
    has_helped: bool  # Whether tracking has let any of them pass.


class FrameBatch(Struct):
    frames: list[FrameState]
    linear: SlotState  # Of the `linear` groups of the estimates in use.
