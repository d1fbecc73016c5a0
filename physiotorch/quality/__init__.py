"""Signal quality of PPG and arterial pressure. Names that are not in `__all__` are for the other packages."""

from physiotorch.quality.conditions import FALSE_PRESSURES as FALSE_PRESSURES
from physiotorch.quality.levenberg import LevenbergMarquardt
from physiotorch.quality.network import QualityNetwork, Rule
from physiotorch.quality.pressure import FAINTEST_PULSE_MMHG as FAINTEST_PULSE_MMHG
from physiotorch.quality.pressure import plausible_mean as plausible_mean
from physiotorch.quality.result import Quality
from physiotorch.quality.result import onsets_s as onsets_s
from physiotorch.quality.tables import LIKELY as LIKELY
from physiotorch.quality.tables import pulse_table as pulse_table
from physiotorch.quality.tables import whole_within as whole_within

__all__ = ["LevenbergMarquardt", "Quality", "QualityNetwork", "Rule"]
