"""Reconstructs a corrupted channel from its own clean beats and from the other channels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from physiotorch import dtw
from physiotorch.analysis.functions import segment
from physiotorch.beats import CONFIDENT, PAUSE_S, Beats, Estimate
from physiotorch.dsp.masked import bridge, median
from physiotorch.dsp.resampling import interpolate
from physiotorch.dsp.windows import TINY, excerpts, ramp
from physiotorch.records import Channel, Record, RecordError
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.record import cardiac_channels
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, samples

DISTRUSTED = 0.2  # a beat is corrupted where the channel's weight falls below this share of its weight when clean
CANDIDATES = 48  # the nearest clean beats that are compared; more take longer
DONORS = 8  # the best of those are averaged; more give a smoother beat
BEFORE_S = 0.3  # beats are compared from before the P wave
AFTER_S = 0.7  # to after the T wave
STRIDE = 4  # every fourth sample is enough to compare shapes
WARP_S = 0.064  # the furthest that time warping may shift a sample
INTERVAL_SCALE_S = 0.1  # a difference in length that counts as much as a standard deviation in shape
ELASTIC = (0.5, 0.75)  # the part of a beat that stretches with the rate: after the T wave, before the P wave
CHUNK = 2048  # beats estimated at a time


def estimate_channel(
    record: Record, name: str, *, stretches_s: Sequence[tuple[float, float]] | None = None, beats: Beats | None = None
) -> Estimate:
    """Redraw the corrupted beats of channel `name`. Pauses and stretches without confident beats stay as they are.

    Each beat gets its own template: the mean of the nearby clean beats that resemble it most in the other channels,
    by weighted time warping.

    Args:
        record, name: the recording, and the channel to redraw.
        stretches_s: the (start, end) of each corrupted stretch. By default, where the channel is missing or `segment`
            distrusts it.
        beats: the result of `segment(record)`, if you already have it.

    Returns:
        An `Estimate`.

    Examples:
        >>> import physiotorch as pt
        >>> found = estimate_channel(pt.simulate(30).record, "ABP", stretches_s=[(20, 24)])
        >>> bool(found.estimated[22 * 250])
        True
    """
    channel = record[name]
    beats = segment(record) if beats is None else beats
    x = channel.samples.cpu()
    sample_s = (torch.arange(len(x), dtype=torch.float64) + channel.first_sample) / channel.fs
    edges = torch.searchsorted(sample_s, beats.time_s)
    if len(beats) < 2:
        return Estimate(x, torch.zeros_like(x, dtype=torch.bool))
    cycle = (torch.searchsorted(beats.time_s, sample_s, right=True) - 1).clamp(0, len(beats) - 2)
    covered = (sample_s >= beats.time_s[0]) & (sample_s < beats.time_s[-1])

    corrupted = x.isnan()
    if stretches_s is not None:
        for start_s, end_s in stretches_s:
            corrupted |= (sample_s >= start_s) & (sample_s < end_s)
    elif name in beats.channels:
        weight = beats.weights[:, beats.channels.index(name)]
        distrusted = weight < DISTRUSTED * weight.quantile(0.9)
        corrupted |= (distrusted[:-1] | distrusted[1:])[cycle]

    confident = beats.confidence >= CONFIDENT
    is_beat_cycle = confident[:-1] & confident[1:] & (beats.intervals_s < PAUSE_S)
    has_corruption = torch.nn.functional.pad(corrupted.cumsum(0), (1, 0))[edges].diff() > 0
    estimated = corrupted & covered & is_beat_cycle[cycle]
    clean = (is_beat_cycle & ~has_corruption).nonzero()[:, 0]
    if not estimated.any():
        return Estimate(x, estimated)
    if not len(clean):
        raise RecordError(f"{record.name}: channel {name!r} has no clean beat to estimate the others from")

    context, weights = _context(record, name, beats)
    source = bridge(x, x.isnan())
    result = x.clone()
    for cycles in cycle[estimated].unique().split(CHUNK):
        donors = _donors(cycles, clean, context, weights, beats.time_s.diff())
        in_chunk = estimated & (cycle >= cycles[0]) & (cycle <= cycles[-1])
        sample_donors = donors[torch.searchsorted(cycles, cycle[in_chunk])]
        result[in_chunk] = _redraw(source, channel, beats.time_s, sample_s[in_chunk], cycle[in_chunk], sample_donors)
    return Estimate(result, estimated)


def _context(record: Record, name: str, beats: Beats) -> tuple[Tensor, Tensor]:
    """Each beat in every channel (beat, channel, time), in standard deviations, and weights that leave `name` out."""
    channels = cardiac_channels(record)
    signal = Signals.from_records(record.only(*CARDIAC), "cpu").samples[0]
    centers = ((beats.time_s - record.start_s) * FS).round().long().expand(len(channels), -1)
    windows = excerpts(signal, centers, samples(BEFORE_S), samples(AFTER_S), STRIDE)
    scale = median(windows.std(-1)).clamp_min(TINY)
    others = torch.tensor([channel.name != name for channel in channels])
    return (windows / scale[:, None, None]).transpose(0, 1), beats.weights * others


def _donors(cycles: Tensor, clean: Tensor, context: Tensor, weights: Tensor, length_s: Tensor) -> Tensor:
    """(cycle, donor): the clean cycles most like each of `cycles`."""
    count = min(CANDIDATES, len(clean))
    first = (torch.searchsorted(clean, cycles) - count // 2).clamp(0, len(clean) - count)
    candidates = clean[first[:, None] + torch.arange(count)]
    queries = cycles.repeat_interleave(count)
    share = torch.nn.functional.normalize(weights[queries], p=1)
    band = samples(WARP_S) // STRIDE
    cost = dtw.distance(context[queries], context[candidates.flatten()], weights=share, metric="sqeuclidean", band=band)
    mismatch = (length_s[candidates] - length_s[cycles, None]) / INTERVAL_SCALE_S
    cost = cost.view(-1, count) / context.shape[-1] + mismatch.square()
    return candidates.gather(1, cost.topk(min(DONORS, count), largest=False).indices)


def _redraw(x: Tensor, channel: Channel, beat_s: Tensor, at_s: Tensor, cycle: Tensor, donors: Tensor) -> Tensor:
    """The mean of the `donors` (sample, donor) at the phase that each time `at_s` has in its own `cycle`."""
    length_s = beat_s.diff()
    since_s = at_s - beat_s[cycle]
    stretched = ramp(since_s / length_s[cycle], *ELASTIC)
    longer_by_s = length_s[donors] - length_s[cycle, None]
    donor_s = beat_s[donors] + since_s[:, None] + longer_by_s * stretched[:, None]
    return interpolate(x, donor_s.flatten() * channel.fs - channel.first_sample).view(donors.shape).mean(-1)
