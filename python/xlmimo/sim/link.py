"""The link that a sweep measures, one draw at a time: bits, channel, noise, detection and decoding."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from threading import Event
from typing import NamedTuple

import numpy as np

from ..phy.burst.receiver import warm_up
from ..phy.coding.payload import PayloadCodec
from ..phy.core.fixed_grants import Allocation
from ..phy.core.grid import make_grid
from ..phy.core.known_channel import through_known_channel
from ..phy.core.options import Options, Wanted
from ..phy.core.pipeline import Pipeline
from ..phy.detection.arguments import DetectorSettings
from ..phy.detection.llr import prepare, settings
from ..phy.modulation.constellation import Constellation, user_groups
from ..phy.modulation.gmi import gmi
from .channels import ChannelModel
from .detectors import Detector
from .experiment import Outcome, Point, Row
from .paths import complex_normal
from .tally import Tally
from .training import LEAST_SQUARES, RECEIVER, covers, shrunk, trained_pipeline

_VALUES_PER_BATCH = 1 << 17
_MOST_DRAWS_PER_BATCH = 16
_in_one_row = functools.lru_cache(maxsize=8)(Allocation.in_one_row)


class _Counts(NamedTuple):
    """What one point made of one draw. A block is one user's bits."""

    bit_errors: int
    block_errors: int
    uncoded_errors: int
    gmi: float
    fell_back: int
    iterations: int


class _Heard(NamedTuple):
    llr: np.ndarray  # [S, K, N, B]
    payloads: list[bytes] | None
    fell_back: int
    iterations: int


class _Draw(NamedTuple):
    h: np.ndarray  # [K, M, N]
    signal: np.ndarray  # [K, S, M]
    noise: np.ndarray  # [K, S, M], of variance 1
    training_noise: np.ndarray | None  # Of variance 1: [K, M, N] for least squares, else [K, training, M].
    bits: np.ndarray  # [S, K, N, B]
    payloads: np.ndarray | None  # The bytes of all users, end to end.


