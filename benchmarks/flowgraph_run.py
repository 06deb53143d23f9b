"""One timed run of `uplink_receiver` for flowgraph.py, through the public interface, which any commit has."""

import json
import sys
import time

import numpy as np
import pmt
from gnuradio import blocks, gr, xlmimo
from gnuradio.xlmimo import qa

SOURCE_BUFFER = 16384  # Samples. The default holds only 128 vectors of 64 antennas.
PIECE = 1024  # Samples that the paced source gives at once, as a radio gives a packet.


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


def delay(frame, antennas, path, samples, rate):
    """From a frame's last sample to its last payload.

    Source and sink are stock blocks, looked at each millisecond: Python ones would compete for the interpreter.
    """
    graph, store, size = gr.top_block(), blocks.message_debug(), 8 * antennas
    receiver, radio = xlmimo.uplink_receiver(frame, antennas, vector_input=True), blocks.throttle(size, rate)
    source = blocks.file_source(size, path, True)
    radio.set_max_noutput_items(PIECE)
    for block in (source, radio):
        block.set_min_output_buffer(0, SOURCE_BUFFER)
    graph.connect(source, radio, receiver)
    graph.msg_connect(receiver, "payloads", store, "store")
    graph.start()
    looks = [(0.0, 0, 0)]
    while looks[-1][1] < samples:
        time.sleep(0.001)
        looks.append((time.perf_counter(), radio.nitems_written(0), store.num_messages()))
    graph.stop()
    graph.wait()
    times, given, stored = np.array(looks[1:]).T
    began, lasts = (
        np.min((times - given / rate)[given > 0]),
        np.arange(frame.num_users - 1, int(stored[-1]), frame.num_users),
    )
    metadata = (pmt.car(store.get_message(int(index))) for index in lasts)
    starts = np.array([pmt.to_long(pmt.dict_ref(each, pmt.intern("frame_start"), pmt.PMT_NIL)) for each in metadata])
    delays = times[np.searchsorted(stored, lasts + 1)] - began - (starts + frame.length) / rate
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
