"""The resampler against tones, whose value at any position is known."""

import numpy as np
import pytest
from gnuradio.xlmimo.phy.samples.resampling import Resampler

RATES = [(999024, 1e6), (1e6, 999024), (1e6, 1e6), (2e6, 1e6), (1.05e6, 1e6), (1e6, 3.3e6), (30.72e6, 1e6), (np.pi, 1)]


def whole(resampler, pieces):
    return np.concatenate([*map(resampler.push, pieces), resampler.flush()])


def tones(cycles, positions):
    return np.exp(2j * np.pi * np.outer(positions, cycles))


@pytest.mark.parametrize("rates", RATES)
def test_tones_in_the_band_come_out_at_the_stated_positions(rates):
    step = rates[0] / rates[1]
    cycles = np.linspace(-0.45, 0.45, 37) / max(step, 1)
    length = int(1500 * max(step, 1))
    resampler = Resampler(*rates, len(cycles))
    outputs = whole(resampler, [tones(cycles, np.arange(length))])
    assert len(outputs) == resampler.output_index(length) == np.ceil(length / step - 1e-9)
    edge = resampler.output_index(resampler.reach)
    error = (outputs - tones(cycles, np.arange(len(outputs)) * step))[edge:-edge]
    assert np.abs(error).max() < 10 ** (-50 / 20)


@pytest.mark.parametrize("step", [1.3, 2, 7.7])
def test_what_would_alias_into_the_band_is_removed(step):
    cycles = np.linspace(0.55 / step, 0.5, 40)
    outputs = whole(Resampler(step, 1, len(cycles)), [tones(cycles, np.arange(2000))])
    assert np.abs(outputs[20:-20]).max() < 10 ** (-50 / 20)


@pytest.mark.parametrize("antennas", [1, 4, 9])
@pytest.mark.parametrize("rates", RATES)
def test_the_output_does_not_depend_on_the_cuts(rates, antennas):
    rng = np.random.default_rng(antennas)
    samples = rng.normal(size=(3000, 2 * antennas)).astype(np.float32).view(np.complex64)
    resampler = Resampler(*rates, antennas)
    expected = whole(resampler, [samples])
    cuts = np.sort(np.r_[0, 0, 1, 2, rng.integers(0, 3000, 60)])
    np.testing.assert_array_equal(whole(resampler, np.split(samples, cuts)), expected)
    np.testing.assert_array_equal(resampler.between(lambda a, b: samples[a:b], 3000, 31, 77), expected[31:77])


def test_positions_do_not_drift_in_a_year_of_samples():
    resampler, start = Resampler(999024, 1e6, 1), 31_250_000_000_000
    assert resampler.output_index(999024 * 31_250_000) == start
    outputs = resampler.between(lambda a, b: tones([0.25], np.arange(a, b) % 4), 2 * start, start, start + 50)
    np.testing.assert_allclose(outputs, tones([0.25], np.arange(50) * 0.999024), atol=3e-3)


@pytest.mark.parametrize("rates", [(0, 1), (1, np.nan), (1e9, 1)])
def test_impossible_rates_are_refused(rates):
    with pytest.raises(ValueError, match="rate"):
        Resampler(*rates, 2)
