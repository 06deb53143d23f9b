"""What the PUSCH receiver gives for each grant."""

from dataclasses import dataclass, field

import numpy as np

from ..core.stages.report import NO_SINR_DB
from .grant import Grant


@dataclass(frozen=True, eq=False)
class PuschResult:
    """What became of one grant.

    Attributes:
        grant: as received; a retransmission has the size of its first transmission.
        bits: the `tbs` payload bits, which mean nothing unless `crc_ok`.
        sent: false if the UE's DM-RS did not show above the noise.
        sinr_db: after detection, of the mean layer and data element.
        timing_offset: in seconds, the mean delay of the UE's paths, weighted by power.
        frequency_offset: in hertz. It needs two DM-RS occasions, and is otherwise 0 unless step 3 finds it.
        control: the descrambled LLRs, positive for 1, of the coded bits of "ack", "csi1" and "csi2" where present.
        transmissions: how many the block has had, this one and any in which nobody sent included.
        step: the last step of effort, from 1 to 3, that the UEs on its PRBs needed.
        duplicate: whether this retransmission gave the same bits as one before it that had passed.
    """

    grant: Grant
    bits: np.ndarray
    crc_ok: bool = False
    sent: bool = False
    sinr_db: float = NO_SINR_DB
    timing_offset: float = 0.0
    frequency_offset: float = 0.0
    control: dict[str, np.ndarray] = field(default_factory=dict)
    transmissions: int = 1
    step: int = 1
    duplicate: bool = False
