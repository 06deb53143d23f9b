"""The records on which a slot's stages work. All but the tables lie in an arena, and last for one slot.

A batch of bursts is a slot too, with a group for each frame. Its estimator has records of its own.
A waveform fills in where each user's data and reference signals lie. Each stage then adds what it finds.
M counts antennas, N layers, G symbols of which S carry data, B bits a symbol, and P padded subcarriers.
"""

from typing import Any

import numpy as np

from ..coding.decoder import TransportBlock
from ..coding.segmentation import CodeTables
from ..estimation.pdp import PdpTables
from ..estimation.wiener import WienerTables
from ..modulation.constellation import Constellation
from ..modulation.posterior import Alphabets, alphabets
from ..simd.jit import helper, inline
from ..simd.structs import Struct, array_field
from .arena import Arena


class Smoother(Struct):
    """The tables that smooth a sub-band of one width, for the combs of one pattern of reference signals."""

    pdp: PdpTables
    wiener: WienerTables
    delays: np.ndarray = array_field(np.float64, "tap")  # In FFT lengths.
    # Orthonormal polynomials over the bins of the PDP's combs, and the power that a path gives each, by its distance in
    # taps from the mean delay.
    polynomials: np.ndarray = array_field(np.float32, "bin 2 degree")
    polynomial_gains: np.ndarray = array_field(np.float32, "tap degree")
    # How much of the averaging over an OCC pair is undone: row 1 where another layer has the other OCC.
    tapers: np.ndarray = array_field(np.float32, "2 P")


class Layer(Struct):
    """Its channel in symbol s is exp(j cfo s) times the sum over the modes d of shapes[d, s] modes[d]."""

    index: int  # Among the group's layers.
    port_group: int  # Its place among the group's port groups.
    first: int  # Its band, among the group's subcarriers.
    end: int
    first_lane: int  # The same in whole vectors.
    end_lane: int
    bits_per_symbol: int
    is_square_qam: bool  # With 5G's labels.
    transform_precoded: bool  # Its symbols go through a DFT, and its BPSK is pi/2-BPSK.
    comb: int  # Among its smoother's.
    band: np.ndarray = array_field(np.float32, "P+WIDTH")  # 1 within its band.
    # 1 on the first subcarrier of an OCC pair, -1 on the second, and 0 off its comb.
    sides: np.ndarray = array_field(np.float32, "P+WIDTH")
    # The weights of its elements: 1 for data or DM-RS, and 0 for any other and for those that are erased.
    data_mask: np.ndarray = array_field(np.float32, "G P")
    dmrs_mask: np.ndarray = array_field(np.float32, "G P")  # Only the group's `reference_rows` are set, here and next.
    dmrs: np.ndarray = array_field(np.float32, "G 2 P")
    elements: float  # The sum of `data_mask`.

    # What is known of the symbols sent: the DM-RS, or those with decisions on the data.
    known: np.ndarray = array_field(np.float32, "G 2 P")
    posterior_variance: np.ndarray = array_field(np.float64, "G")  # The mean, of the known symbols.
    modes: np.ndarray = array_field(np.float32, "mode M 2 P+WIDTH")
    num_modes: int  # In use.
    num_cleared: int  # Modes that are zero outside the band.
    shapes: np.ndarray = array_field(np.float64, "mode G")
    cfo: float  # In radians a symbol.
    delay_shift: float  # In FFT lengths: by how much its paths are later than the taps of its PDP.
    first_tap: int  # Those of its port group's taps in which anything of its own arrives.
    end_tap: int
    dtx: bool  # Whether it sent nothing.
    peak: float  # The most by which a tap of its PDP stands over what noise, or another sequence, would put there.
    presence: float  # How far its first mode stands over the noise, less what chance allows; in units of that noise.
    doppler: int  # An index into DOPPLERS.
    snr: float  # On the mean antenna.
    error: np.ndarray = array_field(np.float64, "G")  # The estimate's, over the noise.
    freedom: float  # How many numbers were fitted to each of its reference elements.
    leakage: float  # The share of its power that its cover code may let into another layer's estimate.
    amplitude: float  # For the detector: 1, or what soft cancellation has left.