@dataclass(frozen=True)
class Link:
    """An `Experiment` in which a draw is one drop of the channel, and one block from each user."""

    model: ChannelModel
    constellations: tuple[Constellation, ...]
    code_rate: float | None
    subcarriers: int
    spacing: float
    symbols: int
    training: int | None
    power_control: bool
    seed: int
    estimator: str = LEAST_SQUARES

    @property
    def vectors(self) -> int:
        return self.subcarriers * self.symbols

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(constellation.bits_per_symbol for constellation in self.constellations)

    @property
    def codec(self) -> PayloadCodec | None:
        return None if self.code_rate is None else _codec(self.widths, self.vectors, self.code_rate)

    @property
    def coded_bits(self) -> int:
        return self.vectors * sum(self.widths)

    @property
    def payload_bits(self) -> int:
        return self.coded_bits if self.codec is None else 8 * sum(self.codec.payload_bytes)

    @property
    def values_per_draw(self) -> int:
        antennas, users = self.model.num_antennas, self.model.num_users
        columns = users + (self.training or 0) * (self.estimator == RECEIVER)
        return self.subcarriers * antennas * columns + self.vectors * (antennas + sum(self.widths))

    @property
    def counts(self) -> Sequence[str]:
        return _Counts._fields

    @property
    def draws_per_batch(self) -> int:
        return min(max(_VALUES_PER_BATCH // self.values_per_draw, 1), _MOST_DRAWS_PER_BATCH)

    @property
    def pipeline(self) -> Pipeline:
        """For the receiver's own estimator."""
        return trained_pipeline(
            self.constellations, self.codec, self.subcarriers, self.symbols, self.training or 0, self.model.num_antennas
        )

    def settings(self, detector: Detector) -> DetectorSettings:
        return settings(self.constellations, len(self.widths), **detector.options(), threads=1)

    def prepare(self, detectors: Sequence[Detector]) -> None:
        for detector in detectors:
            if self.codec is None and detector.turns > 1:
                raise ValueError(f"{detector.label} takes turns with a decoder, so the sweep needs a code_rate")
            if self.estimator == RECEIVER:
                self.pipeline.prepared(Options(**detector.options(), turns=detector.turns))
            prepare(self.settings(detector))
        if self.estimator == RECEIVER:
            warm_up()

    def measure(self, draws: range, points: Sequence[Point], cancelled: Event | None = None) -> list[list[Outcome]]:
        outcomes: list[list[Outcome]] = []
        for index in draws:
            draw = self._draw(index)
            outcomes.append([])
            for point in points:
                if cancelled is not None and cancelled.is_set():
                    return []
                outcomes[-1].append(self._outcome(draw, point)._asdict())
        return outcomes

    def rows(self, point: Point, tally: Tally) -> list[Row]:
        users, vectors, (mean_gmi, margin) = self.model.num_users, tally.draws * self.vectors, tally.mean("gmi")
        own = tally.rate("uncoded_ber", "uncoded_errors", self.coded_bits, users) | {
            "gmi": mean_gmi,
            "gmi_low": mean_gmi - margin,
            "gmi_high": min(mean_gmi + margin, 1.0),
            "fell_back": tally.sums["fell_back"] / vectors,
            "iterations_used": tally.sums["iterations"] / vectors,
        }
        return [point.columns() | tally.columns(self.payload_bits, users, own)]

    def _draw(self, index: int) -> _Draw:
        channel_rng, bit_rng, noise_rng = (np.random.default_rng([self.seed, index, part]) for part in range(3))
        frequencies = (np.arange(self.subcarriers) - (self.subcarriers - 1) / 2) * self.spacing
        h = self.model.draw(channel_rng, index, frequencies).response(frequencies)
        if self.power_control:
            norms = np.linalg.norm(h, axis=(0, 1)) / np.float32(self.subcarriers**0.5)
            h /= np.where(norms > 0, norms, 1)
        else:
            h /= self.model.num_antennas**0.5

        shape = (self.symbols, self.subcarriers, len(self.widths), max(self.widths))
        if (codec := self.codec) is None:
            payloads, bits = None, bit_rng.integers(0, 2, shape, np.uint8)
        else:
            payloads = bit_rng.integers(0, 256, sum(codec.payload_bytes), np.uint8)
            bits = codec.encode_all(np.split(payloads, np.cumsum(codec.payload_bytes)[:-1])).reshape(shape)
        x = np.empty(shape[:-1], np.complex64)
        for constellation, users in user_groups(self.constellations):
            x[..., users] = constellation.map(bits[..., users, : constellation.bits_per_symbol])[..., 0]
        signal = np.ascontiguousarray(x.swapaxes(0, 1)) @ h.swapaxes(1, 2)
        noise = complex_normal(noise_rng, signal.shape)
        trained = (len(h), self.training or 0, h.shape[1]) if self.estimator == RECEIVER else h.shape
        return _Draw(h, signal, noise, complex_normal(noise_rng, trained) if self.training else None, bits, payloads)

    def _receive(self, draw: _Draw, point: Point) -> _Heard:
        noise_var = 10 ** (-point.snr_db / 10)
        y = draw.signal + draw.noise * noise_var**0.5
        if draw.training_noise is None or self.training is None:
            return self._detect(y, draw.h, noise_var, point.detector)
        if self.estimator == RECEIVER:
            training = covers(len(self.widths), self.training) @ draw.h.swapaxes(1, 2)
            grid = np.concatenate([training + draw.training_noise * noise_var**0.5, y], axis=1)
            return self._estimate_and_detect(grid.swapaxes(0, 1), point.detector)
        error_var = noise_var / self.training
        h, added_noise = shrunk(draw.h + draw.training_noise * error_var**0.5, error_var)
        return self._detect(y, h, noise_var + added_noise, point.detector)

    def _detect(self, y: np.ndarray, h: np.ndarray, noise_var: float | np.ndarray, detector: Detector) -> _Heard:
        chosen, allocation = self.settings(detector), _in_one_row(self.constellations, self.vectors, self.codec)
        found, llr, payloads = through_known_channel(y, h, noise_var, chosen, allocation, detector.turns)[:3]
        return _Heard(llr, payloads, int(found.fell_back.sum()), int(found.iterations.sum()))

    def _estimate_and_detect(self, grid: np.ndarray, detector: Detector) -> _Heard:
        options = Options(**detector.options(), turns=detector.turns)
        (heard,) = self.pipeline.run(make_grid(grid[None]), options, Wanted(llr=True))
        effort = (round(mean * self.vectors) for mean in (heard.fell_back, heard.iterations))
        return _Heard(np.asarray(heard.llr), heard.payloads, *effort)

    def _outcome(self, draw: _Draw, point: Point) -> _Counts:
        try:
            llr, payloads, fell_back, iterations = self._receive(draw, point)
        except Exception as error:
            if callable(point.detector.algorithm):
                raise RuntimeError(f"the detector {point.detector.label} failed: {error!r}") from error
            raise
        used = np.arange(max(self.widths)) < np.array(self.widths)[:, None]
        uncoded = errors = (((llr > 0) != draw.bits).sum(axis=(0, 1)) * used).sum(axis=1)
        if draw.payloads is not None and payloads is not None:
            wrong = np.unpackbits(np.frombuffer(b"".join(payloads), np.uint8) ^ draw.payloads)
            errors = np.add.reduceat(wrong, 8 * np.cumsum([0, *map(len, payloads[:-1])]), dtype=np.int64)
        return _Counts(
            bit_errors=int(errors.sum()),
            block_errors=int(np.count_nonzero(errors)),
            uncoded_errors=int(uncoded.sum()),
            gmi=gmi(llr, draw.bits) if used.all() else gmi(llr[..., used], draw.bits[..., used]),
            fell_back=fell_back,
            iterations=iterations,
        )


@functools.lru_cache(maxsize=8)
def _codec(widths: tuple[int, ...], vectors: int, code_rate: float) -> PayloadCodec:
    """Built in each process that needs one, so that a link is plain data that can travel."""
    return PayloadCodec(bits_per_symbol=list(widths), num_symbols=vectors, code_rate=code_rate)
