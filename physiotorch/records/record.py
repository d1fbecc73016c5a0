"""A recording in memory: channels, each at its own rate, on one time axis."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from physiotorch.records.guessing import Guess, kind_of
from physiotorch.records.kinds import CARDIAC, Kind, chosen_kinds
from physiotorch.records.shapes import excerpts_of
from physiotorch.records.units import is_called, mmhg_per

ROUNDING_SAMPLES = 1e-6  # a time within this many samples of a sample counts as that sample's time


@dataclass(frozen=True, eq=False, repr=False)
class Channel:
    """One signal. `samples` is (time,), float32, in physical units, and NaN where missing.

    Sample `i` was taken `(first_sample + i) / fs` seconds after the start of the original record.
    Where the kind was not given but guessed, `guess.reason` says why.

    Examples:
        >>> import physiotorch as pt
        >>> pt.simulate(10).record["ABP"]
        Channel('ABP', abp, 250 Hz, 2500 samples, unit='mmHg')
    """

    name: str
    kind: Kind
    fs: float
    samples: torch.Tensor
    unit: str = ""
    first_sample: int = 0
    guess: Guess | None = None

    def __post_init__(self) -> None:
        require_positive(f"fs of channel {self.name!r}", self.fs)
        if self.samples.ndim != 1:
            raise ValueError(f"channel {self.name!r} must have shape (time,), got {tuple(self.samples.shape)}")
        samples = self.samples.float().nan_to_num(nan=math.nan, posinf=math.nan, neginf=math.nan)  # also a copy
        object.__setattr__(self, "samples", samples)
        object.__setattr__(self, "kind", Kind(self.kind))
        object.__setattr__(self, "fs", float(self.fs))
        if self.guess and self.guess.kind is not self.kind:
            object.__setattr__(self, "guess", None)

    @property
    def start_s(self) -> float:
        return self.first_sample / self.fs

    def __eq__(self, other: object) -> bool:
        """Equal in every field, with missing samples in the same places."""
        return (
            isinstance(other, Channel)
            and self._description() == other._description()
            and torch.allclose(self.samples.cpu(), other.samples.cpu(), rtol=0, atol=0, equal_nan=True)
        )

    def __repr__(self) -> str:
        return f"Channel({self.name!r}, {self.kind}, {self.fs:g} Hz, {len(self.samples)} samples, unit={self.unit!r})"

    def _description(self) -> tuple[object, ...]:
        return self.name, self.kind, self.fs, self.unit, self.first_sample, len(self.samples)


@dataclass(frozen=True, repr=False)
class Record:
    """The channels of a recording. `read`, `from_arrays` and `simulate` make one.

    Attributes:
        channels: the signals, each at its own rate. `record["II"]` gives one by its name.
        name, comments: the record's name and its header's comments, from the file.
        start_s, end_s: in seconds on the original record's time axis, which crops keep.
        start_time: the date and time of second 0, with a zone only if the file has one; None if it is not known.
        may_be_several: the channels are a table's columns or a file's arrays, and no job has yet checked that they
            show one heart.

    Examples:
        >>> import physiotorch as pt
        >>> pt.simulate(10).record.crop(2, 4).only("ecg")
        Record('simulated-0', 2 to 4 s: II (ecg, 250 Hz))
    """

    channels: tuple[Channel, ...]
    name: str
    comments: tuple[str, ...]
    start_s: float
    end_s: float
    start_time: datetime | None = None
    may_be_several: bool = field(default=False, compare=False)

    @classmethod
    def from_arrays(
        cls,
        signals: Mapping[str, Any],
        fs: float | Mapping[str, float],
        *,
        units: Mapping[str, str] | None = None,
        kinds: Mapping[str, str] | None = None,
        name: str = "record",
        start_time: datetime | None = None,
    ) -> "Record":
        """Copy signals into a record on the CPU. They must be those of one patient, and start together.

        Args:
            signals: a (time,) array or tensor for each name. NaN, infinite and masked samples count as missing, and so
                does the time after a shorter signal's end.
            fs: one rate in Hz, or one for each name.
            units: the unit of each signal that has one, such as `{"ABP": "kPa"}`.
            kinds: overrides the inferred kind of the channels that it names. An `abp` that has neither a unit of
                pressure nor a plausible level becomes a `pressure`, which gives beats but no mmHg.
            name: the record's name, used in messages.
            start_time: the date and time of the first sample.

        Returns:
            A `Record` that starts at second 0.

        Examples:
            >>> Record.from_arrays({"II": [0.0] * 500}, fs=250).duration_s
            2.0
        """
        if not isinstance(start_time, datetime | None):
            raise TypeError(f"start_time must be a datetime or None, got {type(start_time).__name__}")
        if not isinstance(signals, Mapping) or not signals:
            raise ValueError(f"signals must map at least one name to an array, got {signals!r:.60}")
        rates = fs if isinstance(fs, Mapping) else dict.fromkeys(signals, fs)
        units = units or {}
        if set(rates) != set(signals):
            raise ValueError(f"fs must give a rate for each of {list(signals)}, got {list(rates)}")
        if not set(units) <= set(signals):
            raise ValueError(f"units must name channels among {list(signals)}, got {list(units)}")
        for label, rate in rates.items():
            require_positive(f"fs of channel {label!r}", rate)
        chosen = chosen_kinds(kinds, list(signals), name)
        arrays = {label: _as_array(label, signal) for label, signal in signals.items()}
        end_s = max(len(array) / float(rates[label]) for label, array in arrays.items())

        channels = []
        for label, array in arrays.items():
            rate = float(rates[label])
            unit = units.get(label, "")
            kind, guess = kind_of(str(label), unit, rate, partial(excerpts_of, array, rate), chosen.get(label))
            full_length = int(end_s * rate + ROUNDING_SAMPLES)
            padded = np.pad(array, (0, max(0, full_length - len(array))), constant_values=np.nan)
            channels.append(Channel(str(label), kind, rate, torch.from_numpy(padded), unit, guess=guess))
        return cls(tuple(channels), name, (), 0.0, end_s, start_time)

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s

    def crop(self, start_s: float, end_s: float) -> "Record":
        """The samples with `start_s <= t < end_s`. Times still count from the original record's start."""
        stretch = view(self, start_s, end_s)
        return replace(stretch, channels=tuple(map(replace, stretch.channels)))  # a new Channel copies its samples

    def only(self, *kinds: Kind | str) -> "Record":
        """The same record with only the channels of these kinds."""
        return self.select([channel.name for channel in self.channels if channel.kind in kinds])

    def select(self, names: Iterable[str]) -> "Record":
        """The same record with only the channels of these names."""
        return replace(self, channels=tuple(self[name] for name in names))

    def __getitem__(self, name: str) -> Channel:
        for channel in self.channels:
            if channel.name == name:
                return channel
        for channel in self.channels:
            if is_called(channel.name, str(name)):
                return channel
        raise KeyError(f"{self.name} has the channels {[channel.name for channel in self.channels]}, not {name!r}")

    def __contains__(self, name: object) -> bool:
        return any(is_called(channel.name, str(name)) for channel in self.channels)

    def __repr__(self) -> str:
        channels = ", ".join(f"{channel.name} ({channel.kind}, {channel.fs:g} Hz)" for channel in self.channels)
        return f"Record({self.name!r}, {self.start_s:g} to {self.end_s:g} s: {channels})"


