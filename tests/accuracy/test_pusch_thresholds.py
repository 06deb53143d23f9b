"""Cells so near their decoding threshold that most blocks need one particular stage of the PUSCH receiver.

Each bound lies about midway between the counts with that stage and without it. The comments give those counts as
means over eight seeds, with their standard deviations.
"""

import functools
from typing import NamedTuple

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.cli.main import main

CARRIER = xlmimo.Carrier(subcarrier_spacing_khz=30, carrier_prbs=8)


class Scenario(NamedTuple):
    ues: int
    grant: dict
    air: dict
    slots: int
    least_delivered: int


SCENARIOS = {
    # One DM-RS symbol at a low SNR gives a noisy channel estimate.
    # Of 64 blocks, 62 +- 3 pass with refinement, and 4 +- 3 without.
    "decision-directed refinement": Scenario(
        ues=4,
        grant={"num_prbs": 4, "mcs_index": 9, "dmrs_additional_position": 0},
        air={"num_antennas": 16, "snr_db": -7.4, "channel": "tdl-c300"},
        slots=16,
        least_delivered=32,
    ),
    # One DM-RS symbol shows no fading, so only the data can.
    # Of 128 blocks, 103 +- 6 pass with the update, and 32 +- 7 without.
    "the Doppler update": Scenario(
        ues=4,
        grant={"num_prbs": 8, "mcs_index": 16, "dmrs_additional_position": 0},
        air={"num_antennas": 64, "snr_db": -6.9, "channel": "tdl-b100", "doppler": 760},
        slots=32,
        least_delivered=68,
    ),
    # 64-QAM at a code rate of 0.93, with more layers than antennas.
    # Of 64 blocks, 60 +- 3 pass with the list search, and at most 1 with LMMSE or ncs-iga.
    "the list search for 4 layers": Scenario(
        ues=4,
        grant={"num_prbs": 4, "mcs_index": 28},
        air={"num_antennas": 3, "snr_db": 30, "channel": "tdl-a30"},
        slots=16,
        least_delivered=30,
    ),
    # The same with the most layers for which the list search is the default.
    # Of 128 blocks, 122 +- 5 pass with the list search, 2 +- 1 with LMMSE, and 3 +- 2 with ncs-iga.
    "the list search for 8 layers": Scenario(
        ues=8,
        grant={"num_prbs": 4, "mcs_index": 28, "dmrs_length": 2},
        air={"num_antennas": 7, "snr_db": 21, "channel": "tdl-a30"},
        slots=16,
        least_delivered=62,
    ),
}
each_scenario = pytest.mark.parametrize("stage", SCENARIOS)


@functools.cache
def uplink(stage):
    """The cell, and its slots from slot 0, each on an independent channel."""
    scenario = SCENARIOS[stage]
    grants = [xlmimo.Grant(rnti=1 + ue, dmrs_ports=[ue], **scenario.grant) for ue in range(scenario.ues)]
    cell = xlmimo.Cell(CARRIER, grants)
    air, slots = xlmimo.SimulatedCell(cell, **scenario.air, power_control=True, seed=1), []
    for number in range(scenario.slots):
        air.redraw()
        slots.append(air.send(number))
    return cell, slots


def stream_of(slots):
    return np.concatenate([slot.samples for slot in slots])


def delivered(slots, bits, crc_ok):
    """How many blocks passed their CRC. Each of them must have the bits that were sent."""
    sent, passed = np.array([payload for slot in slots for payload in slot.payloads]), np.array(crc_ok, bool)
    assert len(passed) == len(sent)
    assert np.array_equal(np.array(bits)[passed], sent[passed])
    return int(passed.sum())


@each_scenario
def test_the_receiver_delivers_the_blocks_that_need(stage):
    _, slots = uplink(stage)
    receiver = xlmimo.PuschReceiver(CARRIER, slots[0].samples.shape[1])
    results = [
        each for number, slot in enumerate(slots) for each in receiver.receive(slot.samples, slot.grants, number)
    ]
    count = delivered(slots, [each.bits for each in results], [each.crc_ok for each in results])
    assert count >= SCENARIOS[stage].least_delivered


@pytest.mark.slow
@each_scenario
def test_the_block_delivers_the_blocks_that_need(stage):
    pytest.importorskip("gnuradio.gr")
    cell, slots = uplink(stage)
    block = xlmimo.pusch_receiver(cell, slots[0].samples.shape[1], vector_input=True)
    pdus = xlmimo.qa.run(block, stream_of(slots), outputs=[], messages=["payloads"]).messages["payloads"]
    bits = [np.unpackbits(np.frombuffer(bytes(payload), np.uint8)) for _, payload in pdus]
    count = delivered(slots, bits, [metadata["crc_ok"] for metadata, _ in pdus])
    assert count >= SCENARIOS[stage].least_delivered


@pytest.mark.slow
@each_scenario
def test_the_command_delivers_the_blocks_that_need(stage, tmp_path, monkeypatch):
    cell, slots = uplink(stage)
    monkeypatch.chdir(tmp_path)
    xlmimo.save_cell(cell, "cell.toml")
    np.save("uplink.npy", stream_of(slots))
    assert main(["decode", "uplink.npy", "--cell", "cell.toml", "--start-sample", "0", "--out", "bits.npy"]) == 0
    count = delivered(slots, np.load("bits.npy"), np.load("bits.crc.npy"))
    assert count >= SCENARIOS[stage].least_delivered
