"""Heartbeats from noisy ICU waveforms, on batched, channel-weighted dynamic time warping."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from physiotorch._version import __version__

if TYPE_CHECKING:
    from physiotorch import dtw
    from physiotorch.beats import Beats, StreamingSegmenter, estimate_channel, segment
    from physiotorch.quality import Quality, assess
    from physiotorch.records import Record, RecordError, read, simulate

__all__ = [
    "Beats",
    "Quality",
    "Record",
    "RecordError",
    "StreamingSegmenter",
    "__version__",
    "assess",
    "dtw",
    "estimate_channel",
    "read",
    "segment",
    "simulate",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` does not wait for torch."""
    if name == "dtw":
        return import_module("physiotorch.dtw")
    if name in __all__:
        for package in ("records", "beats", "quality"):
            if name in (module := import_module(f"physiotorch.{package}")).__all__:
                return getattr(module, name)
    raise AttributeError(f"module 'physiotorch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
