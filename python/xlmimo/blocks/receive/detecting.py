"""What the blocks that detect have in common: settings that may change while they run, and a frame's inputs."""

import itertools
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...phy import checks
from ...phy.detection import api
from ...phy.detection.result import Detection
from ...phy.estimation.bursts.phase_tracking import expand_phase
from ...phy.modulation import demapping
from ...phy.modulation.constellation import Constellation
from ..runtime.framing import FramedBlock
from ..runtime.packets import MAX_PACKET_BYTES, MalformedPacket, Packet, Port
from ..runtime.tags import CHANNEL_STARTS, NOISE_VAR, PHASE, PHASE_DRIFT, SUBCARRIER_BINS
from .reports import STATS, frame_report
from .setters import DetectorSetters


class DetectorArguments(NamedTuple):
    """The keyword arguments of `detect` that a block holds."""

    constellation: tuple[Constellation, ...]
    algorithm: Any
    iterations: int | None
    damping: float | None
    guard: bool
    threads: int


class DetectorFrame(NamedTuple):
    """A frame: y [S, K, M], h [channel, N, M], noise_var [] or [M], and phase [K or 1, S, N] if it has one."""

    y: np.ndarray
    h: np.ndarray
    noise_var: np.ndarray
    phase: np.ndarray | None


class DetectingBlock(FramedBlock, DetectorSetters):
    """A block that gives symbols and their variances on two optional outputs, and a report on the port `stats`.

    A setter checks and compiles in its caller's thread and then swaps all settings at once, so a frame never
    sees half a change and a bad value changes nothing.
    """

    def __init__(self, name: str, inputs: Sequence[Port], settings: DetectorArguments, len_tag_key: str) -> None:
        self._settings, self._setter_lock = settings, threading.Lock()
        self._change()
        demapping.prepare()
        outputs = [Port(dtype, len(settings.constellation), optional=True) for dtype in (np.complex64, np.float32)]
        super().__init__(name, inputs, outputs, len_tag_key)
        self._add_message_output(STATS)

    def _change(self, **changes: Any) -> None:
        with self._setter_lock:
            new = self._settings._replace(**changes)
            self._prepare(new)
            self._settings = new

    def _prepare(self, settings: DetectorArguments) -> None:
        api.prepare(num_users=len(settings.constellation), **settings._asdict())

    def _deliver(self, received: Packet, found: Detection, settings: DetectorArguments) -> None:
        """`found` has the axes [S, K]."""
        self._emit(Packet(found.symbols, received.tags), Packet(found.variance, received.tags))
        if self._subscribed(STATS):
            self._publish(STATS, frame_report(received, found, settings.constellation))


def in_stream_order(slices: Sequence[Detection], group_size: int = 1, tiles: int = 1) -> Detection:
    """Detections of successive channels, each [channel, group_size * S], as one with the axes [S, K]."""
    fields = {name: [getattr(each, name) for each in slices] for name in vars(slices[0])}
    return Detection(**{name: joined(parts, group_size, tiles) for name, parts in fields.items()})


def joined(parts: Sequence[np.ndarray], group_size: int, tiles: int = 1) -> np.ndarray:
    """Arrays [channel, group_size * S, ...] of successive channels, as many for each time tile, as one [S, K, ...]."""
    if tiles > 1:
        each = len(parts) // tiles
        return np.concatenate([joined(parts[at : at + each], group_size) for at in range(0, len(parts), each)])
    parts = [part.reshape(len(part) * group_size, -1, *part.shape[2:]).swapaxes(0, 1) for part in parts]
    return np.ascontiguousarray(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))


def checked_noise_var(value: Any, num_antennas: int) -> np.ndarray:
    """A noise variance for all antennas, or one for each."""
    variance = checks.numbers("noise_var", value, np.float64)
    if variance.size not in (1, num_antennas) or not (variance >= 0).all():
        raise ValueError(
            f"noise_var must be a number, or one for each of {num_antennas} antennas, and not negative; "
            f"it is {value!r:.60}"
        )
    return variance.reshape(()) if variance.size == 1 else variance.ravel()


