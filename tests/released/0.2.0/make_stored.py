"""Wrote the files in stored/, when run there on release 0.2.0. They are kept as that release left them."""

import json
import os

import numpy as np
import pmt
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.cli.main import main

frame = xlmimo.frame_preset("lab", num_users=2, data_symbols=2, constellation=["qpsk", "16qam"], code_rate=0.5)
xlmimo.save_frame(frame, "frame.toml")

source = xlmimo.simulated_source(frame, 2, 35, num_frames=1, gap=40, vector_output=True, seed=3)
sent = qa.run(source, messages=["payloads"])
tags = [(0, "rx_time", (1_700_000_000, 0.25)), (0, "rx_freq", 2.45e9)]
qa.run(xlmimo.capture_sink("recording", 2, 1e6, vector_input=True), qa.Stream(sent.outputs[0].data, tags))

main(["sweep", "--antennas", "8", "--users", "2", "--snr", "4", "8", "--draws", "8", "--out", "sweep"])


def matched(y, h, noise_var, constellation):
    gain = np.sum(np.abs(h) ** 2, axis=1)[:, None]
    return y @ h.conj() / gain, np.ones_like(gain)


own_rows = xlmimo.sweep([matched], 10, num_antennas=8, num_users=2, draws=8, out="own-sweep")

frames = qa.make_frames(4, 2, num_frames=1, num_subcarriers=3, num_symbols=2)
(packet,) = qa.run(xlmimo.panel_matched_filter(4, 2), frames.received, frames.channel).outputs
np.savez("panel.npz", items=packet.data, y=frames.y[0], h=frames.h[0], noise_var=frames.noise_var)

grant = xlmimo.Grant(rnti=7, num_prbs=2, mcs_index=6, uci={"ack_bits": 1})
other = xlmimo.Grant(rnti=8, num_prbs=2, mcs_index=2, dmrs_ports=[2], harq_process=3)
cell = xlmimo.Cell(xlmimo.Carrier(30, 2, cell_id=5), [[grant, other], [grant.retransmission(2)]])
xlmimo.save_cell(cell, "cell.toml")
main(["simulate", "slots", "--cell", "cell.toml", "--antennas", "2", "--snr", "30", "--slots", "2"])
main(["sweep", "--cell", "cell.toml", "--antennas", "2", "--snr", "0", "--draws", "4", "--out", "cell-sweep"])

# Users' packets as they are on the air: a PDU in several frames, an empty one, and a short one.
link, pdus = xlmimo.frame_preset("lab", num_users=1, data_symbols=4, code_rate=0.5), [bytes(range(70)), b"", b"end"]
xlmimo.save_frame(link, "packets-frame.toml")
messages = [pmt.cons(pmt.make_dict(), pmt.init_u8vector(len(each), list(each))) for each in pdus]
(bits,) = qa.run(xlmimo.packet_encoder(link), post={"pdus": messages}).outputs
(bursts,) = qa.run(xlmimo.ofdm_transmitter(link, gap=40), bits).outputs
(air,) = qa.run(xlmimo.mimo_channel(link, 1, 35, gap=40, vector_output=True), bursts).outputs
qa.run(xlmimo.capture_sink("packets", 1, 1e6, vector_input=True), air)

for name in ("sweep.png", "own-sweep.png", "cell-sweep.png"):
    if os.path.exists(name):
        os.remove(name)
with open("contents.json", "w") as file:
    payloads = [payload.hex() for _, payload in sent.messages["payloads"]]
    known = {"pdus": [each.hex() for each in pdus], "own_ber": own_rows[0]["ber"]}
    json.dump({"payloads": payloads, "panel_tags": packet.tags, **known}, file)
