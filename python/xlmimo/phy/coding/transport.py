"""The 5G NR uplink shared channel's code, from payload bits to the bits sent and back."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from ..checks import real_number, whole_number
from . import decoder, encoder
from .segmentation import plan
from .soft_buffer import NOTHING_HELD, SoftBuffer, add, held_by

MAX_BITS = 1 << 27
DEFAULT_ITERATIONS = 30
MAX_ITERATIONS = 10_000


class TransportCode:
    """A transport block of TS 38.212 clause 6.2: CRCs, segmentation, LDPC code, rate matching and interleaving.

    `payload_bits` (A) are sent as `coded_bits` (G), a multiple of `bits_per_symbol * layers`. `rate` is the
    nominal code rate, as in the standard's tables of modulation and coding; it only chooses the base graph.
    `tbs_lbrm` limits the circular buffer (clause 5.4.2.1). Nothing is scrambled. Threads may share one object.
    """

    def __init__(
        self,
        payload_bits: int,
        coded_bits: int,
        bits_per_symbol: int,
        rate: float,
        layers: int = 1,
        tbs_lbrm: int | None = None,
    ) -> None:
        self._payload_bits = whole_number("payload_bits", payload_bits, 1, MAX_BITS)
        self._coded_bits = whole_number("coded_bits", coded_bits, 1, MAX_BITS)
        bits_per_symbol = whole_number("bits_per_symbol", bits_per_symbol, 1, 16)
        layers = whole_number("layers", layers, 1, 8)
        rate = real_number("rate", rate)
        if not 0 < rate <= 1:
            raise ValueError(f"rate must be above 0 and at most 1, not {rate:g}; divide a table's R x 1024 by 1024")
        if self._coded_bits % (bits_per_symbol * layers):
            raise ValueError(
                f"coded_bits must be a multiple of bits_per_symbol * layers = {bits_per_symbol * layers}, "
                f"not {coded_bits}"
            )
        tbs_lbrm = None if tbs_lbrm is None else whole_number("tbs_lbrm", tbs_lbrm, 1, MAX_BITS)
        self._segmentation = plan(self._payload_bits, self._coded_bits, bits_per_symbol, rate, layers, tbs_lbrm)
        _load_kernels()

    @property
    def payload_bits(self) -> int:
        return self._payload_bits

    @property
    def coded_bits(self) -> int:
        return self._coded_bits

    def encode(self, bits: ArrayLike, rv: int = 0) -> np.ndarray:
        """Payload bits [..., A] to the uint8 bits [..., G] of redundancy version `rv`."""
        bits = _real_array("bits", bits, self._payload_bits, "payload_bits")
        sent = encoder.encode(self._segmentation, whole_number("rv", rv, 0, 3), _rows(as_bits(bits), np.uint8))
        return sent.reshape(*bits.shape[:-1], self._coded_bits)

    def decode(
        self, llr: ArrayLike, rv: int = 0, iterations: int | None = None, soft_buffer: SoftBuffer | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """LLRs [..., G], positive for 1, to uint8 payload bits [..., A] and `ok` [...].

        `ok` is true where every CRC holds and no bit was left unknown. The LLRs may have any scale; zero and NaN
        are erasures. Each code block stops once its CRC holds, or after `iterations` (30 unless given).
        With a `soft_buffer`, the LLRs are decoded together with those that it holds, and are then added to them.
        """
        llr = _real_array("llr", llr, self._coded_bits, "coded_bits")
        rv, rows = whole_number("rv", rv, 0, 3), _single_precision(llr)
        held = NOTHING_HELD if soft_buffer is None else held_by(soft_buffer, self._segmentation, len(rows))
        bits, ok = decoder.decode(self._segmentation, rv, rows, _limit(iterations), True, None, held)
        if soft_buffer is not None:
            add(soft_buffer, self._segmentation, rv, rows)
        return bits.reshape(*llr.shape[:-1], self._payload_bits), ok.reshape(llr.shape[:-1])[()]


@functools.cache
def _load_kernels() -> None:
    """Compile or load them when the first code is made, so that no later call waits for them."""
    code = plan(24, 120, 2, 0.2, 1)
    llr = encoder.encode(code, 0, np.zeros((1, 24), np.uint8)).astype(np.float32)
    decoder.decode(code, 0, llr, 1, False, None)
    add(SoftBuffer(), code, 0, llr)


def as_bits(values: ArrayLike) -> np.ndarray:
    bits = np.asarray(values)
    if bits.dtype.kind not in "biuf":
        raise ValueError(f"bits must hold real numbers, not {bits.dtype}")
    if bits.size and (bits.max() > 1 if bits.dtype.kind in "bu" else ((bits != 0) & (bits != 1)).any()):
        raise ValueError("bits must all be 0 or 1; unpack bytes with numpy.unpackbits")
    return np.require(bits, np.uint8, ["C", "A", "W"])


def _limit(iterations: int | None) -> int:
    return DEFAULT_ITERATIONS if iterations is None else whole_number("iterations", iterations, 1, MAX_ITERATIONS)


def _real_array(name: str, values: ArrayLike, length: int, length_name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    if array.shape[-1:] != (length,):
        raise ValueError(
            f"the last axis of {name} must have {length_name} = {length} entries; its shape is {array.shape}"
        )
    return array


def _rows(array: np.ndarray, dtype: type) -> np.ndarray:
    """The one kind of array that the kernels are compiled for."""
    return np.require(array.reshape(-1, array.shape[-1]), dtype, ["C", "A", "W"])


def _single_precision(llr: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        rows = _rows(llr, np.float32)
        if llr.dtype.kind == "f" and llr.dtype.itemsize > 4:
            # Rows that single precision may not hold are brought to a typical size of 1.
            peaks = np.fmax.reduce(np.abs(rows), axis=1)
            for row in np.flatnonzero((peaks < 1e-20) | (peaks > 1e20)):
                wide = llr[np.unravel_index(row, llr.shape[:-1] or (1,))[: llr.ndim - 1]]
                sizes = np.abs(wide[np.isfinite(wide) & (wide != 0)])
                if sizes.size and not 1e-15 < (typical := np.median(sizes)) < 1e15:
                    rows[row] = wide / typical
    return rows
