"""A panel_detector in a running flowgraph, on a clock that only the test moves."""

import threading
import time
from typing import NamedTuple

import numpy as np
import pmt
from gnuradio import gr, xlmimo
from gnuradio.xlmimo import qa
from support.live import Feed, Running
from support.pmts import radio_time

PLACE_SECONDS = 2e-3  # So places within 0.01 of each other are within the manual's 20 µs.
_TICK = 0.099999  # A packet that comes ten ticks after another is just in time.


class Given(NamedTuple):
    time: float
    place: float
    panels: list
    symbols: np.ndarray


def packet(items, sizes, place, serial):
    """A panel's packet, as the manual lays it out. The sizes are antennas, users, subcarriers and symbols."""
    header = pmt.make_tuple(*map(pmt.from_long, (1, serial, *sizes)))
    tags = [(0, "panel", header), (0, "rx_time", radio_time(1000, place * PLACE_SECONDS))]
    lengths = [(0, "packet_len", pmt.from_long(len(items))), (len(items) - 1, "panel_end", pmt.from_long(serial))]
    return qa.Stream(items, tags + lengths)


class Centre(gr.sync_block):
    """The reader of `block`, whose time-out is 1 s.

    It takes that block to read `time.monotonic`, and while it holds a packet, to call `time.sleep` when it has
    nothing to do. The test cuts those naps short.
    """

    def __init__(self, num_panels, num_users, length, monkeypatch):
        super().__init__("centre", [(np.complex64, (num_users,))], None)
        self.set_output_multiple(length)
        self.block = xlmimo.panel_detector(num_panels, num_users, "qpsk", "lmmse", timeout=1.0)
        self.feeds = [Feed(np.float32, num_users) for _ in range(num_panels)]
        self.length, self.now, self.naps, self.sent, self.given = length, 0.0, 0, 0, []
        self.napped, self.wake = threading.Event(), threading.Event()
        monkeypatch.setattr(time, "monotonic", lambda: self.now)
        monkeypatch.setattr(time, "sleep", self._nap)

    def play(self, events, every_tick=True):
        """Each event is (time, panel, packet). The clock ticks in tenths of a second.

        Without `every_tick` it stops only at a packet and a time-out after it, which is quicker.
        """
        graph, ticks = gr.top_block(), {}
        for index, feed in enumerate(self.feeds):
            graph.connect(feed, (self.block, index))
        graph.connect(self.block, self)
        for when, *arrival in sorted(events, key=lambda event: event[0]):
            ticks.setdefault(round(10 * when), []).append(arrival)
        stops = range(max(ticks) + 11) if every_tick else sorted({*ticks, *(tick + 10 for tick in ticks)})
        with Running(graph, self.feeds):
            for tick in stops:
                self.now = tick * _TICK
                for index, stream in ticks.get(tick, []):
                    self._send(index, stream)
                self.now += _TICK / 20
                self._settle()
        assert self.block.error() is None and not self._holds_packets()
        return self.given

    def work(self, input_items, output_items):
        tags = {str(tag.key): tag.value for tag in self.get_tags_in_window(0, 0, 1)}
        seconds, fraction = pmt.to_python(tags["rx_time"])
        missing = pmt.to_python(tags["missing_panels"]) if "missing_panels" in tags else []
        panels = [index for index in range(len(self.feeds)) if index not in missing]
        place = round((seconds - 1000 + fraction) / PLACE_SECONDS, 3)
        self.given.append(Given(round(self.now, 1), place, panels, input_items[0][: self.length].copy()))
        self.napped.set()
        return self.length

    def _nap(self, seconds):
        self.naps += 1
        self.napped.set()
        self.wake.wait(0.01)
        self.wake.clear()

    def _send(self, index, stream):
        self.sent += 1
        self.feeds[index].put(stream)
        self._run_until(lambda: self.block.nitems_read(index) == self.feeds[index].items)

    def _settle(self):
        naps = self.naps
        self._run_until(lambda: not self._holds_packets() or self.naps > naps + 1)
        self._run_until(lambda: len(self.given) * self.length == self.block.nitems_written(0))

    def _holds_packets(self):
        return self.sent > self.block.dropped() + sum(len(frame.panels) for frame in self.given)

    def _run_until(self, condition):
        deadline = time.perf_counter() + 60
        while not condition():
            assert time.perf_counter() < deadline
            self.napped.clear()
            self.wake.set()
            self.napped.wait(0.001)
