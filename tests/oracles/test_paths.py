"""The channel models' paths, which no response shows one by one, against geometry, plain sums and Sionna."""

import numpy as np
import pytest
import scipy.fft
from gnuradio.xlmimo.sim import near_field, uma
from gnuradio.xlmimo.sim.channels import channel_model
from gnuradio.xlmimo.sim.fading import FadingLink
from support.drops import eigenvalue_spreads_db

WAVELENGTH, ROWS, COLUMNS = 0.05, 2, 64
ELEMENTS = near_field.element_places(ROWS, COLUMNS, WAVELENGTH)


def draw(spec, antennas, users, seed=0, **options):
    return channel_model(spec, antennas, users, **options).draw(np.random.default_rng(seed))


def test_response_is_the_sum_over_paths():
    paths = draw("uma", 4, 2, doppler=100.0)
    turns = paths.doppler * 0.003 - paths.delays * 7e6
    np.testing.assert_allclose(
        paths.response([7e6], 0.003)[0], (paths.gains * np.exp(2j * np.pi * turns)).sum(-1), atol=1e-5
    )


def test_the_scheduler_sees_the_channel_that_its_users_get():
    rays, frequencies = uma.draw_rays(np.random.default_rng(1), 11, 6.7e9, 0.0, None, False), np.array([-3e6, 1e6])
    np.testing.assert_allclose(rays.response(frequencies, 3, 5), rays.paths(3, 5).response(frequencies), atol=1e-4)


def test_uma_rays_shift_by_up_to_the_doppler_and_start_as_the_still_ones():
    still, moving = draw("uma", 32, 64), draw("uma", 32, 64, doppler=200.0)
    np.testing.assert_allclose(moving.response([1e6]), still.response([1e6]), atol=1e-4)
    assert 190 < np.abs(moving.doppler).max() <= 200


@pytest.mark.parametrize(("spec", "doppler"), [("tdl-c300", 0), ("tdl-c300", 400), ("uma", 7000), ("near-field", 90)])
def test_the_series_equals_the_sum_over_rays(spec, doppler):
    rng, rate, size, start = np.random.default_rng(0), 1.92e6, 1024, 3.21
    paths = channel_model(spec, 2, 2, doppler=doppler).draw(rng)
    spectrum, times = (rng.normal(size=(size, 2)) @ [1, 1j]).astype(np.complex64), start + np.arange(size) / rate
    delayed = scipy.fft.ifft(
        spectrum * np.exp(-2j * np.pi * np.outer(paths.delays[1], scipy.fft.fftfreq(size, 1 / rate)))
    )
    expected = (paths.gains[:, 1] @ (delayed * np.exp(2j * np.pi * np.outer(paths.doppler[1], times)))).T
    error = FadingLink(paths, 1, rate, size).apply(spectrum, start) - expected
    assert np.linalg.norm(error) < 10 ** (-75 / 20) * np.linalg.norm(expected)


@pytest.fixture(scope="module")
def scene():
    return near_field.draw_scene(np.random.default_rng(1), 20, ROWS, COLUMNS, WAVELENGTH)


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


def test_the_line_of_sight_is_7_db_over_the_scatterers():
    powers = np.abs(draw("near-field", 32, 512).gains) ** 2
    assert 10 * np.log10(powers[..., 0].sum() / powers[..., 1:].sum()) == pytest.approx(7, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("antennas", "users", "drops", "margin_db"), [(64, 16, 60, 1.0), (512, 128, 12, 3.0)])
@pytest.mark.parametrize("kind", ["scheduled", "unscheduled"])
def test_uma_eigenvalue_spread_matches_independent_drops(shared, antennas, users, drops, margin_db, kind):
    reference = eigenvalue_spreads_db(np.load(shared(f"channels/uma-{antennas}x{users}.npz"))[kind])
    pool = 4 * users if kind == "scheduled" else None
    ours = eigenvalue_spreads_db(
        np.array([draw("uma", antennas, users, seed, pool=pool).response([0])[0] for seed in range(drops)])
    )
    assert np.median(ours) == pytest.approx(np.median(reference), abs=margin_db)
    assert ours.min() <= np.median(reference) <= ours.max()
