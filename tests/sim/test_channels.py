import numpy as np
import pytest
from gnuradio.xlmimo.sim import uma
from gnuradio.xlmimo.sim.channels import channel_model
from gnuradio.xlmimo.sim.paths import complex_normal
from gnuradio.xlmimo.sim.scheduling import schedule
from scipy import special


def draw(spec, antennas, users, seed=0, **options):
    return channel_model(spec, antennas, users, **options).draw(np.random.default_rng(seed))


def delay_spreads(paths):
    powers = np.mean(np.abs(paths.gains) ** 2, axis=0)
    return np.sqrt(
        [np.cov(delays, aweights=power, bias=True) for delays, power in zip(paths.delays, powers, strict=True)]
    )


def eigenvalue_spreads_db(drops):
    singular = np.linalg.svd(drops / np.linalg.norm(drops, axis=1, keepdims=True), compute_uv=False)
    return 20 * np.log10(singular[:, 0] / singular[:, -1])


@pytest.mark.parametrize("spec", ["rayleigh", "uma"])
@pytest.mark.parametrize("options", [{}, {"delay_spread": 2e-7}, {"doppler": 50.0}])
def test_mean_power_is_one_per_antenna(spec, options):
    h = draw(spec, 16, 400, **options).response([0, 5e6], time=0.01)
    assert h.shape == (2, 16, 400)
    assert np.mean(np.abs(h) ** 2) == pytest.approx(1, abs=0.08)


def test_response_is_the_sum_over_paths():
    paths = draw("uma", 4, 2, doppler=100.0)
    turns = paths.doppler * 0.003 - paths.delays * 7e6
    np.testing.assert_allclose(
        paths.response([7e6], 0.003)[0], (paths.gains * np.exp(2j * np.pi * turns)).sum(-1), atol=1e-5
    )


@pytest.mark.parametrize(("spec", "options"), [("rayleigh", {}), ("uma", {"delay_spread": 0})])
def test_flat_channels_are_flat(spec, options):
    h = draw(spec, 4, 2, **options).response([0, 9e6])
    np.testing.assert_allclose(h[0], h[1], atol=1e-6)


def test_rayleigh_has_the_delay_spread_and_clarkes_autocorrelation():
    assert delay_spreads(draw("rayleigh", 512, 8, delay_spread=3e-7)).mean() == pytest.approx(3e-7, rel=0.03)
    paths = draw("rayleigh", 32, 256, doppler=100.0)
    for lag in (0.001, 0.004, 0.006):
        correlation = np.mean(paths.response([0], lag) * paths.response([0]).conj())
        assert abs(correlation - special.j0(2 * np.pi * 100 * lag)) < 0.05


def test_uma_has_the_standards_delay_spread():
    logs = np.log10([delay_spreads(draw("uma", 16, 8, seed)) for seed in range(150)])
    assert logs.mean() == pytest.approx(-6.47 - 0.134 * np.log10(6.7), abs=0.08)
    assert logs.std() == pytest.approx(0.39, abs=0.05)
    assert np.median(delay_spreads(draw("uma", 16, 200, delay_spread=1e-7))) == pytest.approx(1e-7, rel=0.15)


def test_uma_doppler_changes_the_future_and_not_the_present():
    still, moving = draw("uma", 32, 64), draw("uma", 32, 64, doppler=200.0)
    now = still.response([1e6])
    np.testing.assert_allclose(moving.response([1e6]), now, atol=1e-4)
    assert 190 < np.abs(moving.doppler).max() <= 200
    assert abs(np.mean(moving.response([1e6], 0.01) * now.conj())) < 0.2


def test_the_scheduler_sees_the_channel_that_its_users_get():
    rays, frequencies = uma.draw_rays(np.random.default_rng(1), 11, 6.7e9, 0.0, None, False), np.array([-3e6, 1e6])
    np.testing.assert_allclose(rays.response(frequencies, 3, 5), rays.paths(3, 5).response(frequencies), atol=1e-4)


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


def test_independent_users_make_drops_alike():
    usual, independent = (
        eigenvalue_spreads_db(np.array([draw(spec, 128, 32, seed).response([0])[0] for seed in range(50)]))
        for spec in ("uma", "uma-independent")
    )
    assert independent.std() < 0.8 * usual.std()
    assert np.median(independent) == pytest.approx(np.median(usual), abs=2)


@pytest.mark.parametrize("size", ["64x16", "512x128"])
def test_scheduling_picks_the_users_of_the_independent_drops(shared, size):
    drops = np.load(shared(f"channels/uma-{size}.npz"))
    for pool, expected in zip(drops["pool"], drops["scheduled"], strict=False):
        np.testing.assert_array_equal(pool[:, schedule(pool[None], expected.shape[1])], expected)


def test_scheduling_shuns_twins_and_the_silent():
    h = complex_normal(np.random.default_rng(0), (2, 32, 6))
    h[..., 1], h[..., 2] = 3j * h[..., 0], 0
    assert set(schedule(h, 4)) in ({0, 3, 4, 5}, {1, 3, 4, 5})
    assert sorted(schedule(h, 6)) == list(range(6))


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ("raleigh", {}, "Did you mean 'rayleigh'"),
        ("uma", {"pool": 2}, "pool"),
        ("uma", {"array_rows": 3}, "array_rows must divide"),
        ("uma", {"carrier": 3.5}, "carrier"),
        ("rayleigh", {"delay_spread": 300}, "in seconds"),
        ("rayleigh", {"doppler": float("nan")}, "doppler"),
    ],
)
def test_bad_settings_are_named(spec, options, message):
    with pytest.raises(ValueError, match=message):
        channel_model(spec, 8, 4, **options)
