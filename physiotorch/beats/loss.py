"""The beat network's training loss."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.beats.augmentation.windows import NORMAL, PACED, VENTRICULAR, Rhythm
from physiotorch.beats.features import Rows, frames
from physiotorch.beats.network import BEAT_TYPES, BeatNetwork, ChannelOutput, Output
from physiotorch.dsp.windows import ramp, triangular_sum

TRUST_S = 0.7  # the target for trust is the agreement with the labels within twice this distance
QUIET = 0.15  # in beats: keeps the agreement at 1 where there is nothing to find and nothing is found
DICE = (0.35, 0.9)  # the Dice coefficient of a guess, and of a clean channel
PRESUMED_NORMAL = 0.1  # how strongly a beat that is labeled "normal or paced" is pulled toward normal
VENTRICULAR_WEIGHT = 1.5  # ventricular beats are the minority
FIBRILLATION_WEIGHT = 0.08  # of "no beat" in VF; low, since fast VT and ventricular flutter are hard to separate
NOISE_WEIGHT = 2.0  # real noise is rare among the windows, and most of it lies in stretches without labels
# The weight of each term. The fused outputs count most; the per-channel ones are auxiliary.
WEIGHTS = {
    "peak": 1.0,
    "near": 1.0,
    "qrs": 0.4,
    "leads": 0.4,
    "pulses": 0.4,
    "trust": 0.15,
    "readable": 0.15,
    "types": 2.0,
    "fibrillation": 1.0,
}


def run_network(network: BeatNetwork, batch: Table) -> Output:
    """Run the network on a training batch, whose pulse delays are given rather than measured."""
    leads, pulses = (Rows(*(batch[f"{group}_{name}"] for name in Rows._fields)) for group in ("lead", "pulse"))
    delay = batch["pulse_delay"][:, None].expand_as(pulses.live)
    return network(leads, pulses, len(batch["peak"]), lambda *_: (delay, pulses.live.new_ones(())))


def losses(output: Output, batch: Table) -> Table:
    """Each term of `WEIGHTS`, (window,)."""
    peak = batch["peak"]
    rhythm = batch["rhythm"]
    labeled = rhythm == Rhythm.LABELLED
    fibrillating = rhythm == Rhythm.FIBRILLATION
    counted = labeled + FIBRILLATION_WEIGHT * fibrillating
    agreement = _agreement(output.peak, peak) * ~batch["swamped"]
    terms = {
        "peak": _entropy(output.peak, peak, counted),
        "near": _entropy(output.near, batch["near"], counted),
        "qrs": _entropy(output.qrs, peak, counted * batch["ecg_shown"]),
        "readable": _entropy(output.readable, agreement.masked_fill(fibrillating, 1), labeled | fibrillating),
        "fibrillation": _entropy(
            output.fibrillation, fibrillating.float(), (rhythm != Rhythm.UNKNOWN) & batch["ecg_shown"]
        ),
        "types": _type_loss(output.types, batch["types"], peak * labeled),
    }
    lead_loss, lead_trust_loss = _channel_losses(output.leads, peak[batch["lead_item"]], "lead", batch)
    pulse_loss, pulse_trust_loss = _channel_losses(output.pulses, batch["pulse_peak"], "pulse", batch)
    return terms | {"leads": lead_loss, "pulses": pulse_loss, "trust": lead_trust_loss + pulse_trust_loss}


def total(terms: Table) -> Tensor:
    return torch.stack([WEIGHTS[name] * term for name, term in terms.items()]).sum(0)


def _channel_losses(output: ChannelOutput, peak: Tensor, group: str, batch: Table) -> tuple[Tensor, Tensor]:
    """The peak loss and the trust loss of the "lead" or "pulse" `group`, summed over each window's channels."""
    item = batch[f"{group}_item"]
    hidden = batch[f"{group}_hidden"]
    rhythm = batch["rhythm"][item]
    fibrillating = rhythm == Rhythm.FIBRILLATION
    counted = ((rhythm == Rhythm.LABELLED) + 0.1 * fibrillating) * batch[f"{group}_live"]
    agreement = _agreement(output.peak, peak).masked_fill(fibrillating, 1) * ~hidden
    unreadable = (rhythm == Rhythm.NOISE) & batch[f"{group}_live"] & (group == "lead")
    trust_loss = _entropy(output.trust, agreement * ~unreadable, counted + NOISE_WEIGHT * unreadable)
    peak_loss = _entropy(output.peak, peak * ~hidden, counted)
    zeros = torch.zeros_like(batch["peak"][:, 0])
    return zeros.index_add(0, item, peak_loss), zeros.index_add(0, item, trust_loss)


def _agreement(logit: Tensor, target: Tensor) -> Tensor:
    """From 0 to 1: the soft Dice coefficient of the predicted and the true peaks around each frame."""
    predicted = logit.detach().sigmoid()
    reach = frames(TRUST_S)
    error = triangular_sum((predicted - target).square(), reach)
    energy = triangular_sum(predicted.square() + target.square(), reach)
    return ramp(1 - error / (energy + QUIET), *DICE)


def _entropy(logit: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    return (F.binary_cross_entropy_with_logits(logit, target, reduction="none") * weight).mean(-1)


def _type_loss(logits: Tensor, allowed: Tensor, weight: Tensor) -> Tensor:
    """Cross-entropy for labels that may allow several types, in which case their probabilities are summed."""
    bits = 2 ** torch.arange(len(BEAT_TYPES), device=logits.device)
    excluded = ((allowed[..., None] & bits) == 0) & (allowed[..., None] > 0)
    log_p = logits.log_softmax(-1)
    presumed = PRESUMED_NORMAL * log_p[..., BEAT_TYPES.index("normal")] * (allowed == NORMAL + PACED)
    weight = weight * torch.where(allowed == VENTRICULAR, VENTRICULAR_WEIGHT, 1)
    log_p_allowed = log_p.masked_fill(excluded, -torch.inf).logsumexp(-1)
    return (-(log_p_allowed + presumed) * weight).mean(-1)
