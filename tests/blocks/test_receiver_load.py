"""The receiver block's pool of workers, and what it gives up under load."""

import functools
import threading
import time

import numpy as np
import pytest
from gnuradio import gr, xlmimo
from gnuradio.xlmimo import qa
from support.air import coded_uplink

pytestmark = pytest.mark.slow

FRAME = xlmimo.frame_preset("lab", data_symbols=12, code_rate=0.5)


def run(samples, max_items=10_000_000, **options):
    block = xlmimo.uplink_receiver(FRAME, samples.shape[1], vector_input=True, **options)
    return block, qa.run(block, samples, messages=["stats", "payloads"], max_items=max_items).messages


@pytest.mark.parametrize(("workers", "max_items"), [(1, 10_000_000), (4, 10_000_000), (2, 211)])
def test_frames_come_in_order_with_the_step_that_each_needed(workers, max_items):
    samples = coded_uplink(FRAME, 6, 9, 30)[0]
    expected, (block, messages) = xlmimo.receive(samples, FRAME), run(samples, max_items, workers=workers)
    reported = [(report["frame_start"], report["step"]) for report in messages["stats"]]
    assert reported == [(each.start, each.step) for each in expected] and len({step for _, step in reported}) > 1
    assert [bytes(payload) for _, payload in messages["payloads"]] == [p for each in expected for p in each.payloads]
    assert not any(block.shed().values())


# Short frames, as hundreds must wait before any is shed. The second user's bits are no codeword, so a frame reaches
# step 3 unless its effort is shed.
SHORT = xlmimo.Frame(num_users=2, data_symbols=4, code_rate=0.5)
ANTENNAS, SILENCE, ROUND = 4, 100, 5
PERIOD = SHORT.length + SILENCE


@functools.cache
def one_round():
    """The samples of ROUND frames, each in the middle of its PERIOD, and the first user's payloads."""
    rng = np.random.default_rng(0)
    payloads = [rng.bytes(SHORT.payload_bytes(0)) for _ in range(ROUND)]
    frames = [xlmimo.transmit(SHORT, [each, rng.integers(0, 2, SHORT.coded_bits(1))]) for each in payloads]
    sent = np.pad(frames, ((0, 0), (SILENCE // 2, SILENCE // 2), (0, 0))).reshape(-1, 2)
    noise = 0.02 * rng.standard_normal((len(sent), ANTENNAS, 2)) @ [1, 1j]
    return (sent @ np.fft.fft(np.eye(2), ANTENNAS) + noise).astype(np.complex64), payloads


class Radio(gr.sync_block):
    """Repeats the round. `allowed(frames sent)` says how many more frames it may send now, or is None to end."""

    def __init__(self, allowed):
        super().__init__("radio", None, [(np.complex64, ANTENNAS)])
        self.set_output_multiple(PERIOD)
        self.set_min_output_buffer(0, 1 << 19)
        self._allowed, self.frames = allowed, 0

    def work(self, input_items, output_items):
        for _ in range(100):  # The scheduler would leave a source that gave nothing alone for far longer.
            if (allowed := self._allowed(self.frames)) != 0:
                break
            time.sleep(0.001)
        if allowed is None:
            return -1
        count = min(allowed, len(output_items[0]) // PERIOD)
        places = (self.frames + np.arange(count)) % ROUND
        output_items[0][: count * PERIOD] = one_round()[0].reshape(ROUND, -1)[places].reshape(-1, ANTENNAS)
        self.frames += count
        return count * PERIOD


class Live(qa.Stream):
    """Lets `qa.run` play a radio."""

    def __init__(self, radio):
        self._radio = radio

    def source(self):
        return self._radio


def receiver_with(detector, shed_load):
    return xlmimo.uplink_receiver(SHORT, ANTENNAS, detector, vector_input=True, workers=1, shed_load=shed_load)


def lmmse(y, h, noise_var, constellation):
    return xlmimo.detect(y, h, noise_var, constellation, "lmmse")


def delivered(block, radio):
    """Run them, and account for every frame that was sent. Gives the numbers of those that were delivered."""
    messages = qa.run(block, Live(radio), messages=["stats", "payloads"], timeout=200).messages
    shed, numbers = block.shed(), [report["frame_start"] // PERIOD for report in messages["stats"]]
    assert len(numbers) + shed["frames"] == block.frames()
    # Each stretch of shed samples is over 80 frames long, and also costs the two that its ends may cut.
    assert radio.frames - block.frames() == pytest.approx(shed["samples"] / PERIOD, rel=0.03)
    assert sum(report["step"] == 1 for report in messages["stats"]) == shed["effort"]
    assert numbers == sorted(set(numbers))
    first_users = [(metadata["crc_ok"], bytes(payload)) for metadata, payload in messages["payloads"][::2]]
    assert first_users == [(True, one_round()[1][number % ROUND]) for number in numbers]
    return numbers


@pytest.mark.parametrize("shed_load", [False, True])
def test_workers_that_fall_behind_shed_effort_and_then_the_oldest_frames_only_if_asked(shed_load):
    total, lead, go_on = 400, 20, threading.Event()
    go_on.set()  # The constructor tries the detector.

    def stalled(*arguments):
        # Without shed_load the radio is held back and never ends, so the detector has to give up waiting.
        go_on.wait(None if shed_load else 1)
        go_on.set()
        return lmmse(*arguments)

    def in_step_with_the_search(sent):
        if sent < total:
            return min(block.frames() + lead, total) - sent
        go_on.set()
        return None

    block = receiver_with(stalled, shed_load)
    go_on.clear()
    try:
        numbers = delivered(block, Radio(in_step_with_the_search))
    finally:
        go_on.set()
    shed = block.shed()
    assert (shed["effort"] > 0, shed["frames"] > 0, shed["samples"]) == (shed_load, shed_load, 0)
    assert len(numbers) + shed["frames"] == total and block.dropped() == shed["frames"]
    assert numbers[-100:] == list(range(total - 100, total))


def test_a_search_that_falls_behind_sheds_samples_and_loses_only_the_frames_in_them():
    block = receiver_with(lmmse, shed_load=True)

    def at_full_speed_until_samples_are_shed(sent):
        return None if block.shed()["samples"] else 1000

    radio = Radio(at_full_speed_until_samples_are_shed)
    assert delivered(block, radio)[-1] == radio.frames - 1
    assert block.frames() < radio.frames
