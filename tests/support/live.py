"""Flowgraphs that run while a test feeds them."""

import queue

import numpy as np
import pmt
from gnuradio import gr


class Feed(gr.sync_block):
    """A source that plays the streams that it is given, and rests between them."""

    def __init__(self, dtype, vlen):
        super().__init__("feed", None, [(dtype, (vlen,))])
        self.streams, self.rest, self.items = queue.SimpleQueue(), np.empty(0), 0

    def put(self, stream):
        """Its tags are PMTs, or values that pmt can convert."""
        self.items += len(stream.data)
        self.streams.put(stream)

    def work(self, input_items, output_items):
        if not len(self.rest):
            if (stream := self.streams.get()) is None:
                return -1
            self.rest = stream.data
            for at, key, value in stream.tags:
                value = value if isinstance(value, pmt.pmt_base) else pmt.to_pmt(value)
                self.add_item_tag(0, self.nitems_written(0) + at, pmt.intern(key), value)
        count = min(len(self.rest), len(output_items[0]))
        output_items[0][:count], self.rest = self.rest[:count], self.rest[count:]
        return count


class Running:
    """Runs a graph for the length of a `with` statement. Its `feeds` are woken at the end, so that it can stop."""

    def __init__(self, graph, feeds=()):
        self.graph, self._resting = graph, feeds

    def __enter__(self):
        self.graph.start()
        return self

    def __exit__(self, *_):
        self.graph.stop()
        for feed in self._resting:
            feed.streams.put(None)
        self.graph.wait()
