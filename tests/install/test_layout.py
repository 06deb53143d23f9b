"""Rules for the source tree that no single module's tests would notice."""

import ast
import importlib.util
import re
import subprocess
import sys
from collections import Counter

import pytest
import yaml
from gnuradio import xlmimo
from gnuradio.xlmimo.cli.install import dependencies
from gnuradio.xlmimo.phy import simd

MAY_IMPORT = {
    "phy": {"phy"},
    "files": {"files", "phy"},
    "sim": {"sim", "files", "phy"},
    "blocks": {"blocks", "sim", "files", "phy", "GNU Radio"},
    "cli": {"cli", "blocks", "sim", "files", "phy", "GNU Radio"},
}


def layers_imported(source, package):
    """Imports inside functions count too. The package's public names count as "blocks", as they can load those."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{base}.{alias.name}" for alias in node.names if alias.name != "__version__"]
    layers = set()
    for parts in (name.split(".") for name in names):
        if parts[:2] == ["gnuradio", "xlmimo"]:
            layers.add(parts[2] if parts[2:] and parts[2] in MAY_IMPORT else "blocks")
        elif parts[0] in ("gnuradio", "pmt"):
            layers.add("GNU Radio")
    return layers


@pytest.fixture(scope="module")
def project(root):
    toml = importlib.import_module("tomllib" if sys.version_info >= (3, 11) else "tomli")
    return toml.loads((root / "pyproject.toml").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("line", "layer"),
    [
        ("from ..sim.link import Link", "sim"),
        ("from .. import files", "files"),
        ("from .. import mimo_detector", "blocks"),
        ("import gnuradio.xlmimo.cli.main", "cli"),
        ("def late():\n    import pmt", "GNU Radio"),
        ("from gnuradio import gr", "GNU Radio"),
    ],
)
def test_the_check_sees_every_form_of_import(line, layer):
    assert layers_imported(line, "gnuradio.xlmimo.phy") == {layer}


@pytest.mark.slow
def test_imports_point_one_way(root):
    top = root / "python/xlmimo"
    files = list(top.glob("*/**/*.py"))
    assert files
    for file in files:
        folders = file.relative_to(top).parent.parts
        found = layers_imported(file.read_text(encoding="utf-8"), ".".join(["gnuradio.xlmimo", *folders]))
        assert found <= MAY_IMPORT[folders[0]], file


@pytest.mark.slow
def test_the_package_imports_itself_only_by_relative_names(root):
    """The kernels' cache follows no others."""
    for file in root.glob("python/**/*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                assert "xlmimo" not in ast.unparse(node), file


def test_tests_keep_to_the_public_interface(root):
    """So that they can guard a rewrite. The command's entry point is public."""
    private = re.compile(rf"xlmimo(\.| import .*\b)({'|'.join(MAY_IMPORT)})\b(?!\.main import main$)", re.MULTILINE)
    naming = {
        str(file.relative_to(root / "tests"))
        for file in root.glob("tests/**/*.py")
        if private.search(file.read_text(encoding="utf-8"))
    }
    others = {name for name in naming if not name.startswith(("oracles/", "kernels/"))}
    assert others == {"support/limits.py", "blocks/test_internals.py", "install/test_layout.py"}


@pytest.mark.slow
def test_the_array_names_load_without_gnu_radio(tmp_path):
    script = """
import sys
sys.modules["gnuradio.gr"] = sys.modules["pmt"] = None
from gnuradio import xlmimo
print(*(getattr(xlmimo, name).__name__ for name in xlmimo._ARRAY_NAMES))
"""
    assert "TransportCode" in subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)


def test_the_wheel_lists_every_subpackage(root, project):
    folders = {file.parent.relative_to(root / "python").parts for file in root.glob("python/**/*.py")}
    assert {".".join(["gnuradio", *parts]) for parts in folders} <= set(project["tool"]["setuptools"]["packages"])


def test_doctor_and_cmake_ask_for_what_pip_installs(project):
    required = {entry.partition(";")[0] for entry in project["project"]["dependencies"]}
    if sys.version_info >= (3, 11):
        required.remove("tomli>=2")
    assert required == set(map(dependencies.requirement, dependencies.OLDEST))
    assert dependencies.release(dependencies.FIRST_UNTESTED["numba"]) == simd.FIRST_UNTESTED_NUMBA


@pytest.mark.slow
def test_no_two_classes_share_a_name(root):
    names = Counter(
        node.name.lstrip("_")
        for file in root.glob("python/**/*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert "Grant" in names
    assert [name for name, count in names.items() if count > 1] == []


def test_the_module_index_can_read_the_manifest(root, project):
    fields = yaml.safe_load((root / "MANIFEST.md").read_text(encoding="utf-8").partition("\n---\n")[0])
    assert (fields["title"], fields["license"]) == (project["project"]["name"], project["project"]["license"])
    assert {"brief", "tags", "author", "copyright_owner", "gr_supported_version"} <= fields.keys()


def test_the_citation_is_of_this_version(root):
    assert yaml.safe_load((root / "CITATION.cff").read_text(encoding="utf-8"))["version"] == xlmimo.__version__
