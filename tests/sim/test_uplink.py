import numpy as np
import pytest
from gnuradio.xlmimo import frame_preset
from gnuradio.xlmimo.phy.waveforms.burst.ofdm import demodulate
from gnuradio.xlmimo.sim.uplink import UplinkChannel
from support.air import EVERY_FAULT, random_frames, simulate

LAB = frame_preset("lab")
SOLO = LAB.replace(num_users=1)


def decibels(values):
    return 10 * np.log10(np.mean(np.abs(values) ** 2, axis=0))


def output(samples, snr_db=np.inf, **faults):
    channel = UplinkChannel(SOLO, 3, snr_db, delay_spread=0, impairments=faults, redraw=False)
    return channel.process(samples[:, None])[channel.latency :]


@pytest.mark.parametrize("channel", ["rayleigh", "uma"])
def test_the_stream_passes_through_the_response_that_is_reported(channel):
    faults = {"user_delays": 1.5, "antenna_delays": 1, "user_gains_db": -6, "dead_antennas": [1]}
    samples, bits, model = simulate(LAB, 4, np.inf, 2, gap=50, channel=channel, impairments=faults)
    for index in range(2):
        y = demodulate(LAB, samples[index * (LAB.length + 50) :][: LAB.length])[-40:, :48]
        symbols = LAB.constellations[0].map(bits[index]).reshape(4, 40, 48).transpose(1, 2, 0)
        expected, h = model.receive_subcarriers(symbols, index)
        np.testing.assert_allclose(expected, np.einsum("skn,knm->skm", symbols, h), atol=1e-5)
        assert decibels((y - expected).ravel()) < -38
    assert not np.allclose(model.response(0), model.response(1))
    assert np.abs(model.response(0)).std(axis=0).max() > 0.05 or channel == "uma"


@pytest.mark.parametrize("piece", [13, 1000])
def test_the_cut_of_the_stream_changes_nothing(piece):
    faults = EVERY_FAULT | {"interference_db": -10, "clipped_antennas": [0], "saturation_db": 6}
    frame = LAB.replace(data_symbols=4)
    sent = random_frames(frame, 3, np.random.default_rng(0))[1].reshape(-1, 4)
    whole, pieces, other = (
        UplinkChannel(frame, 3, 10, doppler=50, impairments=faults, seed=seed) for seed in (1, 1, 2)
    )
    expected = whole.process(sent)
    joined = np.concatenate([pieces.process(sent[first : first + piece]) for first in range(0, len(sent), piece)])
    np.testing.assert_allclose(joined, expected, atol=1e-4)
    assert not np.allclose(other.process(sent), expected, atol=0.1)


def test_snr_is_all_users_power_over_the_noise_at_an_antenna():
    clean, noisy = (simulate(LAB, 32, snr_db, 3)[0] for snr_db in (np.inf, 7))
    data = clean[: 3 * LAB.length].reshape(3, -1, 32)[:, LAB.training_length :]
    assert decibels(data.ravel()) - decibels((noisy - clean).ravel()) == pytest.approx(7, abs=0.4)


def test_carrier_and_clock_errors_move_a_tone():
    received = output(np.exp(2j * np.pi * 0.25 * np.arange(3000)), carrier_offset=0.3, clock_ppm=100)[100:, 0]
    frequency = np.polyfit(np.arange(len(received)), np.unwrap(np.angle(received.astype(complex))), 1)[0] / (2 * np.pi)
    assert frequency == pytest.approx(0.25 * (1 + 100e-6) + 0.3 / 64, abs=1e-7)


def test_levels_are_over_the_signal():
    silence = np.zeros(8000)
    for name in ("dc_db", "tone_db", "interference_db"):
        np.testing.assert_allclose(decibels(output(silence, **{name: -7})), -7, atol=0.2)
    np.testing.assert_allclose(decibels(output(silence, 10, noisy_antennas=[1])), [-10, 10, -10], atol=0.2)
    assert np.abs(output(silence, -20, clipped_antennas=[2], clip_db=3.0103)[:, 2].real).max() == pytest.approx(1)
    assert not output(silence + 1, absent_users=[0]).any()
    limited = output(silence + 10, saturation_db=0)[99] / output(silence + 1)[99]
    np.testing.assert_allclose(limited, 10 / np.sqrt(101), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"impairments": {"carier_offset": 1}}, "Did you mean 'carrier_offset'"),
        ({"impairments": {"dead_antennas": [4]}}, "dead_antennas must be a whole number from 0 to 3"),
        ({"impairments": {"clock_ppm": [1, 2]}}, "a list of 4"),
        ({"impairments": "dc"}, "dictionary"),
        ({"snr_db": np.nan}, "snr_db"),
    ],
)
def test_wrong_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        UplinkChannel(LAB, 4, **options)
