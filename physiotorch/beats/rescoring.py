"""What the rhythm network is told about each candidate, to correct the beat network's odds that it is a beat."""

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

CANDIDATE_FEATURES = 23
LOGIT_SCALE = 4.0  # brings a sure candidate's log-odds near 2
GAP_S = (0.1, 1.5)  # no two candidates are closer, and one that is further away has no bearing
USUAL_GAP_S = 0.5
QRS_AFTER_P_S = 0.2
QRS_REACH_S = 0.064
LEAST_LEVEL, GREATEST_LOG_RATIO = 0.05, 4.0


def describe_candidates(found: Candidates, evidence: Evidence, is_lead: Tensor) -> Tensor:
    """(batch, n, CANDIDATE_FEATURES)."""
    frame = frame_of(found.position, evidence)
    share = channel_shares(found.weight, is_lead)
    of_network = [
        found.log_odds / LOGIT_SCALE,
        evidence.output.peak.gather(-1, frame) / LOGIT_SCALE,
        evidence.readable.gather(-1, frame),
        evidence.fibrillation.gather(-1, frame),
        *found.p_types.unbind(-1),
    ]
    of_channels = [
        *_support(found, is_lead),
        *_support(found, ~is_lead),
        evidence.level.gather(-1, frame).clamp_min(LEAST_LEVEL).log(),
        _is_cut_off(frame, evidence),
    ]
    of_others = [_template_match(found, share), *_gaps(found), *_sizes(found, evidence, share)]
    of_others += [*_likenesses(found, share, 1), *_likenesses(found, share, 2)]
    return torch.stack(of_network + of_channels + of_others, -1) * found.real[..., None]


def _support(found: Candidates, among: Tensor) -> list[Tensor]:
    """The best weight `among` some channels (batch, channel), and that times their vote for or against it."""
    weight = found.weight * among[:, None]
    best = weight.amax(-1)
    return [best, best * weighted_mean(2 * found.belief - 1, weight)]


def _is_cut_off(frame: Tensor, evidence: Evidence) -> Tensor:
    """The signal ends too soon after a candidate to tell it from the P wave of a beat to come."""
    has_signal = F.pad(evidence.level > 0, (0, 1))
    later = (frame + frames(QRS_AFTER_P_S)).clamp_max(has_signal.shape[-1] - 1)
    return ~has_signal.gather(-1, later)


def _template_match(found: Candidates, share: Tensor) -> Tensor:
    """All channels of a candidate are warped along one path, each by its share, onto the closest type's templates."""
    sureness = found.log_odds.sigmoid().square() * found.real
    members = found.p_types.mT[:, None] * (found.weight * sureness[..., None]).mT[:, :, None]
    templates = mean_shapes(found.shapes.transpose(1, 2), members).transpose(1, 2)  # (batch, type, channel, time)

    closest = ((found.shapes * share[..., None]).flatten(2) @ templates.flatten(2).mT).argmax(-1)
    template = templates[torch.arange(len(closest), device=closest.device)[:, None], closest]
    match = warped_match(found.shapes.flatten(0, 1), template.flatten(0, 1), weights=share.flatten(0, 1))
    return 4 * match.view_as(sureness) - 3  # from -3 to 1, and 0 where it is in doubt


def _gaps(found: Candidates) -> list[Tensor]:
    """To the candidate before, and to the one after."""
    gap_s = (found.position.diff() / FS).clamp(*GAP_S).where(found.real[:, 1:], GAP_S[1])
    return [(F.pad(gap_s, side, value=GAP_S[1]) / USUAL_GAP_S).log() for side in ((1, 0), (0, 1))]


def _sizes(found: Candidates, evidence: Evidence, share: Tensor) -> list[Tensor]:
    """Against the patient's beats, the candidate before and the one after. The beat network hardly sees size."""
    reach = samples(QRS_REACH_S)
    waves = excerpts(evidence.wave, found.seen_at.mT.round().long(), reach, reach)
    size = (waves.amax(-1) - waves.amin(-1)).mT.clamp_min(TINY).log()
    usual = weighted_mean(size, found.weight * (found.log_odds.sigmoid() * found.real)[..., None], 1)[:, None]
    growth = (size.diff(dim=1) * share[:, 1:]).sum(-1) * found.real[:, 1:]
    ratios = [((size - usual) * share).sum(-1), F.pad(growth, (1, 0)), F.pad(-growth, (0, 1))]
    return [ratio.clamp(-GREATEST_LOG_RATIO, GREATEST_LOG_RATIO) for ratio in ratios]


def _likenesses(found: Candidates, share: Tensor, lag: int) -> list[Tensor]:
    """To the candidate `lag` places before, and after. A marker is like the last marker, and unlike the QRS between."""
    correlation = (found.shapes[:, lag:] * found.shapes[:, :-lag]).sum(-1)
    likeness = (correlation * share[:, lag:]).sum(-1) * found.real[:, lag:]
    count = found.real.shape[-1]
    return [F.pad(2 * likeness, side)[:, :count] for side in ((lag, 0), (0, lag))]
