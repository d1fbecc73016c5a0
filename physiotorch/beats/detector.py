"""The default method: the beat network proposes beats, and the rhythm network rescores and classifies them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.batch import BeatBatch, unknown_types
from physiotorch.beats.calm import calm_cells
from physiotorch.beats.candidates import (
    Candidates,
    channel_shares,
    chosen,
    describe_candidates,
    find_candidates,
    frame_of,
)
from physiotorch.beats.decoding import af_probability
from physiotorch.beats.evidence import FrameEvidence, read_signals
from physiotorch.beats.features import FRAME, FRAME_S, by_second, frames
from physiotorch.beats.network import CONFIDENT, BeatNetwork, Choice
from physiotorch.beats.rhythm_network import UNSEEN_CLASSES, RhythmNetwork
from physiotorch.beats.selection import against_rivals, choose_beats
from physiotorch.beats.sequence import BeatSequence, describe_beats
from physiotorch.beats.timing import refine
from physiotorch.beats.too_fast import too_fast
from physiotorch.devices import constant, full_precision
from physiotorch.dsp.masked import any_along, as_float, pack, weighted_mean
from physiotorch.dsp.windows import long_runs, moving_max, moving_sum, ramp
from physiotorch.models import load_companion, load_model, placed_on
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.batch import pad
from physiotorch.signals.rate import CELL, FS, samples

# Gaps: stretches of noise in which no beat can be read.
QUIET_LEVEL = 0.7  # of the usual size: a quieter stretch is a pause, and must never be reported as a gap
LEAST_GAP_S = 1.5  # shorter noise is not reported
LULL_S = 0.8  # a shorter break in the noise does not split a gap
BEAT_S = 0.2  # no gap comes this close to a beat

# A span without a confident beat is taken for pure noise, unless it has enough likely beats.
LIKELY_ODDS = 2.0  # the log-odds of a likely beat
LEAST_LIKELY = 3  # how many are enough

# A confident beat needs support from strong beats nearby or from a clean channel. Each pair is a ramp from 0 to 1.
AROUND_S = 10.0  # how far to each side strong beats are counted
STRONG = (0.93, 0.99)  # the probability of a strong beat
BACKING_HZ = (0.1, 0.25)  # strong beats per second
CLEAN_WEIGHT = (0.5, 0.75)  # the weight of a clean channel
DOUBT = 0.55  # the share of confidence lost without support; over half, so that such a beat is never confident

REPEATING = (0.9, 1.0)  # the correlation of two successive beats in a lead, from no trust to full trust
SLOWEST_INTERVAL_S = 3.0  # 20 beats a minute


class Detection(NamedTuple):
    """The beats of a batch, and what they were derived from."""

    evidence: FrameEvidence
    candidates: Candidates
    sequence: BeatSequence | None  # the rhythm network's input, if the beats were classified
    beats: BeatBatch


@dataclass(frozen=True)
class BeatDetector:
    """The default beat detector. `rescoring` and `rhythm` can be turned off to measure what each adds."""

    network: BeatNetwork
    rescoring: bool = True
    rhythm: bool = True
    rhythm_network: RhythmNetwork = field(default_factory=lambda: load_model(RhythmNetwork, None))

    @classmethod
    def choose(cls, model: Choice) -> "BeatDetector":
        """A model that holds no rhythm network is paired with the shipped one."""
        return cls(load_model(BeatNetwork, model), rhythm_network=load_companion(RhythmNetwork, model))

    def identities(self) -> list[str]:
        return [self.network.identity(), self.rhythm_network.identity()]

    def to(self, device: torch.device) -> "BeatDetector":
        """Move both networks, so that later batches need not check whether they have changed."""
        network = placed_on(self.network, device, torch.float32)
        return replace(self, network=network, rhythm_network=placed_on(self.rhythm_network, device, torch.float32))

    def __call__(self, signals: Signals) -> BeatBatch:
        return self.detect(signals).beats

    def detect(self, signals: Signals, with_types: bool = True) -> Detection:
        signals = pad(signals, -signals.samples.shape[-1] % CELL)
        with full_precision(signals.device):
            return self._detect(signals, with_types)

    def _detect(self, signals: Signals, with_types: bool) -> Detection:
        evidence = read_signals(self.network, signals)
        rhythm_network = placed_on(self.rhythm_network, signals.device, torch.float32)
        is_lead = signals.is_kind(Kind.ECG)
        in_fibrillation = evidence.fibrillating
        has_signal = evidence.live[..., ::FRAME].contiguous()
        may_beat = has_signal & ~in_fibrillation
        candidates = find_candidates(evidence, is_lead, may_beat)
        log_odds = candidates.log_odds
        clean = _clean(candidates)
        if self.rescoring:
            features = describe_candidates(candidates, evidence, is_lead)
            rescored = rhythm_network.rescore(log_odds, features, candidates.real)
            # In a clean pulse wave without a lead, the rescoring takes more dicrotic waves for beats than it finds.
            has_no_lead = ~(candidates.weight * is_lead[:, None]).any(-1)
            log_odds = rescored.lerp(log_odds, clean * has_no_lead)
        log_odds = log_odds.where(candidates.real & candidates.weight.any(-1), -torch.inf)
        kept, log_odds = choose_beats(candidates.position, log_odds, clean, self.rhythm)
        order = pack(kept)
        beats = chosen(candidates._replace(log_odds=log_odds), order, kept.gather(-1, order))
        unrivaled = against_rivals(candidates.log_odds, candidates.real, kept).gather(-1, order)

        confidence = _confidence(evidence, beats).minimum(unrivaled)
        has_likely_beats = (beats.real & (beats.log_odds > LIKELY_ODDS)).sum(-1) >= LEAST_LIKELY
        has_confident_beat = (confidence >= CONFIDENT).any(-1)
        is_too_fast = too_fast(evidence, _has_beat(evidence, beats.position, beats.real), may_beat)
        kept = beats.real & ((has_likely_beats | has_confident_beat) & ~is_too_fast)[:, None]

        seen = (beats.belief * beats.weight * kept[..., None]).mT  # how surely each channel shows each beat
        position, time_error = refine(signals, evidence, beats.position, beats.seen_at.mT.round().long(), seen)
        beats = beats._replace(real=kept)
        timed = beats._replace(position=position.cummax(-1).values)
        calm = calm_cells(signals, evidence.leads, timed.position, kept & (confidence >= CONFIDENT), beats.belief.mT)
        calm = calm.repeat_interleave(CELL // FRAME, -1)
        sequence = None
        if with_types:
            sequence = describe_beats(timed, confidence, evidence.wave, is_lead, _lead_columns(signals))
        batch = BeatBatch(
            timed.position,
            kept,
            confidence,
            channel_shares(beats.weight, is_lead),
            *(_types(rhythm_network, sequence, confidence * kept) if sequence else unknown_types(confidence)),
            live=evidence.live,
            time_error=time_error,
            unreadable=_unreadable(evidence, position, kept, calm) & ~in_fibrillation,
            fibrillating=in_fibrillation,
            p_fibrillation=by_second(evidence.fibrillation[:, None], has_signal)[:, 0],
            size=evidence.size,
            too_fast=may_beat & is_too_fast[:, None],
            trust=_trust_by_second(evidence, has_signal, beats, is_lead),
            calm=by_second(as_float(calm)) == 1,
            delay=_delay_by_second(evidence, position, beats.seen_at.mT, seen),
            delay_votes=evidence.delay_votes,
        )
        return Detection(evidence, candidates, sequence, batch)


def _types(network: RhythmNetwork, sequence: BeatSequence, confidence: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`p_types`, `p_supraventricular` and `p_af`."""
    output = network(sequence)
    unseen = constant(UNSEEN_CLASSES, confidence.device)
    p_classes = output.classes.softmax(-1).where(sequence.in_a_lead[..., None], unseen)
    normal, supraventricular, ventricular, paced = p_classes.unbind(-1)
    p_types = torch.stack([normal + supraventricular, ventricular, paced], -1)
    p_af = af_probability(output.atrial_fibrillation, confidence)
    return p_types, supraventricular * (1 - p_af), p_af  # in AF, no beat is due, and so none is premature


