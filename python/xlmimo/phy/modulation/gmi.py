"""How good a set of LLRs is."""

import numpy as np
from numpy.typing import ArrayLike

_GMI_CLIP = 30.0


def gmi(llr: ArrayLike, bits: ArrayLike) -> float:
    """The information per coded bit in `llr`, positive for 1, about the `bits` sent.

    Unlike the error rate it punishes overconfidence, and so predicts what a decoder will do.
    """
    llr = np.clip(np.asarray(llr, np.float32), -_GMI_CLIP, _GMI_CLIP)
    against = np.where(np.asarray(bits) != 0, -llr, llr)
    return float(1 - np.log1p(np.exp(against)).mean(dtype=np.float64) / np.log(2))
