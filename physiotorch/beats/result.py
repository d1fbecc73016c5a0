"""The beats of one record."""

import math
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.beats.episodes import RHYTHMS, atrial_rhythm, find_episodes
from physiotorch.beats.network import BEAT_TYPES, CONFIDENT
from physiotorch.beats.rows import BY_BEAT, BY_SECOND, MESSAGES, STRETCH_KINDS, TYPE_NAMES, BeatRows
from physiotorch.dsp.padded import stack_stretches
from physiotorch.records import Record
from physiotorch.records.clock import Columns, timed
from physiotorch.records.record import sample_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STRETCH_FIELDS = ("gaps_s", "fibrillation_s", "unusable_s", "too_fast_s")  # one for each of STRETCH_KINDS


@dataclass(frozen=True, repr=False)
class Beats:
    """The beats of one record. Times are float64 seconds from the record's start. All tensors are on the CPU.

    Attributes:
        time_s: (beat,) the time of each beat's QRS, even if only a pulse channel showed the beat.
        confidence: (beat,) the probability that the beat is real.
        weights: (beat, channel) the share that each of `channels` had in finding the beat.
        gaps_s: (gap, 2) start and end of the stretches in which every channel is missing, flat or unreadable.
        p_types: (beat, 3) the probability that the beat is normal, ventricular or paced; NaN from the classic methods.
        fibrillation_s: (stretch, 2) start and end of ventricular flutter or fibrillation (VF). These contain no beats.
        trust: (channel, second) from 0 to 1, how reliable each channel is in each second from `start_s`. The classic
            methods give the share of the second that has a signal, and 0 next to a beat that is not confident.
        start_time: the record's start time. If it is known, each table also has a `time` column.
        unusable_s: (stretch, 2) the other stretches in which no channel is usable. The beats in them are guesses.
        time_error_s: (beat,) the estimated standard deviation of `time_s`; NaN from the classic methods.
        delay_s: (channel, second) the delay from the QRS to a pulse channel's upstroke; NaN where it was not measured.
        p_supraventricular: (beat,) the probability of a supraventricular ectopic beat, which `p_types` counts as
            normal; NaN from the classic methods.
        p_af: (beat,) the probability of atrial fibrillation (AF) in the stretch of one rhythm that the beat lies in;
            NaN from the classic methods.
        p_fibrillation: (second,) the probability of VF.
        too_fast_s: (stretch, 2) the stretches of a rhythm too fast to follow. They have no beats, and are not usable.
        calm: (channel, second) true where an ECG lead showed one of the last beats and lies near its baseline, so that
            it would show the next one.

    Examples:
        >>> import physiotorch as pt
        >>> beats = pt.segment(pt.simulate(20).record)
        >>> round(beats.heart_rate), str(beats.type[0])
        (75, 'normal')
    """

    time_s: Tensor
    confidence: Tensor
    weights: Tensor
    channels: tuple[str, ...]
    gaps_s: Tensor
    start_s: float
    end_s: float
    p_types: Tensor = field(default_factory=lambda: torch.empty(0, len(BEAT_TYPES)))
    fibrillation_s: Tensor = field(default_factory=lambda: torch.empty(0, 2, dtype=torch.float64))
    trust: Tensor = field(default_factory=lambda: torch.empty(0, 0))
    start_time: datetime | None = None
    unusable_s: Tensor = field(default_factory=lambda: torch.empty(0, 2, dtype=torch.float64))
    time_error_s: Tensor = field(default_factory=lambda: torch.empty(0))
    delay_s: Tensor = field(default_factory=lambda: torch.empty(0, 0))
    p_supraventricular: Tensor = field(default_factory=lambda: torch.empty(0))
    p_af: Tensor = field(default_factory=lambda: torch.empty(0))
    p_fibrillation: Tensor = field(default_factory=lambda: torch.empty(0))
    too_fast_s: Tensor = field(default_factory=lambda: torch.empty(0, 2, dtype=torch.float64))
    calm: Tensor = field(default_factory=lambda: torch.empty(0, 0, dtype=torch.bool))

    @classmethod
    def none(cls, channels: tuple[str, ...], start_s: float, end_s: float) -> "Beats":
        """A result without beats or gaps."""
        seconds = math.ceil(end_s - start_s)
        return cls(
            time_s=torch.empty(0, dtype=torch.float64),
            confidence=torch.empty(0),
            weights=torch.empty(0, len(channels)),
            channels=channels,
            gaps_s=torch.empty(0, 2, dtype=torch.float64),
            start_s=start_s,
            end_s=end_s,
            trust=torch.zeros(len(channels), seconds),
            delay_s=torch.full((len(channels), seconds), torch.nan),
            p_fibrillation=torch.zeros(seconds),
            calm=torch.zeros(len(channels), seconds, dtype=torch.bool),
        )

    def __len__(self) -> int:
        return len(self.time_s)

    @property
    def type(self) -> np.ndarray:
        """(beat,) the most probable of "normal", "ventricular" and "paced"; "" if the method does not classify."""
        return np.take(TYPE_NAMES, as_row(self).type[0].numpy())

    @property
    def supraventricular(self) -> np.ndarray:
        """(beat,) true for a premature atrial or junctional beat, whose `type` is "normal". This needs an ECG."""
        return as_row(self).supraventricular[0].numpy()

    @property
    def intervals_s(self) -> Tensor:
        """(beat - 1,) the time from each beat to the next; NaN where it touches any of the `stretches`."""
        return as_row(self).interval_s[0, 1:]

    @property
    def heart_rate(self) -> float:
        """Beats per minute, from the mean interval; NaN if there is no interval."""
        return float(as_row(self).heart_rate)

    @property
    def usable_share(self) -> float:
        """The share of the record in which at least one channel is usable."""
        return float(as_row(self).usable_share)

    @property
    def message(self) -> str:
        """Why the result is empty: "no usable signal" or "no beats", with the cause if it is known. Otherwise ""."""
        return MESSAGES[int(as_row(self).message)]

    def to_pandas(self) -> pd.DataFrame:
        """A row per beat: `time_s`, `interval_s`, `confidence`, `weight_<channel>`, `type` and `supraventricular`."""
        row = as_row(self)
        columns = {"time_s": self.time_s, "interval_s": row.interval_s[0], "confidence": self.confidence}
        columns |= {f"weight_{name}": self.weights[:, i] for i, name in enumerate(self.channels)}
        arrays = {name: values.numpy() for name, values in columns.items()}
        types = {"type": self.type, "supraventricular": self.supraventricular}
        return pd.DataFrame(timed(arrays | types, "time_s", self.start_time))

    def stretches(self) -> pd.DataFrame:
        """A row per stretch, in time order: `kind` (gap, unusable, fibrillation, too_fast), `start_s`, `end_s`."""
        columns = _listed(as_row(self).listed_stretches(), "kind", STRETCH_KINDS)
        return pd.DataFrame(timed(columns, "start_s", self.start_time))

    def episodes(self) -> pd.DataFrame:
        """A row per episode: `rhythm` ("AF", "VT", "VF" or "pause"), `start_s`, `end_s`, `heart_rate`, `confidence`."""
        return pd.DataFrame(timed(_episode_columns(self), "start_s", self.start_time))

    def plot(self, record: Record | None = None) -> "Figure":
        """Plot the heart rate and the channels' weights.

        Args:
            record: if given, its waveforms are drawn on top; for a long record, only the most eventful 15 s.
        """
        from physiotorch.beats.figure import beats_figure

        shown = record or self
        return beats_figure(self.to_pandas(), self.stretches(), self.channels, (shown.start_s, shown.end_s), record)

    def __repr__(self) -> str:
        found = self.message or f"{len(self)} beats, {self.heart_rate:.0f}/min, {self.usable_share:.0%} usable"
        if len(self.fibrillation_s):
            found += f", {float(self.fibrillation_s.diff().sum()):.0f} s of fibrillation"
        return f"<Beats: {found}, in {self.end_s - self.start_s:.1f} s of {', '.join(self.channels) or 'no channel'}>"


