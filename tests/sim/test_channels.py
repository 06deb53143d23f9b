import numpy as np
import pytest
from gnuradio import xlmimo
from scipy import special
from support.drops import drops, eigenvalue_spreads_db, moving, spread
from support.links import complex_normal, unit_columns


def delay_spreads(channel, antennas, users, count=1, **options):
    """[drop, user]."""
    h = drops(channel, antennas, users, count, 64, spacing=6e4, **options)
    return spread(h.transpose(0, 3, 1, 2), 6e4)


@pytest.mark.parametrize("spec", ["rayleigh", "uma"])
@pytest.mark.parametrize("options", [{}, {"delay_spread": 2e-7}])
def test_mean_power_is_one_per_antenna(spec, options):
    assert np.mean(np.abs(drops(spec, 16, 400, 1, 2, spacing=5e6, **options)) ** 2) == pytest.approx(1, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["rayleigh", "uma"])
def test_doppler_keeps_the_mean_power(spec):
    assert np.mean(np.abs(moving(spec, 16, 400, doppler=50.0)(20)) ** 2) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(("spec", "options"), [("rayleigh", {}), ("uma", {"delay_spread": 0})])
def test_flat_channels_are_flat(spec, options):
    h = drops(spec, 4, 2, 1, 2, spacing=9e6, **options)[0]
    np.testing.assert_allclose(h[0], h[1], atol=1e-6)


def test_rayleigh_has_the_delay_spread_and_clarkes_autocorrelation():
    assert delay_spreads("rayleigh", 512, 8, delay_spread=3e-7).mean() == pytest.approx(3e-7, rel=0.03)
    response = moving("rayleigh", 32, 256, doppler=100.0)
    now = response(0)
    for slots in (2, 8, 12):
        assert abs(np.mean(response(slots) * now.conj()) - special.j0(2 * np.pi * 100 * slots / 2000)) < 0.05


@pytest.mark.slow
def test_uma_has_the_standards_delay_spread():
    logs = np.log10(delay_spreads("uma", 16, 8, 150))
    assert logs.mean() == pytest.approx(-6.47 - 0.134 * np.log10(6.7), abs=0.08)
    assert logs.std() == pytest.approx(0.39, abs=0.05)
    assert np.median(delay_spreads("uma", 16, 200, delay_spread=1e-7)) == pytest.approx(1e-7, rel=0.15)


def test_uma_doppler_changes_the_future_and_not_the_present():
    still, fast = moving("uma", 32, 64), moving("uma", 32, 64, doppler=200.0)
    now = still(0)
    # The first symbol's middle is 20 microseconds on, in which a ray turns by 0.025 radians at most.
    assert np.linalg.norm((fast(0) - now)[:, :, 0]) < 0.025 * np.linalg.norm(now[:, :, 0])
    assert abs(np.mean(fast(20) * now.conj())) < 0.2


@pytest.mark.slow
def test_independent_users_make_drops_alike():
    usual, independent = (eigenvalue_spreads_db(drops(spec, 128, 32, 50)[:, 0]) for spec in ("uma", "uma-independent"))
    assert independent.std() < 0.8 * usual.std()
    assert np.median(independent) == pytest.approx(np.median(usual), abs=2)


@pytest.mark.parametrize("size", ["64x16", "512x128"])
def test_scheduling_picks_the_users_of_the_independent_drops(shared, size, tmp_path):
    stored = np.load(shared(f"channels/uma-{size}.npz"))
    count, antennas, pool = stored["pool"].shape
    expected = stored["scheduled"][:count]
    np.save(tmp_path / "pool.npy", stored["pool"])
    found = drops(tmp_path / "pool.npy", antennas, expected.shape[2], count, pool=pool)[:, 0]
    np.testing.assert_allclose(unit_columns(found), unit_columns(expected), atol=1e-6)


def test_scheduling_shuns_twins_and_the_silent(tmp_path):
    h = complex_normal(np.random.default_rng(0), (32, 6))
    h[:, 1], h[:, 2] = 3j * h[:, 0], 0
    np.save(tmp_path / "pool.npy", h)

    def scheduled(users):
        found = drops(tmp_path / "pool.npy", 32, users, pool=6)[0, 0]
        likeness = (found.conj().T @ h).real / np.maximum(np.linalg.norm(h, axis=0), 1e-9)
        return sorted(np.where(found.any(axis=0), likeness.argmax(axis=1), 2))

    assert scheduled(4) in ([0, 3, 4, 5], [1, 3, 4, 5])
    assert scheduled(6) == list(range(6))


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ("raleigh", {}, "Did you mean 'rayleigh'"),
        ("uma", {"pool": 2}, "pool"),
        ("uma", {"array_rows": 3}, "array_rows must divide"),
        ("uma", {"carrier": 3.5}, "carrier"),
        ("rayleigh", {"delay_spread": 300}, "in seconds"),
    ],
)
def test_bad_settings_are_named(spec, options, message):
    with pytest.raises(ValueError, match=message):
        xlmimo.sweep("lmmse", 0, channel=spec, num_antennas=8, num_users=4, **options)


def test_a_doppler_that_is_no_number_is_named():
    with pytest.raises(ValueError, match="doppler"):
        moving("rayleigh", 8, 4, doppler=float("nan"))
