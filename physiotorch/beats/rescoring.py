"""Features of each candidate, from which the rhythm network corrects the beat network's odds."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.candidates import Candidates, channel_shares, frame_of
from physiotorch.beats.evidence import Evidence
from physiotorch.beats.features import frames
from physiotorch.dsp.masked import weighted_mean
from physiotorch.dsp.windows import TINY, excerpts
from physiotorch.dtw.shapes import mean_shapes, warped_match
from physiotorch.signals.rate import FS, samples

CANDIDATE_FEATURES = 23  # the number that `describe_candidates` stacks
LOGIT_SCALE = 4.0  # brings a sure candidate's log-odds near 2
GAP_S = (0.1, 1.5)  # no two candidates are closer, and a more distant one is irrelevant
USUAL_GAP_S = 0.5  # centers the log of the gap near 0
QRS_AFTER_P_S = 0.2  # the upper limit of a normal PR interval
QRS_REACH_S = 0.064  # a candidate's amplitude is measured this far to each side
LEAST_LEVEL = 0.05  # bounds the log of the level in a flat stretch
GREATEST_LOG_RATIO = 4.0  # bounds the log of a ratio of amplitudes


def describe_candidates(found: Candidates, evidence: Evidence, is_lead: Tensor) -> Tensor:
    """(batch, n, CANDIDATE_FEATURES)."""
    frame = frame_of(found.position, evidence)
    share = channel_shares(found.weight, is_lead)
    from_network = [
        found.log_odds / LOGIT_SCALE,
        evidence.output.peak.gather(-1, frame) / LOGIT_SCALE,
        evidence.readable.gather(-1, frame),
        evidence.fibrillation.gather(-1, frame),
        *found.p_types.unbind(-1),
    ]
    from_channels = [
        *_support(found, is_lead),
        *_support(found, ~is_lead),
        evidence.level.gather(-1, frame).clamp_min(LEAST_LEVEL).log(),
        _is_cut_off(frame, evidence),
    ]
    from_other_candidates = [_template_match(found, share), *_gaps(found), *_sizes(found, evidence, share)]
    from_other_candidates += [*_likenesses(found, share, 1), *_likenesses(found, share, 2)]
    return torch.stack(from_network + from_channels + from_other_candidates, -1) * found.real[..., None]


def _support(found: Candidates, among: Tensor) -> list[Tensor]:
    """The highest weight `among` some channels (batch, channel), and their vote from -1 to 1 times that weight."""
    weight = found.weight * among[:, None]
    best = weight.amax(-1)
    return [best, best * weighted_mean(2 * found.belief - 1, weight)]


def _is_cut_off(frame: Tensor, evidence: Evidence) -> Tensor:
    """Whether the signal ends so soon after a candidate that it could be the P wave of the next beat."""
    has_signal = F.pad(evidence.level > 0, (0, 1))
    later = (frame + frames(QRS_AFTER_P_S)).clamp_max(has_signal.shape[-1] - 1)
    return ~has_signal.gather(-1, later)


def _template_match(found: Candidates, share: Tensor) -> Tensor:
    """The DTW match with the closest beat type's templates. All channels share one path, weighted by `share`."""
    sureness = found.log_odds.sigmoid().square() * found.real
    members = found.p_types.mT[:, None] * (found.weight * sureness[..., None]).mT[:, :, None]
    templates = mean_shapes(found.shapes.transpose(1, 2), members).transpose(1, 2)  # (batch, type, channel, time)

    similarity = (found.shapes * share[..., None]).flatten(2) @ templates.flatten(2).mT
    item = torch.arange(len(similarity), device=similarity.device)[:, None]
    template = templates[item, similarity.argmax(-1)]
    match = warped_match(found.shapes.flatten(0, 1), template.flatten(0, 1), weights=share.flatten(0, 1))
    return 4 * match.view_as(sureness) - 3  # rescaled so that a doubtful match is 0 and a perfect one is 1


def _gaps(found: Candidates) -> list[Tensor]:
    """The log of the time to the previous candidate, and to the next."""
    gap_s = (found.position.diff() / FS).clamp(*GAP_S).where(found.real[:, 1:], GAP_S[1])
    return [(F.pad(gap_s, side, value=GAP_S[1]) / USUAL_GAP_S).log() for side in ((1, 0), (0, 1))]


def _sizes(found: Candidates, evidence: Evidence, share: Tensor) -> list[Tensor]:
    """Log amplitude relative to the usual beat and to each adjacent candidate, which the beat network barely sees."""
    reach = samples(QRS_REACH_S)
    waves = excerpts(evidence.wave, found.seen_at.mT.round().long(), reach, reach)
    log_size = (waves.amax(-1) - waves.amin(-1)).mT.clamp_min(TINY).log()
    usual = weighted_mean(log_size, found.weight * (found.log_odds.sigmoid() * found.real)[..., None], 1)[:, None]
    growth = (log_size.diff(dim=1) * share[:, 1:]).sum(-1) * found.real[:, 1:]
    ratios = [((log_size - usual) * share).sum(-1), F.pad(growth, (1, 0)), F.pad(-growth, (0, 1))]
    return [ratio.clamp(-GREATEST_LOG_RATIO, GREATEST_LOG_RATIO) for ratio in ratios]


def _likenesses(found: Candidates, share: Tensor, lag: int) -> list[Tensor]:
    """The correlation with the candidates `lag` places before and after.

    An IABP marker resembles the previous marker, but not the QRS in between.
    """
    correlation = (found.shapes[:, lag:] * found.shapes[:, :-lag]).sum(-1)
    likeness = (correlation * share[:, lag:]).sum(-1) * found.real[:, lag:]
    count = found.real.shape[-1]
    return [F.pad(2 * likeness, side)[:, :count] for side in ((lag, 0), (0, lag))]