@runtime_checkable
class Source(Protocol):
    """A recording, in memory or on disk, whose `crop` returns a stretch of it as a `Record`.

    A source from `open_record` also has a `start_time`.

    Examples:
        >>> import physiotorch as pt
        >>> isinstance(pt.simulate(10).record, Source)
        True
    """

    @property
    def name(self) -> str: ...

    @property
    def comments(self) -> tuple[str, ...]: ...

    @property
    def start_s(self) -> float: ...

    @property
    def end_s(self) -> float: ...

    @property
    def duration_s(self) -> float: ...

    def crop(self, start_s: float, end_s: float) -> Record: ...


def view(source: Source, start_s: float, end_s: float) -> Record:
    """Like `source.crop`, but a record in memory shares its samples with the result. Do not modify them."""
    if not isinstance(source, Record):
        return source.crop(start_s, end_s)
    start_s, end_s = clamp_span(source, start_s, end_s)
    channels = []
    for channel in source.channels:
        part = samples_between(channel, start_s, end_s)
        channels.append(altered(channel, samples=channel.samples[part], first_sample=channel.first_sample + part.start))
    return replace(source, channels=tuple(channels), start_s=start_s, end_s=end_s)


def altered(channel: Channel, **fields: Any) -> Channel:
    """Like `dataclasses.replace`, but the samples are neither checked nor copied."""
    new = object.__new__(type(channel))
    vars(new).update(vars(channel), **fields)
    return new


