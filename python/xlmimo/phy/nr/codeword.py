"""Where each bit of a grant's codeword comes from and where it goes, for the transmitter and the receiver alike."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..coding.scrambling import gold_sequence
from ..coding.transport import TransportCode
from ..modulation.constellation import BITS_PER_SYMBOL, Constellation, resolve
from .carrier import SUBCARRIERS_PER_PRB, Carrier
from .dmrs_pattern import group_of_subcarriers
from .grant import Grant
from .mcs import limited_buffer_size
from .settings import refuse_unknown
from .uci import MOST_PUNCTURING_BITS, PARTS, place_elements

_NONE = np.empty(0, np.int32)
_CONSTELLATIONS = {order: name for name, order in BITS_PER_SYMBOL.items()}


class CodewordLayout(NamedTuple):
    """The codeword's G bits are [element, layer, bit of the symbol]. A "place" is an index into them.

    With transform precoding, the elements of each OFDM symbol are the inputs of its DFT.
    """

    symbols: np.ndarray  # [E]: each data element's OFDM symbol,
    subcarriers: np.ndarray  # [E]: and its subcarrier of the carrier
    constellation: Constellation  # Under pi/2-BPSK, odd elements are this BPSK times j.
    scrambling: np.ndarray  # [G], uint8. It is 0 under an x, and repeats under a y, so those descramble like the rest.
    code: TransportCode | None  # None where there is only control information.
    ulsch: np.ndarray | None  # The place of each of the code's bits; None if they fill the codeword, in order.
    control: dict[str, np.ndarray]  # The places of the coded bits of "ack", "csi1" and "csi2".
    punctured: np.ndarray  # The places at which HARQ-ACK overwrites `ulsch` or "csi2".
    ones: np.ndarray  # The places of the placeholder x, which is sent as 1,
    repeats: np.ndarray  # and of y, which repeats the bit before it.


def codeword_layout(carrier: Carrier, grant: Grant) -> CodewordLayout:
    """The same in every slot and redundancy version. Cached, and so read-only."""
    if not isinstance(grant, Grant):
        raise ValueError(f"grant must be a Grant, not {grant!r:.60}")
    grant.check_fits(carrier)
    return _layout(carrier, grant.without_harq)


@functools.lru_cache(maxsize=512)
def _layout(carrier: Carrier, grant: Grant) -> CodewordLayout:
    code, (symbols, subcarriers) = _transport_code(carrier, grant), _data_elements(grant)
    identity = carrier.cell_id if grant.data_scrambling_id is None else grant.data_scrambling_id
    scrambling = gold_sequence((grant.rnti << 15) + identity, grant.coded_bits)  # TS 38.211 clause 6.3.1.1.
    ulsch, control, punctured = None, dict.fromkeys(PARTS, _NONE), _NONE
    if grant.uci is not None:
        width = grant.layers * grant.modulation_order
        *parts, ulsch = (
            (elements[:, None] * width + np.arange(width)).ravel().astype(np.int32)
            for elements in place_elements(grant.uci_elements, symbols, grant.dmrs_symbols)
        )
        ulsch, control = _NONE if code is None else ulsch, dict(zip(PARTS, parts, strict=True))
        punctured = control["ack"] if grant.uci_elements.reserved else _NONE
    ones, repeats = _placeholders(grant, control)
    scrambling[ones], scrambling[repeats] = 0, scrambling[repeats - 1]
    constellation = resolve(_CONSTELLATIONS[grant.modulation_order])
    layout = CodewordLayout(
        symbols, subcarriers, constellation, scrambling, code, ulsch, control, punctured, ones, repeats
    )
    for array in (*layout, *control.values()):
        if isinstance(array, np.ndarray):
            array.flags.writeable = False
    return layout


def _transport_code(carrier: Carrier, grant: Grant) -> TransportCode | None:
    if grant.tbs is None or grant.code_rate_x1024 is None:
        raise ValueError(
            f"the reserved mcs_index {grant.mcs_index} takes tbs and code_rate_x1024 from the first transmission "
            "(TS 38.214 clause 6.1.4.2); give both, or make the grant with retransmission() of the first one"
        )
    if not grant.tbs:
        return None
    limit = grant.tbs_lbrm
    if grant.lbrm_layers:
        limit = limited_buffer_size(carrier.carrier_prbs, grant.mcs_table, grant.lbrm_layers)
    rate = grant.code_rate_x1024 / 1024
    return _shared_code(grant.tbs, grant.ulsch_coded_bits, grant.modulation_order, rate, grant.layers, limit)


# UEs with the same sizes get the very same object, so a receiver can tell which to decode in one batch.
_shared_code = functools.lru_cache(maxsize=512)(TransportCode)


def _data_elements(grant: Grant) -> tuple[np.ndarray, np.ndarray]:
    """TS 38.211 clause 6.3.1.6: by subcarrier first, and then by symbol."""
    is_data = np.ones((grant.num_symbols, SUBCARRIERS_PER_PRB * grant.num_prbs), bool)
    groups = group_of_subcarriers(grant.dmrs_config_type, grant.num_prbs)
    is_data[np.array(grant.dmrs_symbols) - grant.first_symbol] = groups >= grant.cdm_groups_without_data
    symbols, subcarriers = np.array(np.nonzero(is_data), np.int32)
    return symbols + grant.first_symbol, subcarriers + SUBCARRIERS_PER_PRB * grant.first_prb


def _placeholders(grant: Grant, control: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One or two control bits use only the corners of the constellation (TS 38.212 clauses 5.3.3.1 and 5.3.3.2)."""
    ones, repeats = [_NONE], [_NONE]
    for part, bits in zip(PARTS, grant.uci or (), strict=False):
        if 0 < bits <= MOST_PUNCTURING_BITS:
            places = control[part] if part == "ack" else np.setdiff1d(control[part], control["ack"])
            by_symbol = places.reshape(-1, grant.modulation_order)
            ones.append(by_symbol[:, 2:].ravel())
            repeats.append(by_symbol[:, bits:2].ravel())
    return np.concatenate(ones), np.concatenate(repeats)


def multiplex(
    layout: CodewordLayout, bits: ArrayLike, rv: int, control: Mapping[str, ArrayLike] | None = None
) -> np.ndarray:
    """A payload, and the coded bits of the control information, to the codeword before scrambling."""
    bits, size = np.asarray(bits), layout.code.payload_bits if layout.code else 0
    if bits.shape != (size,):
        raise ValueError(f"bits must be the grant's tbs = {size} bits, one to an entry, not of shape {bits.shape}")
    data = layout.code.encode(bits, rv) if layout.code else _NONE
    if layout.ulsch is None and not control:
        return data
    refuse_unknown("control", control or (), PARTS)
    codeword = np.zeros(len(layout.scrambling), np.uint8)
    codeword[slice(None) if layout.ulsch is None else layout.ulsch] = data
    for part in reversed(PARTS):  # HARQ-ACK comes last, as it may overwrite.
        places = layout.control[part]
        coded = np.asarray((control or {}).get(part, np.zeros(len(places), int)))
        if coded.shape != places.shape or not np.isin(coded, (-2, -1, 0, 1)).all():
            raise ValueError(f"control[{part!r}] must be {len(places)} coded bits: 0, 1, or the placeholders -1 and -2")
        codeword[places] = coded > 0
    codeword[layout.ones], codeword[layout.repeats] = 1, codeword[layout.repeats - 1]
    return codeword
