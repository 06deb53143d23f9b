"""What panels send, as docs/how-to/panels.md lays it out, and how it adds up."""

import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo import qa

S, K, M, N = 6, 5, 12, 3
PANELS = (slice(0, 2), slice(2, 7), slice(7, 12))


def gaussian(rng, *shape):
    return (rng.standard_normal((*shape, 2)) @ [1, 1j]).astype(np.complex64)


def share(y, h, noise_var, **tags):
    """From y [S, K, M] and h [K, N, M]."""
    streams = (qa.tagged_stream([each.reshape(-1, y.shape[2])], [{"frame_id": 0, **tags}]) for each in (y, h))
    return qa.run(xlmimo.panel_matched_filter(y.shape[2], N, noise_var), *streams).outputs[0]


def detected(*shares):
    """Symbols and variances [S, K, N]."""
    outputs = qa.run(xlmimo.panel_detector(len(shares), N, "qpsk", "lmmse", timeout=60), *shares).outputs
    return [each.data.reshape(S, K, N) for each in outputs]


def test_shares_add_up_to_the_statistics_of_the_whole_array():
    rng = np.random.default_rng(0)
    y, h, noise = gaussian(rng, S, K, M), gaussian(rng, K, N, M), rng.uniform(0.5, 2, M)
    total = sum(share(y[..., own], h[..., own], noise[own]).data for own in PANELS)
    gram, matched = np.einsum("kim,kjm,m->kij", h.conj(), h, 1 / noise), total[K * N :].ravel().view(np.complex64)
    np.testing.assert_allclose(total[: K * N].reshape(K, N, N), gram.real + gram.imag, atol=1e-4)
    np.testing.assert_allclose(matched.reshape(S, K, N), np.einsum("knm,skm,m->skn", h.conj(), y, 1 / noise), atol=1e-4)


@pytest.mark.slow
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
        shares.append(share(own_y, own_h, 1e-4, phase=estimate.ravel().astype(np.float32)))
    symbols, variance = detected(*shares)
    np.testing.assert_allclose(symbols, x, atol=1e-3)
    whole = xlmimo.detect(y.swapaxes(0, 1), h.swapaxes(1, 2), 1e-4, "qpsk", "lmmse")
    np.testing.assert_allclose(variance, whole.variance.swapaxes(0, 1), rtol=1e-3)  # So no panel was left out.


@pytest.mark.slow
def test_a_panel_of_nan_costs_only_its_antennas():
    rng = np.random.default_rng(2)
    sound = share(gaussian(rng, S, K, M), gaussian(rng, K, N, M), 1)
    broken = share(gaussian(rng, S, K, M) * np.nan, gaussian(rng, K, N, M), 1)
    assert not broken.data.any()
    np.testing.assert_array_equal(detected(broken, sound), detected(sound))
