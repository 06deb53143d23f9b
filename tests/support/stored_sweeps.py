"""A sweep's files: counts as another version would have written it, and pictures that take no time to draw."""

import hashlib
import json
from contextlib import contextmanager

from matplotlib.figure import Figure


@contextmanager
def settings_of(path):
    """The stored settings, to change. They are written back with a checksum that holds."""
    stored = json.loads(path.read_text())
    yield stored["settings"]
    checked = json.dumps([stored["settings"], stored["points"]], sort_keys=True)
    path.write_text(json.dumps(stored | {"checksum": hashlib.sha256(checked.encode()).hexdigest()[:16]}))


def draw_blank_pictures(monkeypatch):
    save, blank = Figure.savefig, Figure(figsize=(0.1, 0.1))
    monkeypatch.setattr(Figure, "savefig", lambda _, *arguments, **options: save(blank, *arguments, **options))
