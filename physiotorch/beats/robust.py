"""The default method: every channel proposes beats, and weighted time warping and the rhythm decide."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.channels import Marks, credit
from physiotorch.beats.delays import learn_delays
from physiotorch.beats.events import Events, find_events, waves
from physiotorch.beats.evidence import Evidence, weigh_events
from physiotorch.beats.rhythm import choose_beats
from physiotorch.beats.templates import Templates, closest
from physiotorch.beats.timing import refine
from physiotorch.dsp.masked import pack, quantile, weighted_mean
from physiotorch.dsp.windows import TINY, ramp, triangular_sum
from physiotorch.dtw.shapes import shapes_at, warped_match
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, in_cells, nearby, peaks, samples

TRUST_POWER = 3  # so that one clean channel outweighs several noisy ones
LEAST_WEIGHT = 0.03  # so that the least bad channel still decides when none is clean
MERGE_S = 0.032
PULSE_VOTE = 0.3  # in placing a proposal, against an ECG's 1
LEAST_VOTE = 0.01
LEAD_TOLERANCE_S, PULSE_TOLERANCE_S = 0.06, 0.09

ECG_SAY = 2.0  # against the pulses' 1
MISSING_PULSE = 0.8  # counts for less than a present one, since an early beat may eject nothing
UNDECIDED = 0.15  # weight of the opinion that nothing is known
CLEAN_PULSE = 0.4  # the weight at which pulses overrule a silent ECG, as when a lead is off
EVEN_JOINT_MATCH, WORST_JOINT_MATCH = 0.8, 0.5

SCORE_ODDS, TRUST_ODDS, BASE_ODDS = 4.0, 5.0, -1.5  # log-odds that a chosen beat is real
# Smooth noise earns middling trust. Where even the best tenth of a span is no better, every beat is in doubt.
BEST_QUANTILE, NOISE_TRUST, CLEAN_TRUST, DOUBT_ODDS = 0.9, 0.6, 0.76, -7.0


class Sightings(NamedTuple):
    """What each channel shows of each proposal: (span, channel, proposal)."""

    position: Tensor  # of its own event, or where that was due
    support: Tensor
    weight: Tensor
    silence: Tensor


class Analysis(NamedTuple):
    """The beats, and what each channel showed on its own."""

    beats: Marks
    wave: Tensor
    envelope: Tensor
    events: Events
    evidence: Evidence
    templates: Templates


def find_beats(signals: Signals) -> Marks:
    return analyse(signals).beats


def analyse(signals: Signals) -> Analysis:
    wave, envelope = waves(signals)
    events = find_events(signals, wave, envelope)
    evidence, templates = weigh_events(signals, wave, events)
    delay, measured, agreement, anchor = learn_delays(signals, evidence)
    standing = credit(signals) * agreement.masked_fill(signals.is_kind(Kind.ECG), 1)
    weight = (evidence.trust**TRUST_POWER + LEAST_WEIGHT * (evidence.trust > 0)) * standing[..., None]

    position, real = _propose(signals, evidence, weight, delay)
    seen = _look_up(signals, evidence, weight, position[:, None] + in_cells(delay, position[:, None]))
    trust = seen.weight.amax(1)
    share = F.normalize(seen.weight * torch.where(signals.is_kind(Kind.ECG), ECG_SAY, 1)[..., None], p=1, dim=1).mT
    joint = _joint_match(wave, templates, seen.position, share, real)
    score = _vote(signals, seen) + trust * (joint.clamp_min(WORST_JOINT_MATCH) - EVEN_JOINT_MATCH)
    kept = choose_beats(position, score.masked_fill(~real, -torch.inf), trust)
    confidence = _confidence(evidence, score, trust)

    order = pack(kept)
    kept = kept.gather(-1, order)
    order = (order * kept).cummax(-1).values  # padding repeats the last beat, as the end of an unpadded row would
    position, confidence = position.gather(-1, order), confidence.gather(-1, order)
    seen = Sightings(*(x.take_along_dim(order[:, None], -1) for x in seen))
    position = refine(signals, wave, position, seen.position, seen.support * seen.weight * kept[:, None], anchor)
    share = share.take_along_dim(order[..., None], 1)
    beats = Marks(position, kept, confidence, share, delay.mean(-1).masked_fill(~measured, torch.nan))
    return Analysis(beats, wave, envelope, events, evidence, templates)


def _propose(signals: Signals, evidence: Evidence, weight: Tensor, delay: Tensor) -> tuple[Tensor, Tensor]:
    """Where the channels' events, moved back to the QRS, pile up: positions (span, n), and which are not padding."""
    at_qrs = (evidence.position - delay).round().long()
    votes = evidence.belief * weight * torch.where(signals.is_kind(Kind.ECG), 1, PULSE_VOTE)[..., None] * (at_qrs >= 0)
    pile = torch.zeros_like(signals.samples[:, 0])
    pile.scatter_add_(-1, at_qrs.clamp(0, pile.shape[-1] - 1).flatten(1), votes.flatten(1))
    position, height = peaks(triangular_sum(pile, samples(MERGE_S)))
    real = height > LEAST_VOTE * weight.amax(1).clamp_min(TINY)
    order = pack(real)
    return position.gather(-1, order).float(), real.gather(-1, order)


