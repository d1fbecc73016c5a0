"""Giving each channel its name, unit and kind. It is the same step after every reader."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from physiotorch.lazy import lazy
from physiotorch.records.errors import RecordError
from physiotorch.records.guessing import Guess, kind_of, says_pressure
from physiotorch.records.kinds import Kind, chosen_kinds, mentions, named_kind
from physiotorch.records.layout import ChannelLayout
from physiotorch.records.notes import IGNORED, OpenedFile, ReadRequest
from physiotorch.records.record import Channel, Record, Source, altered, outline, start_time_of, unique_names, view
from physiotorch.records.shapes import EXCERPT_S, EXCERPTS, excerpt_slices, excerpts_of
from physiotorch.records.stored import stored_view
from physiotorch.records.units import RAW_UNIT, is_pressure_unit, mmhg_per

COUNTS_NAME = r"raw|adc|digital"
IN_VOLTS = re.compile(r"[ _(\[]V[)\]]?$")  # a heading keeps such an end, since it is a lead in "ECG (V)"
CALIBRATION_REMEDY = "State its unit, and any scale and offset, in a layout (--layout)"


class ChannelLabel(NamedTuple):
    """What labeling sets in a `Channel`."""

    name: str
    unit: str
    kind: Kind
    guess: Guess | None
    stated: ChannelLayout = ChannelLayout()  # for its calibration

    @classmethod
    def of(cls, channel: Channel) -> "ChannelLabel":
        return cls(channel.name, channel.unit, channel.kind, channel.guess)

    def apply(self, channel: Channel) -> Channel:
        samples = self.stated.calibrated(channel.samples)
        return altered(channel, name=self.name, unit=self.unit, kind=self.kind, guess=self.guess, samples=samples)


@dataclass(frozen=True, eq=False, repr=False)
class RelabelledSource:
    """A source with relabeled channels. Channels without a label are left out."""

    source: Source
    labels: Mapping[str, ChannelLabel]  # by the channel's name in `source`
    start_time: datetime | None
    may_be_several: bool

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def comments(self) -> tuple[str, ...]:
        return self.source.comments

    @property
    def start_s(self) -> float:
        return self.source.start_s

    @property
    def end_s(self) -> float:
        return self.source.end_s

    @property
    def duration_s(self) -> float:
        return self.source.duration_s

    @property
    def held_s(self) -> np.ndarray | None:
        return getattr(self.source, "held_s", None)

    def crop(self, start_s: float, end_s: float) -> Record:
        return self._outline if start_s == end_s == self.end_s else self.apply(self.source.crop(start_s, end_s))

    @lazy
    def _outline(self) -> Record:
        """Most steps of a job ask for it."""
        return self.apply(outline(self.source))

    def stored_crop(self, start_s: float, end_s: float) -> Record:
        needs_units = any(label.stated.calibrates or mmhg_per(label.unit) != 1 for label in self.labels.values())
        return self.apply((view if needs_units else stored_view)(self.source, start_s, end_s))

    def apply(self, record: Record) -> Record:
        kept = [channel for channel in record.channels if channel.name in self.labels]
        channels = tuple(self.labels[channel.name].apply(channel) for channel in kept)
        return replace(record, channels=channels, start_time=self.start_time, may_be_several=self.may_be_several)

    def excerpts(self, name: str) -> Iterator[np.ndarray]:
        (earlier_name,) = (key for key, label in self.labels.items() if label.name == name)
        return map(self.labels[earlier_name].stated.calibrated, excerpts(self.source, earlier_name))

    def __repr__(self) -> str:
        names = ", ".join(label.name for label in self.labels.values())
        return f"Source({self.name!r}, {self.duration_s:g} s: {names})"


def with_labels(
    source: Source, labels: Mapping[str, ChannelLabel], start_time: datetime | None, may_be_several: bool = False
) -> Source:
    """Relabel a source. A `Record` gives a `Record` that shares its samples."""
    labelled = RelabelledSource(source, labels, start_time, may_be_several)
    return labelled.apply(source) if isinstance(source, Record) else labelled


def excerpts(source: Source, name: str) -> Iterator[np.ndarray]:
    """Yield a few seconds of one channel at each of several times. They are read lazily."""
    if hasattr(source, "excerpts"):  # it knows where the channel has samples
        yield from source.excerpts(name)
    elif isinstance(source, Record):
        yield from excerpts_of(source[name].samples.numpy(force=True), source[name].fs)
    else:
        yield from (crop[name].samples.numpy(force=True) for crop in excerpt_crops(source))


def excerpt_crops(source: Source, most: int = EXCERPTS) -> Iterator[Record]:
    """Yield a few seconds of all channels at each of several times. They are read lazily."""
    for seconds in excerpt_slices(int(source.duration_s), fs=1, most=most):
        start_s = source.start_s + seconds.start
        yield source.crop(start_s, start_s + EXCERPT_S)


def label_channels(opened: OpenedFile, request: ReadRequest, kinds: Mapping[str, str] | None) -> OpenedFile:
    """Name each channel and decide its kind. `kinds` overrule the layout, which overrules the file and any guess."""
    source, notes = opened
    channels = outline(source).channels
    columns = notes.columns or [channel.name for channel in channels]
    layout = request.layout(columns)
    ignored = {channel.name: IGNORED for channel in channels if layout.ignores(channel.name)}
    channels = tuple(channel for channel in channels if channel.name not in ignored)
    if not channels:
        raise RecordError(f"{request.path}: the layout ignores all of its channels")

    names = unique_names(layout.channel(channel.name).name or channel.name for channel in channels)
    chosen = chosen_kinds(kinds, names, str(request.path))
    labels = {
        channel.name: _label(opened, channel, name, chosen.get(name), layout.channel(channel.name))
        for channel, name in zip(channels, names, strict=True)
    }
    uncalibrated = [
        f"{label.name}: {label.guess.reason}. {CALIBRATION_REMEDY}"
        for label in labels.values()
        if label.guess and label.guess.replaces
    ]

    start_time = start_time_of(source)
    if start_time and (zone := layout.time.zone):
        start_time = start_time.astimezone(zone) if start_time.tzinfo else start_time.replace(tzinfo=zone)
    may_be_several = notes.has_loose_names and not layout.one_recording  # a recorder's own format holds one patient
    labelled = with_labels(source, labels, start_time, may_be_several)
    original_names = {label.name: name for name, label in labels.items()}
    notes = replace(
        notes,
        columns=columns,
        skipped=notes.skipped | ignored,
        stated=layout,
        original_names=original_names,
        remarks=[*notes.remarks, *uncalibrated],
    )
    return OpenedFile(labelled, notes)


def _label(opened: OpenedFile, channel: Channel, name: str, kind: Kind | None, stated: ChannelLayout) -> ChannelLabel:
    def samples() -> Iterator[np.ndarray]:
        return map(stated.calibrated, excerpts(opened.source, channel.name))

    kind = kind or stated.kind
    unit = stated.unit or channel.unit
    if stated.calibrates:
        gives_figures = (kind or named_kind(name)) in (Kind.ABP, Kind.NUMERIC) or says_pressure(name, unit)
        if gives_figures and unit in (channel.unit, RAW_UNIT) and not is_pressure_unit(unit):
            unit = ""  # volts or counts are what was stored, before the scale
    elif not stated.unit:
        is_bare_pressure = not unit and (named_kind(name) is Kind.ABP or says_pressure(name, unit))
        may_be_counts = channel.name in opened.notes.with_gain or (is_bare_pressure and mentions(name, COUNTS_NAME))
        if is_bare_pressure and IN_VOLTS.search(name):
            unit = "V"
        elif may_be_counts and not any((excerpt % 1 > 0).any() for excerpt in samples()):
            unit = RAW_UNIT
    return ChannelLabel(
        name, unit, *kind_of(name, unit, channel.fs, samples, kind, opened.notes.has_loose_names), stated
    )
