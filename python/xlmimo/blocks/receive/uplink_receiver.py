"""The whole receiver as one block."""

import threading
from typing import Any

import numpy as np

from ...phy.burst.frame import Frame
from ...phy.burst.receiver import BurstReceiver
from ...phy.burst.sync.finder import MAX_CFO
from ...phy.core.options import AUTO, Options
from ..runtime import arguments
from ..runtime.packets import Port
from .antenna_input import SearchArguments, SearchingComposite
from .dispatcher import Dispatcher
from .reports import PAYLOADS, STATS
from .setters import DetectorSetters


class uplink_receiver(SearchingComposite, DetectorSetters):
    """From antenna samples to LLRs, and to payloads if the frame has a code.

    Inputs: a stream for each antenna or, with `vector_input`, one stream of M-vectors.
    Outputs, all optional: 0 the LLRs of soft_demapper; 1 and 2 the symbols and variances of mimo_detector;
    3 the channels of channel_estimator. With none connected, a frame gets only the effort that its payloads need.
    Message outputs: `stats` of mimo_detector with the step that each frame needed, and `payloads` of ldpc_decoder.

    algorithm: "auto" starts with LMMSE, and goes on to a nonlinear detector where a CRC fails. Any other is that of
        mimo_detector, and is the one whose results leave the block.
    turns: above 1, a coded frame is detected and decoded in turns.
    workers: threads that share the frames; by default one for each core. `threads` share one frame's detection.
    shed_load: for a live radio. Never hold the source back; when behind, shed effort first and frames second.
    The other arguments are those of the stages' own blocks.
    """

    def __init__(
        self,
        frame: Frame,
        num_antennas: int,
        algorithm: Any = AUTO,
        iterations: int | None = None,
        damping: float | None = None,
        guard: bool = True,
        *,
        vector_input: bool = False,
        rounds: int = 2,
        reject_interference: bool = False,
        turns: int = 1,
        sample_rate: float | None = None,
        threads: int = 1,
        len_tag_key: str = "packet_len",
        workers: int | None = None,
        shed_load: bool = False,
        max_carrier_offset: float = MAX_CFO,
    ) -> None:
        search = SearchArguments(
            arguments.frame(frame), arguments.num_antennas(num_antennas), sample_rate, max_carrier_offset
        )
        options = Options(algorithm, iterations, damping, guard, rounds, reject_interference, turns, threads)
        self._receiver, self._setter_lock = BurstReceiver(frame, search.num_antennas, options), threading.Lock()
        outputs = [
            Port(np.float32, frame.num_users * frame.bits_per_symbol),
            Port(np.complex64, frame.num_users),
            Port(np.float32, frame.num_users),
            Port(np.complex64, search.num_antennas),
        ]
        self._dispatcher = inner = Dispatcher(search, self._receiver, workers, bool(shed_load), outputs, len_tag_key)
        super().__init__("uplink_receiver", inner, search, vector_input, outputs)
        self._terminate(outputs)
        self._pass_messages(STATS, PAYLOADS)

    def to_basic_block(self) -> Any:
        block = super().to_basic_block()
        if self._outputs_read is not None:
            self._dispatcher.make_only(self._outputs_read)
        return block

    def shed(self) -> dict[str, int]:
        """What `shed_load` gave up: frames held to the first step (effort), whole frames, and samples not searched."""
        return dict(self._dispatcher.shed)

    def set_rounds(self, rounds: int) -> None:
        self._change(rounds=rounds)

    def set_reject_interference(self, reject_interference: bool) -> None:
        self._change(reject_interference=reject_interference)

    def _change(self, **changes: Any) -> None:
        with self._setter_lock:
            self._receiver.change(**changes)
