"""The receiver block's pool of workers, and what it gives up under load."""

import time

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from gnuradio.xlmimo.phy.burst.receiver import BurstReceiver
from support.air import coded_uplink

FRAME = xlmimo.frame_preset("lab", data_symbols=12, code_rate=0.5)


def run(samples, max_items=10_000_000, **options):
    block = xlmimo.uplink_receiver(FRAME, samples.shape[1], vector_input=True, **options)
    return block, qa.run(block, samples, messages=["stats", "payloads"], max_items=max_items).messages


@pytest.mark.parametrize(("workers", "max_items"), [(1, 10_000_000), (4, 10_000_000), (2, 211)])
def test_frames_come_in_order_with_the_step_that_each_needed(workers, max_items):
    samples = coded_uplink(FRAME, 6, 9, 30, redraw=True)[0]
    expected, (block, messages) = xlmimo.receive(samples, FRAME), run(samples, max_items, workers=workers)
    reported = [(report["frame_start"], report["step"]) for report in messages["stats"]]
    assert reported == [(each.start, each.step) for each in expected] and len({step for _, step in reported}) > 1
    assert [bytes(payload) for _, payload in messages["payloads"]] == [p for each in expected for p in each.payloads]
    assert not any(block.shed().values())


@pytest.mark.parametrize("shed_load", [False, True])
def test_a_receiver_that_falls_behind_sheds_effort_and_then_frames_only_if_asked(shed_load, monkeypatch):
    samples, original = np.tile(coded_uplink(FRAME, 8, 25, 4)[0], (15, 1)), BurstReceiver.receive
    efforts = []

    def slowly(receiver, bursts, wanted):
        efforts.append(wanted.last_step)
        time.sleep(0.02 * len(bursts))
        return original(receiver, bursts, wanted)

    monkeypatch.setattr("gnuradio.xlmimo.phy.burst.receiver._MOST_FRAMES", 2)
    monkeypatch.setattr(BurstReceiver, "receive", slowly)
    block, messages = run(samples, workers=1, shed_load=shed_load)
    shed = block.shed()
    assert (shed["effort"] > 0, shed["frames"] > 0, 1 in efforts) == (shed_load,) * 3
    assert len(messages["stats"]) + shed["frames"] == 60 or shed["samples"] > 0
    assert all(metadata["crc_ok"] for metadata, _ in messages["payloads"])
