"""Grants that come before their slots, after them, or too late."""

import numpy as np
import pmt
from gnuradio import blocks, gr, pdu, xlmimo
from gnuradio.xlmimo import qa
from support.cells import CARRIER, CELL, FAR, NEAR, SLOT
from support.live import Running
from support.pmts import post, radio_time
from support.waiting import wait_until


def test_samples_wait_a_while_for_their_grants_and_keep_their_order(capfd):
    source, receiver = pdu.pdu_to_tagged_stream(gr.types.complex_t, "packet_len"), xlmimo.pusch_receiver(CARRIER, 1)
    graph, store = gr.top_block(), blocks.message_debug()
    source.set_min_output_buffer(1000 * SLOT)
    graph.connect(source, receiver)
    graph.msg_connect(receiver, "stats", store, "store")
    # The last piece comes after a gap, by which the receiver shows that it has read all the slots.
    for seconds, length in [(0, 300 * SLOT), (1, 10)]:
        tags = pmt.dict_add(pmt.make_dict(), pmt.intern("rx_time"), radio_time(seconds, 0.0))
        post(source, "pdus", pmt.cons(tags, pmt.make_c32vector(length, 0)))
    with Running(graph):
        wait_until(receiver.gaps)
        for slot, grant in [(150, NEAR), (20, FAR), (149, FAR), (150, FAR), (299, FAR)]:
            receiver.add_grants(slot, [grant])
        wait_until(lambda: store.num_messages() == 2)
    stats = [pmt.to_python(store.get_message(index)) for index in range(store.num_messages())]
    assert [(each["slot"], each["slot_start"], each["rnti"]) for each in stats] == [
        (150, 150 * SLOT, NEAR.rnti),
        (299, 299 * SLOT, FAR.rnti),
    ]
    assert receiver.dropped() == "".join(capfd.readouterr()).count("too late") == 3


def test_a_jump_of_years_is_counted_at_once():
    receiver = xlmimo.pusch_receiver(CELL, 1, "rx_time")
    receiver.add_grants(6, [NEAR])  # The schedule has none there.
    receiver.add_grants(7, [NEAR])
    times = [(0, "rx_time", (0, 3 / 2000)), (SLOT, "rx_time", (2 * 10**9, 4 / 2000))]
    stats = qa.run(receiver, qa.Stream(np.zeros(2 * SLOT, np.complex64), times), messages=["stats"]).messages["stats"]
    assert [(each["slot"], each["rnti"]) for each in stats[2:]] == [
        (4 + 4 * 10**12, grant.rnti) for grant in (NEAR, FAR)
    ]
    assert receiver.dropped() == 3 * 10**12 + 1
