"""How near the estimated channel comes to the true one: GMI of 16-QAM on Rayleigh channels."""

import sys
from pathlib import Path

import numpy as np
from gnuradio import xlmimo
from gnuradio.xlmimo.phy.burst.ofdm import demodulate
from gnuradio.xlmimo.phy.modulation.gmi import gmi

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from oracles.simulator import simulate
from support.air import EVERY_FAULT, user_llrs

CASES = ("lab", 8, 10, 20), ("lab", 8, 15, 20), ("64x16", 64, 5, 2)  # Preset, antennas, SNR and frames.


def estimated(frame: xlmimo.Frame, air: list, rounds: int, faults: dict | None) -> float:
    samples, bits, _ = simulate(frame, *air, impairments=faults)
    return gmi(user_llrs(xlmimo.receive(samples, frame, rounds=rounds)), bits)


def with_the_true_channel(frame: xlmimo.Frame, air: list) -> float:
    (samples, bits, channel), llrs = simulate(frame, *air), []
    for index in range(len(bits)):
        grid = demodulate(frame, samples[index * frame.length :][: frame.length])
        y, h = grid[-frame.data_symbols :, : frame.num_subcarriers].swapaxes(0, 1), channel.response(index)
        llrs.append(xlmimo.detect_llr(y, h.swapaxes(1, 2), channel.noise_var, "16qam").transpose(2, 1, 0, 3))
    return gmi(np.reshape(llrs, bits.shape), bits)


def main() -> None:
    print("| GMI, 16-QAM | `rounds=0` | Default | Default, with faults | True channel |\n|---|---|---|---|---|")
    for preset, *air in CASES:
        frame, settings = xlmimo.frame_preset(preset), ((0, None), (2, None), (2, EVERY_FAULT))
        figures = [*(estimated(frame, air, *each) for each in settings), with_the_true_channel(frame, air)]
        print(f"| `{preset}`, {air[0]} antennas, {air[1]} dB |", *(f"{each:.3f} |" for each in figures), flush=True)


if __name__ == "__main__":
    main()
