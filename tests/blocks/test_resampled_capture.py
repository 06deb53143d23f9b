"""capture_source's output_rate, against tones."""

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa
from support.tones import RATES, tones


@pytest.fixture
def resampled(tmp_path):
    def play(samples, rate, output_rate):
        np.save(tmp_path / "tones.npy", samples.astype(np.complex64))
        rates = {"sample_rate": rate, "output_rate": output_rate}
        source = xlmimo.capture_source(tmp_path / "tones.npy", vector_output=True, antenna_axis=1, **rates)
        return qa.run(source).outputs[0].data

    return play


@pytest.mark.slow
@pytest.mark.parametrize("rates", RATES)
def test_tones_in_the_band_come_out_at_the_stated_positions(resampled, rates):
    step = rates[0] / rates[1]
    cycles, length = np.linspace(-0.45, 0.45, 37) / max(step, 1), int(1500 * max(step, 1))
    outputs = resampled(tones(cycles, np.arange(length)), *rates)
    assert len(outputs) == np.ceil(length / step - 1e-9)
    edge = int(np.ceil(18 / min(step, 1)))  # The filter reaches 18 samples of the lower rate.
    error = (outputs - tones(cycles, np.arange(len(outputs)) * step))[edge:-edge]
    assert np.abs(error).max() < 10 ** (-50 / 20)


@pytest.mark.parametrize("step", [1.3, 2, 7.7])
def test_what_would_alias_into_the_band_is_removed(resampled, step):
    outputs = resampled(tones(np.linspace(0.55 / step, 0.5, 40), np.arange(2000)), step, 1)
    assert np.abs(outputs[20:-20]).max() < 10 ** (-50 / 20)


@pytest.mark.parametrize("rates", [(0, 1), (1, np.nan), (1e9, 1)])
def test_impossible_rates_are_refused(resampled, rates):
    with pytest.raises(ValueError, match="rate"):
        resampled(np.ones((100, 2)), *rates)