def observe(
    received: Packet, channel: Packet, num_users: int, noise_var: np.ndarray, group_size: int = 1
) -> DetectorFrame:
    """A frame that has one estimate of its channel."""
    frame, *later = observe_tiles(received, channel, num_users, noise_var, group_size)
    if later:
        raise MalformedPacket(f"only mimo_detector and soft_detector take several estimates by {CHANNEL_STARTS}")
    return frame


def observe_tiles(
    received: Packet, channel: Packet, num_users: int, noise_var: np.ndarray, group_size: int = 1
) -> list[DetectorFrame]:
    """The symbols that each estimate holds for, by the two packets' lengths and tags, the channel's first."""
    num_antennas, tags = received.data.shape[1], Packet(channel.data, received.tags + channel.tags)
    starts = _channel_starts(tags)
    num_channels, odd_users = divmod(len(channel.data), len(starts) * num_users)
    if odd_users or not num_channels:
        times = f" times {len(starts)} estimates" * (len(starts) > 1)
        raise MalformedPacket(f"a channel of {len(channel.data)} items is no multiple of {num_users} users{times}")
    num_subcarriers = num_channels * group_size
    num_symbols, odd_vectors = divmod(len(received.data), num_subcarriers)
    if odd_vectors:
        raise MalformedPacket(f"{len(received.data)} received vectors are no multiple of {num_subcarriers} subcarriers")
    if len(received.data) * num_users * np.dtype(np.complex64).itemsize > MAX_PACKET_BYTES:
        raise MalformedPacket(f"the symbols of a frame would pass the limit of {MAX_PACKET_BYTES >> 30} GiB a packet")
    if starts[-1] >= max(num_symbols, 1):
        raise MalformedPacket(f"{CHANNEL_STARTS} names symbol {starts[-1]} of a frame of {num_symbols}")
    try:
        if (tagged := tags.get(NOISE_VAR)) is not None:
            noise_var = checked_noise_var(tagged, num_antennas)
        phase = tagged_phase(tags, num_symbols, num_subcarriers, num_users)
    except ValueError as error:
        raise MalformedPacket(f"a tag is wrong: {error}") from None
    y, h = received.shaped(num_symbols, num_subcarriers), channel.shaped(len(starts), num_channels, num_users)
    spans = (slice(*span) for span in itertools.pairwise([*starts, num_symbols]))
    return [
        DetectorFrame(y[span], own, noise_var, None if phase is None else phase[:, span])
        for span, own in zip(spans, h, strict=True)
    ]


def _channel_starts(tags: Packet) -> list[int]:
    with suppress(ValueError):
        starts = checks.numbers(CHANNEL_STARTS, tags.get(CHANNEL_STARTS, 0), np.float64).ravel()
        if starts[:1].tolist() == [0] and all(map(float.is_integer, starts.tolist())) and (np.diff(starts) > 0).all():
            return [int(each) for each in starts]
    raise MalformedPacket(f"a tag is wrong: {CHANNEL_STARTS} must hold symbol numbers that rise from 0")


def tagged_phase(tags: Packet, num_symbols: int, num_subcarriers: int, num_users: int) -> np.ndarray | None:
    """The phase [K or 1, S, N] that a packet's tags give, if any."""

    def read(key: str, *shape: int) -> np.ndarray:
        values = checks.numbers(key, tags.get(key, ()), np.float32)
        if values.size != np.prod(shape) or not np.isfinite(values).all():
            raise ValueError(f"{key} must hold {' x '.join(map(str, shape))} finite numbers; it holds {values.size}")
        return values.reshape(shape)

    keys = {tag.key for tag in tags.tags if tag.offset == 0}
    if PHASE not in keys:
        return None
    phase = read(PHASE, num_symbols, num_users)
    if PHASE_DRIFT not in keys:
        return phase[None]
    return expand_phase(phase, read(PHASE_DRIFT, num_users), read(SUBCARRIER_BINS, num_subcarriers))
