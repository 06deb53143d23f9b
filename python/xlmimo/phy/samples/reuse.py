"""Reusing the arrays that hold a stream's samples, since page faults on new ones slow a receiver that is behind."""

import weakref

import numpy as np


def lend(array: np.ndarray, idle: list[np.ndarray]) -> np.ndarray:
    """A view of `array`. Once that view and all slices of it are gone, `array` is appended to `idle`."""
    # Slices of a plain view would refer straight to `array`, and would not keep the view alive.
    view = np.asarray(array.data)
    weakref.finalize(view, idle.append, array).atexit = False
    return view
