"""The analysis of one batch of `Signals`, on its device. Each part is computed once, and only if it is asked for."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch

from physiotorch.beats import Published, shown_by_a_lead
from physiotorch.beats.batch import BeatBatch
from physiotorch.beats.detector import BeatDetector, Detection
from physiotorch.beats.network import Choice as BeatChoice
from physiotorch.beats.published.pan_tompkins import pan_tompkins
from physiotorch.devices import upload
from physiotorch.lazy import lazy
from physiotorch.quality.agreement import Heartbeats
from physiotorch.quality.features import Features, window_features
from physiotorch.quality.grading import Choice as QualityChoice
from physiotorch.quality.grading import Grader, choose_grader, grade
from physiotorch.quality.indices import INDICES, Indices, grade_pulses
from physiotorch.quality.onsets import DETECTORS, PULSATILE
from physiotorch.quality.pulses import Pulses
from physiotorch.quality.tables import GradedRows, pulse_table
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.batch import Place, single_channels
from physiotorch.signals.rate import FS

Method = Callable[[Signals], BeatBatch]
DEFAULT = "robust"
CLASSIC: dict[str, Method] = {"published": Published(), "pan_tompkins": pan_tompkins}


@dataclass(frozen=True)
class Analyzer:
    """The models that an analysis uses. A `classic` method replaces the network's beats, but not its delays or QRS."""

    detector: BeatDetector
    grader: Grader
    classic: Method | None = None

    @classmethod
    def choose(
        cls, beat_model: BeatChoice = None, quality_model: QualityChoice = None, method: str | Method = DEFAULT
    ) -> "Analyzer":
        if not callable(method) and method not in (DEFAULT, *CLASSIC):
            raise ValueError(f"method must be one of {', '.join([DEFAULT, *CLASSIC])}, got {method!r}")
        if method != DEFAULT and beat_model is not None:
            raise ValueError(f"a model of beats is for the method {DEFAULT}, got the method {method!r}")
        grader = choose_grader(quality_model)
        if isinstance(method, BeatDetector):
            return cls(method, grader)
        classic = method if callable(method) else CLASSIC.get(method)
        return cls(BeatDetector.choose(beat_model), grader, classic)

    def identity(self) -> dict[str, str]:
        """A fingerprint of each model, which changes whenever its results might."""
        models = {"beats": self.detector.network, "rhythm": self.detector.rhythm_network, "quality": self.grader}
        return {f"{task}.model": model.identity() for task, model in models.items()}

    @property
    def needs_despiking(self) -> bool:
        return isinstance(self.classic, Published)


class PulseRows(NamedTuple):
    """The pulses of a batch's pulse waves, with a row for each channel."""

    places: list[Place]
    pulses: Pulses


def find_pulses(
    signals: Signals, onsets: str, items: Collection[int] | None = None, first: int = 0
) -> Iterator[PulseRows]:
    """Find the pulses in the given `items` (by default all), from the sample `first` on.

    All kinds take one pass, unless their detectors differ.
    """
    detectors = DETECTORS[onsets]
    is_one_pass = len(set(detectors.values())) == 1
    passes = [PULSATILE] if is_one_pass else [(kind,) for kind in PULSATILE]
    for kinds in passes:
        places = [(item, channel) for item, channel in signals.places(*kinds) if items is None or item in items]
        if places:
            rows = single_channels(signals, places, first)
            yield PulseRows(places, Pulses.find(rows, detectors[kinds[0]]))


@dataclass(frozen=True)
class BatchAnalysis:
    """Pulses and their windows count from the sample `pulses_from`, which lets a window end at a given moment."""

    analyzer: Analyzer
    signals: Signals
    pulses_from: int = 0
    with_types: bool = True  # grading pulses needs the beats, but not their types

    @lazy
    def detection(self) -> Detection:
        return self.analyzer.detector.detect(self.signals, self.with_types and not self.analyzer.classic)

    def beats(self, with_delays: bool) -> BeatBatch:
        if self.analyzer.classic is None:
            return self.detection.beats
        beats = self.analyzer.classic(self.signals)
        if not with_delays:
            return beats
        return beats._replace(delay=self.detection.beats.delay, delay_votes=self.detection.beats.delay_votes)

    def features(self, rows: PulseRows, with_beats: bool = True) -> tuple[Indices, Features]:
        has_lead = any(Kind.ECG in self.signals.kinds[item] for item, _ in rows.places)
        indices = grade_pulses(rows.pulses)
        beats = self._heartbeats(rows.places) if with_beats and has_lead else None
        return indices, window_features(rows.pulses, indices, beats)

    @lazy
    def quality(self) -> list[GradedRows]:
        return self.quality_of(range(len(self.signals)))

    def quality_of(self, items: Collection[int]) -> list[GradedRows]:
        found = find_pulses(self.signals, self.analyzer.grader.onsets, items, self.pulses_from)
        return [self.graded(rows) for rows in found]

    def graded(self, rows: PulseRows) -> GradedRows:
        grader = self.analyzer.grader
        indices, features = self.features(rows, grader.uses_beats)
        table = pulse_table(rows.pulses) | dict(zip(INDICES, indices.sqi.T, strict=True)) | {"grade": indices.grade}
        return GradedRows(rows.places, grade(grader, features), table)

    def _heartbeats(self, places: list[Place]) -> Heartbeats:
        beats = self.detection.beats
        time_s = beats.position.double() / FS
        lead_trust = torch.where(self.signals.is_kind(Kind.ECG)[..., None], beats.trust, 0).amax(1)
        shown = beats.kept & shown_by_a_lead(time_s, beats.confidence, lead_trust)

        item, channel = upload(places, self.signals.device).unbind(-1)
        from_s = self.pulses_from / FS
        shown = shown & (time_s >= from_s)
        return Heartbeats(time_s[item] - from_s, shown[item], beats.delay[item, channel, round(from_s) :] / FS)