class Episode(NamedTuple):
    rhythm: str  # "AF", "VT", "VF" or "pause"
    start_s: float
    end_s: float
    heart_rate: float
    confidence: float


class Estimate(NamedTuple):
    """The result of `estimate_channel`.

    Attributes:
        samples: (time,) the channel, in its own unit and at its own rate.
        estimated: (time,) true where a sample was redrawn.

    Examples:
        >>> import physiotorch as pt
        >>> samples, estimated = pt.estimate_channel(pt.simulate(20).record, "II")
        >>> samples.shape
        torch.Size([5000])
    """

    samples: Tensor
    estimated: Tensor


def is_confident(beats: Beats) -> np.ndarray:
    return beats.confidence.numpy() >= CONFIDENT


def fine_types(beats: Beats) -> np.ndarray:
    """(beat,) `Beats.type`, with the supraventricular beats set apart from the normal ones."""
    return np.where(beats.supraventricular, "supraventricular", beats.type)


def episodes_of(beats: Beats) -> list[Episode]:
    """In order of their start."""
    return list(map(Episode, *(column.tolist() for column in _episode_columns(beats).values())))


def as_row(beats: Beats) -> BeatRows:
    """A batch of one. Beats that a user has made may lack probabilities, which are then unknown, or time errors."""

    def by_beat(name: str) -> Tensor:
        values = getattr(beats, name)
        if len(values) == len(beats):
            return values[None]
        return values.new_full((1, len(beats), *values.shape[1:]), 0 if name == "time_error_s" else torch.nan)

    start_s, end_s = torch.tensor([[beats.start_s], [beats.end_s]], dtype=torch.float64)
    return BeatRows(
        start_s,
        end_s,
        **{name: by_beat(name) for name in BY_BEAT},
        **{name: getattr(beats, name)[None] for name in BY_SECOND},
        stretches_s=stack_stretches([getattr(beats, name)[None].double() for name in STRETCH_FIELDS]),
    )


