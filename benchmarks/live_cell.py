"""`pusch_receiver` in a running flowgraph, on the busy cell, with its grants as messages.

delay: fed at a share of real time's speed, what it sheds and the delay from a slot's last sample to its last payload.
rate: its speed flat out, where real time is 1.  memory: flat out for long, under grants that never repeat.
"""

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pmt
from gnuradio import blocks, gr, pdu, xlmimo
from scheduler import CARRIER, CELLS, SLOT_SECONDS, schedule, trace

SLOTS = 200  # Of the trace, which repeats. It is whole frames, and whole rounds of the HARQ processes.
SOURCE_BUFFER, PIECE = 1 << 16, 1 << 13  # Samples: a source's buffer, and what the paced one gives at once.
AHEAD = 400  # Slots by which the grants come before their samples.
FLAT_MIB = 20


class LiveCell:
    def __init__(self, name: str, folder: Path, share: float | None, streams: bool) -> None:
        """With no `share` of real time, the source waits for the receiver. `streams` gives each antenna its own."""
        slots, antennas = trace(name, SLOTS), CELLS[name][0]
        self.grants, self.announced, self.graph = [slot.grants for slot in slots], 0, gr.top_block()
        self.receiver = xlmimo.pusch_receiver(CARRIER, antennas, vector_input=not streams, shed_load=share is not None)
        air = np.concatenate([slot.samples for slot in slots])
        for port, samples in enumerate(np.hsplit(air, antennas if streams else 1)):
            samples.tofile(file := folder / f"{port}.cf32")
            chain = [blocks.file_source(samples[0].nbytes, str(file), True)]
            if share is not None:
                chain.append(blocks.throttle(samples[0].nbytes, share * CARRIER.sample_rate))
                chain[-1].set_max_noutput_items(PIECE)
            for block in chain:
                block.set_min_output_buffer(0, SOURCE_BUFFER)
            self.graph.connect(*chain, (self.receiver, port))
        self.radio = chain[-1]

    def run(self, seconds: float, sink: gr.basic_block, port: str, look: Callable[[int], None], pause: float) -> None:
        """`look` is told, after each pause, how many samples the source has given."""
        self.graph.msg_connect(self.receiver, "payloads", sink, port)
        self._announce(AHEAD)
        self.graph.start()
        # Asking the block itself holds the GIL for 60 µs, which the receiver would feel.
        count_given, end = self.radio.detail().nitems_written, time.perf_counter() + seconds
        while time.perf_counter() < end:
            time.sleep(pause)
            look(given := count_given(0))
            self._announce(given // CARRIER.slot_length(0) + AHEAD)
        self.graph.stop()
        self.graph.wait()

    def grants_of(self, slot: int) -> list[xlmimo.Grant]:
        return self.grants[slot % SLOTS]

    def _announce(self, end: int) -> None:
        for slot in range(self.announced, end):
            self.receiver.add_grants(slot, self.grants_of(slot))
        self.announced = max(self.announced, end)


def delay(cell: LiveCell, seconds: float, share: float) -> None:
    """The sink is a stock block, looked at each millisecond: a Python one would compete for the interpreter."""
    store, looks = blocks.message_debug(), []
    cell.run(
        seconds, store, "store", lambda given: looks.append((time.perf_counter(), given, store.num_messages())), 0.001
    )
    (times, given, stored), rate = np.array(looks).T, share * CARRIER.sample_rate
    metadata = (pmt.car(store.get_message(index)) for index in range(int(stored[-1])))
    numbers = np.array([pmt.to_long(pmt.dict_ref(each, pmt.intern("slot"), pmt.PMT_NIL)) for each in metadata])
    lasts, began = np.flatnonzero(np.diff(numbers)), np.min((times - given / rate)[given > 0])
    delays = times[np.searchsorted(stored, lasts + 1)] - began - (numbers[lasts] + 1) * SLOT_SECONDS / share
    median, worst = 1e3 * np.percentile(delays, [50, 99])
    fed = given[-1] / rate / (times[-1] - began) * share
    print(f"fed at {fed:.2f} of real time's speed: {cell.receiver.slots()} slots,", end=" ")
    print(f"shed {cell.receiver.shed()}; delay {median:.1f} ms, and {worst:.1f} at the 99th percentile")


def discarding() -> tuple[gr.basic_block, str]:
    return pdu.pdu_filter(pmt.intern("none"), pmt.PMT_T), "pdus"


def rate(cell: LiveCell, seconds: float) -> None:
    cell.run(seconds, *discarding(), lambda _: None, 0.01)
    share = cell.receiver.slots() * SLOT_SECONDS / seconds
    print(f"flat out it runs at {share:.2f} of real time's speed, with {cell.receiver.dropped()} slots dropped")


def memory(cell: LiveCell, seconds: float, name: str) -> None:
    """Every second pass of the trace comes under fresh grants, whose blocks fail and fill soft buffers."""
    fresh, traced, peaks = schedule(name, np.random.default_rng(1)), cell.grants_of, []

    def grants_of(slot: int) -> list[xlmimo.Grant]:
        return [each.grant for each in next(fresh)] if slot // SLOTS % 2 else traced(slot)

    cell.grants_of = grants_of
    cell.run(
        seconds, *discarding(), lambda _: peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10), 0.05
    )
    early = peaks[len(peaks) // 10]
    print(f"{cell.receiver.slots()} slots: a peak of {early} MiB after a tenth of the run, and {peaks[-1]} at its end")
    sys.exit(int(peaks[-1] - early > FLAT_MIB or cell.receiver.error() is not None))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("delay", "rate", "memory"))
    parser.add_argument("--cell", choices=CELLS, default="4x1")
    parser.add_argument("--share", type=float, default=1.0, help="of real time's speed, for `delay`")
    parser.add_argument("--streams", action="store_true", help="a stream for each antenna, as a radio gives")
    parser.add_argument("--seconds", type=float, default=10)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        share = arguments.share if arguments.part == "delay" else None
        cell, seconds = LiveCell(arguments.cell, Path(folder), share, arguments.streams), arguments.seconds
        parts = {
            "delay": lambda: delay(cell, seconds, arguments.share),
            "rate": lambda: rate(cell, seconds),
            "memory": lambda: memory(cell, seconds, arguments.cell),
        }
        parts[arguments.part]()


if __name__ == "__main__":
    main()
