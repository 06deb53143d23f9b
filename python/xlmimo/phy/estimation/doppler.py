"""A Wiener filter over time and frequency, for a channel that moves within a frame.

Each user's channel is seen at some times, each with a precision W, and has the correlation R of Jakes' spectrum. The
eigenvectors of W^1/2 R W^1/2 split the views into independent components of unit noise. The few that stand over it
are each smoothed over the subcarriers, and then give the channel at any time.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from ..simd.planes import aligned_empty
from .pdp import Pdp
from .wiener import WienerFilter

# The largest Doppler shift, in cycles a symbol: that assumed at first, which is 35 km/h at 6.7 GHz and 30 kHz, and the
# limits of what is learnt. At the upper one, the channel changes by -16 dB within a tile of four symbols.
FIRST_DOPPLER, _LEAST_DOPPLER, _MOST_DOPPLER = 0.008, 2e-4, 0.03
_FAINT = 0.02  # A component with less power on a bin, over the noise, is left out.


class Interpolated(NamedTuple):
    h: np.ndarray  # [tile, N, M, 2, P]
    error: np.ndarray  # [tile]: of all users together, over the noise
    doppler: np.ndarray  # [N], as these views suggest it


def interpolate(
    wiener: WienerFilter,
    pdp: Pdp,
    views: np.ndarray,
    times: np.ndarray,
    precisions: np.ndarray,
    noise: np.ndarray,
    wanted: np.ndarray,
    doppler: np.ndarray,
) -> Interpolated:
    """From `views` [view, N, M, 2, P] at `times` [N, view], whose noise is `noise` [M] over `precisions` [N, view].

    `pdp` is of one frame. Times, and the `wanted` ones [tile], are in symbols.
    """
    first, end = pdp.reach[0]
    power, roots = pdp.variances[0, :, first:end].sum(axis=1), np.sqrt(precisions)
    among = _jakes(doppler, times[:, :, None] - times[:, None]) * roots[:, :, None] * roots[:, None]
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(among))
    count = max(int((values * power[:, None] > _FAINT).sum(axis=1).max()), min(2, len(views)))
    values, mixing = np.maximum(values[:, :count], 1e-9), vectors[..., :count] * roots[..., None]

    components, each = _mixed(mixing.swapaxes(1, 2), views), np.arange(count)
    scaled = Pdp(
        pdp.reach.repeat(count, axis=0),
        np.ascontiguousarray(pdp.variances * values.T[..., None]),
        pdp.absent.repeat(count, axis=0),
    )
    errors = wiener.smooth(components, scaled, each, components, np.ones((count, len(power))), 0.0).T
    weights = _jakes(doppler, wanted[:, None] - times[:, None]) @ mixing / values[:, None]
    error = (weights**2 * errors[:, None]).sum(axis=2) * ~pdp.absent.T

    # A step of expectation maximisation: the second component is the slope, whose power goes with Doppler squared.
    if count > 1:
        found = (np.square(components[:2]).sum(axis=(3, 4)) / noise).sum(axis=2).T
        shown = (found / (np.count_nonzero(noise < np.inf) * wiener.bins) + errors[:, :2]) / values[:, :2] + 1e-30
        doppler = np.clip(doppler * np.sqrt(shown[:, 1] / shown[:, 0]), _LEAST_DOPPLER, _MOST_DOPPLER)
    return Interpolated(_mixed(weights, components), error.sum(axis=0), doppler)


def _jakes(doppler: np.ndarray, apart: np.ndarray) -> np.ndarray:
    return scipy.special.j0(2 * np.pi * doppler[:, None, None] * apart)


def _mixed(weights: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """out[a, n] = the sum over b of weights[n, a, b] planes[b, n]."""
    out = aligned_empty(weights.shape[1], *planes.shape[1:])
    flat_in, flat_out = (part.reshape(*part.shape[:2], -1).swapaxes(0, 1) for part in (planes, out))
    np.matmul(weights.astype(np.float32), flat_in, out=flat_out)
    return out
