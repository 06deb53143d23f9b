"""A sweep's stored counts, as another version would have written them."""

import hashlib
import json
from contextlib import contextmanager


@contextmanager
def settings_of(path):
    """The stored settings, to change. They are written back with a checksum that holds."""
    stored = json.loads(path.read_text())
    yield stored["settings"]
    checked = json.dumps([stored["settings"], stored["points"]], sort_keys=True)
    path.write_text(json.dumps(stored | {"checksum": hashlib.sha256(checked.encode()).hexdigest()[:16]}))
