"""Wrote the files in stored/, when run there on release 0.1.0. They are kept as that release left them."""

import json
import os

import numpy as np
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
os.remove("sweep.png")

frames = qa.make_frames(4, 2, num_frames=1, num_subcarriers=3, num_symbols=2)
(packet,) = qa.run(xlmimo.panel_matched_filter(4, 2), frames.received, frames.channel).outputs
np.savez("panel.npz", items=packet.data, y=frames.y[0], h=frames.h[0], noise_var=frames.noise_var)

with open("contents.json", "w") as file:
    payloads = [payload.hex() for _, payload in sent.messages["payloads"]]
    json.dump({"payloads": payloads, "panel_tags": packet.tags}, file)
