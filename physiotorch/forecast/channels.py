"""Which of a record's channels may give the mean arterial pressure."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from physiotorch.dsp.windows import moving_mean
from physiotorch.quality import FAINTEST_PULSE_MMHG
from physiotorch.records import Channel, Kind, RecordError, Source
from physiotorch.records.guessing import why_not_mmhg
from physiotorch.records.kinds import MEAN_PRESSURE_NAME, SLOWEST_WAVEFORM_HZ, letters_of, mentions, named_kinds
from physiotorch.records.labelling import excerpts
from physiotorch.records.record import outline
from physiotorch.records.shapes import live_excerpts, swing
from physiotorch.records.units import is_pressure_unit, mmhg_per, plain_unit

SAYS_MEAN = re.compile("mean|map|mbp|mabp")  # searched in the letters of a name
MEAN_OF_ANY_LINE = re.compile(r"(i?p|press|line|ch(annel)?)?mean|meani?p")  # such as "P1 Mean", which names no site
NOT_THE_LINE = r"ni?bp|non ?inv[a-z]*|cuff|alarm|limit|target"
PULSE_S = 1.0  # a moving mean over this long follows the breathing, but not a pulse
AIRWAY_UNITS = ("cmh2o", "mbar", "hpa")  # "MAP" can also mean the mean airway pressure


class PressureChannels(NamedTuple):
    waves: list[str]
    trends: list[str]
    assumed: Sequence[str] = ()  # those that only their level marks as arterial

    @property
    def names(self) -> list[str]:
        return self.waves + self.trends


def pressure_channels(source: Source, chosen: str | None = None) -> PressureChannels:
    """The arterial waveforms and the trends of the mean, or the one channel that the user has `chosen`."""
    record = outline(source)
    if chosen is None:
        trends = [channel.name for channel in record.channels if _is_mean(channel)]
        waves = [channel.name for channel in record.only(Kind.ABP).channels if channel.name not in trends]
        return PressureChannels(waves, trends, [channel.name for channel in record.channels if is_assumed(channel)])
    if chosen not in record:
        names = [channel.name for channel in record.channels]
        raise RecordError(f"{source.name}: channel must be one of {names}, got {chosen!r}")
    channel = record[chosen]
    samples = list(excerpts(source, channel.name))
    if cause := why_not_mmhg(channel.unit, channel.fs, samples):
        raise RecordError(f"{source.name}: {chosen} gives no mmHg, since {cause}. State its unit or scale in a layout")
    is_trend = channel.fs < SLOWEST_WAVEFORM_HZ or channel.kind is Kind.NUMERIC or _is_mean(channel)
    live = live_excerpts(samples)
    if is_trend or (live and not any(_pulsates(excerpt, channel) for excerpt in live)):
        return PressureChannels([], [channel.name])
    return PressureChannels([channel.name], [])


def require_pressure(source: Source, chosen: str | None = None) -> PressureChannels:
    found = pressure_channels(source, chosen)
    if found.names:
        return found
    channels = outline(source).channels
    names = ", ".join(f"{channel.name} ({channel.unit})" if channel.unit else channel.name for channel in channels)
    raise RecordError(
        f"{source.name}: a forecast needs an arterial pressure or its mean (ABPMean, MAP), got {names}. "
        "If one of these is, name it (--channel, or channel=), or give it the name ABPMean or the kind abp in a layout"
    )


def is_assumed(channel: Channel) -> bool:
    """Whether this channel is taken for arterial only by its pressure level, with nothing in its name to say so."""
    letters = letters_of(channel.name)
    is_pressure = is_pressure_unit(channel.unit) if channel.unit else "p" in letters  # as in "P1", but not "Channel 1"
    return channel.kind is not Kind.ABP and is_pressure and bool(MEAN_OF_ANY_LINE.fullmatch(letters))


def _pulsates(excerpt: np.ndarray, channel: Channel) -> bool:
    """A mean that was interpolated to a waveform's rate does not, though it may swing with the breathing."""
    radius = round(PULSE_S / 2 * channel.fs)
    pulses = excerpt - moving_mean(torch.tensor(excerpt), radius).numpy()
    return swing(pulses) * mmhg_per(channel.unit) >= FAINTEST_PULSE_MMHG


def _is_mean(channel: Channel) -> bool:
    """A channel that is named as a mean pressure, or an arterial pressure too slow to be a waveform."""
    if channel.kind is Kind.ABP and channel.fs < SLOWEST_WAVEFORM_HZ:
        return True
    is_ruled_out = channel.guess is None and channel.kind not in (Kind.ABP, Kind.NUMERIC)
    if is_ruled_out or (channel.guess and channel.guess.replaces) or plain_unit(channel.unit) in AIRWAY_UNITS:
        return False
    letters = letters_of(channel.name)
    if MEAN_PRESSURE_NAME.fullmatch(letters) and letters != "pressure":
        # On a waveform, a name such as "ABP" is not enough: it must say "mean".
        return channel.kind is Kind.NUMERIC or bool(SAYS_MEAN.search(letters))
    return channel.kind is Kind.NUMERIC and (is_assumed(channel) or _has_words_of_a_mean(channel.name))


def _has_words_of_a_mean(name: str) -> bool:
    """Whether a long name, such as a monitor's parameter code, includes the words for an arterial mean."""
    kinds = set(named_kinds(name)) - {Kind.NUMERIC}
    return kinds == {Kind.ABP} and mentions(name, SAYS_MEAN.pattern) and not mentions(name, NOT_THE_LINE)
