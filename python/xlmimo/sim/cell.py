"""A simulated 5G NR cell: many UEs' slots, as an array of antennas hears them."""

import copy
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from ..phy.checks import MAX_ANTENNAS, real_number, whole_number
from ..phy.nr.carrier import SUBCARRIERS_PER_PRB, Carrier
from ..phy.nr.cell import Cell, as_grants
from ..phy.nr.grant import Grant
from ..phy.nr.ofdm import pusch_modulate, slot_windows
from ..phy.nr.transmitter import precoder_of, pusch_grid
from .channels import DEFAULT_CARRIER, LOWEST_CARRIER, channel_model
from .fading import FadingLink
from .impairments import checked_snr_db, one_each
from .paths import Paths, complex_normal, phasor_of_turns

MAX_VALUES = 1 << 26  # Antennas times a slot's samples.
_TRIED_SLOTS = 16
_GAIN_FREQUENCIES = 64  # Power control looks at this many subcarriers of an allocation.


class SimulatedSlot(NamedTuple):
    samples: np.ndarray  # [time, antenna], from the slot's start
    grants: tuple[Grant, ...]
    payloads: list[np.ndarray]  # The bits of each grant.


class _Ue(NamedTuple):
    ports: range  # Its users in the channel model.
    delay: float
    frequency_offset: float
    amplitude: float


