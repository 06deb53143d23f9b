"""MkDocs hooks: the README as the front page, the navigation in its order, and the generated reference."""

import functools
import html
import inspect
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from gnuradio import xlmimo
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
DOCS, README = ROOT / "docs", ROOT / "README.md"
SECTIONS = {"tutorials": "Tutorials", "how-to": "How-to guides", "reference": "Reference", "explanation": "Explanation"}
API_PAGE, GRC_PAGE = "reference/api.md", "reference/grc.md"  # Only the site has these.
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def place(path: Path) -> str:
    """Where a file of the checkout lies in the site."""
    if path == README:
        return "index.md"
    return path.relative_to(DOCS if path.is_relative_to(DOCS) else ROOT).as_posix()


def linked_files(page: Path) -> list[Path]:
    targets = ((page.parent / link).resolve() for link in _LINK.findall(page.read_text(encoding="utf-8")))
    return [target for target in targets if target.is_file()]


def on_config(config: Any) -> None:
    """A page that the README does not list yet comes last in its section."""
    pages = [
        page for page in dict.fromkeys([*linked_files(README), *sorted(DOCS.glob("*/*.md"))]) if page.suffix == ".md"
    ]
    listed = README.read_text(encoding="utf-8").partition("## Manual")[2]
    pages.sort(key=lambda page: listed.index(place(page)) if place(page) in listed else len(listed))
    places = [*map(place, pages), API_PAGE, GRC_PAGE]
    sections = [{title: [each for each in places if each.startswith(f"{name}/")]} for name, title in SECTIONS.items()]
    config.nav = [{"Overview": "index.md"}, *sections, *(place(page) for page in pages if page.parent == ROOT)]


def on_files(files: Any, config: Any) -> None:
    """Add what the pages link to outside docs/, and the generated reference."""
    linked = {target for page in [README, *DOCS.rglob("*.md")] for target in linked_files(page)}
    for path in {README} | {target for target in linked if not target.is_relative_to(DOCS)}:
        files.append(File.generated(config, place(path), abs_src_path=str(path)))
    for name, paragraphs in ((API_PAGE, _python_reference()), (GRC_PAGE, _grc_reference())):
        files.append(File.generated(config, name, content="\n\n".join(paragraphs)))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri in (API_PAGE, GRC_PAGE):
        return markdown
    source = Path(page.file.abs_src_path).resolve()

    def relink(link: re.Match) -> str:
        target = (source.parent / link[0]).resolve()
        if not target.is_file():
            return f"missing/{link[0].replace('../', '')}"  # So that MkDocs reports it.
        return os.path.relpath(place(target), Path(place(source)).parent)

    return _LINK.sub(relink, markdown)


def _verbatim(text: str) -> str:
    """Docstrings are plain text, full of the brackets and stars that Markdown would take for its own."""
    return f'<pre class="verbatim">{html.escape(text, quote=False)}</pre>'


def _is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").startswith(xlmimo.__name__)


@functools.cache
def _methods_named() -> set[str]:
    """The others are private, so listing them here would promise to keep them."""
    text = "".join(page.read_text(encoding="utf-8") for page in DOCS.rglob("*.md"))
    return set(re.findall(r"[.`]([a-z]\w*)\(", text))


def _call(name: str, thing: Any) -> str:
    parameters = [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]
    return name + str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def _python_entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}"
    yield _verbatim(f"xlmimo.{_call(name, thing)}\n\n{inspect.getdoc(thing)}")
    for key, member in inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else ():
        overrides = any(hasattr(base, key) for base in thing.__mro__ if not _is_ours(base))
        if _is_ours(member) and not overrides and (key.startswith("set_") or key in _methods_named()):
            yield f"`.{_call(key, member)}`" + (f"\n\n{_verbatim(inspect.getdoc(member))}" if member.__doc__ else "")


def _python_reference() -> Iterator[str]:
    yield "# The Python interface"
    yield "Every public name of `from gnuradio import xlmimo`, with its arguments and its docstring."
    groups = {
        "On arrays": {name: getattr(xlmimo, name) for name in xlmimo._ARRAY_NAMES},
        "Blocks": {name: getattr(xlmimo, name) for name in xlmimo._BLOCK_NAMES},
        "For tests": {f"qa.{name}": getattr(xlmimo.qa, name) for name in xlmimo.qa.__all__},
    }
    for title, things in groups.items():
        yield f"## {title}"
        for name in sorted(things, key=str.lower):
            yield from _python_entry(name, things[name])


def _grc_reference() -> Iterator[str]:
    yield "# The blocks in GRC"
    yield "Every block's ports, parameters and defaults, from its description for GNU Radio Companion."
    blocks = [yaml.safe_load(file.read_text(encoding="utf-8")) for file in ROOT.glob("grc/*.block.yml")]
    for block in sorted(blocks, key=lambda block: (block["category"], block["label"])):
        yield f"## {block['label']}"
        yield f"`{block['id']}`, under {block['category'].replace('[', '').replace(']', '')}."
        yield _verbatim(block["documentation"])
        yield "\n".join(
            ["| Parameter | ID | Default | Choices |", "|---|---|---|---|", *map(_row, block["parameters"])]
        )


def _row(parameter: dict[str, Any]) -> str:
    default = str(parameter.get("default", ""))
    choices = ", ".join(map(str, parameter.get("option_labels", parameter.get("options", []))))
    return f"| {parameter['label']} | `{parameter['id']}` | {default and f'`{default}`'} | {choices} |"
