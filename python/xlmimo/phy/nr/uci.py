"""How much of a slot control information takes (TS 38.212 clause 6.3.2.4).

The control bits' own codes, Reed-Muller and polar, are not here.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

from ..checks import real_number, whole_number
from .settings import refuse_unknown

PARTS = ("ack", "csi1", "csi2")
MOST_PUNCTURING_BITS = 2  # Up to this many HARQ-ACK bits overwrite the data; more are rate-matched around.
_MAX_BITS = 1706  # Clause 5.2.1.


class Uci(NamedTuple):
    """The control information in a grant. The default offsets and scaling are those of TS 38.331."""

    ack_bits: int = 0
    csi1_bits: int = 0
    csi2_bits: int = 0
    beta_ack: float = 20.0
    beta_csi1: float = 6.25
    beta_csi2: float = 6.25
    scaling: float = 1.0


class UciElements(NamedTuple):
    """Resource elements taken by each part, and those reserved in case there are one or two HARQ-ACK bits."""

    ack: int = 0
    csi1: int = 0
    csi2: int = 0
    reserved: int = 0

    @property
    def rate_matched(self) -> int:
        """Those that the data lose outright."""
        return self.csi1 + self.csi2 + (0 if self.reserved else self.ack)


def as_uci(spec: Uci | Mapping[str, Any] | None) -> Uci | None:
    """None where there is no control bit."""
    if spec is None:
        return None
    if not isinstance(spec, Uci | Mapping):
        raise ValueError(f'uci must be a dictionary such as {{"ack_bits": 2}}, not {spec!r:.60}')
    given = Uci()._asdict() | (spec._asdict() if isinstance(spec, Uci) else dict(spec))
    refuse_unknown("uci", given, [*Uci._fields, *(f"{part}_coded_bits" for part in (*PARTS, "ulsch"))])
    values: list[Any] = [whole_number(f"{part}_bits", given[f"{part}_bits"], 0, _MAX_BITS) for part in PARTS]
    values += [real_number(f"beta_{part}", given[f"beta_{part}"], 0.05, 126) for part in PARTS]
    uci = Uci._make([*values, real_number("scaling", given["scaling"])])
    if uci.scaling not in (0.5, 0.65, 0.8, 1):
        raise ValueError(f"scaling must be 0.5, 0.65, 0.8 or 1 (TS 38.331, UCI-OnPUSCH), not {uci.scaling:g}")
    if uci.csi2_bits and not uci.csi1_bits:
        raise ValueError("CSI part 2 needs a part 1 (TS 38.214 clause 5.2.3); give csi1_bits")
    return uci if uci.ack_bits or uci.csi1_bits else None


def count_elements(
    uci: Uci, available: int, after_dmrs: int, elements_per_bit: Fraction, has_data: bool
) -> UciElements:
    """Clause 6.3.2.4.1. `available` elements lie on symbols without DM-RS, and `after_dmrs` of them after the first."""

    def wanted(bits: int, beta: float) -> int:
        crc = 0 if bits < 12 else 6 if bits < 20 else 11
        return math.ceil((bits + crc) * Fraction(str(beta)) * elements_per_bit) if bits else 0

    scaling = Fraction(str(uci.scaling))
    ack, reserved = (
        min(wanted(bits, uci.beta_ack), math.ceil(scaling * after_dmrs))
        for bits in (uci.ack_bits, MOST_PUNCTURING_BITS * (uci.ack_bits <= MOST_PUNCTURING_BITS))
    )
    room = math.ceil(scaling * available) if has_data else available
    csi1 = room - (reserved or ack) if uci.csi1_bits else 0
    if has_data or uci.csi2_bits:
        csi1 = min(csi1, wanted(uci.csi1_bits, uci.beta_csi1))
    csi2 = room - csi1 - (0 if reserved else ack) if uci.csi2_bits else 0
    if has_data:
        csi2 = min(csi2, wanted(uci.csi2_bits, uci.beta_csi2))
    for part, bits, count in zip(PARTS, uci, (ack, csi1, csi2), strict=False):
        if bits and not count:
            raise ValueError(f"the allocation leaves no element for {part}_bits (TS 38.212 clause 6.3.2.4.1)")
    return UciElements(ack, csi1, csi2, reserved)
