"""From a UE's payload to its resource grid (TS 38.211 clause 6.3.1)."""

from collections.abc import Mapping

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from ..checks import numbers
from .carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT, Carrier
from .codeword import CodewordLayout, codeword_layout, multiplex
from .dmrs import dmrs_of
from .grant import Grant
from .precoding import codebook_precoder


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
    layout, dmrs = codeword_layout(carrier, grant), dmrs_of(carrier, grant, slot_number)
    weights = precoder_of(grant, precoder)
    grid = np.zeros((grant.layers, SYMBOLS_PER_SLOT, carrier.num_subcarriers), np.complex64)
    grid[:, layout.symbols, layout.subcarriers] = layer_symbols(
        grant, layout, multiplex(layout, bits, grant.rv, control)
    )
    for layer, subcarriers, values in zip(grid, dmrs.subcarriers, dmrs.values, strict=True):
        layer[dmrs.symbols[:, None], subcarriers] = values
    return grid if weights is None else np.tensordot(weights, grid, 1)


def layer_symbols(grant: Grant, layout: CodewordLayout, codeword: np.ndarray) -> np.ndarray:
    """Scrambling, modulation, layer mapping and transform precoding: a codeword to [layer, data element]."""
    symbols = layout.constellation.map(codeword ^ layout.scrambling)
    if grant.modulation_order == 1:
        symbols[1::2] *= 1j  # Clause 5.1.1.
    if grant.transform_precoding:
        symbols = scipy.fft.fft(symbols.reshape(-1, SUBCARRIERS_PER_PRB * grant.num_prbs), norm="ortho")
    return symbols.reshape(-1, grant.layers).T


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
