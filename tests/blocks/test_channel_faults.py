"""The simulated channel's noise and faults, each against its definition."""

import functools

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from support.air import EVERY_FAULT, grid_of, simulate
from support.definitions import mapped

LAB = xlmimo.frame_preset("lab")
SOLO = LAB.replace(num_users=1)


def decibels(values):
    return 10 * np.log10(np.mean(np.abs(values) ** 2, axis=0))


def through(frame, sent, snr_db, max_items=10**7, **options):
    """The users' samples [T, N] to those of three antennas."""
    channel = xlmimo.mimo_channel(frame, 3, snr_db, amplitude=1, vector_output=True, **options)
    return qa.run(channel, *sent.T.astype(np.complex64), outputs=[np.complex64], max_items=max_items).outputs[0].data


@functools.cache
def latency():
    """Of the channel, where no clock is off."""
    return qa.run(xlmimo.simulated_source(SOLO, 1, num_frames=1)).outputs[1].values("frame_start")[0]


def output(samples, snr_db=np.inf, **faults):
    return through(SOLO, samples[:, None], snr_db, delay_spread=0, impairments=faults)[latency() :]


@pytest.mark.parametrize("channel", ["rayleigh", "uma"])
def test_the_stream_passes_through_the_response_that_is_reported(channel):
    faults = {"user_delays": 1.5, "antenna_delays": 1, "user_gains_db": -6, "dead_antennas": [1]}
    source = functools.partial(
        xlmimo.simulated_source, LAB, 4, np.inf, channel, num_frames=2, gap=50, impairments=faults
    )
    samples, bits, channels = qa.run(source(vector_output=True)).outputs
    responses, vectors = channels.data.reshape(2, 48, 4, 4), qa.run(source(frequency_domain=True)).outputs[0]
    symbols = mapped("16qam", bits.data).reshape(2, 40, 48, 4)
    expected = np.einsum("fskn,fknm->fskm", symbols, responses)
    np.testing.assert_allclose(vectors.data.reshape(expected.shape), expected, atol=1e-5)
    for start, own in zip(bits.values("frame_start"), expected, strict=True):
        assert decibels((grid_of(LAB, samples.data[start:])[-40:, :48] - own).ravel()) < -38
    assert not np.allclose(*responses)
    assert np.abs(responses[0]).std(axis=0).max() > {"rayleigh": 0.05, "uma": 0.01}[channel]


@pytest.mark.slow
@pytest.mark.parametrize("piece", [13, 1000])
def test_the_cut_of_the_stream_changes_nothing(piece):
    faults = EVERY_FAULT | {"interference_db": -10, "clipped_antennas": [0], "saturation_db": 6}
    frame = LAB.replace(data_symbols=4)
    bits = np.random.default_rng(0).integers(0, 2, (3, 4, frame.coded_bits(0)))
    sent = np.concatenate([xlmimo.transmit(frame, each) for each in bits])
    whole, pieces, other = (
        through(frame, sent, 10, most, doppler=50, impairments=faults, redraw=True, seed=seed)
        for most, seed in ((10**7, 1), (piece, 1), (10**7, 2))
    )
    np.testing.assert_allclose(pieces, whole, atol=1e-4)
    assert not np.allclose(other, whole, atol=0.1)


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
        xlmimo.mimo_channel(LAB, 4, **options)


NOISE = np.random.default_rng(3).normal(size=(3 * SOLO.length, 2)) @ [1, 1j]
LATER_FAULTS = {
    "interference_db": -10,
    "interference_start": 0.3,
    "interference_stop": 0.6,
    "gain_step_db": 2,
    "swapped_antennas": [1],
    "antenna_offsets": 0.3,
    "iq_gain_db": 1,
    "iq_phase_degrees": 5,
    "phase_noise": 0.01,
    "user_phase_noise": 0.01,
}


def test_faults_that_vary_in_time_do_not_depend_on_the_cut_either():
    whole, pieces = (
        through(SOLO, NOISE[:, None], 10, most, impairments=LATER_FAULTS, redraw=True) for most in (10**7, 271)
    )
    np.testing.assert_allclose(pieces, whole, atol=1e-4)


def test_an_interferer_starts_and_stops_in_every_frame():
    heard = output(0 * NOISE, interference_db=0, interference_start=0.25, interference_stop=0.5)[: 2 * SOLO.length]
    for frame in heard.reshape(2, -1, 3):
        np.testing.assert_array_equal(np.flatnonzero(frame[:, 0]), np.arange(SOLO.length // 4, SOLO.length // 2 + 1))


@pytest.mark.parametrize(("antennas", "gains"), [([], [2, 2, 2]), (1, [1, 2, 1])])
def test_the_gain_steps_in_every_frame(antennas, gains):
    stepped = output(NOISE, gain_step_db=6.0206, gain_step_at=0.75, gain_step_antennas=antennas)
    late = np.arange(len(stepped))[:, None] % SOLO.length >= 0.75 * SOLO.length
    np.testing.assert_allclose(stepped, output(NOISE) * np.where(late, gains, 1), atol=1e-4)


def test_swapped_and_unbalanced_branches():
    clean, swapped = output(NOISE), output(NOISE, swapped_antennas=[2])
    np.testing.assert_array_equal(swapped, np.c_[clean[:, :2], clean[:, 2].imag + 1j * clean[:, 2].real])
    branch = 10 ** (1 / 20) * np.exp(1j * np.radians(5))
    expected = (1 + branch.conj()) / 2 * clean + (1 - branch) / 2 * clean.conj()
    np.testing.assert_allclose(output(NOISE, iq_gain_db=1, iq_phase_degrees=5), expected, atol=1e-5)


def test_offsets_of_several_subcarriers_and_of_single_antennas():
    heard = output(np.ones(2000), carrier_offset=-3.9, antenna_offsets=[0, 0.25, 7])[100:]
    subcarriers = np.angle(np.sum(heard[1:] * heard[:-1].conj(), axis=0)) / (2 * np.pi) * SOLO.fft_size
    np.testing.assert_allclose(subcarriers, [-3.9, -3.65, 3.1], atol=1e-3)


def test_antennas_start_up_to_a_symbol_apart():
    clean, late = output(NOISE), output(NOISE, antenna_delays=[0, 32, SOLO.symbol_length])
    np.testing.assert_allclose(late[32:, 1], clean[:-32, 1], atol=1e-6)
    np.testing.assert_allclose(late[SOLO.symbol_length :, 2], clean[: -SOLO.symbol_length, 2], atol=1e-6)


@pytest.mark.parametrize("name", ["phase_noise", "user_phase_noise"])
def test_phase_noise_has_its_linewidth(name):
    heard = output(np.ones(100_000), **{name: 0.01})[100 :: SOLO.fft_size]
    np.testing.assert_allclose(np.angle(heard[1:] / heard[:-1]).var(axis=0), 2 * np.pi * 0.01, rtol=0.12)
