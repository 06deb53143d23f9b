"""Runs a coded receiver flat out under gaps, retunes, NaNs and changing settings. Exits with 1 if it falters."""

import argparse
import resource
import sys
import time
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
from gnuradio import gr, xlmimo
from gnuradio.xlmimo.blocks.runtime.framing import FramedBlock
from gnuradio.xlmimo.blocks.runtime.packets import Packet, Port
from gnuradio.xlmimo.blocks.runtime.tags import make_tags, read_pdu, time_to_pmt
from gnuradio.xlmimo.sim.traffic import GAP, Traffic
from gnuradio.xlmimo.sim.uplink import UplinkChannel

FRAME = xlmimo.frame_preset("lab", code_rate=0.5)
ANTENNAS, BANK, PERIOD = 8, 32, FRAME.length + GAP
FAULTS = {"none": 0.94, "gap": 0.02, "retune": 0.02, "nan": 0.02}
SETTINGS: dict[str, list[Any]] = {
    "algorithm": ["ncs-iga", "cs-iga", "lmmse", "ep"],
    "iterations": [None, 6, 10],
    "damping": [None, 0.7],
    "rounds": [0, 1, 2],
    "reject_interference": [False, True],
}
FLAT_MIB = 20


class FaultyRadio(FramedBlock):
    """Plays a bank of frames for ever, tagged as UHD would. `unharmed` lists the periods that must be decoded."""

    def __init__(self, seed: int) -> None:
        super().__init__("faulty_radio", [], [Port(np.complex64, ANTENNAS, tagged=False)])
        traffic = Traffic(FRAME, seed)
        channel = UplinkChannel(FRAME, ANTENNAS, 25, period=PERIOD, impairments={"carrier_offset": 0.1}, seed=seed)
        self.sent = [traffic.next_frame() for _ in range(BANK)]
        self.bank = [channel.process(each.samples(GAP)) for each in self.sent]
        self.rng, self.index = np.random.default_rng(seed), 0
        self.faults = dict.fromkeys(FAULTS, 0)
        self.unharmed: deque[int] = deque()

    def _process(self, packets: list[Packet]) -> None:
        samples, tags = self.bank[self.index % BANK], [] if self.index else self.radio_tags(0, 0)
        fault = str(self.rng.choice(list(FAULTS), p=list(FAULTS.values())))
        first, stop = sorted(self.rng.choice(np.arange(1, FRAME.length), 2, replace=False).tolist())
        if fault == "gap":
            samples, tags = np.delete(samples, np.s_[first:stop], axis=0), tags + self.radio_tags(first, stop)
        elif fault == "nan":
            samples = samples.copy()
            samples[first : min(stop, first + 200), self.rng.random(ANTENNAS) < 0.5] = np.nan
        else:
            tags += self.radio_tags(first, first) if fault == "retune" else []
            self.unharmed.append(self.index)
        self.faults[fault] += 1
        self.index += 1
        self._emit(Packet(samples, tags))

    def radio_tags(self, offset: int, sample: int) -> list[Any]:
        now = time_to_pmt(0, (self.index * PERIOD + sample) / FRAME.sample_rate)
        return make_tags({"rx_time": now, "rx_rate": FRAME.sample_rate, "rx_freq": 2.4e9}, offset)


class Auditor(FramedBlock):
    """Holds the payloads that come out against those sent, by their rx_time."""

    def __init__(self, radio: FaultyRadio) -> None:
        super().__init__("auditor", [], [])
        self._add_message_input("payloads", self.audit)
        self.radio = radio
        self.period = self.users_right = self.whole = self.lost = self.wrong = 0

    def audit(self, message: Any) -> None:
        metadata, payload = read_pdu(message)
        period = round(sum(metadata["rx_time"]) * FRAME.sample_rate / PERIOD)
        if period != self.period:
            while self.radio.unharmed and self.radio.unharmed[0] < period:
                whole = self.radio.unharmed.popleft() == self.period and self.users_right == FRAME.num_users
                self.whole, self.lost = self.whole + whole, self.lost + (not whole)
            self.period, self.users_right = period, 0
        right = payload == self.radio.sent[period % BANK].payloads[metadata["user"]]
        self.users_right += metadata["crc_ok"] and right
        self.wrong += metadata["crc_ok"] and not right


def resident_mib() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    graph, radio = gr.top_block(), FaultyRadio(options.seed)
    receiver, auditor = xlmimo.uplink_receiver(FRAME, ANTENNAS, vector_input=True), Auditor(radio)
    for name in SETTINGS["algorithm"]:  # Loads their kernels, which would otherwise count as growth.
        receiver.set_algorithm(name)
    graph.connect(radio, receiver)
    graph.msg_connect(receiver, "payloads", auditor, "payloads")

    rng, memory = np.random.default_rng(options.seed), []
    graph.start()
    end = time.monotonic() + 60 * options.minutes
    while time.monotonic() < end and receiver.error() is None:
        time.sleep(0.1)
        name = str(rng.choice(list(SETTINGS)))
        getattr(receiver, f"set_{name}")(SETTINGS[name][rng.integers(len(SETTINGS[name]))])
        memory.append(resident_mib())
    asked = time.monotonic()
    graph.stop()
    graph.wait()
    stopping = time.monotonic() - asked
    if error := receiver.error() or radio.error() or auditor.error():
        raise error

    _, early, _, late = (float(np.median(quarter)) for quarter in np.array_split(memory, 4))
    print(f"Sent {radio.index} frames: {', '.join(f'{count} {fault}' for fault, count in radio.faults.items())}")
    print(
        f"The receiver saw {receiver.gaps()} gaps and dropped {receiver.dropped()} frames, under {len(memory)} changes"
    )
    print(
        f"Frames not hit: {auditor.whole} decoded, {auditor.lost} lost. Wrong payloads with a good CRC: {auditor.wrong}"
    )
    print(f"Memory: {early:.0f} MiB in the second quarter, {late:.0f} MiB in the last. Stopped in {stopping:.2f} s")
    sys.exit(int(not auditor.whole or auditor.lost + auditor.wrong > 0 or late - early > FLAT_MIB or stopping > 1))


if __name__ == "__main__":
    main()