def _trust_by_second(evidence: FrameEvidence, has_signal: Tensor, beats: Candidates, is_lead: Tensor) -> Tensor:
    """(batch, channel, second): the network's trust, raised where successive beats in a lead are nearly identical.

    The network distrusts a very broad QRS even in a clean lead, but noise never repeats that exactly.
    """
    trust = by_second(evidence.trust, has_signal)
    correlation = (beats.shapes[:, 1:] * beats.shapes[:, :-1]).sum(-1)
    correlation = correlation * beats.real[:, 1:, None] * is_lead[:, None]
    is_consecutive = beats.position.diff() < samples(SLOWEST_INTERVAL_S)
    repetition = ramp(correlation, *REPEATING) * is_consecutive[..., None]
    repetition = F.pad(repetition.mT, (1, 1))  # (batch, channel, interval)

    mid_second = FS * (torch.arange(trust.shape[-1], device=trust.device) + 0.5)
    position = beats.position.masked_fill(~beats.real, torch.inf)
    interval = torch.searchsorted(position, mid_second.expand(len(position), -1).contiguous())
    return torch.maximum(trust, repetition.take_along_dim(interval[:, None], -1) * (trust > 0))


def _delay_by_second(evidence: FrameEvidence, position: Tensor, seen_at: Tensor, seen: Tensor) -> Tensor:
    """(batch, channel, second) in samples: the tracked delay, corrected for its mean rounding to whole frames."""
    tracked = FRAME * evidence.delay
    at_beats = tracked.take_along_dim(frame_of(position, evidence)[:, None], -1)
    rounding = weighted_mean(at_beats - (seen_at - position[:, None]), seen)
    delay = by_second(tracked - rounding[..., None])
    return delay.masked_fill(~evidence.measured[..., None], torch.nan)


