"""One timed run of `uplink_receiver` for flowgraph.py, through the interface that both versions have."""

import json
import sys
import time

import numpy as np
import pmt
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa

SOURCE_BUFFER = 16384  # Samples. The default holds only 128 vectors of 64 antennas.
PIECE = 1024  # The paced source waits for this many samples, as a radio for a packet, and gives all that are due.


def throughput(frame, antennas, path, samples, llr):
    graph, store = gr.top_block(), blocks.message_debug()
    receiver = xlmimo.uplink_receiver(frame, antennas, vector_input=True)
    player = blocks.file_source(8 * antennas, path, True), blocks.head(8 * antennas, samples)
    for block in player:
        block.set_min_output_buffer(0, SOURCE_BUFFER)
    graph.connect(*player, receiver)
    graph.msg_connect(receiver, "payloads", store, "store")
    if llr:
        graph.connect(receiver, blocks.null_sink(4 * frame.num_users * frame.bits_per_symbol))
    clock, cpu = time.perf_counter(), time.process_time()
    qa.run_graph(graph, 600)
    clock, cpu = time.perf_counter() - clock, time.process_time() - cpu
    pdus = [store.get_message(index) for index in range(store.num_messages())]
    while store.nmsgs(pmt.intern("store")):
        pdus.append(store.delete_head_nowait(pmt.intern("store")))
    passed = sum(pmt.to_bool(pmt.dict_ref(pmt.car(pdu), pmt.intern("crc_ok"), pmt.PMT_F)) for pdu in pdus)
    return {"rate": samples / clock, "cpu": cpu / samples, "passed": passed}


class PacedSource(gr.sync_block):
    """Gives samples at a steady rate."""

    def __init__(self, samples, total, rate):
        super().__init__("paced_source", [], [(np.complex64, samples.shape[1])])
        self.samples, self.total, self.rate, self.given, self.began = samples, total, rate, 0, None
        self.set_min_output_buffer(0, SOURCE_BUFFER)

    def work(self, inputs, outputs):
        self.began = self.began or time.perf_counter() + 0.1
        if self.given == self.total:
            return -1
        time.sleep(max(self.began + (self.given + PIECE) / self.rate - time.perf_counter(), 0))
        first, due = self.given % len(self.samples), int((time.perf_counter() - self.began) * self.rate)
        piece = self.samples[first : first + min(max(due - self.given, 1), len(outputs[0]), self.total - self.given)]
        self.given += len(piece)
        outputs[0][: len(piece)] = piece
        return len(piece)


class Arrivals(gr.basic_block):
    """Notes when the last user's payload of each frame comes."""

    def __init__(self, users):
        super().__init__("arrivals", [], [])
        self.users, self.count, self.frames = users, 0, []
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.note)

    def note(self, pdu):
        self.count += 1
        if self.count % self.users == 0:
            start = pmt.to_long(pmt.dict_ref(pmt.car(pdu), pmt.intern("frame_start"), pmt.PMT_NIL))
            self.frames.append((start, time.perf_counter()))


def delay(frame, antennas, path, samples, rate):
    """From a frame's last sample to its last payload."""
    graph, receiver = gr.top_block(), xlmimo.uplink_receiver(frame, antennas, vector_input=True)
    source = PacedSource(np.fromfile(path, np.complex64).reshape(-1, antennas), samples, rate)
    arrivals = Arrivals(frame.num_users)
    graph.connect(source, receiver)
    graph.msg_connect(receiver, "payloads", arrivals, "in")
    qa.run_graph(graph, 600)
    delays = [came - source.began - (start + frame.length) / rate for start, came in arrivals.frames]
    return dict(zip(("median", "worst"), np.percentile(delays, [50, 99]), strict=True))


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    frame = xlmimo.frame_preset(job["preset"], num_users=job["users"], code_rate=0.5)
    given = frame, job["antennas"], job["path"]
    throughput(*given, 4 * frame.length, job["llr"])  # Loads the kernels.
    found = (
        delay(*given, job["samples"], job["rate"]) if job["rate"] else throughput(*given, job["samples"], job["llr"])
    )
    print(json.dumps(found))
