"""How far a PPG or an arterial pressure can be believed. Names beyond `__all__` serve the other jobs."""

from physiotorch.quality.analysis import measure_pulses as measure_pulses
from physiotorch.quality.assessor import assess
from physiotorch.quality.features import WINDOW_S as WINDOW_S
from physiotorch.quality.levenberg import LevenbergMarquardt
from physiotorch.quality.module import Assessment as Assessment
from physiotorch.quality.module import Assessor as Assessor
from physiotorch.quality.network import QualityNetwork, Rule
from physiotorch.quality.pressure import plausible_mean as plausible_mean
from physiotorch.quality.result import LIKELY as LIKELY
from physiotorch.quality.result import PlainQuality as PlainQuality
from physiotorch.quality.result import Quality

__all__ = ["LevenbergMarquardt", "Quality", "QualityNetwork", "Rule", "assess"]
