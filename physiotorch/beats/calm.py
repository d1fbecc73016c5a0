"""Whether a lead would show a beat if there were one, which tells a pause from a saturated or recovering amplifier.

It is measured and not learned, since the network sees a lead only after its baseline has been filtered away.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.places import Places
from physiotorch.dsp.masked import median, running_quantile
from physiotorch.dsp.windows import excerpts, moving_max
from physiotorch.signals import Signals
from physiotorch.signals.rate import CELL, samples

SHOWN = 0.3  # a lead shows a beat from this belief on, which a broad QRS still reaches
QRS_S = 0.1  # a beat's height and baseline are measured this far to each side
USUAL_BEATS = 9  # and are the medians of this many beats
LAST_BEATS = 3  # a lead that showed none of this many may have come off
LEAST_HEIGHT = 0.25  # of the usual one: anything smaller in a lead may be its noise
BEAT_S = (0.3, 0.8)  # a beat's own waves reach this far before and after it, up to the T wave of an agonal beat
# In beat heights. The true asystoles of challenge2015 stay within 0.3, and saturated leads are off by 1.2 or more.
DISPLACED = 0.5


def calm_cells(signals: Signals, leads: Places, position: Tensor, confident: Tensor, belief: Tensor) -> Tensor:
    """(batch, channel, cell): the channel is a lead that showed one of the last beats, and lies near its baseline.

    `position` and `confident` are (batch, beat). `belief` (batch, channel, beat) is how surely a channel shows each.
    """
    x = leads.take(signals.samples)
    centers = position.round().long()[leads.item]
    around = excerpts(x, centers, samples(QRS_S), samples(QRS_S))
    heights = around.amax(-1) - around.amin(-1)
    shown = (leads.take(belief) > SHOWN) & confident[leads.item]
    usual = running_quantile(torch.stack([heights, median(around)]), shown, USUAL_BEATS)
    is_attached = moving_max(shown & (heights > LEAST_HEIGHT * usual[0]), LAST_BEATS - 1, 0)

    # The confident beats before and after each cell. Up to the first beat, that one stands in for the last.
    time, beat = position.masked_fill(~confident, torch.inf).sort(-1)
    middle = CELL * (torch.arange(x.shape[-1] // CELL, device=time.device) + 0.5)
    following = torch.searchsorted(time, middle.expand(len(time), -1).contiguous())
    last = beat.gather(-1, (following - 1).clamp_min(0))[leads.item]
    edges = F.pad(F.pad(time, (1, 0), value=-torch.inf), (0, 1), value=torch.inf)
    in_a_beat = middle - edges.gather(-1, following) < samples(BEAT_S[1])
    in_a_beat |= edges.gather(-1, following + 1) - middle < samples(BEAT_S[0])

    # A third of a cell's samples must be displaced, which loud noise does, but not a pacemaker without capture.
    height, baseline = usual.gather(-1, last.expand(2, -1, -1))[..., None]
    displaced = (x.unflatten(-1, (-1, CELL)) - baseline).abs_().gt_(DISPLACED * height)
    is_near = 3 * displaced.sum(-1) < CELL
    calm = (is_near | in_a_beat[leads.item]) & is_attached.gather(-1, last)
    return leads.put(calm) & signals.mask[..., ::CELL]
