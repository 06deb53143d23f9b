"""For the benchmarks: coded users on Rayleigh subcarriers, with the true channel."""

import numpy as np
from gnuradio.xlmimo.phy.coding.payload import PayloadCodec
from gnuradio.xlmimo.phy.core.fixed_grants import Allocation
from gnuradio.xlmimo.phy.core.known_channel import through_known_channel
from gnuradio.xlmimo.phy.detection.llr import settings
from gnuradio.xlmimo.phy.modulation.constellation import resolve
from gnuradio.xlmimo.sim.paths import complex_normal

SYMBOLS, SUBCARRIERS = 12, 48


class CodedLink:
    def __init__(self, num_antennas, constellations, code_rate):
        self._num_antennas, self._constellations = num_antennas, [resolve(name) for name in constellations]
        widths = [constellation.bits_per_symbol for constellation in self._constellations]
        self.codec = PayloadCodec(widths, SYMBOLS * SUBCARRIERS, code_rate, range(1, len(widths) + 1))

    def draw(self, seed, noise_var):
        """Payloads, y [S, K, M] and h [K, N, M]. Each user's channel has unit norm."""
        rng = np.random.default_rng(seed)
        payloads = [rng.bytes(size) for size in self.codec.payload_bytes]
        sent = [each.map(self.codec.encode(user, payloads[user])) for user, each in enumerate(self._constellations)]
        h = complex_normal(rng, (SUBCARRIERS, len(sent), self._num_antennas))
        h /= np.linalg.norm(h, axis=2, keepdims=True)
        y = np.einsum("nsk,knm->skm", np.reshape(sent, (-1, SYMBOLS, SUBCARRIERS)), h)
        return payloads, y + noise_var**0.5 * complex_normal(rng, y.shape), h


def decode_in_turns(y, h, noise_var, constellations, codec, turns, phase=None, algorithm="ncs-iga"):
    """On y [S, K, M], h [K, N, M] and phase [S, K, N]."""
    detector = settings(constellations, h.shape[1], algorithm, None, None, True, 1)
    phase = None if phase is None else phase.swapaxes(0, 1)
    allocation = Allocation.in_one_row(detector.constellations, y.shape[0] * y.shape[1], codec)
    return through_known_channel(y.swapaxes(0, 1), h.swapaxes(1, 2), noise_var, detector, allocation, turns, phase)
