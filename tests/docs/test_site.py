"""The manual builds as a site. MkDocs is strict, so a link or an anchor that leads nowhere fails the build."""

import shutil
import subprocess
import sys

import pytest
import yaml
from gnuradio import xlmimo

pytestmark = pytest.mark.slow

pytest.importorskip("mkdocs")


def build(checkout, site):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", site]
    return subprocess.run(command, cwd=checkout, capture_output=True, text=True, timeout=120)


def test_the_site_has_every_public_name_and_every_block(root, tmp_path):
    built = build(root, tmp_path)
    assert built.returncode == 0, built.stderr
    api, grc = ((tmp_path / f"reference/{name}.html").read_text(encoding="utf-8") for name in ("api", "grc"))
    assert [name for name in xlmimo.__all__ if f"xlmimo.{name}(" not in api] == ["qa"]
    assert "xlmimo.qa.run(" in api and ".set_algorithm(algorithm)" in api
    front_page = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert 'href="reference/api.html"' in front_page and 'href="reference/grc.html"' in front_page
    for file in root.glob("grc/*.yml"):
        assert f"<code>{yaml.safe_load(file.read_text(encoding='utf-8'))['id']}</code>" in grc


def test_a_new_page_needs_no_entry_but_its_links_must_hold(root, tmp_path):
    checkout = shutil.copytree(root, tmp_path / "checkout", ignore=shutil.ignore_patterns(".*", "__pycache__", "build"))
    links = "[a](gone.md) [b](testbed.md#gone) [c](../../examples/gone.grc) [d](../../README.md#limits)"
    (checkout / "docs/how-to/new.md").write_text(f"# New\n\n{links}\n")
    built = build(checkout, tmp_path / "site")
    warnings = [line for line in built.stderr.splitlines() if line.startswith("WARNING")]
    assert built.returncode == 1 and len(warnings) == 3 and all("gone" in line for line in warnings), built.stderr
