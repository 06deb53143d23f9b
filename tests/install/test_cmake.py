import shutil
import sys
import venv

import pytest

pytestmark = pytest.mark.skipif(not (shutil.which("cmake") and shutil.which("make")), reason="needs cmake and make")


@pytest.mark.slow
def test_an_install_runs_the_demo_compiles_every_example_and_uninstalls(user, source):
    prefix = user.home / "prefix"
    configured = user.run(
        "cmake", "-S", source, "-B", "build", f"-DPYTHON_EXECUTABLE={user.python}", f"-DCMAKE_INSTALL_PREFIX={prefix}"
    )
    assert "Missing" not in configured
    user.run("cmake", "--build", "build")
    assert "#2: phy" in user.run("ctest", "--test-dir", "build", "-N")
    assert "0 tests failed out of 1" in user.run("ctest", "--test-dir", "build", "-R", "demo", "--output-on-failure")
    user.run("cmake", "--install", "build")
    hidden = source.rename(source.with_name("hidden"))

    user.check_demo(prefix / "bin/xlmimo")
    user.check_examples(prefix / "bin/xlmimo", hidden)
    examples = sorted(prefix.glob("share/gnuradio/examples/xlmimo/*.grc"))
    assert len(examples) == len(list(hidden.glob("examples/*.grc"))) >= 6
    paths = {"GRC_BLOCKS_PATH": prefix / "share/gnuradio/grc/blocks"}
    assert "already finds the blocks" in user.run(prefix / "bin/xlmimo", "install-grc", **paths)
    user.run("grcc", "-o", "scripts", *examples, **paths)
    assert len(list(user.home.glob("scripts/*.py"))) >= len(examples)

    # As under /usr/local, where GRC's interpreter finds the package by itself, but not Numba.
    (modules,) = prefix.glob("lib/*/site-packages")
    assert "0 faults" in user.run(prefix / "bin/xlmimo", "doctor", PYTHONPATH=modules, **paths)

    hidden.rename(source)
    user.run("cmake", "--build", "build", "--target", "uninstall")
    assert [path for path in prefix.rglob("*") if path.is_file() or "xlmimo" in path.name] == []


@pytest.mark.slow
def test_what_the_interpreter_lacks_is_named(user, root):
    venv.create(user.home / "bare", symlinks=True)
    python = f"-DPYTHON_EXECUTABLE={user.home / 'bare/bin/python'}"
    configured = user.run("cmake", "-S", root, "-B", "build", python, PYTHONPATH="")
    assert all(name in configured for name in ("Missing", "numba>=", "sigmf>=", "gnuradio>="))

    assert "numba>=" in user.run("cmake", "--install", "build", "--prefix", user.home / "elsewhere")
    report = user.run(user.home / "elsewhere/bin/xlmimo", "doctor", status=1, PYTHONPATH="")
    assert "--system-site-packages" in report and "-m pip install" in report and "numba>=" in report
    assert "xlmimo doctor" in user.run(user.home / "elsewhere/bin/xlmimo", "demo", status=1, PYTHONPATH="")


@pytest.mark.slow
def test_a_venv_as_the_prefix_needs_no_path(user, root):
    user.run("cmake", "-S", root, "-B", "build", "-DCMAKE_INSTALL_PREFIX=venv", VIRTUAL_ENV=user.home / "venv")
    user.run("cmake", "--install", "build")
    found = user.run(user.python, "-c", "from gnuradio import xlmimo; print(xlmimo.__file__)")
    assert found.startswith(f"{user.home}/venv/lib/python{sys.version_info.major}.{sys.version_info.minor}/")


def test_an_interpreter_that_is_none_is_refused(user, root):
    assert "not Python" in user.run("cmake", "-S", root, "-B", "build", "-DPYTHON_EXECUTABLE=/bin/false", status=1)
