"""Antennas that start apart or mislead, carriers far off, and other sample rates."""

import numpy as np
import pytest
from gnuradio.xlmimo import frame_preset, receive
from support.air import EVERY_FAULT, at_another_rate, coded_uplink

LAB = frame_preset("lab", num_users=2, code_rate=0.5)
WIDE = frame_preset("64x16", num_users=4, data_symbols=4, code_rate=0.5)
GAP = 300


def through(frame, antennas, snr_db, faults, count=3, **options):
    samples, sent = coded_uplink(frame, antennas, snr_db, count, GAP, impairments=faults)
    found = receive(samples, frame, **options)
    assert [each.payloads for each in found] == sent
    return found


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.5, -1.5, 2.2, -3.92, 3.92])
@pytest.mark.parametrize("frame", [LAB, WIDE])
def test_25_ppm_at_2450_mhz_is_found_by_default(frame, offset):
    found = through(frame, 8, 15, {"carrier_offset": offset}, 2)
    assert [each.carrier_offset for each in found] == pytest.approx([offset] * 2, abs=0.02)


def test_a_larger_offset_is_found_on_request():
    through(LAB, 4, 20, {"carrier_offset": -11.3}, max_carrier_offset=12)
    assert not receive(coded_uplink(LAB, 4, 20, 1, impairments={"carrier_offset": -11.3})[0], LAB)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "delays", "faults"),
    [
        *((LAB, [0, 0, late, late], {}) for late in (20, 32, 64, 80)),
        (LAB, [48, 48, 48, 0], {"carrier_offset": 1.3}),
        (LAB, [0, 20, 40, 60, 80], {}),
        (LAB, [0, 0, 0, 32, 32, 32], EVERY_FAULT),
        (LAB, [0, 0, 0, 32, 32, 32], {"user_gains_db": -10}),
        (LAB.replace(training_repeats=1), [0, 55, 55, 0], {}),
        (LAB.replace(num_users=1), [0, 40], {}),
        (WIDE, [0] * 4 + [548] * 4, {}),
    ],
)
def test_antennas_up_to_a_symbol_apart_are_lined_up_and_reported(frame, delays, faults, caplog):
    for index, found in enumerate(through(frame, len(delays), 28, faults | {"antenna_delays": delays})):
        starts = found.start + np.array(found.antenna_delays) - GAP - index * (frame.length + GAP)
        assert np.abs(starts - delays - frame.prefix / 8).max() <= frame.prefix / 4 and not found.antennas_left_out
    assert caplog.text.count("lined up") == 1


@pytest.mark.slow
@pytest.mark.parametrize("frame", [LAB, LAB.replace(num_users=1), LAB.replace(training_repeats=1)])
@pytest.mark.parametrize(
    ("faults", "left_out"),
    [
        ({"swapped_antennas": [3]}, (3,)),
        ({"swapped_antennas": [0, 4], "carrier_offset": 0.25}, (0, 4)),
        ({"swapped_antennas": [1], "antenna_delays": [0, 0, 0, 30, 30, 30]}, (1,)),
        *(({"antenna_offsets": [0, 0, own, 0, 0, 0]}, (2,)) for own in (-0.3, 1, 2.5)),
        ({"antenna_offsets": [0, 0, 0, 0.2, 0.2, 0.2]}, (3, 4, 5)),
    ],
)
def test_an_antenna_that_misleads_is_left_out_and_reported(frame, faults, left_out, caplog):
    assert {each.antennas_left_out for each in through(frame, 6, 25, faults, 2)} == {left_out}
    assert caplog.text.count("left out") == 1


def test_repeats_tell_a_small_offset_of_an_antenna_from_the_users_own():
    faults = {"antenna_offsets": [0, 0, 0, 0, 0, 0.04], "user_offsets": 0.08}
    assert {each.antennas_left_out for each in through(LAB, 6, 25, faults)} == {(5,)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"impairments": EVERY_FAULT},
        {"impairments": {"user_offsets": 0.15, "user_delays": 8, "user_gains_db": -15}},
        {"impairments": {"noisy_antennas": [0], "clipped_antennas": [1], "dead_antennas": [2], "iq_gain_db": 2}},
        {"impairments": {"interference_db": 15, "interference_start": 0.4}},
        {"impairments": {"gain_step_db": 10, "gain_step_at": 0.2, "gain_step_antennas": [1]}},
        {"delay_spread": 4e-6},
        {"doppler": 60},
    ],
)
def test_other_faults_are_not_blamed_on_the_antennas(options, caplog):
    found = receive(coded_uplink(LAB, 6, 22, 5, **options)[0], LAB, rounds=0)
    assert [(each.antenna_delays, each.antennas_left_out) for each in found] == [((), ())] * 5 and not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("rate", [245.76e6 / 246, 1.0004e6, 0.96e6, 1.25e6, 4e6])
@pytest.mark.parametrize("sent_alike", [False, True])
def test_a_stated_rate_is_resampled_unless_the_users_sent_at_it_too(rate, sent_alike):
    samples, sent = coded_uplink(LAB, 4, 25, 5, GAP)
    ratio = 1 if sent_alike else rate / LAB.sample_rate
    found = receive(samples if sent_alike else at_another_rate(samples, ratio), LAB, sample_rate=rate)
    assert [each.payloads for each in found] == sent
    assert np.abs([each.start / ratio for each in found] - (GAP + (LAB.length + GAP) * np.arange(5))).max() <= 5
