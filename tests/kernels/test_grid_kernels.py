"""The detection stage's contract: its layout and padding, and the groups and tiles that it leaves alone."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.core.options import Options
from gnuradio.xlmimo.phy.core.stages.detect import prepare
from gnuradio.xlmimo.phy.detection.api import ALGORITHMS
from gnuradio.xlmimo.phy.modulation.constellation import per_user
from oracles.scene import COUNT, FRAMES, ROWS, SPANS, Scene, as_arrays
from support.definitions import ERASED


def matched_filter(y, h, noise_var, constellation):
    return y @ h.conj(), noise_var + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [*ALGORITHMS, matched_filter])
@pytest.mark.parametrize(("size", "informed"), [((12, 3), True), ((64, 16), False), ((70, 18), True)])
def test_every_algorithm_gives_what_detect_does(algorithm, size, informed):
    scene = Scene(size, informed=informed)
    out, effort = scene.on_grid(algorithm), np.zeros((2, FRAMES))
    symbols, variance = as_arrays(out)
    for frame, tile, at in scene.tiles():
        known = {"phase": scene.phase[at], "prior": scene.prior[at] if informed else None}
        found = xlmimo.detect(scene.y[at], scene.h[frame, tile], scene.noise[frame, tile], "16qam", algorithm, **known)
        np.testing.assert_allclose(symbols[at], found.symbols, atol=2e-3)
        np.testing.assert_allclose(variance[at], found.variance, rtol=2e-3)
        effort[:, frame] += found.fell_back.sum(), found.iterations.sum()
    np.testing.assert_allclose([out.fell_back, out.iterations], effort / (COUNT * len(ROWS)), atol=1e-5)
    assert not out.symbols[..., COUNT:].any()
    assert (out.variance[..., COUNT:] == ERASED).all()


@pytest.mark.parametrize("algorithm", ["lmmse", "cs-iga", "ncs-iga", "zf"])
@pytest.mark.parametrize("size", [(14, 4), (40, 16)])
def test_a_frame_is_the_same_alone_and_on_any_thread(algorithm, size):
    scene = Scene(size, snr_db=18)
    together = scene.on_grid(algorithm)
    with ThreadPoolExecutor(FRAMES) as pool:
        each = list(pool.map(lambda frame: scene.on_grid(algorithm, np.array([frame])), range(FRAMES)))
    for frame, alone in enumerate(each):
        for part, whole in zip(alone, together, strict=True):
            assert np.array_equal(part[frame], whole[frame])
            assert (np.delete(part, frame, axis=0) == 7).all()


@pytest.mark.parametrize("algorithm", ["lmmse", "ncs-iga", "ep", "zf"])
def test_faults_erase_only_what_they_touch(algorithm):
    scene = Scene((16, 4))
    scene.noise[:, :, 5], scene.h[2, :, 6, :, 1] = np.inf, 0
    expected = as_arrays(scene.on_grid(algorithm))
    scene.y[..., 5] = scene.y[0, 3, 2, 0] = scene.h[1, 0, 4, 2, 2] = np.nan
    scene.kept[2, 4] = False
    erased = np.zeros(expected[0].shape, bool)
    erased[0, 3, 2] = erased[1, 4, :3] = erased[2, :, 4] = erased[2, 6, :, 1] = True
    symbols, variance = as_arrays(scene.on_grid(algorithm))
    assert np.array_equal(symbols, np.where(erased, 0, expected[0]))
    assert np.array_equal(variance >= ERASED, erased)


@pytest.mark.parametrize("size", [(3, 1), (14, 4), (40, 18)])
def test_lmmse_leaves_an_idle_tile_as_it_is(size):
    scene = Scene(size)
    for whole, part in zip(
        as_arrays(scene.on_grid("lmmse")), as_arrays(scene.on_grid("lmmse", idle_tiles=1)), strict=True
    ):
        assert np.array_equal(part[:, :, SPANS[1] :], whole[:, :, SPANS[1] :])
        assert (part[:, :, : SPANS[1]].real == 7).all()


@pytest.mark.parametrize("algorithm", ["lmmse", "cs-iga", "ncs-iga", "ep", "zf"])
def test_prepare_reaches_every_kernel_of_the_grid(algorithm, monkeypatch):
    called = set()

    def note(name, kernel):
        def call(*arguments):
            called.add((name, tuple(map(numba.typeof, arguments))))
            return kernel(*arguments)

        return call

    scenes = Scene((8, 4)), Scene((8, 4), informed=True)
    prepare(Options(algorithm), per_user("16qam", 4))
    for scene in scenes:  # Compiled code must not meet the stand-ins.
        scene.on_grid(algorithm)
    for name, module in list(sys.modules.items()):
        for key, value in list(vars(module).items()) if name.startswith("gnuradio.xlmimo.phy") else []:
            if isinstance(value, numba.core.dispatcher.Dispatcher):
                monkeypatch.setattr(module, key, note((name, key), value))
    prepare(Options(algorithm), per_user("16qam", 4))
    prepared = set(called)
    for scene in scenes:
        scene.on_grid(algorithm)
    assert prepared
    assert {name[1] for name, _ in called - prepared} == {"_plan"}  # The scene's own.
