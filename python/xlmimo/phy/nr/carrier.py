"""A carrier's numerology (TS 38.211 clauses 4.2, 4.3 and 5.3.1)."""

from typing import Any

from ..checks import real_number, whole_number
from .settings import FrozenSettings, check_follows, refuse_unknown

SYMBOLS_PER_SLOT = 14
SUBCARRIERS_PER_PRB = 12
MAX_PRBS = 273
MAX_FFT_SIZE = 16384
_FFT_STEP = 128  # A prefix is 9/128 of the FFT.
_DEFAULT_OCCUPANCY = 0.85  # As in MATLAB's nrOFDMInfo, so that the sample rates agree.


class Carrier(FrozenSettings):
    """A 5G NR uplink carrier with normal prefixes, whose one bandwidth part starts at common resource block 0.

    fft_size: a multiple of 128. By default the least power of two that the carrier fills to at most 85%.
    carrier_frequency_hz: the centre, for which each symbol's phase is compensated; 0 for no compensation.
    sample_rate: follows from `fft_size`, or may be given in its place.
    """

    def __init__(
        self,
        subcarrier_spacing_khz: int = 30,
        carrier_prbs: int = 51,
        fft_size: int | None = None,
        carrier_frequency_hz: float = 0,
        cell_id: int = 1,
        *,
        sample_rate: float | None = None,
        **unknown: Any,
    ) -> None:
        if unknown:
            refuse_unknown("a carrier", unknown, self.keywords())
        self.subcarrier_spacing_khz = whole_number("subcarrier_spacing_khz", subcarrier_spacing_khz, 1)
        if self.subcarrier_spacing_khz not in (15, 30, 60):
            raise ValueError(f"subcarrier_spacing_khz must be 15, 30 or 60, not {subcarrier_spacing_khz!r}")
        self.carrier_prbs = whole_number("carrier_prbs", carrier_prbs, 1, MAX_PRBS)
        self.carrier_frequency_hz = real_number("carrier_frequency_hz", carrier_frequency_hz, 0, 1e11)
        self.cell_id = whole_number("cell_id (TS 38.211 clause 7.4.2.1)", cell_id, 0, 1007)
        self.fft_size = self._choose_fft_size(fft_size, sample_rate)
        check_follows("sample_rate", sample_rate, self.sample_rate, "fft_size and the subcarrier spacing")
        self._freeze(vars(self) | ({"fft_size": None} if fft_size is None and sample_rate is None else {}))

    def _choose_fft_size(self, fft_size: float | None, sample_rate: float | None) -> int:
        name = "fft_size"
        if fft_size is None and sample_rate is None:
            return max(_FFT_STEP, 1 << int(self.num_subcarriers / _DEFAULT_OCCUPANCY).bit_length())
        if fft_size is None:
            name = "fft_size, which is sample_rate over the spacing,"
            fft_size = real_number("sample_rate", sample_rate) / self.subcarrier_spacing
        size = whole_number(name, fft_size, 1, MAX_FFT_SIZE)
        if size < self.num_subcarriers:
            raise ValueError(f"{name} must hold the {self.num_subcarriers} subcarriers of the carrier, not {size}")
        if size % _FFT_STEP:
            raise ValueError(
                f"{name} must be a multiple of {_FFT_STEP} for prefixes to be whole samples "
                f"(TS 38.211 clause 5.3.1), not {size}"
            )
        return size

    def replace(self, **changes: Any) -> "Carrier":
        """A carrier with some settings changed."""
        stated = self.stated()
        if "sample_rate" in changes:
            stated.pop("fft_size", None)
        return Carrier(**stated | changes)

    @property
    def subcarrier_spacing(self) -> int:
        """In hertz."""
        return 1000 * self.subcarrier_spacing_khz

    @property
    def sample_rate(self) -> int:
        return self.fft_size * self.subcarrier_spacing

    @property
    def num_subcarriers(self) -> int:
        return SUBCARRIERS_PER_PRB * self.carrier_prbs

    @property
    def slots_per_subframe(self) -> int:
        return self.subcarrier_spacing_khz // 15

    @property
    def slots_per_frame(self) -> int:
        return 10 * self.slots_per_subframe

    def slot_in_frame(self, slot_number: int) -> int:
        """Slot numbers may run on from frame to frame."""
        return whole_number("slot_number", slot_number, 0) % self.slots_per_frame

    def slot_start(self, slot_number: int) -> int:
        """Samples from the start of slot 0 to the start of this slot."""
        return self.symbol_start(SYMBOLS_PER_SLOT * whole_number("slot_number", slot_number, 0))

    def slot_length(self, slot_number: int) -> int:
        """In samples. At 60 kHz even slots are longer than odd ones."""
        return -self.slot_start(slot_number) + self.slot_start(slot_number + 1)

    def symbol_start(self, symbol: int) -> int:
        """Samples from the start of slot 0 to a symbol's prefix. Each half subframe begins with a long prefix."""
        step, long_prefixes = self.fft_size // _FFT_STEP, -(-symbol // (7 * self.slots_per_subframe))
        return symbol * (self.fft_size + 9 * step) + long_prefixes * self.slots_per_subframe * step
