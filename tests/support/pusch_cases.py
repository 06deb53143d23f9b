"""The PUSCH test vectors, each a JSON description beside an .npz file."""

import json

import numpy as np
from gnuradio import xlmimo


def cases(folder):
    """Each case's name, description, carrier and arrays."""
    files = sorted(folder.glob("*.json"))
    assert files
    for file in files:
        case = json.loads(file.read_text())
        carrier = xlmimo.Carrier(**{key: case[key] for key in xlmimo.Carrier.keywords()})
        with np.load(file.with_suffix(".npz")) as arrays:
            yield file.stem, case, carrier, dict(arrays)
