"""The resource grid's functions, against the double-precision oracles and against `detect`."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.detection import arguments, sites
from gnuradio.xlmimo.phy.detection.api import ALGORITHMS, prepare
from gnuradio.xlmimo.phy.detection.grid import Observation, detect_grid, empty_equalised
from gnuradio.xlmimo.phy.detection.result import sinr_db, sinr_db_grid
from gnuradio.xlmimo.phy.modulation.demapping import ERASED
from gnuradio.xlmimo.phy.simd.planes import from_planes, to_planes
from support import oracles
from support.links import link, rayleigh

FRAMES, COUNT, ROWS, SPANS = 3, 19, np.array([1, 2, 4, 5, 6, 8, 7]), np.array([0, 3, 7])
EVERY_FRAME = np.arange(FRAMES)


class Scene:
    """Frames with two time tiles, both as a grid and as `detect` takes them: [frame, subcarrier, symbol, ...]."""

    def __init__(self, size, snr_db=14, informed=False):
        rng, (antennas, self.users) = np.random.default_rng(7), size
        self.h = rayleigh(FRAMES * 2 * COUNT, *size).reshape(FRAMES, 2, COUNT, *size)
        tiles = [link(self.h[:, tile], "16qam", snr_db, length, tile) for tile, length in enumerate(np.diff(SPANS))]
        self.y, bits = (np.concatenate([tile[part] for tile in tiles], axis=2) for part in (0, 4))
        self.noise = (tiles[0].noise_var * rng.uniform(1, 2, (FRAMES, 2, antennas))).astype(np.float32)
        self.kept, self.points = np.ones((FRAMES, len(ROWS)), bool), tiles[0].points
        self.prior = rng.normal(4.0 * bits - 2, 2) if informed else None
        self.phase = np.pi / 2 * rng.integers(-4, 4, bits.shape[:-1]) * (not informed) + 0.02

    def observation(self):
        y = np.full((FRAMES, self.y.shape[-1], 9, COUNT), np.nan, complex)
        y[:, :, ROWS] = self.y.transpose(0, 3, 2, 1)
        h = to_planes(self.h.transpose(0, 1, 4, 3, 2))
        return Observation(to_planes(y), ROWS, h, SPANS, self.noise, self.kept, COUNT)

    def on_grid(self, algorithm, chosen=EVERY_FRAME, observation=None, iterations=None, damping=None, guard=True):
        observation = observation or self.observation()
        out = empty_equalised(FRAMES, self.users, len(ROWS), observation.y.shape[-1])
        for part in out:
            part[:] = 7
        phase, prior = (
            None if known is None else to_planes(np.moveaxis(known.swapaxes(2, 3), 1, -1))[..., 0, :].copy()
            for known in (self.phase, self.prior)
        )
        settings = arguments.settings("16qam", self.users, algorithm, iterations, damping, guard, 1, ALGORITHMS)
        detect_grid(observation, chosen, settings, out, phase, prior)
        return out

    def tiles(self):
        for frame, tile in np.ndindex(FRAMES, 2):
            yield frame, tile, np.s_[frame, :, SPANS[tile] : SPANS[tile + 1]]


def as_arrays(out):
    return from_planes(out.symbols, COUNT).transpose(0, 3, 2, 1), out.variance[..., :COUNT].transpose(0, 3, 2, 1)


def matched_filter(y, h, noise_var, constellation):
    return y @ h.conj(), noise_var + 0.5


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (8, 4), (9, 7), (20, 16), (24, 18)])
@pytest.mark.parametrize("algorithm", ["lmmse", "ep"])
def test_against_the_oracles(size, algorithm):
    scene = Scene(size)
    symbols, variance = as_arrays(scene.on_grid(algorithm, iterations=3, damping=0.6, guard=False))
    for frame, tile, at in scene.tiles():
        weights = scene.noise[frame, tile].astype(float) ** -0.5
        h = (scene.h[frame, tile] * weights[:, None])[:, None] * np.exp(1j * scene.phase[at])[:, :, None]
        y = (scene.y[at] * weights)[:, :, None]
        iterates = list(oracles.ep_iterates(y, h, scene.points, 3, 0.6, (sites.FLOOR, sites.CEILING)))
        expected = iterates[0 if algorithm == "lmmse" else -1]
        np.testing.assert_allclose(symbols[at], expected[0][:, :, 0], atol=2e-3)
        np.testing.assert_allclose(variance[at], expected[1][:, :, 0], rtol=2e-3)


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
    assert (out.variance[..., COUNT:] == np.float32(ERASED)).all()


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
    assert np.array_equal(variance >= np.float32(ERASED), erased)


@pytest.mark.parametrize(
    "change", [{"rows": ROWS + 1}, {"spans": np.array([0, 8, 7])}, {"count": 99}, {"kept": np.ones((3, 2), bool)}]
)
def test_what_would_leave_the_arrays_is_refused(change):
    scene = Scene((4, 2))
    with pytest.raises(ValueError, match=r"rows|spans|99|kept"):
        scene.on_grid("lmmse", observation=scene.observation()._replace(**change))
    with pytest.raises(ValueError, match="chosen"):
        scene.on_grid("lmmse", np.array([FRAMES]))


def test_sinr_is_that_of_the_arrays():
    variance = (10 ** np.random.default_rng(0).uniform(-4, 1, (3, 4, 5, 32))).astype(np.float32)
    variance[:, 1], variance[:, 2], variance[:, 3, 0] = ERASED, 1e5, ERASED
    expected = [sinr_db(np.moveaxis(variance[frame, ..., :COUNT], 0, -1).astype(float)) for frame in (2, 0)]
    np.testing.assert_allclose(sinr_db_grid(variance, COUNT, np.array([2, 0])), expected, atol=0.005)


@pytest.mark.parametrize("algorithm", ["lmmse", "cs-iga", "ncs-iga", "ep", "zf"])
def test_prepare_reaches_every_kernel_of_the_grid(algorithm, monkeypatch):
    called = set()

    def note(name, kernel):
        def call(*arguments):
            called.add((name, tuple(map(numba.typeof, arguments))))
            return kernel(*arguments)

        return call

    scenes = Scene((8, 4)), Scene((8, 4), informed=True)
    prepare("16qam", 4, algorithm)
    for scene in scenes:  # Compiled code must not meet the stand-ins.
        scene.on_grid(algorithm)
    for name, module in list(sys.modules.items()):
        for key, value in list(vars(module).items()) if name.startswith("gnuradio.xlmimo.phy") else []:
            if isinstance(value, numba.core.dispatcher.Dispatcher):
                monkeypatch.setattr(module, key, note((name, key), value))
    prepare("16qam", 4, algorithm)
    prepared = set(called)
    for scene in scenes:
        scene.on_grid(algorithm)
    assert prepared
    assert called == prepared