class SimulatedCell:
    """The UEs of a `Cell`, in the order in which its schedule first names their RNTIs, on a channel with noise.

    snr_db: one layer's mean data power over the noise, at an antenna and in a resource element; inf for no noise.
    channel, delay_spread, doppler: as in the sweep. Each antenna port of a UE is a user of that model.
    delays, frequency_offsets, powers_db: in seconds, hertz and dB; a list with one for each UE, or one for all.
    power_control: give each layer its power in every slot, over its PRBs and the antennas; if false, on average.
    """

    def __init__(
        self,
        cell: Cell,
        num_antennas: int,
        snr_db: float = 20.0,
        channel: str | os.PathLike[str] = "tdl-a30",
        *,
        delay_spread: float | None = None,
        doppler: float = 0.0,
        delays: float | Sequence[float] = 0.0,
        frequency_offsets: float | Sequence[float] = 0.0,
        powers_db: float | Sequence[float] = 0.0,
        power_control: bool = False,
        seed: int = 0,
    ) -> None:
        if not isinstance(cell, Cell):
            raise ValueError(f"cell must be a Cell(carrier, grants), not {cell!r:.60}")
        self.cell, self.snr_db, self._power_control = cell, snr_db, power_control
        carrier = self._carrier = cell.carrier
        most = min(MAX_ANTENNAS, MAX_VALUES // carrier.slot_length(0))
        self.num_antennas = whole_number("num_antennas, on this carrier,", num_antennas, 1, most)
        self._ues = _describe_ues(cell, delays, frequency_offsets, powers_db)
        self._model = channel_model(
            channel,
            self.num_antennas,
            sum(len(ue.ports) for ue in self._ues.values()),
            delay_spread=delay_spread,
            doppler=real_number("doppler (in hertz)", doppler, 0, carrier.subcarrier_spacing / 4),
            carrier=max(carrier.carrier_frequency_hz or DEFAULT_CARRIER, LOWEST_CARRIER),
        )
        # A slot's block has room after it for late paths, up to half a symbol, and then for early ones to wrap into.
        self._late, early = carrier.fft_size * 3 // 4, carrier.fft_size // 4
        self._size = scipy.fft.next_fast_len(carrier.slot_length(0) + self._late + early, real=True)
        self._begin(np.random.SeedSequence(whole_number("seed", seed, 0)), 0)

    def _begin(self, seeds: np.random.SeedSequence, drop: int) -> None:
        self._seed, self._drops, (channel_seed, *self._sending_seeds) = seeds.entropy, drop, seeds.spawn(3)
        self._channel_rng = np.random.default_rng(channel_seed)
        self._start_sending()
        self.redraw()

    def _start_sending(self) -> None:
        self._noise_rng, self._payload_rng = map(np.random.default_rng, self._sending_seeds)
        self._in_flight: dict[tuple[int, int], tuple[Grant, np.ndarray]] = {}
        self._echo: tuple[int, np.ndarray] | None = None

    @property
    def snr_db(self) -> float:
        return self._snr_db

    @snr_db.setter
    def snr_db(self, value: float) -> None:
        self._snr_db = checked_snr_db(value)

    @property
    def noise_var(self) -> float:
        """Of a sample and of a resource element alike."""
        return 10 ** (-self._snr_db / 10)

    def redraw(self) -> None:
        """Take a new, independent channel. Until then it changes only by its Doppler, with the slot number."""
        paths, spacing = self._model.draw(self._channel_rng, self._drops), self._carrier.subcarrier_spacing
        in_reach = paths.delays < 0.5 / spacing
        paths = Paths(paths.gains * in_reach, paths.delays * in_reach, paths.doppler)
        rate = self._carrier.sample_rate
        self._links = [FadingLink(paths, port, rate, self._size) for port in range(len(paths.delays))]
        self._drops += 1
        self._echo = None
        self._last: list[Any] | None = None  # The latest slot's sendings and signal, once `replay` shares them.

    def send(
        self, slot_number: int, grants: Sequence[Grant] | None = None, payloads: Sequence[ArrayLike] | None = None
    ) -> SimulatedSlot:
        """One slot, with the schedule's grants unless others are given. Slot numbers run on from frame to frame.

        Payloads are random unless given. A grant with `new_data` false repeats that of its RNTI and HARQ process.
        """
        carrier, slot = self._carrier, whole_number("slot_number", slot_number, 0)
        grants = self.cell.grants(slot) if grants is None else as_grants(grants)
        if payloads is not None and len(payloads) != len(grants):
            raise ValueError(f"{len(grants)} grants need as many payloads, not {len(payloads)}")
        sendings = []
        for index, grant in enumerate(grants):
            sendings.append(self._transport_block(grant, None if payloads is None else payloads[index]))
        block, length = self._received(slot, sendings), carrier.slot_length(slot)
        self._in_flight.update({(grant.rnti, grant.harq_process): (grant, bits) for grant, bits in sendings})
        samples = block[:length]
        if self._echo and self._echo[0] == slot:
            samples[: self._late] += self._echo[1]
        self._echo = slot + 1, block[length : length + self._late].copy()
        if self.noise_var:
            noise = complex_normal(self._noise_rng, samples.shape)
            noise *= np.float32(math.sqrt(self.noise_var))
            samples += noise
        return SimulatedSlot(samples, grants, [bits for _, bits in sendings])

    def response(self, grant: Grant, slot_number: int) -> np.ndarray:
        """The true channel [antenna, layer, 14, subcarrier] of a grant's layers, in the middle of each symbol."""
        carrier, ue = self._carrier, self._ue(grant)
        middles = carrier.slot_start(slot_number) + slot_windows(carrier, slot_number).starts + carrier.fft_size / 2
        times, frequencies = middles / carrier.sample_rate, _frequencies(carrier, np.arange(carrier.num_subcarriers))
        found = self._layer_responses(ue, self._weights(grant, slot_number), frequencies, times)
        return found * phasor_of_turns((ue.frequency_offset * (times[:, None] - ue.delay) - frequencies * ue.delay) % 1)

    def _ue(self, grant: Grant) -> _Ue:
        ue = self._ues.get(grant.rnti)
        if ue is None or grant.antenna_ports > len(ue.ports):
            raise ValueError(
                f"the cell has no UE with RNTI {grant.rnti} and {grant.antenna_ports} antenna_ports; "
                "its schedule must name every UE with all of its ports"
            )
        return ue

    def _transport_block(self, grant: Grant, bits: ArrayLike | None) -> tuple[Grant, np.ndarray]:
        if not grant.new_data and (earlier := self._in_flight.get((grant.rnti, grant.harq_process))):
            grant, bits = grant.continuing(earlier[0]), earlier[1] if bits is None else bits
        return grant, self._payload_rng.integers(0, 2, grant.tbs or 0, np.uint8) if bits is None else np.array(bits)

    def _weights(self, grant: Grant, slot: int) -> np.ndarray:
        """[port, layer]: the precoder, scaled so that each layer arrives with the UE's power."""
        carrier, ue, precoder = self._carrier, self._ue(grant), precoder_of(grant)
        weights = np.eye(grant.layers) if precoder is None else precoder / np.linalg.norm(precoder, axis=0)
        if self._power_control:
            shares = (np.arange(_GAIN_FREQUENCIES) + 0.5) / _GAIN_FREQUENCIES
            frequencies = _frequencies(carrier, SUBCARRIERS_PER_PRB * (grant.first_prb + grant.num_prbs * shares) - 0.5)
            times = (
                carrier.slot_start(slot) + carrier.slot_length(slot) * np.array([1, 3, 5]) / 6
            ) / carrier.sample_rate
            powers = np.mean(np.abs(self._layer_responses(ue, weights, frequencies, times)) ** 2, axis=(0, 2, 3))
            weights = weights / np.sqrt(np.where(powers > 0, powers, 1))
        return (ue.amplitude * weights).astype(np.complex64)

    def _layer_responses(self, ue: _Ue, weights: np.ndarray, frequencies: np.ndarray, times: np.ndarray) -> np.ndarray:
        by_port = [self._links[port].response(frequencies, times) for port in ue.ports[: len(weights)]]
        return np.tensordot(weights.T, by_port, 1).swapaxes(0, 1)

    def _received(self, slot: int, sendings: list[tuple[Grant, np.ndarray]]) -> np.ndarray:
        """All the UEs' signals, without noise."""
        key = slot, [(grant, bits.tobytes()) for grant, bits in sendings]
        if self._last and self._last[0] == key:
            return self._last[1].copy()
        block = np.zeros((self._size, self.num_antennas), np.complex64)
        for grant, bits in sendings:
            self._add_ue(block, grant, slot, bits)
        if self._last is not None:
            self._last[:] = key, block.copy()
        return block

    def _add_ue(self, block: np.ndarray, grant: Grant, slot: int, bits: np.ndarray) -> None:
        carrier, ue = self._carrier, self._ue(grant)
        radiated = pusch_modulate(carrier, pusch_grid(carrier, grant, slot, bits, self._weights(grant, slot)), slot).T
        start = carrier.slot_start(slot) / carrier.sample_rate
        if ue.frequency_offset:
            radiated *= phasor_of_turns(
                ue.frequency_offset * (start + np.arange(radiated.shape[1]) / carrier.sample_rate) % 1
            )
        spectra = scipy.fft.fft(radiated, self._size)
        if ue.delay:
            spectra *= phasor_of_turns(-ue.delay * carrier.sample_rate * scipy.fft.fftfreq(self._size) % 1)
        for port, spectrum in zip(ue.ports, spectra, strict=False):
            block += self._links[port].apply(spectrum, start)


def for_draw(air: SimulatedCell, draw: int) -> SimulatedCell:
    """A copy whose channel, noise and payloads depend on the seed and `draw` alone."""
    own = copy.copy(air)
    own._begin(np.random.SeedSequence(air._seed, spawn_key=(draw,)), draw)
    return own


def replay(air: SimulatedCell) -> SimulatedCell:
    """A copy that sends the same payloads through the same channel and noise again, from the start.

    A sweep does so for each of its points, and in a large cell a slot takes longer to simulate than to receive.
    """
    if air._last is None:
        air._last = []
    own = copy.copy(air)
    own._start_sending()
    return own


def model_settings(air: SimulatedCell) -> dict[str, Any]:
    return air._model.settings()


def warm_up(air: SimulatedCell) -> None:
    """Load the kernels that the schedule needs, without moving `air` on."""
    own = for_draw(air, 0)
    for grants in list(dict.fromkeys(air.cell.schedule))[:_TRIED_SLOTS]:
        own.send(0, grants)


def _frequencies(carrier: Carrier, subcarriers: np.ndarray) -> np.ndarray:
    return (subcarriers - carrier.num_subcarriers // 2) * carrier.subcarrier_spacing


def _describe_ues(cell: Cell, delays: object, frequency_offsets: object, powers_db: object) -> dict[int, _Ue]:
    ports: dict[int, int] = {}
    for grant in (grant for grants in cell.schedule for grant in grants):
        ports[grant.rnti] = max(ports.get(grant.rnti, 0), grant.antenna_ports)
    spacing, count = cell.carrier.subcarrier_spacing, len(ports)
    settings = zip(
        one_each("delays (in seconds)", delays, count, (1, 1), -0.25 / spacing, 0.25 / spacing),
        one_each("frequency_offsets (in hertz)", frequency_offsets, count, (1, 1), -spacing, spacing),
        10 ** (one_each("powers_db", powers_db, count, (1, 1), -200, 200) / 20),
        strict=True,
    )
    ends = np.cumsum(list(ports.values()))
    return {
        rnti: _Ue(range(end - ports[rnti], end), *own) for rnti, end, own in zip(ports, ends, settings, strict=True)
    }