def _look_up(signals: Signals, evidence: Evidence, weight: Tensor, due: Tensor) -> Sightings:
    """The best event of each channel near the positions `due` (span, channel, proposal)."""
    candidates = nearby(evidence.position, due, 1)
    tolerance = torch.where(signals.is_kind(Kind.ECG), LEAD_TOLERANCE_S, PULSE_TOLERANCE_S)[..., None, None] * FS
    closeness = (-((candidates - due[..., None]) / tolerance).pow(4) / 2).exp()
    support, best = (nearby(evidence.belief, due, 1) * closeness).max(-1)
    position = torch.where(support > LEAST_VOTE, candidates.gather(-1, best[..., None])[..., 0], due.long())
    weight = in_cells(weight, due) * (due < signals.samples.shape[-1])
    return Sightings(position, support, weight, in_cells(evidence.silence, due))


def _vote(signals: Signals, seen: Sightings) -> Tensor:
    """(span, proposal), positive for a beat. The leads have one voice and the pulses one, however many there are."""

    def voice(members: Tensor) -> tuple[Tensor, Tensor]:
        weight = seen.weight * members[..., None]
        return 2 * weighted_mean(seen.support, weight.square(), 1) - 1, weight.amax(1)

    (ecg, ecg_weight), (pulse, pulse_weight) = voice(signals.is_kind(Kind.ECG)), voice(~signals.is_kind(Kind.ECG))
    opinion = ECG_SAY * ecg_weight * ecg + pulse_weight * F.leaky_relu(pulse, MISSING_PULSE)
    silence = (seen.silence * signals.is_kind(Kind.ECG)[..., None]).amax(1) * (1 - pulse_weight / CLEAN_PULSE).relu()
    return opinion / (ECG_SAY * ecg_weight + pulse_weight + UNDECIDED) - silence


def _joint_match(wave: Tensor, templates: Templates, position: Tensor, share: Tensor, real: Tensor) -> Tensor:
    """(span, proposal): all channels against their templates along one warping path, each by its `share`."""
    shapes = shapes_at(wave, position)
    pairs = (x.transpose(1, 2)[real] for x in (shapes, closest(shapes, templates)))
    return torch.zeros_like(real, dtype=wave.dtype).masked_scatter_(real, warped_match(*pairs, weights=share[real]))


def _confidence(evidence: Evidence, score: Tensor, trust: Tensor) -> Tensor:
    best = quantile(evidence.trust, evidence.trust > 0, BEST_QUANTILE).amax(-1, keepdim=True)
    doubt = 1 - ramp(best, NOISE_TRUST, CLEAN_TRUST)
    return (BASE_ODDS + SCORE_ODDS * score + TRUST_ODDS * trust + DOUBT_ODDS * doubt).sigmoid()
