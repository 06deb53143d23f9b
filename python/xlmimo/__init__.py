"""A multi-user MIMO OFDM uplink receiver for GNU Radio 3.10.

The names below are the public interface; the subpackages are private. Each name loads on first use, so the
array functions work where GNU Radio is absent.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

__version__ = "0.3.0"

_ARRAY_NAMES = {
    "Carrier": "phy.nr.carrier",
    "Cell": "phy.nr.cell",
    "Detection": "phy.detection.result",
    "Frame": "phy.burst.frame",
    "Grant": "phy.nr.grant",
    "PuschReceiver": "phy.nr.receiver",
    "SimulatedCell": "sim.cell",
    "SoftBuffer": "phy.coding.soft_buffer",
    "TransportCode": "phy.coding.transport",
    "assign_dmrs": "phy.nr.assignment",
    "demap": "phy.modulation.demapping",
    "detect": "phy.detection.api",
    "detect_from_statistics": "phy.detection.api",
    "detect_llr": "phy.detection.llr",
    "find_slot_timing": "phy.nr.timing",
    "frame_preset": "files.frames",
    "load_cell": "files.cells",
    "load_frame": "files.frames",
    "panel_statistics": "phy.detection.api",
    "pusch_demodulate": "phy.nr.ofdm",
    "pusch_grid": "phy.nr.transmitter",
    "pusch_modulate": "phy.nr.ofdm",
    "save_cell": "files.cells",
    "receive": "phy.burst.arrays",
    "save_frame": "files.frames",
    "sweep": "sim.sweeps",
    "transmit": "phy.burst.arrays",
}
_BLOCK_NAMES = {
    "capture_sink": "files",
    "capture_source": "files",
    "cell_monitor": "monitor",
    "channel_estimator": "receive",
    "error_rate_sink": "monitor",
    "frame_sync": "receive",
    "iterative_decoder": "receive",
    "ldpc_decoder": "receive",
    "ldpc_encoder": "transmit",
    "link_monitor": "monitor",
    "mimo_channel": "simulate",
    "mimo_detector": "receive",
    "ofdm_demodulator": "receive",
    "ofdm_transmitter": "transmit",
    "packet_decoder": "link",
    "packet_encoder": "link",
    "panel_detector": "panels",
    "panel_matched_filter": "panels",
    "panel_sink": "panels",
    "panel_source": "panels",
    "pusch_receiver": "receive",
    "pusch_transmitter": "transmit",
    "simulated_cell": "simulate",
    "simulated_source": "simulate",
    "soft_demapper": "receive",
    "soft_detector": "receive",
    "uplink_receiver": "receive",
}
_HOMES = _ARRAY_NAMES | {name: f"blocks.{role}.{name}" for name, role in _BLOCK_NAMES.items()}

__all__ = [*_HOMES, "qa"]


def __getattr__(name: str) -> _Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        if name == "qa":
            found = _import_module(".blocks.qa", __name__)
        else:
            found = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    except ImportError as error:
        raise ImportError(
            f"xlmimo.{name} cannot load ({error}). Blocks need GNU Radio 3.10 in this interpreter; "
            "`xlmimo doctor` names what is missing."
        ) from error
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return sorted(__all__)
