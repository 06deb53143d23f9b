"""A 5G NR carrier and its schedule as a TOML file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from ..phy.checks import MAX_USERS, whole_number
from ..phy.nr.carrier import Carrier
from ..phy.nr.cell import MAX_PERIOD, Cell
from ..phy.nr.grant import Grant
from ..phy.nr.settings import refuse_unknown
from . import toml_files
from .atomic import replacing

VERSION = 1
_MAX_FILE_BYTES, _MAX_KEYS = 1 << 22, 100_000
_MAX_SCHEDULED = 1 << 16  # Grants, summed over the slots of a period.
_WORDS = {"true": True, "false": False}


def load_cell(path: str | os.PathLike[str]) -> Cell:
    """Read a carrier and its schedule from a TOML file."""
    file = Path(path).expanduser()
    if not file.exists() or file.is_dir():
        raise FileNotFoundError(f"there is no cell file {str(path)!r}; give a TOML file, such as save_cell writes")
    with _within(str(file)):
        text = toml_files.read_text(file, "cell", _MAX_FILE_BYTES)
        toml_files.checked_outline(text, "cell", _MAX_KEYS)
        return _from_table(toml_files.parse(text))


def save_cell(cell: Cell, path: str | os.PathLike[str]) -> None:
    """Write a TOML file that `load_cell` reads back as an equal cell."""
    if not isinstance(cell, Cell):
        raise ValueError(f"save_cell takes the Cell and then the path, not {cell!r:.60} first")
    with replacing(Path(path).expanduser()) as scratch:
        scratch.write_text(cell_text(cell), encoding="utf-8")


def cell_text(cell: Cell) -> str:
    period = len(cell.schedule)
    tables = [tomli_w.dumps({"version": VERSION, "period": period, "carrier": cell.carrier.stated()})]
    # Slots keep the order of their grants: a file's order is by place in the slot.
    slots_of: dict[tuple[int, Grant], list[int]] = {}
    for slot, grants in enumerate(cell.schedule):
        for entry in enumerate(grants):
            slots_of.setdefault(entry, []).append(slot)
    for (_, grant), slots in sorted(slots_of.items(), key=lambda item: item[0][0]):
        settings = ({"slots": slots} if len(slots) < period else {}) | grant.stated()
        tables.append("[[grant]]\n" + tomli_w.dumps({key: value for key, value in settings.items() if key != "uci"}))
        if grant.uci:
            tables.append("[grant.uci]\n" + tomli_w.dumps(grant.uci._asdict()))
    return "\n".join(tables)


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _from_table(table: dict[str, Any]) -> Cell:
    toml_files.take_version(table, VERSION)
    if "num_users" in table or "preset" in table:
        raise ValueError("this describes a frame, and not a 5G NR cell; read it as a frame file")
    for section, kind in (("[carrier]", Carrier), ("[[grant]]", Grant)):
        if strays := [key for key in table if key in kind.keywords()]:
            raise ValueError(f"{strays[0]} belongs under a line {section}")
    refuse_unknown("a cell file", table, ("period", "carrier", "grant"))
    if not isinstance(table.get("carrier"), dict):
        raise ValueError("the file needs one [carrier] section, with subcarrier_spacing_khz and carrier_prbs")
    with _within("[carrier]"):
        carrier = Carrier(**_settings(table["carrier"], "a carrier", Carrier.keywords()))

    entries = [table["grant"]] if isinstance(table.get("grant"), dict) else table.get("grant")
    if not (entries and isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        raise ValueError("the file needs a [[grant]] section for each UE, with rnti, num_prbs and mcs_index")
    period = whole_number("period", _read(table.get("period", 1)), 1, MAX_PERIOD)
    schedule: list[list[Grant]] = [[] for _ in range(period)]
    room = _MAX_SCHEDULED
    for number, entry in enumerate(entries, 1):
        with _within(f"grant {number} of {len(entries)}"):
            settings = _settings(entry, "a grant", ["slots", *Grant.keywords()])
            slots, grant = _slots(settings.pop("slots", None), period), Grant(**settings)
            grant.check_fits(carrier)
            if (room := room - len(slots)) < 0:
                raise ValueError(f"a period has at most {_MAX_SCHEDULED} grants, and a slot {MAX_USERS}")
            for slot in slots:
                schedule[slot].append(grant)
    return Cell(carrier, schedule)


def _settings(table: dict[str, Any], what: str, known: list[str]) -> dict[str, Any]:
    refuse_unknown(what, table, known)
    return {key: _read(value) for key, value in table.items()}


def _slots(given: Any, period: int) -> list[int]:
    if given is None:
        return list(range(period))
    name = f"each of slots, with period = {period},"
    slots = [whole_number(name, slot, 0, period - 1) for slot in (given if isinstance(given, list) else [given])]
    if not slots or len(set(slots)) < len(slots):
        raise ValueError("slots must name one slot or more, each once; leave it out for all of them")
    return slots


def _read(value: Any) -> Any:
    """Numbers and truth values may have been put in quotes."""
    if isinstance(value, dict):
        return {key: _read(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_read(entry) for entry in value]
    return _WORDS.get(value.strip().lower(), toml_files.number_or_same(value)) if isinstance(value, str) else value
