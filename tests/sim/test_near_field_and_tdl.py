import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.sim import near_field
from gnuradio.xlmimo.sim.channels import channel_model
from scipy import special

WAVELENGTH, ROWS, COLUMNS = 0.05, 2, 64
ELEMENTS = near_field.element_places(ROWS, COLUMNS, WAVELENGTH)


def draw(spec, antennas, users, **options):
    return channel_model(spec, antennas, users, **options).draw(np.random.default_rng(0))


def spread(paths):
    return np.sqrt(np.cov(paths.delays[0], aweights=np.mean(np.abs(paths.gains) ** 2, axis=(0, 1)), bias=True))


@pytest.fixture(scope="module")
def scene():
    return near_field.draw_scene(np.random.default_rng(1), 20, ROWS, COLUMNS, WAVELENGTH)


@pytest.mark.parametrize(
    ("name", "rms", "last"), [("tdl-a30", 30, 290), ("tdl-b100", 100, 480), ("tdl-c300", 300, 2595)]
)
def test_a_profile_has_the_spread_in_its_name(name, rms, last):
    paths = draw(name, 64, 500)
    assert paths.delays.shape == (500, 12)
    assert paths.delays.max() == pytest.approx(last * 1e-9)
    assert spread(paths) == pytest.approx(rms * 1e-9, rel=0.02)
    with pytest.raises(ValueError, match="fixed delays"):
        draw(name, 1, 1, delay_spread=1e-7)


def test_taps_fade_with_the_classical_spectrum_and_antennas_are_independent():
    paths = draw("tdl-b100", 8, 500, doppler=400.0)
    now = paths.response([0])[0]
    for lag in (0, 5e-4, 1.5e-3):
        correlation = np.mean(paths.response([0], lag)[0] * now.conj())
        assert correlation == pytest.approx(special.j0(2 * np.pi * 400 * lag), abs=0.05)
    assert abs(np.mean(now[0] * now[1].conj())) < 0.12


def test_each_path_is_a_spherical_wave_on_its_visible_columns(scene):
    gains = scene.paths(ELEMENTS, WAVELENGTH, 0, None).gains
    assert np.linalg.norm(ELEMENTS[ROWS] - ELEMENTS[0]) == pytest.approx(WAVELENGTH / 2)
    for user, path in np.ndindex(5, 1 + near_field.SCATTERERS):
        lit = gains[:, user, path] != 0
        np.testing.assert_array_equal(lit.reshape(COLUMNS, ROWS).T, [scene.visible[user, path]] * ROWS)
        distance = np.linalg.norm(ELEMENTS[lit] - scene.sources[user, path], axis=1)
        at_source = gains[lit, user, path] * distance * np.exp(2j * np.pi * distance / WAVELENGTH)
        np.testing.assert_allclose(at_source, at_source[0], rtol=1e-4)
    assert np.linalg.norm(scene.users, axis=1).max() < 2 * (COLUMNS * WAVELENGTH / 2) ** 2 / WAVELENGTH
    assert 0.5 <= scene.visible[:, 0].mean(axis=1).min() < 0.7
    assert (np.sum(scene.visible != np.roll(scene.visible, 1, axis=2), axis=2) <= 2).all()


def test_delay_and_doppler_follow_the_length_of_each_path(scene):
    def lengths(users):
        bounced = np.linalg.norm(scene.sources - users[:, None], axis=2) + np.linalg.norm(scene.sources, axis=2)
        return np.c_[np.linalg.norm(users, axis=1), bounced[:, 1:]]

    paths, now = scene.paths(ELEMENTS, WAVELENGTH, 100, None), lengths(scene.users)
    np.testing.assert_allclose(paths.delays * 299792458, now - now[:, :1], atol=1e-9)
    later = lengths(scene.users + scene.velocities * 100 * WAVELENGTH * 1e-7)
    np.testing.assert_allclose(paths.doppler, (now - later) / WAVELENGTH / 1e-7, atol=0.01)


def test_near_field_power_and_rice_factor():
    powers = np.abs(draw("near-field", 32, 512).gains) ** 2
    np.testing.assert_allclose(powers.sum(axis=2).mean(axis=1), 1, atol=0.08)
    assert 10 * np.log10(powers[..., 0].sum() / powers[..., 1:].sum()) == pytest.approx(7, abs=0.2)
    assert not draw("near-field", 1, 1, delay_spread=0).delays.any()


@pytest.mark.parametrize("name", ["near-field", "tdl-c300"])
def test_the_sweep_takes_them(name):
    options = {"num_antennas": 16, "num_users": 2, "pool": 4, "detectors": ["lmmse"], "draws": 4, "workers": 1}
    low, high = xlmimo.sweep(channel=name, snr_db=[0, 30], **options)
    assert low["ber"] > 0.05 > high["ber"]
