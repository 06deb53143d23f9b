"""A multi-user MIMO OFDM uplink receiver for GNU Radio 3.10.

The names below are the public interface; the subpackages are private. Each name loads on first use, so the
array functions work where GNU Radio is absent.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

__version__ = "0.1.0"

_ARRAY_NAMES = {
    "Detection": "phy.detection.result",
    "Frame": "phy.frame",
    "TransportCode": "phy.coding.transport",
    "demap": "phy.demapping",
    "detect": "phy.detection.api",
    "detect_from_statistics": "phy.detection.api",
    "frame_preset": "files.frames",
    "load_frame": "files.frames",
    "panel_statistics": "phy.detection.api",
    "save_frame": "files.frames",
    "sweep": "sim.sweeps",
}
_BLOCK_NAMES = (
    "capture_sink",
    "capture_source",
    "channel_estimator",
    "error_rate_sink",
    "frame_sync",
    "iterative_decoder",
    "ldpc_decoder",
    "ldpc_encoder",
    "link_monitor",
    "mimo_channel",
    "mimo_detector",
    "ofdm_demodulator",
    "ofdm_transmitter",
    "panel_detector",
    "panel_matched_filter",
    "simulated_source",
    "soft_demapper",
    "uplink_receiver",
)
_HOMES = _ARRAY_NAMES | {name: f"blocks.{name}" for name in _BLOCK_NAMES}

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