def start_time_of(source: Source) -> datetime | None:
    """The source's `start_time`, or None. A user-defined source need not have that attribute."""
    return getattr(source, "start_time", None)


def holds_samples(source: Source, start_s: float, end_s: float) -> bool:
    """Whether the source may have samples in this span.

    A source can list the stretches that have samples in `held_s`, a sorted (stretch, 2) array of starts and ends.
    """
    if (held_s := getattr(source, "held_s", None)) is None:
        return True
    return bool(held_s[:, 1].searchsorted(start_s) < held_s[:, 0].searchsorted(end_s))


def cardiac_channels(record: Record) -> tuple[Channel, ...]:
    return record.only(*CARDIAC).channels


def outline(source: Source) -> Record:
    """The channels of a recording, without their samples."""
    return source.crop(source.end_s, source.end_s)


def in_mmhg(channel: Channel) -> Channel:
    """A pressure in mmHg, and any other channel as it is."""
    scale = mmhg_per(channel.unit) if channel.kind in (Kind.ABP, Kind.PRESSURE) else 1
    return channel if scale == 1 else replace(channel, samples=channel.samples * scale, unit="mmHg")


def clamp_span(source: Source, start_s: float, end_s: float) -> tuple[float, float]:
    """The part of a span that lies inside `source`."""
    if not start_s <= end_s:
        raise ValueError(f"start_s must be at most end_s, got {start_s} and {end_s}")
    start_s, end_s = (float(min(max(time_s, source.start_s), source.end_s)) for time_s in (start_s, end_s))
    return start_s, end_s


def sample_at(time_s: float, fs: float) -> int:
    """The first sample taken at or after `time_s`."""
    return math.ceil(time_s * fs - ROUNDING_SAMPLES)


def samples_between(channel: Channel, start_s: float, end_s: float) -> slice:
    """The part of `channel.samples` with `start_s <= t < end_s`."""
    start, stop = (sample_at(time_s, channel.fs) - channel.first_sample for time_s in (start_s, end_s))
    return slice(*(min(max(index, 0), len(channel.samples)) for index in (start, stop)))


def unique_names(names: Iterable[str], *, ignore_case: bool = False) -> list[str]:
    """Tell repeats apart as `name_2`, `name_3`..., without taking a name that is in use."""
    key = str.casefold if ignore_case else str
    names = list(names)
    taken = {key(name) for name in names}
    seen = set()
    unique = []
    for name in names:
        candidate = name
        number = 1
        while key(name) in seen and key(candidate) in taken:
            number += 1
            candidate = f"{name}_{number}"
        seen.add(key(name))
        taken.add(key(candidate))
        unique.append(candidate)
    return unique


def require_record(record: object) -> None:
    if not isinstance(record, Record):
        raise TypeError(f"records must be a Record or a list of them (see read), got {type(record).__name__}")


def require_source(source: object) -> None:
    if not isinstance(source, Source):
        require_record(source)


def require_positive(argument: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{argument} must be a positive number, got {value!r}")


def _as_array(name: str, signal: Any) -> np.ndarray:
    if isinstance(signal, torch.Tensor):
        signal = (signal if signal.is_complex() else signal.float()).numpy(force=True)
    array = np.ma.asarray(signal if isinstance(signal, np.ndarray) else np.asarray(signal))
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise ValueError(f"signal {name!r} must hold real numbers of shape (time,), got {array.dtype} {array.shape}")
    with np.errstate(over="ignore"):
        return np.ma.filled(array.astype(np.float32), np.nan)
