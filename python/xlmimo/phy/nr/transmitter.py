"""From a UE's payload to its resource grid (TS 38.211 clause 6.3.1)."""

from collections.abc import Mapping

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from ..checks import numbers
from ..coding.encoder import attach_crc, encode_pieces
from ..coding.placing import move_bits
from ..coding.segmentation import CodeTables, Segmentation, code_tables
from ..coding.transport import as_bits
from ..core.arena import Arena, empty, new, with_arena, zeros
from ..core.slot import User
from ..modulation.constellation import STANDARD
from ..simd.jit import lean_kernel
from ..simd.structs import record_at
from .carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT, Carrier
from .codeword import NUM_PARTS, ULSCH, code_of, data_runs, place_bits
from .dmrs import dmrs_grid
from .grant import Grant, record_of
from .precoding import codebook_precoder
from .record import GrantRecord
from .settings import refuse_unknown
from .uci import MOST_PUNCTURING_BITS, PARTS


def pusch_grid(
    carrier: Carrier,
    grant: Grant,
    slot_number: int,
    bits: ArrayLike,
    precoder: ArrayLike | None = None,
    *,
    control: Mapping[str, ArrayLike] | None = None,
) -> np.ndarray:
    """The complex64 grid [port, 14, subcarrier] that carries the `grant.tbs` payload `bits`, with its DM-RS.

    precoder: [port, layer], in place of the grant's `tpmi`. Before it, each layer's data has unit power.
    control: the coded bits of the grant's `uci`, by "ack", "csi1" and "csi2". A part that is left out is zeros.
    """
    grid, weights = dmrs_grid(carrier, grant, slot_number), precoder_of(grant, precoder)
    first = SUBCARRIERS_PER_PRB * grant.first_prb
    grid[:, :, first : first + SUBCARRIERS_PER_PRB * grant.num_prbs] += _data_symbols(carrier, grant, bits, control)
    return grid if weights is None else np.tensordot(weights, grid, 1)


def _data_symbols(
    carrier: Carrier, grant: Grant, bits: ArrayLike, control: Mapping[str, ArrayLike] | None
) -> np.ndarray:
    """[layer, 14, the grant's subcarriers], after transform precoding, and zero where there is no data."""
    if np.shape(bits) != (grant.tbs,):
        raise ValueError(
            f"bits must be the grant's tbs = {grant.tbs} bits, one to an entry, not of shape {np.shape(bits)}"
        )
    width, record = grant.modulation_order, np.frombuffer(record_of(carrier, grant), np.int64)
    signs = np.zeros((grant.layers, SYMBOLS_PER_SLOT, width, SUBCARRIERS_PER_PRB * grant.num_prbs), np.float32)
    with_arena(
        _write_signs, record, carrier.cell_id, code_tables(), as_bits(bits), _control_signs(grant, control), signs
    )
    symbols = STANDARD[width // 2].map((signs > 0).swapaxes(2, 3))[..., 0] * (signs[:, :, 0] != 0)
    if width == 1:
        symbols[..., 1::2] *= 1j  # Clause 5.1.1.
    return scipy.fft.fft(symbols, norm="ortho") if grant.transform_precoding else symbols


def _control_signs(grant: Grant, control: Mapping[str, ArrayLike] | None) -> np.ndarray:
    """The parts' coded bits end to end, each by bit and then by symbol, with 1 for a 1 and -1 for a 0."""
    refuse_unknown("control", control or (), PARTS)
    parts = [np.empty(0, np.float32)]
    for index, part in enumerate(PARTS if control or grant.uci else ()):
        size = grant.uci_elements[index] * grant.layers * grant.modulation_order
        coded = np.asarray((control or {}).get(part, np.zeros(size, int)))
        if coded.shape != (size,) or not np.isin(coded, (-2, -1, 0, 1)).all():
            raise ValueError(f"control[{part!r}] must be {size} coded bits: 0, 1, or the placeholders -1 and -2")
        signs = np.where(coded > 0, np.float32(1), np.float32(-1)).reshape(-1, grant.modulation_order).T
        if grant.uci and 0 < grant.uci[index] <= MOST_PUNCTURING_BITS:  # The placeholder x is 1, and y repeats a bit.
            signs[2:], signs[grant.uci[index] : 2] = 1, signs[0]
        parts.append(signs.ravel())
    return np.concatenate(parts)


@lean_kernel
def _write_signs(
    arena: Arena,
    record: np.ndarray,
    cell_id: int,
    tables: CodeTables,
    payload: np.ndarray,
    control: np.ndarray,
    signs: np.ndarray,
) -> None:
    """The scrambled bits, as 1 and -1, to their places in signs [layer, 14, bit, subcarrier]."""
    grant, user = record_at(record.ctypes.data, GrantRecord), new(arena, User)
    code = code_of(arena, grant, tables) if grant.tbs else new(arena, Segmentation)
    place_bits(arena, grant, cell_id, data_runs(arena, grant, 0)[0], code, user)
    # With control information alone, the elements that it leaves carry zeros.
    sent, row = zeros(arena, user.part_bits[ULSCH], np.uint8), empty(arena, user.part_bits[ULSCH])
    if grant.tbs:
        pieces = empty(arena, code.num_blocks * code.piece_bits, np.uint8)
        attach_crc(code, payload, pieces)
        encode_pieces(arena, code, grant.rv, pieces, sent)
    for bit in range(len(sent)):
        row[bit] = 1 if sent[bit] else -1
    for part in range(NUM_PARTS):
        runs = user.runs[user.part_runs[part] : user.part_runs[part + 1]]
        move_bits(runs, user.scrambling, grant.modulation_order, signs, row, False)
        row = control[user.part_bits[1 : part + 1].sum() :]


def precoder_of(grant: Grant, precoder: ArrayLike | None = None) -> np.ndarray | None:
    """[port, layer], or None where each layer is a port."""
    if precoder is not None:
        weights = numbers("precoder", precoder, np.complex64)
        if weights.shape[1:] != (grant.layers,) or not weights.size or not np.isfinite(weights).all():
            raise ValueError(f"precoder must be finite and [port, {grant.layers} layers]; its shape is {weights.shape}")
        return weights
    if grant.tpmi is not None:
        return codebook_precoder(grant.antenna_ports, grant.layers, grant.tpmi, grant.transform_precoding)
    if grant.antenna_ports != grant.layers:
        raise ValueError(f"{grant.layers} layers on {grant.antenna_ports} antenna_ports need a tpmi or a precoder")
    return None
