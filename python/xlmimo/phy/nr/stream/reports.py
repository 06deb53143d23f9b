"""What is said of each grant, and each UE's totals."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from ..result import PuschResult

_FIGURES = ("sinr_db", "timing_offset", "frequency_offset")
COUNTED = ("rnti", "tbs", "sent", "crc_ok", "duplicate", "transmissions", *_FIGURES)


class Totals:
    """Sums of reports, by RNTI. A block counts once, however often it is sent."""

    def __init__(self) -> None:
        self._sums: dict[int, Any] = defaultdict(lambda: defaultdict(int))

    def add(self, report: Mapping[str, Any]) -> None:
        sums, delivered = self._sums[report["rnti"]], report["crc_ok"] and not report["duplicate"]
        sums["grants"] += 1
        sums["heard"] += report["sent"]
        sums["blocks"] += report["transmissions"] == 1 and report["tbs"] > 0
        sums["passed"] += delivered
        sums["bits"] += delivered * report["tbs"]
        for name in _FIGURES if report["sent"] else ():
            sums[name] += report[name]

    def by_ue(self) -> dict[int, dict[str, Any]]:
        """Counts, and the means of the figures over the grants in which the UE was heard."""
        return {
            rnti: {name: sums[name] for name in ("grants", "heard", "blocks", "passed", "bits")}
            | {name: sums[name] / sums["heard"] if sums["heard"] else math.nan for name in _FIGURES}
            for rnti, sums in sorted(self._sums.copy().items())
        }

    def table(self) -> str:
        lines = [" RNTI  grants   heard  blocks  passed  SINR (dB)  timing (us)  frequency offset (Hz)"]
        for rnti, ue in self.by_ue().items():
            counts = "".join(f"{ue[name]:8}" for name in ("grants", "heard", "blocks", "passed"))
            figures = f"{ue['sinr_db']:11.1f}{ue['timing_offset'] * 1e6:13.2f}{ue['frequency_offset']:23.0f}"
            lines.append(f"{rnti:5}{counts}{figures if ue['heard'] else ''}")
        return "\n".join(lines)


def report_of(result: PuschResult) -> dict[str, Any]:
    grant = result.grant
    return {
        "rnti": grant.rnti,
        "harq_process": grant.harq_process,
        "tbs": grant.tbs,
        "sent": bool(result.sent),
        "crc_ok": result.crc_ok,
        "duplicate": result.duplicate,
        "transmissions": result.transmissions,
        "step": result.step,
        "sinr_db": result.sinr_db,
        "timing_offset": result.timing_offset,
        "frequency_offset": result.frequency_offset,
    }


def why_none_passed(totals: Totals) -> str:
    """For a stream in which there were grants."""
    heard = [ue["sinr_db"] for ue in totals.by_ue().values() if ue["heard"]]
    if not heard:
        return (
            "no UE's DM-RS shows; check the slots' timing and numbers, the sample rate, cell_id and the DM-RS settings"
        )
    return (
        f"the best UE has an SINR of {max(heard):.1f} dB. If that is enough for its MCS, check rnti, the MCS and "
        "data_scrambling_id; if it is lower than it should be, the slots' timing and carrier_frequency_hz"
    )
