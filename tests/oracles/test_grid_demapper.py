"""The receiver's own demapper and soft symbols, against sums over the constellation."""

import numpy as np
import pytest
from gnuradio.xlmimo.phy.core.arena import with_arena
from gnuradio.xlmimo.phy.modulation.constellation import resolve
from gnuradio.xlmimo.phy.modulation.demapping import CLIP, NO_PRIOR, decide_frames, demap_frames
from gnuradio.xlmimo.phy.modulation.posterior import alphabets
from gnuradio.xlmimo.phy.simd.planes import from_planes, to_planes
from scipy.special import logsumexp
from support.definitions import ERASED, label_bits, points_of, width_of
from support.demapping import CONSTELLATIONS, demapped, random_symbols


@pytest.mark.parametrize("informed", [False, True])
def test_the_grid_has_the_definitions_llrs_and_moments(informed):
    members = tuple(map(resolve, CONSTELLATIONS))
    symbols, variance = random_symbols((2, len(members), 3, 32))
    variance[..., 0] = ERASED
    prior = np.random.default_rng(2).normal(0, 4, (*symbols.shape, 8)) * informed
    known = prior.swapaxes(-1, -2).astype(np.float32, order="C") if informed else NO_PRIOR
    given = to_planes(symbols), variance.astype(np.float32), known, alphabets(members)
    llr, mean, scatter = (np.full((*symbols.shape[:3], *rest), 7, np.float32) for rest in ((8, 32), (2, 32), (32,)))
    with_arena(demap_frames, *given, (True, CLIP, 1.0, True), llr)
    with_arena(decide_frames, *given, mean, scatter)
    assert not llr[..., 0].any()
    for user, member in enumerate(CONSTELLATIONS):
        at, width, points = (1, user), width_of(member), points_of(member)
        own = prior[at][..., :width]
        extrinsic = np.clip(demapped(symbols[at], variance[at], member, prior=own) - own, -30, 30)
        assert np.allclose(llr[at][:, :width].swapaxes(1, 2), extrinsic, rtol=1e-4, atol=1e-3)
        assert not llr[at][:, width:].any()
        metric = own @ label_bits(width).T - np.abs(symbols[at][..., None] - points) ** 2 / variance[at][..., None]
        weights = np.exp(metric - logsumexp(metric, axis=-1, keepdims=True))
        centre = weights @ points
        assert np.allclose(from_planes(mean[at], 32), centre, atol=2e-4)
        assert np.allclose(scatter[at], weights @ np.abs(points) ** 2 - np.abs(centre) ** 2, atol=2e-4)
