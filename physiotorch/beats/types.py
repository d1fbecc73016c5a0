"""Each beat's type: the network's opinion, set against the patient's other beats."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.network import BEAT_TYPES
from physiotorch.dsp.masked import quantile
from physiotorch.dsp.windows import TINY
from physiotorch.dtw.shapes import mean_shapes

VENTRICULAR = BEAT_TYPES.index("ventricular")
LIKENESS = 20.0  # a beat's weight in another's type falls by e for each 1 / LIKENESS of correlation that they lack
ODDITY_GAIN, ODDITY_BASE, MOST_ODDITY = 1.25, 0.6, 4.0  # log-odds of ventricular
LEAST_MISMATCH = 0.01
UNSEEN_TYPES = [0.9, 0.05, 0.05]  # without a lead: an infant's pulse alone would pass for a ventricular run


def classify(p_types: Tensor, shapes: Tensor, weight: Tensor, kept: Tensor) -> Tensor:
    """(batch, beat, type) probabilities from the network's own.

    Beats of one shape have one type, and a clean beat that is unlike the usual ones is more likely to be ventricular.
    `shapes` is (batch, beat, lead, time), and `weight` (batch, beat, lead) how far each can be believed.
    """
    share = F.normalize(weight, p=1, dim=-1, eps=TINY)
    joint = (shapes * share.sqrt()[..., None]).flatten(2)
    trust = weight.amax(-1) * kept
    shared = torch.where(trust[..., None] > 0, _of_like_beats(joint, trust, p_types), p_types)

    usual = mean_shapes(joint, ((1 - p_types[..., VENTRICULAR]).square() * trust)[:, None])
    mismatch = 1 + LEAST_MISMATCH - (joint @ usual.mT)[..., 0]
    oddity = (mismatch / quantile(mismatch, kept, default=1.0)[:, None]).log().clamp(0, MOST_ODDITY)
    logits = shared.clamp_min(TINY).log()
    logits[..., VENTRICULAR] += ODDITY_GAIN * oddity * trust.sqrt() - ODDITY_BASE
    return logits.softmax(-1)


def _of_like_beats(shapes: Tensor, trust: Tensor, p_types: Tensor) -> Tensor:
    """(batch, beat, type): the mean over all beats, by their `trust` and likeness. That is what attention computes."""
    if shapes.is_cpu and len(shapes) > 1:  # the cost is quadratic, so there each item leaves out its padding
        ends = ((trust > 0) * torch.arange(trust.shape[1], device=trust.device)).amax(-1) + 1
        result = p_types.clone()
        for i, end in enumerate(ends.tolist()):
            result[i, :end] = _of_like_beats(*(x[i : i + 1, :end] for x in (shapes, trust, p_types)))[0]
        return result
    keys, log_weight = shapes[:, None], trust.clamp_min(TINY).log()[:, None, None]
    values = F.pad(p_types, (0, shapes.shape[-1] - len(BEAT_TYPES)))[:, None]  # the fused kernel needs them as wide
    return F.scaled_dot_product_attention(keys, keys, values, log_weight, scale=LIKENESS)[:, 0, :, : len(BEAT_TYPES)]
