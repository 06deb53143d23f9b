"""A sweep's files: the counts that it resumes from, and its table."""

import csv
import hashlib
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from .. import __version__
from .atomic import replacing
from .outputs import Name, Outputs
from .pictures import drawn_by, drawn_unsigned

_FORMAT, _VERSION = "xlmimo-sweep", 1
_WRITER = "gr-xlmimo"  # The key, among the settings, of the version that made the counts.
_PROBES = "probes"  # And of the record of what the user's own detectors gave on a fixed input, if there are any.
_SUFFIXES = (".json", ".csv", ".png")
_TABLE_STARTS, _TABLE_ENDS = b"detector,iterations,snr_db,ber,", b",bit_errors,blocks,block_errors"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_Check = Callable[[Path, dict[str, Any], dict[str, Any]], None]


class ResultFiles:
    """NAME.json, NAME.csv and NAME.png, for a sweep with these `settings`.

    defaults: by name, what a setting is taken to be in a file from before it existed.
    """

    def __init__(self, name: str | os.PathLike[str], settings: dict[str, Any], defaults: dict[str, Any]) -> None:
        path = Path(os.path.expanduser(name))
        if not path.name or os.fspath(name).endswith(os.sep):
            raise ValueError(f"out must name files, as in {path / 'sweep'}, and not a folder")
        stem = path.stem if path.suffix.lower() in _SUFFIXES else path.name
        self.counts, self.table, self.picture = (path.with_name(stem + suffix) for suffix in _SUFFIXES)
        self._settings = json.loads(json.dumps({_WRITER: __version__, **settings}))
        self._defaults, self._named = defaults, path
        self._counted_by = __version__
        self._probes: dict[str, Any] = {}

    def claim(
        self, inputs: Iterable[Name], force: bool, probes: dict[str, Any], check: _Check
    ) -> list[dict[str, Any]] | None:
        """Check that the files may be written, and give the counts of each point so far, or None for a new sweep.

        A new sweep records `probes`. For a stored one, `check(file, its probes, probes)` may raise a ValueError.
        """
        self._probes = probes
        outputs = Outputs(inputs, force)
        outputs.named(self.counts)
        try:
            points = self._load(check)
        except ValueError:
            if not force:
                raise
            points = None
        for path, made_here in ((self.table, _is_table), (self.picture, self._is_picture)):
            if path == self._named:
                outputs.named(path)
            else:
                outputs.derived(path, made_here)
        return points

    def _is_picture(self, path: Path) -> bool:
        return drawn_by("xlmimo sweep", path) or (drawn_unsigned(840, 420, path) and _is_table(self.table))

    def _load(self, check: _Check) -> list[dict[str, Any]] | None:
        if not self.counts.exists():
            return None
        remedy = "choose another name for out, or start again with --force"
        try:
            stored = json.loads(self.counts.read_bytes())
        except (ValueError, RecursionError):
            stored = None
        if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
            raise ValueError(f"{self.counts} is not a sweep's file, or is damaged; {remedy}")
        if stored.get("version") != _VERSION:
            raise ValueError(
                f"{self.counts} has format version {stored.get('version')!r}, and this gr-xlmimo reads {_VERSION}; "
                f"upgrade, or {remedy}"
            )
        settings, points = stored.get("settings"), stored.get("points")
        if not isinstance(settings, dict) or stored.get("checksum") != _checksum(settings, points):
            raise ValueError(f"{self.counts} has been edited or damaged; {remedy}")
        counted_by, probes = str(settings.get(_WRITER)), settings.pop(_PROBES, {})
        settings = _completed(settings | {_WRITER: __version__}, self._settings, self._defaults)
        if settings != self._settings:
            change = _first_change(settings, self._settings, "settings")
            raise ValueError(f"{self.counts} holds a sweep with other settings ({change}); {remedy}")
        if not any(point["draws"] for point in stored["points"]):
            return None
        try:
            check(self.counts, probes, self._probes)
        except ValueError as error:
            raise ValueError(f"{error}; {remedy}") from None
        self._counted_by, self._probes = counted_by, probes
        return points

    def save(self, points: list[dict[str, Any]]) -> None:
        if self._counted_by != __version__:
            raise ValueError(
                f"{self.counts} was counted by gr-xlmimo {self._counted_by}, and {__version__} cannot add draws to it, "
                "as its detectors may differ. To see it, give the errors and draws at which it finished, or fewer; "
                "to count more, choose another name for out"
            )
        settings = self._settings | ({_PROBES: self._probes} if self._probes else {})
        stored = {"format": _FORMAT, "version": _VERSION, "settings": settings, "points": points}
        with replacing(self.counts) as scratch, scratch.open("w", encoding="utf-8") as file:
            json.dump(stored | {"checksum": _checksum(settings, points)}, file)
            file.flush()
            os.fsync(file.fileno())  # Hours of counts must outlast a power cut too.

    def write_table(self, rows: list[dict[str, Any]]) -> None:
        with replacing(self.table) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(rows[0])
            writer.writerows([_cell(value) for value in row.values()] for row in rows)


def _is_table(path: Path) -> bool:
    """With no column or note added, and not saved again by a spreadsheet."""
    with path.open(encoding="utf-8", newline="") as file:
        header = file.readline(4096).rstrip().encode()
        if not (header.startswith(_TABLE_STARTS) and header.endswith(_TABLE_ENDS)):
            return False
        try:
            return all(len(row) == header.count(b",") + 1 for row in csv.reader(file))
        except csv.Error:
            return False


def _checksum(settings: Any, points: Any) -> str:
    return hashlib.sha256(json.dumps([settings, points], sort_keys=True).encode()).hexdigest()[:16]


def _completed(old: Any, new: Any, defaults: dict[str, Any]) -> Any:
    """`old`, with the default of each setting that only `new` has, at any depth."""
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [_completed(was, now, defaults) for was, now in zip(old, new, strict=True)]
    if isinstance(old, dict) and isinstance(new, dict):
        added = {key: json.loads(json.dumps(defaults[key])) for key in new.keys() & defaults.keys()}
        return added | {key: _completed(was, new.get(key), defaults) for key, was in old.items()}
    return old


def _first_change(old: Any, new: Any, name: str) -> str:
    parts = []
    if isinstance(old, dict) and isinstance(new, dict):
        parts = [(old.get(key), new.get(key), key) for key in new | old]
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            return f"{name} had {len(old)} entries, and now has {len(new)}"
        parts = [(was, now, name) for was, now in zip(old, new, strict=True)]
    changed = [part for part in parts if part[0] != part[1]]
    return _first_change(*changed[0]) if changed else f"{name} was {old!r}, and is now {new!r}"


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.7g}"
    # A spreadsheet would run a label that looks like a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
