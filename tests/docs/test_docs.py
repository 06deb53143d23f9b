"""The code of the README and the manual runs, and their links lead to content in a checkout."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = {str(page.relative_to(ROOT)): page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}
FEWEST_WORDS = 100  # A page with fewer is a placeholder.


def python_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL))


def links_of(page):
    """The file and the anchor of each relative link."""
    links = re.findall(r"\]\((?!\w+://)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8"))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in links]


def sections_of(page):
    """The words under each heading, subsections included, by its anchor. Those of the whole page are under ""."""
    text = re.sub(r"<!--.*?-->", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    sections, levels, in_code = {"": []}, {"": 0}, False
    for line in text.splitlines():
        in_code ^= line.startswith("```")
        if not in_code and (heading := re.fullmatch(r"(#+) (.*)", line)):
            anchor, level = re.sub(r"[^\w\- ]", "", heading[2].lower()).replace(" ", "-"), len(heading[1])
            levels = {name: outer for name, outer in levels.items() if outer < level} | {anchor: level}
            sections.setdefault(anchor, [])
        else:
            for name in levels:
                sections[name] += line.split()
    return sections


def has_content(target, anchor):
    if not target.is_file():
        return False
    if target.suffix != ".md":
        return target.stat().st_size > 0 and not anchor
    sections = sections_of(target)
    return len(sections[""]) >= FEWEST_WORDS and bool(sections.get(anchor))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if python_of(page) or name == "README.md"])
def test_the_code_runs(name, tmp_path):
    assert (tmp_path / "page.py").write_text(python_of(PAGES[name]), encoding="utf-8")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("name", [*PAGES, "CONTRIBUTING.md"])
def test_every_link_leads_to_content(name):
    assert [link for link in links_of(ROOT / name) if not has_content(*link)] == []


def test_a_placeholder_or_an_empty_section_is_not_content(tmp_path):
    words, page = "word " * FEWEST_WORDS, tmp_path / "page.md"
    page.write_text(f"# Title\n\nFilled in later.\n\n<!-- {words} -->\n")
    assert not has_content(page, "")
    page.write_text(f"# Title\n## Empty\n## Outer\n### Inner\n{words}\n```sh\n# comment\n```\n")
    anchors = ["", "title", "outer", "inner", "empty", "comment", "gone"]
    assert [anchor for anchor in anchors if has_content(page, anchor)] == anchors[:4]


def test_the_readme_lists_every_page():
    table = PAGES["README.md"].read_text(encoding="utf-8").partition("## Manual")[2]
    assert [name for name in PAGES if f"({name})" not in table] == ["README.md"]


def test_every_picture_is_shown():
    linked = {target for page in PAGES.values() for target, _ in links_of(page)}
    assert set(ROOT.glob("docs/images/*")) - linked == set()
