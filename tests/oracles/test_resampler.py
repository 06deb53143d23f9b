"""The resampler against tones, where no recording reaches: in a stream of pieces, and a year on."""

import numpy as np
import pytest
from gnuradio.xlmimo.phy.samples.resampling import Resampler
from support.tones import RATES, tones


def whole(resampler, pieces):
    return np.concatenate([*map(resampler.push, pieces), resampler.flush()])


@pytest.mark.parametrize("antennas", [1, 4, 9])
@pytest.mark.parametrize("rates", RATES)
def test_tones_come_out_at_the_stated_positions_however_the_stream_is_cut(rates, antennas):
    rng, step = np.random.default_rng(antennas), rates[0] / rates[1]
    cycles, resampler = rng.uniform(-0.45, 0.45, antennas) / max(step, 1), Resampler(*rates, antennas)
    samples = tones(cycles, np.arange(3000)).astype(np.complex64)
    outputs, edge = whole(resampler, [samples]), resampler.output_index(resampler.reach)
    assert len(outputs) == np.ceil(3000 / step - 1e-9)
    assert np.abs(outputs - tones(cycles, np.arange(len(outputs)) * step))[edge:-edge].max() < 10 ** (-50 / 20)
    cuts = np.sort(np.r_[0, 0, 1, 2, rng.integers(0, 3000, 60)])
    np.testing.assert_array_equal(whole(resampler, np.split(samples, cuts)), outputs)
    np.testing.assert_array_equal(resampler.between(lambda a, b: samples[a:b], 3000, 31, 77), outputs[31:77])


def test_positions_do_not_drift_in_a_year_of_samples():
    resampler, start = Resampler(999024, 1e6, 1), 31_250_000_000_000
    assert resampler.output_index(999024 * 31_250_000) == start
    outputs = resampler.between(lambda a, b: tones([0.25], np.arange(a, b) % 4), 2 * start, start, start + 50)
    np.testing.assert_allclose(outputs, tones([0.25], np.arange(50) * 0.999024), atol=3e-3)
