"""The block that detects straight to LLRs, and the noise that the detecting blocks measure."""

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa


def untagged(stream):
    return qa.Stream(stream.data, [tag for tag in stream.tags if tag[1] != "noise_var"])


@pytest.mark.parametrize(("algorithm", "positive_means"), [("auto", 1), ("exact", 1), ("lmmse", 0)])
def test_the_llrs_are_those_of_detect_llr(algorithm, positive_means):
    frames = qa.make_frames(3, 3, snr_db=12, num_frames=2)
    block = xlmimo.soft_detector(3, 3, algorithm=algorithm, positive_means=positive_means)
    (output,) = qa.run(block, frames.received, frames.channel, max_items=13).outputs
    expected = xlmimo.detect_llr(frames.y, frames.h, frames.noise_var, "16qam", algorithm).swapaxes(1, 2)
    np.testing.assert_allclose(output.data, expected.reshape(-1, 12) * (2 * positive_means - 1), atol=0.05)
    assert sorted(output.tags) == sorted(frames.received.tags)


def test_auto_finds_the_noise():
    frames = qa.make_frames(8, 3, snr_db=20)
    told = qa.run(xlmimo.mimo_detector(8, 3, algorithm="lmmse"), frames.received, frames.channel).outputs[1].data
    block = xlmimo.mimo_detector(8, 3, algorithm="lmmse", noise_var="auto")
    np.testing.assert_allclose(
        qa.run(block, frames.received, untagged(frames.channel)).outputs[1].data, told, rtol=0.15
    )


@pytest.mark.parametrize("make", [xlmimo.mimo_detector, xlmimo.soft_detector])
@pytest.mark.parametrize(
    ("factor", "tagged", "warnings"), [(100, False, 1), (0.01, False, 1), (2, False, 0), (100, True, 0)]
)
def test_a_noise_that_the_samples_contradict_is_logged_once(make, factor, tagged, warnings, capfd):
    frames = qa.make_frames(8, 3, snr_db=20)
    block = make(8, 3, noise_var=frames.noise_var * factor)
    qa.run(block, frames.received, frames.channel if tagged else untagged(frames.channel))
    logged = [line for line in "".join(capfd.readouterr()).splitlines() if "warn" in line.lower()]
    assert len(logged) == warnings
    assert all("'auto'" in line for line in logged)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"noise_var": "auto"}, "more antennas"), ({"algorithm": "exact"}, "20 bits"), ({"positive_means": 2}, "1 or 0")],
)
def test_bad_settings_are_refused_when_the_block_is_made(options, words):
    with pytest.raises(ValueError, match=words):
        xlmimo.soft_detector(6, 6, **options)
