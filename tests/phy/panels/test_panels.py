import numpy as np
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.panels.shares import add_shares, make_share

S, K, M, N = 6, 5, 12, 3
PANELS = (slice(0, 2), slice(2, 7), slice(7, 12))


def gaussian(rng, *shape):
    return (rng.standard_normal((*shape, 2)) @ [1, 1j]).astype(np.complex64)


def test_shares_add_up_to_the_statistics_of_the_whole_array():
    rng = np.random.default_rng(0)
    y, h, noise = gaussian(rng, S, K, M), gaussian(rng, K, N, M), rng.uniform(0.5, 2, M)
    gram, matched, phase = add_shares([make_share(y[..., own], h[..., own], noise[own], None) for own in PANELS])
    np.testing.assert_allclose(gram, np.einsum("kim,kjm,m->kij", h.conj(), h, 1 / noise), atol=1e-4)
    np.testing.assert_allclose(matched, np.einsum("knm,skm,m->ksn", h.conj(), y, 1 / noise), atol=1e-4)
    assert phase is None


def test_panels_with_their_own_carrier_offsets_and_phase_references_still_add_up():
    rng = np.random.default_rng(1)
    x = (rng.choice([-1, 1], (S, K, N)) + 1j * rng.choice([-1, 1], (S, K, N))) / 2**0.5
    h, phase = gaussian(rng, K, N, M), np.outer(np.arange(S), [0.5, -0.2, 0.1])
    h[:, 0, PANELS[0]] = h[:, 1, PANELS[2]] = 0  # Users whom a panel cannot hear.
    y = np.einsum("skn,knm->skm", x * np.exp(1j * phase)[:, None], h)
    shares = []
    for own in PANELS:
        turn, reference = rng.uniform(-0.5, 0.5) * np.arange(S)[:, None], rng.uniform(-3, 3, N)
        estimate = np.angle(np.exp(1j * (phase + turn + reference))) * h[0, :, own].any(axis=1)
        own_y, own_h = y[..., own] * np.exp(1j * turn)[..., None], h[..., own] * np.exp(-1j * reference)[:, None]
        shares.append(make_share(own_y, own_h, np.float32(1e-4), estimate[None]))
    gram, matched, agreed = add_shares(shares)
    found = xlmimo.detect_from_statistics(gram, matched, "qpsk", "lmmse", phase=agreed)
    np.testing.assert_allclose(found.symbols, x.swapaxes(0, 1), atol=1e-3)


def test_a_panel_of_nan_costs_only_its_antennas():
    rng = np.random.default_rng(2)
    sound = make_share(gaussian(rng, S, K, M), gaussian(rng, K, N, M), np.float32(1), None)
    broken = make_share(gaussian(rng, S, K, M) * np.nan, gaussian(rng, K, N, M), np.float32(1), None)
    for with_it, without in zip(add_shares([broken, sound])[:2], add_shares([sound])[:2], strict=True):
        np.testing.assert_array_equal(with_it, without)
