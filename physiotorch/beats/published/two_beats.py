"""The two-beat template of the published segmenter: cut from a given record, or learned from each span."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.beats.delays import usual_delay
from physiotorch.beats.published.events import find_events, prior_weight, waves
from physiotorch.dsp.masked import pack, quantile, weighted_mean
from physiotorch.dsp.windows import TINY, unit_shape
from physiotorch.records import Kind, Record
from physiotorch.records.kinds import CARDIAC
from physiotorch.signals import Signals
from physiotorch.signals.batch import stack_records
from physiotorch.signals.rate import FS, samples

# A template has a fixed number of points whatever the heart rate, so that all spans share one tensor.
BEAT = 24  # points per beat
MARGIN = 4  # points before the first boundary and after the last
POINTS = 2 * (MARGIN + BEAT) + 1  # two beats, both margins and the end point
PERIOD_S = (0.24, 3.0)  # 250 to 20 beats a minute
BLOCK_S = 2.0  # long enough to hold a beat
CEILING = 2.0  # the envelope is clipped at this many typical beat heights, to limit artifacts
PROMINENT = 0.4  # in typical beat heights: a lower event is not clearly a beat
SIDE_WAVE = 1.5  # an event with a neighbor this much taller is not a beat
CANDIDATES = 40  # two-beat stretches that each channel proposes, spread over the span
AVERAGED = 8  # of those, the most similar to the best, which are averaged into the template
ECG_PREFERENCE = 1.3  # an ECG shows where the QRS is; a pulse only suggests it


class TwoBeats(NamedTuple):
    shape: Tensor  # (span, channel, POINTS), with boundaries at MARGIN, MARGIN + BEAT and MARGIN + 2 BEAT
    period: Tensor  # (span,) in samples


def normalise(envelope: Tensor, live: Tensor) -> Tensor:
    """(span, channel, time): the envelope scaled to 1 at a typical beat, 0 where dead and at both ends."""
    envelope = envelope * live
    tallest = F.max_pool1d(envelope, samples(BLOCK_S), ceil_mode=True)
    typical = quantile(tallest, tallest > 0, 0.6, default=1.0)
    scaled = (envelope / typical[..., None].clamp_min(TINY)).clamp_max(CEILING)
    return F.pad(scaled[..., 1:-1], (1, 1))


def values_at(x: Tensor, position: Tensor) -> Tensor:
    """`x` (span, channel, time) at the samples nearest `position` (span, n), with the edges held."""
    index = position.round().long().clamp(0, x.shape[-1] - 1)
    return x.gather(-1, index[:, None].expand(-1, x.shape[1], -1))


def template_grid(boundaries: Tensor) -> Tensor:
    """(..., 3) -> (..., POINTS): where each point falls when the template is stretched over these boundaries."""
    phase = (torch.arange(POINTS, device=boundaries.device) - MARGIN - BEAT) / BEAT
    first, middle, last = boundaries[..., None].unbind(-2)
    return middle + phase * torch.where(phase < 0, middle - first, last - middle)


def learn_template(signals: Signals, wave: Tensor, envelope: Tensor) -> TwoBeats:
    """Every channel proposes stretches of three prominent events. Those around the most typical one are averaged."""
    events = find_events(signals, wave, envelope)
    prominent = (events.amplitude > PROMINENT) & (events.rival < SIDE_WAVE)
    order = pack(prominent)
    count = prominent.sum(-1, keepdim=True)
    triples = (count - 2).clamp_min(0)
    first = torch.arange(CANDIDATES, device=envelope.device) * triples // CANDIDATES
    ranks = (first[..., None] + torch.arange(3, device=envelope.device)).flatten(-2)
    event_index = order.gather(-1, ranks.clamp_max(order.shape[-1] - 1))
    qrs = events.position.gather(-1, event_index) - usual_delay(signals)[..., None]
    boundaries = qrs.unflatten(-1, (CANDIDATES, 3))  # (span, proposer, candidate, 3)
    grid = template_grid(boundaries)
    stretches = values_at(envelope, grid.flatten(1)).unflatten(-1, grid.shape[1:]).movedim(1, -2)

    shapes = (unit_shape(stretches) * prior_weight(signals)[:, None, None, :, None]).flatten(-2)
    likeness = shapes @ shapes.mT
    lengths = boundaries.diff().clamp_min(1)
    evenness = lengths.amin(-1) / lengths.amax(-1)
    preference = torch.where(signals.is_kind(Kind.ECG), ECG_PREFERENCE, 1.0)[..., None] * (triples > 0)
    score = likeness.mean(-1).clamp_min(TINY) * evenness.sqrt() * preference
    best = score.flatten(1).argmax(-1)

    rows = torch.arange(len(best), device=best.device)
    proposer = best // CANDIDATES
    alike = likeness[rows, proposer, best % CANDIDATES].topk(AVERAGED).indices
    chosen = rows[:, None], proposer[:, None], alike
    period = weighted_mean(lengths[chosen].mean(-1), evenness[chosen])
    return TwoBeats(stretches[chosen].mean(1), period.clamp(*map(samples, PERIOD_S)))


def given_template(record: Record, beat_time_s: Sequence[float], signals: Signals) -> TwoBeats:
    """The stretch of `record` over three beats, for every span."""
    source = stack_records([record.only(*CARDIAC)], samples(record.duration_s), signals.device, despike=True)
    if set(signals.kinds) != set(source.kinds):
        kinds = ", ".join(kind.name for kind in source.kinds[0])
        raise ValueError(f"template has the cardiac channels {kinds}; every record must have these kinds in this order")
    boundaries = torch.tensor([[(time_s - record.start_s) * FS for time_s in beat_time_s]]).to(signals.samples)
    shape = values_at(normalise(waves(source)[1], source.mask), template_grid(boundaries))
    return TwoBeats(shape.expand(len(signals), -1, -1), boundaries.diff().mean().expand(len(signals)))
