"""Telling true arrhythmia alarms from false ones."""

from physiotorch.alarms import arima, correlation, preprocessing
from physiotorch.alarms.judge import judge_alarm
from physiotorch.alarms.log import judge_alarm_log
from physiotorch.alarms.network import AlarmNetwork
from physiotorch.alarms.published.rules import challenge_score
from physiotorch.alarms.result import Judgement
from physiotorch.alarms.types import AlarmType

__all__ = [
    "AlarmNetwork",
    "AlarmType",
    "Judgement",
    "arima",
    "challenge_score",
    "correlation",
    "judge_alarm",
    "judge_alarm_log",
    "preprocessing",
]
