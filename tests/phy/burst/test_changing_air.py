"""What changes within a frame: moving users, gain steps and interferers."""

import numpy as np
import pytest
from gnuradio.xlmimo import frame_preset, receive
from support.air import coded_uplink, payloads_passed

pytestmark = pytest.mark.slow

LAB = frame_preset("lab", code_rate=0.75)
CYCLE_A_FRAME = LAB.sample_rate / LAB.length


def share_decoded(frame, antennas, snr_db, count, **options):
    samples, payloads = coded_uplink(frame, antennas, snr_db, count, **options)
    found = receive(samples, frame)
    assert len(found) == count
    return np.mean([list(map(bytes.__eq__, each.payloads, sent)) for each, sent in zip(found, payloads, strict=True)])


@pytest.mark.parametrize(
    ("cycles", "changes"), [(0.24, {}), (0.48, {"training_every": 20}), (0.72, {"training_every": 20})]
)
def test_moving_users_keep_their_payloads(cycles, changes):
    assert share_decoded(LAB.replace(**changes), 8, 25, 10, doppler=cycles * CYCLE_A_FRAME) >= 0.95


def test_sixteen_users_at_30_km_an_hour_keep_their_payloads():
    assert share_decoded(frame_preset("64x16", code_rate=0.75), 64, 15, 1, doppler=186) == 1


def test_the_llrs_of_an_uncoded_frame_follow_the_channel_too():
    samples, _ = coded_uplink(LAB, 8, 25, 3, doppler=0.24 * CYCLE_A_FRAME)
    followed, still = (receive(samples, LAB.replace(code_rate=None), rounds=rounds) for rounds in (2, 0))
    assert np.mean([each.evm_db for each in followed]) < -18 < -12 < np.mean([each.evm_db for each in still])


@pytest.mark.parametrize(("level", "start", "stop"), [(0, 0.4, 1), (10, 0.3, 0.7), (-10, 0, 0.4), (-5, 0, 1)])
def test_an_interferer_is_nulled_whenever_it_sends(level, start, stop):
    faults = {"interference_db": level, "interference_start": start, "interference_stop": stop}
    assert share_decoded(LAB, 8, 25, 4, impairments=faults) == 1


@pytest.mark.parametrize("antennas", [(), (2,)])
@pytest.mark.parametrize("step_db", [1.5, -6, 12])
def test_a_gain_step_costs_nothing(step_db, antennas):
    assert share_decoded(LAB, 8, 25, 3, impairments={"gain_step_db": step_db, "gain_step_antennas": antennas}) == 1


def test_an_antenna_that_turns_unsteady_costs_little_more_than_its_loss():
    """Its errors are alike on all the bins, and so would pass for the users' phase."""
    frame = frame_preset("lab", num_users=2, constellation="qpsk", code_rate=0.5)
    samples, _ = coded_uplink(frame, 4, 30, 6, delay_spread=0)
    symbol = (np.arange(len(samples)) % frame.length - frame.symbol_starts[0]) // frame.symbol_length
    samples[:, 3] *= np.exp(0.4j * np.random.default_rng(0).normal(size=100)[symbol] * (symbol > 12))
    unsteady, without = (np.mean([each.evm_db for each in receive(samples[:, :count], frame)]) for count in (4, 3))
    assert unsteady < without + 1


def random_faults(rng):
    start = rng.uniform(0, 0.6)
    kinds = [
        {"carrier_offset": rng.uniform(-2, 2), "user_offsets": rng.uniform(0, 0.06)},
        {"clock_ppm": rng.uniform(-40, 40), "user_delays": rng.uniform(0, 4)},
        {"user_gains_db": rng.uniform(-15, 0)},
        {"saturation_db": rng.uniform(2, 8)},
        {"absent_users": [1]},
        {"dead_antennas": [0], "noisy_antennas": [3]},
        {"clipped_antennas": [2], "dc_db": 0},
        {"tone_db": rng.uniform(-10, 10), "tone_frequency": rng.uniform(-30, 30)},
        {"interference_db": rng.uniform(-15, 5), "interference_start": start, "interference_stop": start + 0.4},
        {"gain_step_db": rng.uniform(-8, 8), "gain_step_at": rng.uniform(0.1, 0.9)},
        {"swapped_antennas": [4]},
        {"antenna_offsets": [0, 0, 0, 0, 0, rng.uniform(0, 0.1)]},
        {"iq_gain_db": rng.uniform(0, 1), "iq_phase_degrees": rng.uniform(0, 5)},
        {"phase_noise": rng.uniform(0, 2e-3), "user_phase_noise": rng.uniform(0, 1e-3)},
    ]
    return {name: value for kind in kinds if rng.random() < 0.25 for name, value in kind.items()}


@pytest.mark.parametrize("seed", range(30))
def test_on_any_mix_of_faults_the_default_decodes_what_no_rounds_does(seed):
    rng, frame = np.random.default_rng(seed), LAB.replace(data_symbols=20, code_rate=0.5 + seed % 2 / 4)
    options = {"impairments": random_faults(rng), "doppler": rng.choice([0, 10, 100]), "seed": seed}
    samples, _ = coded_uplink(frame, 6, rng.uniform(8, 28), 3, **options)
    plain, default = receive(samples, frame, rounds=0), receive(samples, frame)
    assert payloads_passed(default) >= payloads_passed(plain)
    for first, second in zip(plain, default, strict=True):
        assert (second.crc_ok >= first.crc_ok).all() and np.isfinite(second.llr).all()
