"""The noise that a detecting block takes for frames that have no noise_var tag."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...phy.detection.residual_noise import check_room, is_auto, residual_noise
from .detecting import DetectorFrame, checked_noise_var

# A variance that is 6 dB out costs a code about 1 dB. With this many dimensions, chance never shows that much.
_WORST_RATIO, _FEWEST_DIMENSIONS = 4.0, 32
# Single precision leaves a residual of about this share of the samples' power, whatever the noise.
_ROUNDING = 1e-10


class NoiseSetting:
    """A number, one for each antenna, or "auto". Pass `variance` to `observe`, and its frame to `settled`."""

    def __init__(self, value: Any, num_antennas: int, num_users: int) -> None:
        self._auto, self._frames = is_auto(value), 0
        if self._auto:
            check_room(num_antennas, num_users)
        self.variance = checked_noise_var(1.0 if self._auto else value, num_antennas)
        self._on_trial = num_antennas > num_users and bool(np.isfinite(self.variance).all())

    def settled(self, frame: DetectorFrame, warn: Callable[[str], None]) -> DetectorFrame:
        """With its noise estimated if need be. A given noise is checked on frames 1, 2, 4, ... until it fails."""
        if frame.noise_var is not self.variance:
            return frame
        self._frames += 1
        if not (self._auto or (self._on_trial and self._frames.bit_count() == 1)):
            return frame
        y = frame.y[:, :: frame.y.shape[1] // len(frame.h)].swapaxes(0, 1)
        found, dimensions = residual_noise(y, frame.h.swapaxes(1, 2))
        if self._auto:
            return frame._replace(noise_var=np.array(found))
        given, floor = float(self.variance.mean()), _ROUNDING * float(np.abs(y[0, 0]).max()) ** 2
        if dimensions >= _FEWEST_DIMENSIONS and max(given, found) > _WORST_RATIO * min(given, found) + floor:
            self._on_trial = False
            warn(
                f"noise_var is {given:.3g}, but the samples show about {found:.3g}, so the variances and LLRs are "
                "wrong; set noise_var to that or to 'auto', or send a noise_var tag"
            )
        return frame