class PortGroup(Struct):
    """Layers on one band whose reference signals are orthogonal, by comb or by cover code, while channels are flat."""

    layers: list[Layer]
    first_symbol: int
    end_symbol: int
    dmrs_symbols: int  # Bit s is set for symbol s.
    dmrs_length: int  # The symbols of an occasion; a cover code may span them.
    pair_step: int  # From one subcarrier of a cover code's pair to the other.
    occ_step: int  # The same, or 0 if pairs need not be joined.
    shares_occ: bool  # Whether another layer may be on the same pairs, with the other code.
    energy: float  # Of an element. The mean over the band of a symbol that has reference signals is 1.
    smoothers: list[Smoother]  # By width.

    noise: np.ndarray = array_field(np.float64, "M")  # Infinite for an antenna that is left out.
    noise_mask: np.ndarray = array_field(np.float32, "G P")  # Where that is measured, in the reference rows.
    noise_elements: float
    overlaps: np.ndarray = array_field(np.float64, "N")  # How many of those hold each layer's DM-RS.
    noise_share: float  # Its weight in the group's noise.
    # The PDP of a mode of unit power, the taps in which anything arrives, and the sum of the antennas' precisions to
    # which it is relative. That is 0 until there is one.
    pdp: np.ndarray = array_field(np.float64, "n tap")
    first_tap: int
    end_tap: int
    precision: float


class Earlier(Struct):
    """What a HARQ process holds: the soft buffer of a block that has not passed, or the payload of one that has."""

    llr: np.ndarray = array_field(np.float32, "code_block codeword_bit")
    bits: np.ndarray = array_field(np.uint8, "bit")  # With `outcomes`, as in a TransportBlock.
    outcomes: np.ndarray = array_field(np.int64, "code_block")
    payload: np.ndarray = array_field(np.uint8, "bit")


class User(Struct):
    """One grant."""

    layers: list[Layer]
    group: int  # Its place among the slot's groups,
    first_layer: int  # and that of its layers among the group's.
    scrambling: np.ndarray = array_field(np.uint8, "symbol")  # The bits that scramble each modulation symbol.
    # Where its bits lie, as in `placing`: the UL-SCH's, and then those of each part of the control information.
    runs: np.ndarray = array_field(np.int64, "run field")
    part_runs: np.ndarray = array_field(np.int64, "part+1")  # Part p has the runs from [p] to [p + 1].
    part_bits: np.ndarray = array_field(np.int64, "part")
    has_block: bool
    block: TransportBlock
    earlier: Earlier

    dtx: bool
    may_be_dtx: bool  # It is decoded, but counts as DTX unless it passes.
    passed: bool
    hopeless: bool  # Its channel cannot carry its block, whatever the receiver does.
    given_up: bool
    cancelled: bool  # Its bits are in the prior, as certainties.
    unbiased_llr: np.ndarray = array_field(np.float32, "G")  # From before the decoder's feedback, if there was any.
    kept_llr: np.ndarray = array_field(np.float32, "G")  # For the soft buffer, if the block was tried again alone.
    control_llr: np.ndarray = array_field(np.float32, "bit")
    sinr_db: float
    lag_angle: float  # By which its channels turn from one subcarrier to the next.
    cfo: float  # In radians a symbol.


