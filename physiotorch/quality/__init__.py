"""Signal quality of PPG and arterial pressure. Names that are not in `__all__` are for the other packages."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from physiotorch.quality.conditions import FALSE_PRESSURES as FALSE_PRESSURES
from physiotorch.quality.levenberg import LevenbergMarquardt
from physiotorch.quality.network import QualityNetwork, Rule
from physiotorch.quality.pressure import FAINTEST_PULSE_MMHG as FAINTEST_PULSE_MMHG
from physiotorch.quality.pressure import plausible_mean as plausible_mean
from physiotorch.quality.result import LIKELY as LIKELY
from physiotorch.quality.result import PlainQuality as PlainQuality
from physiotorch.quality.result import Quality

__all__ = ["LevenbergMarquardt", "Quality", "QualityNetwork", "Rule", "assess"]

if TYPE_CHECKING:
    from physiotorch.analysis import assess
else:

    def __getattr__(name: str) -> Any:
        """Import `assess` on first use, because `physiotorch.analysis`, where it lives, imports this package."""
        if name in __all__:
            return getattr(import_module("physiotorch.analysis"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