def _clean(candidates: Candidates) -> Tensor:
    """(batch, n) from 0 to 1: how clean the best channel is at each candidate."""
    return ramp(candidates.weight.amax(-1), *CLEAN_WEIGHT)


def _lead_columns(signals: Signals) -> list[int]:
    """The channels that are an ECG lead in any item. If there is none, channel 0 stands in, with no weight."""
    return sorted({j for kinds in set(signals.kinds) for j, kind in enumerate(kinds) if kind is Kind.ECG}) or [0]


def _confidence(evidence: FrameEvidence, beats: Candidates) -> Tensor:
    """Noise can mimic a beat or two, so a confident beat needs a clean channel or strong beats around it."""
    frame = frame_of(beats.position, evidence)
    probability = beats.log_odds.sigmoid() * (1 - evidence.fibrillation.gather(-1, frame)) * beats.real
    strong = ramp(probability, *STRONG)

    reach = frames(AROUND_S)
    strong_by_frame = torch.zeros_like(evidence.readable).scatter_add_(-1, frame, strong)
    strong_nearby = moving_sum(strong_by_frame, reach, reach)
    signal_nearby_s = FRAME_S * moving_sum((evidence.readable > 0).float(), reach, reach).clamp_min(1)
    strong_hz = (strong_nearby / signal_nearby_s).gather(-1, frame)

    support = torch.maximum(ramp(strong_hz, *BACKING_HZ), strong * _clean(beats))
    return probability * (1 - DOUBT * (1 - support))


def _has_beat(evidence: FrameEvidence, position: Tensor, kept: Tensor) -> Tensor:
    """(batch, frame)."""
    return torch.zeros_like(evidence.readable).scatter_add_(-1, frame_of(position, evidence), kept.float()) > 0


def _unreadable(evidence: FrameEvidence, position: Tensor, kept: Tensor, calm: Tensor) -> Tensor:
    """(batch, frame): stretches without a beat that are noisy enough to hide one."""
    far_from_beats = ~moving_max(_has_beat(evidence, position, kept), frames(BEAT_S), frames(BEAT_S))
    noisy = (evidence.readable < 0.5) & (evidence.level > QUIET_LEVEL) & ~any_along(calm, 1)
    noisy = ~long_runs(~noisy, frames(LULL_S))  # close short breaks
    return long_runs(far_from_beats & noisy, frames(LEAST_GAP_S))
