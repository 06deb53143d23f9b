"""Times one of Sionna's 16-QAM detectors on one core. peers.py runs this in Sionna's own venv."""

import json
import sys
import time

import numpy as np
import sionna
import torch
from sionna.phy.mimo import EPDetector, KBestDetector


def main() -> None:
    torch.set_num_threads(1)
    given = np.load(sys.argv[1])
    channels, symbols, antennas = given["y"].shape
    y = torch.from_numpy(given["y"].reshape(-1, antennas))
    h = torch.from_numpy(given["h"]).repeat_interleave(symbols, dim=0)
    covariance = float(given["noise_var"]) * torch.eye(antennas, dtype=torch.complex64)
    detector = EPDetector("bit", 4) if sys.argv[3] == "ep" else KBestDetector("bit", h.shape[2], 16, "qam", 4)
    trials = []
    with torch.inference_mode():
        # The batch size that suits it best counts. One covariance serves the whole batch.
        for batch in sorted({symbols, min(16 * symbols, len(y)), min(64 * symbols, len(y)), len(y)}) * 2:
            start = time.process_time()
            parts = [detector(y[at : at + batch], h[at : at + batch], covariance) for at in range(0, len(y), batch)]
            trials.append(time.process_time() - start)
    np.save(sys.argv[2], torch.cat(parts).reshape(channels, symbols, -1, 4).numpy())
    print(json.dumps({"version": sionna.__version__, "seconds": min(trials) / len(y)}))


if __name__ == "__main__":
    main()
