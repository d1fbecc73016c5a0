"""How far the network's output is from a training batch's targets."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.beats.augmentation.windows import NORMAL, PACED, VENTRICULAR, Rhythm
from physiotorch.beats.features import Rows, frames
from physiotorch.beats.network import BEAT_TYPES, BeatNetwork, ChannelOutput, Output
from physiotorch.dsp.windows import ramp, triangular_sum

TRUST_S = 0.7  # trust is the agreement with the labels within twice this of a frame
QUIET = 0.15  # in beats: keeps the agreement at 1 where there is nothing to find and nothing is found
DICE = (0.35, 0.9)  # of a guess, and of a clean channel
PRESUMED_NORMAL = 0.1  # the weight with which a beat that is normal or paced is taken to be normal
VENTRICULAR_WEIGHT = 1.5
NOISE_WEIGHT = 2.0  # real noise is rare among the windows, and most of it lies in stretches without labels
WEIGHTS = {"peak": 1.0, "near": 1.0, "qrs": 0.4, "leads": 0.4, "pulses": 0.4, "trust": 0.15, "readable": 0.15}
WEIGHTS |= {"types": 2.0, "fibrillation": 1.0}


def run_network(network: BeatNetwork, batch: Table) -> Output:
    """In training the pulses' delays are known."""
    leads, pulses = (Rows(*(batch[f"{group}_{name}"] for name in Rows._fields)) for group in ("lead", "pulse"))
    delay = batch["pulse_delay"][:, None].expand_as(pulses.live)
    return network(leads, pulses, len(batch["peak"]), lambda *_: (delay, pulses.live.new_ones(())))


def losses(output: Output, batch: Table) -> Table:
    """Each term of `WEIGHTS`, (window,)."""
    peak, rhythm = batch["peak"], batch["rhythm"]
    labelled, fibrillating = rhythm == Rhythm.LABELLED, rhythm == Rhythm.FIBRILLATION
    counted = labelled + 0.08 * fibrillating  # a fast tachycardia and flutter shade into each other
    agreement = _agreement(output.peak, peak) * ~batch["swamped"]
    terms = {
        "peak": _entropy(output.peak, peak, counted),
        "near": _entropy(output.near, batch["near"], counted),
        "qrs": _entropy(output.qrs, peak, counted * batch["ecg_shown"]),
        "readable": _entropy(output.readable, agreement.masked_fill(fibrillating, 1), labelled | fibrillating),
        "fibrillation": _entropy(
            output.fibrillation, fibrillating.float(), (rhythm != Rhythm.UNKNOWN) & batch["ecg_shown"]
        ),
        "types": _type_loss(output.types, batch["types"], peak * labelled),
    }
    of_leads = _channel_losses(output.leads, peak[batch["lead_item"]], "lead", batch)
    of_pulses = _channel_losses(output.pulses, batch["pulse_peak"], "pulse", batch)
    return terms | {"leads": of_leads[0], "pulses": of_pulses[0], "trust": of_leads[1] + of_pulses[1]}


def total(terms: Table) -> Tensor:
    return torch.stack([WEIGHTS[name] * term for name, term in terms.items()]).sum(0)


def _channel_losses(output: ChannelOutput, peak: Tensor, group: str, batch: Table) -> tuple[Tensor, Tensor]:
    """Of the peaks and of the trust, summed over each window's rows."""
    item, hidden, rhythm = batch[f"{group}_item"], batch[f"{group}_hidden"], batch["rhythm"][batch[f"{group}_item"]]
    fibrillating = rhythm == Rhythm.FIBRILLATION
    counted = ((rhythm == Rhythm.LABELLED) + 0.1 * fibrillating) * batch[f"{group}_live"]
    agreement = _agreement(output.peak, peak).masked_fill(fibrillating, 1) * ~hidden
    unreadable = (rhythm == Rhythm.NOISE) & batch[f"{group}_live"] & (group == "lead")
    trust_loss = _entropy(output.trust, agreement * ~unreadable, counted + NOISE_WEIGHT * unreadable)
    by_row = _entropy(output.peak, peak * ~hidden, counted), trust_loss
    of_peaks, of_trust = (torch.zeros_like(batch["peak"][:, 0]).index_add(0, item, own) for own in by_row)
    return of_peaks, of_trust


def _agreement(logit: Tensor, target: Tensor) -> Tensor:
    """From 0 to 1, by the Dice coefficient of the predicted and the true bells around each frame."""
    predicted, reach = logit.detach().sigmoid(), frames(TRUST_S)
    missed = triangular_sum((predicted - target).square(), reach)
    return ramp(1 - missed / (triangular_sum(predicted.square() + target.square(), reach) + QUIET), *DICE)


def _entropy(logit: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    return (F.binary_cross_entropy_with_logits(logit, target, reduction="none") * weight).mean(-1)


def _type_loss(logits: Tensor, allowed: Tensor, weight: Tensor) -> Tensor:
    """A label may allow several types. Then only their sum is asked for."""
    bits = 2 ** torch.arange(len(BEAT_TYPES), device=logits.device)
    excluded = ((allowed[..., None] & bits) == 0) & (allowed[..., None] > 0)
    log_p = logits.log_softmax(-1)
    presumed = PRESUMED_NORMAL * log_p[..., BEAT_TYPES.index("normal")] * (allowed == NORMAL + PACED)
    weight = weight * torch.where(allowed == VENTRICULAR, VENTRICULAR_WEIGHT, 1)
    return (-(log_p.masked_fill(excluded, -torch.inf).logsumexp(-1) + presumed) * weight).mean(-1)
