import numpy as np
import pytest
from gnuradio import xlmimo
from scipy import special
from support.drops import drops, moving, spread


@pytest.mark.parametrize(
    ("name", "rms", "last"), [("tdl-a30", 30, 290), ("tdl-b100", 100, 480), ("tdl-c300", 300, 2595)]
)
def test_a_profile_has_the_spread_in_its_name(name, rms, last):
    (h,) = drops(name, 64, 500, 1, 2, spacing=5e4)
    assert spread(h.reshape(2, -1), 5e4) == pytest.approx(rms * 1e-9, rel=0.02)
    (h,) = drops(name, 8, 8, 1, 800, spacing=2.5e5)  # 200 MHz, so its taps lie 5 ns apart.
    (taps,) = np.nonzero(np.mean(np.abs(np.fft.ifft(h, axis=0)) ** 2, axis=(1, 2)) > 1e-6)
    assert (len(taps), 5 * taps[-1]) == (12, last)
    with pytest.raises(ValueError, match="fixed delays"):
        drops(name, 1, 1, delay_spread=1e-7)


def test_taps_fade_with_the_classical_spectrum_and_antennas_are_independent():
    response = moving("tdl-b100", 8, 500, doppler=400.0)
    now = response(0)
    for slots in (0, 1, 3):
        correlation = np.mean(response(slots) * now.conj())
        assert correlation == pytest.approx(special.j0(2 * np.pi * 400 * slots / 2000), abs=0.05)
    assert abs(np.mean(now[0] * now[1].conj())) < 0.12


def test_the_near_field_has_unit_power_on_every_antenna_and_can_be_flat():
    powers = np.abs(drops("near-field", 32, 512, 1, 16, spacing=1e7)) ** 2
    np.testing.assert_allclose(powers.mean(axis=(0, 1, 3)), 1, atol=0.08)
    (flat,) = drops("near-field", 1, 1, 1, 2, spacing=1e7, delay_spread=0)
    np.testing.assert_array_equal(flat[0], flat[1])


@pytest.mark.parametrize("name", ["near-field", "tdl-c300"])
def test_the_sweep_takes_them(name):
    options = {"num_antennas": 16, "num_users": 2, "pool": 4, "detectors": ["lmmse"], "draws": 4, "workers": 1}
    low, high = xlmimo.sweep(channel=name, snr_db=[0, 30], **options)
    assert low["ber"] > 0.05 > high["ber"]
