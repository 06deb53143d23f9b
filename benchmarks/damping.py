"""Find each algorithm's best damping for the paper's figures, by one rule for ours and for the peers.

The rule: the highest GMI at the study's SNR, after the greater of its two counts of iterations, on draws that the
figures do not use. The figures' presets hold the result.
"""

import argparse

from gnuradio import xlmimo
from gnuradio.xlmimo.sim.presets import STUDIES, SYSTEM

DAMPINGS = (0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=6)
    draws = parser.parse_args().draws
    print(f"{'GMI at damping':30}" + "".join(f"{damping:8}" for damping in DAMPINGS) + "    best  preset")
    for name, study in STUDIES.items():
        for algorithm, preset in study.damping.items():
            rows = xlmimo.sweep(
                [{"algorithm": algorithm, "damping": damping, "guard": False} for damping in DAMPINGS],
                study.snr_db,
                iterations=max(study.iterations),
                constellation=study.constellation,
                draws=draws,
                errors=draws * SYSTEM["num_users"],
                seed=1,
                **SYSTEM,
            )
            gmis = [row["gmi"] for row in rows]
            best = DAMPINGS[gmis.index(max(gmis))]
            print(
                f"{name:17}{algorithm:13}" + "".join(f"{gmi:8.4f}" for gmi in gmis) + f"{best:8}{preset:8}", flush=True
            )


if __name__ == "__main__":
    main()
