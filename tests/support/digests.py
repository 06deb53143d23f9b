import hashlib

import numpy as np


def digest(arrays):
    """Of their shapes, and their values to the nearest hundredth."""
    summary = hashlib.sha256()
    for array in arrays:
        steps = np.rint(100 * np.array(array, np.complex128, order="C").view(np.float64))
        summary.update(repr(np.shape(array)).encode() + steps.astype("<i8").tobytes())
    return summary.hexdigest()[:16]
