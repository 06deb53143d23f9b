"""Time Sionna's LDPC decoder on one core. ldpc.py runs this with Sionna's own interpreter, and reads the JSON."""

import json
import sys
import time

import sionna
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder


def main() -> None:
    message_bits, coded_bits, iterations = map(int, sys.argv[1:])
    torch.set_num_threads(1)
    torch.manual_seed(0)
    encoder = LDPC5GEncoder(message_bits, coded_bits, device="cpu")
    seconds = {}
    # Sionna gets its best: the faster of its default rule and min-sum, at the batch size that suits it.
    for rule in ("boxplus-phi", "minsum"):
        decoder = LDPC5GDecoder(encoder, cn_update=rule, num_iter=iterations, device="cpu")
        for batch in (1, 4, 16):
            llr, trials = 2 * torch.randn(batch, coded_bits), []
            for _ in range(4):
                start = time.process_time()
                with torch.inference_mode():
                    decoder(llr)
                trials.append((time.process_time() - start) / batch)
            seconds[f"{rule}, batch {batch}"] = min(trials)
    print(json.dumps({"version": sionna.__version__, "seconds": seconds}))


if __name__ == "__main__":
    main()
