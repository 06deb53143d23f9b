"""What is known of the channels of a batch of frames. Each step of the estimator works on the frames `chosen`."""

from dataclasses import dataclass, field

import numpy as np

from ..core.grid import ResourceGrid
from ..detection.grid import Equalised, Observation
from .noise import NoiseModel
from .pdp import Pdp
from .phase_tracking import Track


@dataclass
class ChannelEstimate:
    """In the units of the grid."""

    grid: ResourceGrid
    # The channel and noise in each time tile. Both leave out the `track`, and the noise includes the channel's error.
    observation: Observation
    track: Track
    repeat_cfo: np.ndarray  # [F, N]: the track's rate as the training's repeats alone show it
    noise: NoiseModel
    pdp: Pdp
    ls: np.ndarray  # [F, N, M, 2, P]: the training's evidence
    equalised: Equalised  # By LMMSE, still rotated by the track; made with the channel before the latest round's.
    decided: np.ndarray  # [F]: whether there has been a round of decisions
    # [F], from the latest round's residual: whether it changes through the frame, and its most over an antenna's noise.
    changes: np.ndarray
    misfit: np.ndarray
    bin_weights: np.ndarray  # [F, P]: they bring bins with far more error than the rest down to the common noise
    sent: np.ndarray  # [F, N, S, 2, P]: the latest decisions, as radiated
    # By frame, [N, S, 2, P]: what the users' amplifiers added.
    compression: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def absent(self) -> np.ndarray:
        """[F, N]; the channel is zero for these users."""
        return self.pdp.absent

    @property
    def static_channel(self) -> np.ndarray:
        """[F, N, M, 2, P], where there is one time tile."""
        return self.observation.h.reshape(self.ls.shape)

    def pdp_of(self, chosen: np.ndarray) -> Pdp:
        return Pdp(*(part[chosen] for part in self.pdp))

    def update_noise(self, chosen: np.ndarray) -> None:
        self.observation.noise_var[chosen] = (self.noise.variance[chosen] * self.noise.unit[chosen])[:, None]