def beats_in_row(rows: BeatRows, row: int, channels: tuple[str, ...], start_time: datetime | None = None) -> Beats:
    """`rows` are on the CPU. The result shares no memory with them."""
    arrays = {name: getattr(rows, name).numpy()[row] for name in (*BY_BEAT, *BY_SECOND, "start_s", "end_s")}
    start_s, end_s = float(arrays.pop("start_s")), float(arrays.pop("end_s"))
    count = arrays["time_s"].searchsorted(np.inf)
    arrays |= {name: arrays[name][:count] for name in BY_BEAT}
    arrays |= {name: arrays[name][..., : sample_at(end_s - start_s, 1)] for name in BY_SECOND}
    arrays |= {name: arrays[name][: len(channels)] for name in ("trust", "calm", "delay_s")}
    arrays["weights"] = arrays["weights"][:, : len(channels)]
    for name, stretches_s in zip(STRETCH_FIELDS, rows.stretches_s.numpy()[row], strict=True):
        arrays[name] = stretches_s[stretches_s[:, 0] < np.inf]
    tensors = {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}
    return Beats(channels=channels, start_s=start_s, end_s=end_s, start_time=start_time, **tensors)


def _episode_columns(beats: Beats) -> Columns:
    row = as_row(beats)
    return _listed(find_episodes(row, atrial_rhythm(row)), "rhythm", RHYTHMS)


def _listed(table: Table, label: str, names: tuple[str, ...]) -> Columns:
    """The stretches of a batch of one without its padding, and with `names` for the numbers in the column `label`."""
    is_real = table["start_s"].numpy() < np.inf
    columns = {name: column.numpy()[is_real] for name, column in table.items()}
    return columns | {label: np.take(names, columns[label])}