class Group(Struct):
    """Users whose bands overlap, even through others. Groups are received apart."""

    users: list[User]
    layers: list[Layer]
    port_groups: list[PortGroup]
    first_subcarrier: int  # In the carrier.
    subcarriers: int
    rows: np.ndarray = array_field(np.int64, "S")  # The symbols in which any layer has data,
    reference_rows: np.ndarray = array_field(np.int64, "R")  # and those in which any has DM-RS.
    transform_precoded: bool  # Whether any layer is.
    sharing: int  # The most layers whose DM-RS lie on one layer's, and are not orthogonal to it.
    y: np.ndarray = array_field(np.float32, "M G 2 P")
    # The array's own grid, once `y` has been narrowed to a subspace. M then counts the directions of that.
    whole_y: np.ndarray = array_field(np.float32, "antenna G 2 P")
    energy: np.ndarray = array_field(np.float32, "M G")  # Of each row of y. Whoever fills y fills this too.
    level: np.ndarray = array_field(np.float64, "M")  # Each antenna's mean power; zero for a dead one.
    lost_symbols: int  # Bit s is set if symbol s holds nothing.

    active: bool  # Whether the stages still work on it.
    is_done: bool  # Whether the decoder has no user left to try.
    is_final: bool  # Whether no later step could improve its symbols and LLRs.
    step: int  # The last step of effort that it took.
    is_joint: bool  # Whether its layers' normal equations are solved together, and not by iteration.
    is_crowded: bool  # Whether that solution uses up most of the DM-RS.
    is_overloaded: bool  # Whether the DM-RS are too few for its layers, and are what limits them.
    is_estimated: bool
    is_presence_checked: bool  # For the latest estimate from the DM-RS.
    is_decoded: bool  # Whether the decoder has seen the latest estimate.
    irc_tried: bool
    is_whitened: bool
    awaits_python: bool  # For LAPACK, or for a detector that is not part of the compiled stage.
    has_feedback: bool  # Whether the prior holds what the decoder has learnt of blocks that have not passed.

    known_rows: np.ndarray = array_field(np.int64, "K")  # The symbols for which the layers' `known` holds.
    residual: np.ndarray = array_field(np.float32, "M G 2 P")  # In those symbols.
    noise: np.ndarray = array_field(np.float64, "M")
    error_shares: np.ndarray = array_field(np.float64, "M")  # The estimates' error at each, over the mean.
    pdp: np.ndarray = array_field(np.float64, "N tap")  # As the joint estimator found them.
    noise_freedom: float  # The least share of a port group's noise elements that the fit has left.
    noise_margin: float  # A factor by which `noise` may be too high.
    collides: bool  # Whether one user's data lies on another's DM-RS.
    clean_mask: np.ndarray = array_field(np.float32, "G P")  # Where the noise is measured and no data lies.
    clean_elements: float
    clean_residual: np.ndarray = array_field(np.float32, "M R 2 P")

    # The detector's inputs, which an estimator sets. A first axis of 1 is that of the kernels' frames.
    observed: np.ndarray = array_field(np.float32, "M G 2 P")
    kept: np.ndarray = array_field(np.bool_, "1 S")  # False erases that symbol.
    detected: np.ndarray = array_field(np.int64, "n")  # The layers that are left once others have been subtracted.
    h: np.ndarray = array_field(np.float32, "1 tile n M 2 P")
    spans: np.ndarray = array_field(np.int64, "tile+1")  # Time tile j has the `rows` from [j] to [j + 1].
    idle_tiles: int  # If bit j is set, LMMSE leaves the results in tile j as they are.
    noise_var: np.ndarray = array_field(np.float32, "1 tile M")  # Infinity leaves an antenna out.
    phase: np.ndarray = array_field(np.float32, "1 N S P")  # By which each layer has turned from `h`; may be empty.
    rotates: bool  # Whether that phase is left for the detector to find, from the layers' `cfo`.
    is_equalised: bool  # Whether the estimator has filled in LMMSE's `symbols` and `variance` itself.
    prior: np.ndarray = array_field(np.float32, "1 N S B P")  # Empty until the decoder has fed anything back.
    prior_mean: np.ndarray = array_field(np.float32, "1 N S 2 P")  # What soft cancellation took out, if any.

    # Its outputs. Lanes past the subcarriers are erased.
    symbols: np.ndarray = array_field(np.float32, "1 N S 2 P")
    variance: np.ndarray = array_field(np.float32, "1 N S P")
    llr: np.ndarray = array_field(np.float32, "1 N S B P")
    fell_back: float  # This and the next are as in `Detection`, for the mean vector.
    iterations: float
    constellations: np.ndarray = array_field(np.uintp, "N")  # Each layer's, among the tables'.


class SlotTables(Struct):
    """What depends on no grant."""

    codes: CodeTables
    jakes: np.ndarray = array_field(np.float64, "doppler lag")  # The channel's correlation, by lag in half symbols.
    # The fields of `Alphabets`, for all the constellations that a layer may have.
    points: np.ndarray = array_field(np.float32, "D F L 2 WIDTH")
    log_odds: np.ndarray = array_field(np.float32, "D F L WIDTH")
    bits: np.ndarray = array_field(np.int64, "D F place")
    places: np.ndarray = array_field(np.int64, "D 2")
    closed_form: np.ndarray = array_field(np.int64, "D")


class SlotState(Struct):
    arena: Arena
    tables: SlotTables
    users: list[User]  # In the order of the grants.
    groups: list[Group]
    shares_dmrs: bool  # Whether any group's `sharing` is over 0.
    scratch_start: int  # Unless it is 0, the arena's top goes back to this once the detector has run.


def slot_tables(constellations: tuple[Constellation, ...], **others: Any) -> SlotTables:
    fields = alphabets(constellations)._asdict()
    del fields["of_user"]
    return SlotTables(**fields, **others)


@helper
def alphabets_of(slot: SlotState, group: Group) -> Alphabets:
    tables = slot.tables
    return Alphabets(
        tables.points, tables.log_odds, tables.bits, tables.places, tables.closed_form, group.constellations
    )


@inline
def is_wanted(user: User) -> bool:
    """Whether the decoder has yet to succeed on it, and should go on trying."""
    return user.has_block and not (user.passed or user.dtx or user.given_up)
