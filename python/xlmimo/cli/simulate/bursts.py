"""`xlmimo simulate --frame`: bursts of one frame, through a channel and a radio's faults."""

import argparse
import math
from collections.abc import Iterator

import numpy as np

from ...files.frames import frame_text, load_frame
from ...phy.burst.frame import MAX_LENGTH
from ...phy.checks import whole_number
from ...sim.traffic import Traffic
from ...sim.uplink import UplinkChannel
from ..recording.flags import count
from .files import Described
from .simulation import Simulation, Transmitted

_PIECE_VALUES = 1 << 22


def simulation(arguments: argparse.Namespace) -> Simulation:
    changes = {key: getattr(arguments, key) for key in ("num_users", "constellation", "code_rate") if key in arguments}
    frame = load_frame(arguments.frame).replace(**changes)
    frames, gap = whole_number("--frames", arguments.frames, 1), whole_number("--gap", arguments.gap, 0, MAX_LENGTH)
    period = frame.length + gap
    channel = UplinkChannel(
        frame,
        arguments.antennas,
        arguments.snr,
        arguments.channel,
        delay_spread=arguments.delay_spread,
        doppler=arguments.doppler,
        pool=arguments.pool,
        impairments=dict(arguments.fault or ()),
        period=period,
        seed=arguments.seed,
    )
    traffic = Traffic(frame, arguments.seed)

    def transmissions() -> Iterator[Transmitted]:
        for index in range(frames):
            sent = traffic.next_frame()
            samples = sent.samples(gap + (channel.tail if index + 1 == frames else 0))
            pieces = np.array_split(samples, 1 + len(samples) * arguments.antennas // _PIECE_VALUES)
            yield Transmitted(
                map(channel.process, pieces), (index * period + channel.latency, frame.length), [sent.data()]
            )

    return Simulation(
        described=Described("frame", arguments.frame, frame_text(frame)),
        channel=arguments.channel,
        senders=count(frame.num_users, "user"),
        unit="frame",
        units=frames,
        sample_rate=frame.sample_rate,
        center_frequency=None,
        row_shape=traffic.data_shape,
        total_bytes=frames * (8 * period * arguments.antennas + math.prod(traffic.data_shape)),
        transmissions=transmissions(),
    )
