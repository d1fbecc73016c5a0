"""The default method: one network proposes beats, and another rescores them and types those that the rhythm keeps."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.candidates import Candidates, channel_shares, chosen, find_candidates, frame_of
from physiotorch.beats.channels import QUIET_LEVEL, Marks
from physiotorch.beats.evidence import Evidence, read_signals
from physiotorch.beats.features import FRAME, FRAME_S, by_second, frames
from physiotorch.beats.fibrillation import fibrillating
from physiotorch.beats.network import BeatNetwork, Choice
from physiotorch.beats.rescoring import describe_candidates
from physiotorch.beats.result import CONFIDENT
from physiotorch.beats.rhythm import choose_beats
from physiotorch.beats.rhythm_network import UNSEEN_CLASSES, RhythmNetwork
from physiotorch.beats.sequence import BeatSequence, describe_beats
from physiotorch.beats.timing import refine
from physiotorch.devices import full_precision, upload
from physiotorch.dsp.masked import weighted_mean
from physiotorch.dsp.windows import long_runs, moving_max, moving_sum, ramp
from physiotorch.models import load_companion, load_model, on_device
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, samples

LEAST_GAP_S = 1.5
LULL_S = 0.8  # a shorter one does not split a gap
BEAT_S = 0.2  # to each side of a beat, there is no gap
LIKELY_ODDS, LEAST_LIKELY = 2.0, 3  # without so many such beats, or one that is confident, a span is all noise
AROUND_S = 10.0
STRONG, BACKING_HZ, CLEAN_WEIGHT = (0.93, 0.99), (0.1, 0.25), (0.5, 0.75)  # each from no backing to full
REPEATING = (0.9, 1.0)  # the correlation of two successive beats in a lead, for no trust and for full trust
SLOWEST_INTERVAL_S = 3.0  # 20 beats a minute
DOUBT = 0.55  # a beat without backing loses this share of its confidence, and so is never confident


class Untyped(NamedTuple):
    """The beats of a batch, before they have their types."""

    evidence: Evidence
    marks: Marks
    candidates: Candidates
    beats: Candidates

    def sequence(self, signals: Signals) -> BeatSequence:
        is_lead = signals.is_kind(Kind.ECG)
        return describe_beats(self.beats, self.marks.confidence, self.evidence.wave, is_lead, _lead_columns(signals))


@dataclass(frozen=True)
class Robust:
    """`rescoring` and `rhythm` can be turned off, to measure what each adds."""

    network: BeatNetwork
    rescoring: bool = True
    rhythm: bool = True
    rhythm_network: RhythmNetwork = field(default_factory=lambda: load_model(RhythmNetwork, None))

    @classmethod
    def choose(cls, model: Choice) -> "Robust":
        """A model that holds no rhythm network is paired with the shipped one."""
        return cls(load_model(BeatNetwork, model), rhythm_network=load_companion(RhythmNetwork, model))

    def identities(self) -> list[str]:
        return [self.network.identity(), self.rhythm_network.identity()]

    def to(self, device: torch.device) -> "Robust":
        """This spares each later batch the copying of the weights."""
        network = on_device(self.network, device, torch.float32)
        return replace(self, network=network, rhythm_network=on_device(self.rhythm_network, device, torch.float32))

    def __call__(self, signals: Signals) -> Marks:
        return self.typed(signals, self.find(signals))

    def find(self, signals: Signals) -> Untyped:
        with full_precision(signals.device):
            return self._decide(signals, read_signals(self.network, signals))

    def typed(self, signals: Signals, found: Untyped) -> Marks:
        with full_precision(signals.device):
            sequence = found.sequence(signals)
            output = on_device(self.rhythm_network, signals.device, torch.float32)(sequence)
        in_a_lead = sequence.weight.amax(-1, keepdim=True) > 0
        p_classes = output.classes.softmax(-1).where(in_a_lead, upload(UNSEEN_CLASSES, signals.device))
        normal, supraventricular, ventricular, paced = p_classes.unbind(-1)
        return found.marks._replace(
            p_types=torch.stack([normal + supraventricular, ventricular, paced], -1),
            p_supraventricular=supraventricular,
            p_af=output.atrial_fibrillation.sigmoid(),
        )

    def _decide(self, signals: Signals, evidence: Evidence) -> Untyped:
        is_lead = signals.is_kind(Kind.ECG)
        in_fibrillation = fibrillating(evidence.fibrillation)
        has_signal = signals.mask[..., ::FRAME].any(1)
        found = find_candidates(evidence, is_lead, has_signal & ~in_fibrillation)
        log_odds = self._rescored(found, evidence, is_lead) if self.rescoring else found.log_odds
        log_odds = log_odds.where(found.real & found.weight.any(-1), -torch.inf)
        kept, log_odds = choose_beats(found.position, log_odds, _clean(found), self.rhythm)
        beats = chosen(found._replace(log_odds=log_odds), kept)
        confidence = _confidence(evidence, beats)
        likely = (beats.real & (beats.log_odds > LIKELY_ODDS)).sum(-1) >= LEAST_LIKELY
        kept = beats.real & (likely | (confidence >= CONFIDENT).any(-1))[:, None]

        seen = (beats.belief * beats.weight * kept[..., None]).mT
        position, time_error = refine(signals, evidence.wave, beats.position, beats.seen_at.mT.round().long(), seen)
        marks = Marks(
            position=position.cummax(-1).values,
            kept=kept,
            confidence=confidence,
            weights=channel_shares(beats.weight, is_lead),
            time_error=time_error,
            unreadable=_unreadable(evidence, position, kept) & ~in_fibrillation,
            fibrillating=in_fibrillation,
            p_fibrillation=by_second(evidence.fibrillation[:, None], has_signal)[:, 0],
            size=evidence.size,
            trust=_trust_by_second(evidence, has_signal, beats._replace(real=kept), is_lead),
            delay=_delay_by_second(evidence, position, beats.seen_at.mT, seen),
            delay_votes=evidence.delay_votes,
        )
        return Untyped(evidence, marks, found, beats._replace(real=kept, position=marks.position))

    def _rescored(self, found: Candidates, evidence: Evidence, is_lead: Tensor) -> Tensor:
        network = on_device(self.rhythm_network, is_lead.device, torch.float32)
        return network.rescore(found.log_odds, describe_candidates(found, evidence, is_lead), found.real)


def _trust_by_second(evidence: Evidence, has_signal: Tensor, beats: Candidates, is_lead: Tensor) -> Tensor:
    """(batch, channel, second). The network doubts a very broad QRS, but noise never repeats as beats do."""
    trust = by_second(evidence.trust, has_signal)
    alike = (beats.shapes[:, 1:] * beats.shapes[:, :-1]).sum(-1) * beats.real[:, 1:, None] * is_lead[:, None]
    short = beats.position.diff() < samples(SLOWEST_INTERVAL_S)
    repeats = F.pad((ramp(alike, *REPEATING) * short[..., None]).mT, (1, 1))  # (batch, channel, interval)

    middle = FS * (torch.arange(trust.shape[-1], device=trust.device) + 0.5)
    position = beats.position.masked_fill(~beats.real, torch.inf)
    interval = torch.searchsorted(position, middle.expand(len(position), -1).contiguous())
    return torch.maximum(trust, repeats.take_along_dim(interval[:, None], -1) * (trust > 0))


def _delay_by_second(evidence: Evidence, position: Tensor, seen_at: Tensor, seen: Tensor) -> Tensor:
    """(batch, channel, second) in samples: the tracked delay, which is in whole frames, less its mean rounding."""
    tracked = FRAME * evidence.delay
    at_beats = tracked.take_along_dim(frame_of(position, evidence)[:, None], -1)
    rounding = weighted_mean(at_beats - (seen_at - position[:, None]), seen)
    delay = by_second(tracked - rounding[..., None], torch.ones_like(evidence.readable))
    return delay.masked_fill(~evidence.measured[..., None], torch.nan)


def _clean(candidates: Candidates) -> Tensor:
    return ramp(candidates.weight.amax(-1), *CLEAN_WEIGHT)


def _lead_columns(signals: Signals) -> list[int]:
    """Without any lead, the first channel stands in, and has no weight."""
    return sorted({j for own in signals.kinds for j, kind in enumerate(own) if kind is Kind.ECG}) or [0]


def _confidence(evidence: Evidence, beats: Candidates) -> Tensor:
    """Noise now and then looks like a beat or two. So a beat needs a clean channel, or strong beats around it."""
    frame, reach = frame_of(beats.position, evidence), frames(AROUND_S)
    own = beats.log_odds.sigmoid() * (1 - evidence.fibrillation.gather(-1, frame)) * beats.real
    strong = ramp(own, *STRONG)
    around = moving_sum(torch.zeros_like(evidence.readable).scatter_add_(-1, frame, strong), reach, reach)
    seconds = FRAME_S * moving_sum((evidence.readable > 0).float(), reach, reach).clamp_min(1)
    backing = torch.maximum(ramp((around / seconds).gather(-1, frame), *BACKING_HZ), strong * _clean(beats))
    return own * (1 - DOUBT * (1 - backing))


def _unreadable(evidence: Evidence, position: Tensor, kept: Tensor) -> Tensor:
    """(batch, frame): the stretches in which a beat could hide."""
    beat = torch.zeros_like(evidence.readable).scatter_add_(-1, frame_of(position, evidence), kept.float()) > 0
    empty = ~moving_max(beat, frames(BEAT_S), frames(BEAT_S))
    noisy = (evidence.readable < 0.5) & (evidence.level > QUIET_LEVEL)
    noisy = ~long_runs(~noisy, frames(LULL_S))
    return long_runs(empty & noisy, frames(LEAST_GAP_S))
