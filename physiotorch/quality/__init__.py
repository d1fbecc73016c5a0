"""How far a PPG or an arterial pressure can be believed."""

from physiotorch.quality.assessor import assess
from physiotorch.quality.levenberg import LevenbergMarquardt
from physiotorch.quality.network import QualityNetwork, Rule
from physiotorch.quality.result import Quality

__all__ = ["LevenbergMarquardt", "Quality", "QualityNetwork", "Rule", "assess"]
