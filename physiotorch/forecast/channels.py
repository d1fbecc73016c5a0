"""Which of a record's channels give the mean arterial pressure."""

import re
from typing import NamedTuple

from physiotorch.records import Channel, Kind, RecordError, Source
from physiotorch.records.kinds import SLOWEST_WAVEFORM_HZ, words_of
from physiotorch.records.record import outline

# Against a name's letters, after any device's name: "ART_MBP", "ABPm", "systemicmean", "Arterial Blood Pressure mean".
SITE = (
    r"(abp|art(erial)?|ibp|systemic|invasive|aort(a|ic)|ao|aobp|fem(oral)?|rad(ial)?|[ufb]ap|a?line|bp|blood|pressure)"
)
MEAN_NAME = re.compile(rf"(mean|m)?{SITE}+(mean|mbp|map|m)?|(mean)?(map|mbp)({SITE}*|mean)")
SAYS_MEAN = re.compile("mean|map|mbp")
DEVICE = re.compile(r".*[/:](?=.)")
AIRWAY_UNITS = ("cmh2o", "mbar", "hpa")  # MAP is the mean airway pressure too


class PressureChannels(NamedTuple):
    waves: list[str]
    trends: list[str]


def pressure_channels(source: Source, chosen: str | None = None) -> PressureChannels:
    """The arterial waveforms and the trends of the mean, or the one channel that the user has `chosen`."""
    channels = outline(source).channels
    if chosen is None:
        trends = [channel.name for channel in channels if _is_mean(channel)]
        waves = [channel.name for channel in channels if channel.kind is Kind.ABP and channel.name not in trends]
        return PressureChannels(waves, trends)
    for channel in channels:
        if channel.name == chosen:
            is_trend = channel.fs < SLOWEST_WAVEFORM_HZ or channel.kind is Kind.NUMERIC or _is_mean(channel)
            return PressureChannels([], [chosen]) if is_trend else PressureChannels([chosen], [])
    raise RecordError(f"{source.name}: channel must be one of {[own.name for own in channels]}, got {chosen!r}")


def require_pressure(source: Source, chosen: str | None) -> PressureChannels:
    if any(found := pressure_channels(source, chosen)):
        return found
    names = ", ".join(f"{own.name} ({own.unit})" if own.unit else own.name for own in outline(source).channels)
    raise RecordError(
        f"{source.name}: a forecast needs an arterial pressure or its mean (ABPMean, MAP), got {names}. "
        "If one of these is, name it (--channel, or channel=)"
    )


def _is_mean(channel: Channel) -> bool:
    """A channel that is named as a mean pressure, or an arterial pressure too slow to be a waveform."""
    letters = words_of(DEVICE.sub("", channel.name)).replace(" ", "").removesuffix("mmhg").removesuffix("kpa")
    if (
        not MEAN_NAME.fullmatch(letters)
        or letters == "pressure"
        or channel.unit.lower().replace(" ", "") in AIRWAY_UNITS
    ):
        return False
    return channel.kind is Kind.NUMERIC or bool(SAYS_MEAN.search(letters))
