import sys

import numba
import pytest
from gnuradio.xlmimo.phy.simd import cache_keys, jit

FILES = {
    "stage/kernel.py": "from ..shared import (\n    first,\n    second,\n)\nfrom . import other, sibling\n",
    "stage/sibling.py": "from .kernel import cycle\n",
    "stage/unrelated.py": "",
    "shared.py": "from .deep.leaf import value\n",
    "deep/leaf.py": "",
}


def key_of(folder, edited=None):
    for name, text in FILES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text + "# edited\n" * (name == edited))
    return cache_keys.cache_key(folder / "stage/kernel.py")


@pytest.mark.parametrize("edited", [None, *FILES])
def test_the_key_follows_every_import_and_nothing_else(tmp_path, edited):
    same = key_of(tmp_path / "one") == key_of(tmp_path / "other", edited)
    assert same == (edited in (None, "stage/unrelated.py"))


def test_the_key_follows_numbas_version(tmp_path, monkeypatch):
    before = key_of(tmp_path / "one")
    monkeypatch.setattr(numba, "__version__", "0.1")
    assert key_of(tmp_path / "other") != before


def double(value):
    return 2 * value


def test_a_kernel_is_compiled_once(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    first, second = jit.kernel(double), jit.kernel(double)
    assert first(2) == second(2) == 4
    assert not first.stats.cache_hits
    assert second.stats.cache_hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda was: was[: len(was) // 2], lambda was: bytes(len(was))])
def test_a_damaged_entry_is_compiled_again_and_replaced(tmp_path, monkeypatch, suffix, damage):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    jit.kernel(double)(2)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    second, third = jit.kernel(double), jit.kernel(double)
    assert second(2) == third(2) == 4
    assert (bool(second.stats.cache_hits), bool(third.stats.cache_hits)) == (False, True)


def test_kernels_still_compile_if_numbas_private_cache_moves(monkeypatch):
    monkeypatch.delitem(sys.modules, "gnuradio.xlmimo.phy.simd.numba_cache", raising=False)
    monkeypatch.delattr("numba.core.caching._CacheLocator")
    with pytest.warns(RuntimeWarning, match="cannot cache"):
        assert jit.kernel(double)(3) == 6
