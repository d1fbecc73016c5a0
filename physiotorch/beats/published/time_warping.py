"""Ganeshapillai and Guttag's segmenter (Weighted Time Warping for Temporal Segmentation, 2011).

The departures from the paper are listed in docs/published-methods.md.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from physiotorch.beats.batch import BeatBatch
from physiotorch.beats.published.events import QRS_HZ, REFRACTORY_S, waves
from physiotorch.beats.published.two_beats import (
    BEAT,
    MARGIN,
    PERIOD_S,
    POINTS,
    PROMINENT,
    TwoBeats,
    given_template,
    learn_template,
    normalise,
    template_grid,
    values_at,
)
from physiotorch.dsp.filters import butterworth
from physiotorch.dsp.masked import previous, weighted_mean
from physiotorch.dsp.windows import TINY, excerpts
from physiotorch.dtw.prefix import match_prefix
from physiotorch.records import Kind, Record
from physiotorch.signals import Signals
from physiotorch.signals.batch import despiked
from physiotorch.signals.rate import FS, samples

WINDOW = POINTS + BEAT  # the template plus a buffer of one beat
GROWTH = 1.4  # the factor by which a window grows if the match runs into its end
MOST_GROWTH = 1.9  # just under GROWTH squared, so that a window grows at most twice
LAMBDA = 0.05  # of equation 7
DISTANCE_FLOOR = 0.02  # bounds the "inverse" weight of a perfect match
CLEAN = 0.12  # a clean channel's mean distance from its template is below this, in typical beat heights
GRADUAL = 0.2  # the largest relative change between two intervals that still updates the template
FAINT = 0.15  # in typical beat heights; a boundary on a lower envelope lies in a pause
REFINE_S = 0.1  # how far a boundary may move to the envelope's peak
R_PEAK_S = 0.04  # and from there to the R peak
STEPS_PER_CHECK = 32  # checking whether all spans are done synchronizes with the device, so it is done rarely


class Match(NamedTuple):
    """One window of each span against its template."""

    boundary: Tensor  # (span,) the point of the window at the end of the template's first beat
    cut_short: Tensor  # (span,) the match ran into the end of the window
    confidence: Tensor  # (span,)
    weights: Tensor  # (span, channel), adding up to 1 unless nothing is live
    clean: Tensor  # (span, channel)


@dataclass(frozen=True)
class Published:
    """The segmenter's settings, to pass as `segment(record, method=Published(...))`. The defaults are the paper's.

    Args:
        weighting: channel quality by "equation7", or "inverse", 1 / (distance + 0.02)^4.
        end: where a match ends. "window" minimizes the cost per point of the window, and "both" the cost per point of
            window and template together.
        blend: the weight of the last two beats in a template update, against 1 for the template. 0 fixes its shape.
        template: a record to take the first template from. By default it is learned from each span.
        template_beats_s: the times of three consecutive QRS complexes in `template`.

    Examples:
        >>> import physiotorch as pt
        >>> round(pt.segment(pt.simulate(20).record, method=Published("inverse")).heart_rate / 5)
        15
    """

    weighting: Literal["equation7", "inverse"] = "equation7"
    end: Literal["window", "both"] = "window"
    blend: float = 0.6
    template: Record | None = None
    template_beats_s: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        for name, allowed in ("weighting", ("equation7", "inverse")), ("end", ("window", "both")):
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {', '.join(allowed)}, got {getattr(self, name)!r}")
        if not 0 <= self.blend < math.inf:
            raise ValueError(f"blend must be finite and 0 or more, got {self.blend}")
        if self.template is not None or len(self.template_beats_s):
            _check_template(self.template, self.template_beats_s)

    def __call__(self, signals: Signals) -> BeatBatch:
        wave, envelope = waves(signals)
        envelope = normalise(envelope, signals.mask)
        if self.template is None:
            template = learn_template(signals, wave, envelope)
        else:
            template = given_template(self.template, self.template_beats_s, signals)
        position, kept, confidence, weights, clean = self._walk(envelope, signals.mask, template)
        position = _r_peaks(signals, position, weights * clean)
        return BeatBatch.classic(signals, position, kept, confidence, weights)

    def _walk(self, envelope: Tensor, live: Tensor, template: TwoBeats) -> list[Tensor]:
        """Find one beat per step in every span. Returns position, kept, confidence, weights and clean for each step."""
        length = envelope.shape[-1]
        device = envelope.device
        aligned = _without_lags(envelope, template)
        active = (aligned > PROMINENT).any(1, keepdim=True)
        next_active = length - 1 - previous(active.flip(-1)).flip(-1)
        points = (torch.arange(WINDOW, device=device) - MARGIN) / BEAT
        shifts = torch.arange(-samples(REFINE_S), samples(REFINE_S) + 1, device=device)
        # The last three boundaries. Starting well before the span makes the first activity the first boundary.
        recent = template.period[:, None] * torch.arange(-10, -7, device=device)
        growth = torch.ones_like(template.period)
        steps: list[tuple[Tensor, ...]] = []
        while not steps or len(steps) % STEPS_PER_CHECK or (recent[:, -1] < length).any():
            # Match the template with a window that starts at the last boundary.
            last = recent[:, -1:]
            reach = (template.period * growth)[:, None]
            grid = last + reach * points
            match = self._match(template.shape, values_at(envelope, grid), values_at(live, grid).any(-1))

            # Move the matched boundary to the nearest peak of the weighted envelope.
            earliest = last + samples(REFRACTORY_S)
            rough = (last + reach * (match.boundary[:, None] - MARGIN) / BEAT).round()
            rough = rough.maximum(values_at(next_active, earliest)[:, 0])  # a pause is crossed in one step
            nearby = (rough + shifts).maximum(earliest)
            weights = torch.where(match.weights.any(-1, keepdim=True), match.weights, values_at(live, rough)[..., 0])
            weights = weights / weights.sum(-1, keepdim=True).clamp_min(TINY)
            height, peak = (values_at(aligned, nearby) * weights[..., None]).sum(1).max(-1, keepdim=True)
            position = torch.where(height > FAINT, nearby.gather(-1, peak), rough.maximum(earliest))

            # Retry with a longer window if the match was cut short, unless it has already found a clear beat.
            retry = match.cut_short & (growth < MOST_GROWTH) & (height[:, 0] < PROMINENT)
            growth = torch.where(retry, growth * GROWTH, 1.0)
            kept = ~retry & (height[:, 0] > FAINT) & (position[:, 0] < length)
            steps.append((position[:, 0], kept, match.confidence, weights, match.clean))

            recent = torch.where(retry[:, None], recent, torch.cat([recent[:, 1:], position], -1))
            template = self._update(template, envelope, recent, match.clean & kept[:, None])
        return [torch.stack(field, 1) for field in zip(*steps, strict=True)]

    def _match(self, shape: Tensor, window: Tensor, live: Tensor) -> Match:
        """Weigh each channel by its own warped distance (equations 5 to 7), then warp all together (3 and 8)."""
        # A match's cost is divided by its length in the window, plus that of the template if both count.
        offset = POINTS if self.end == "both" else 0

        # Each channel is warped alone, and weighs more the better it matches.
        alone = match_prefix(shape.flatten(0, 1)[:, None], window.flatten(0, 1)[:, None], length_offset=offset)
        distance = alone.cost.view_as(live)
        end = alone.end.view_as(live)
        spread = shape.std(-1)
        if self.weighting == "equation7":
            quality = equation7(distance, end, spread, window.std(-1))
        else:
            quality = (distance + DISTANCE_FLOOR) ** -4
        quality = quality * live * (spread > TINY)
        weights = quality / quality.sum(-1, keepdim=True).clamp_min(TINY)

        # The beat ends where the joint path maps the end of the template's beat.
        joint = match_prefix(shape, window, weights=weights, length_offset=offset, with_path=True)
        template_point, window_point = joint.path.unbind(-1)
        boundary = weighted_mean(window_point.to(shape), template_point == MARGIN + BEAT)

        # The match is judged by its cost for each point of the window, which undoes the offset.
        per_point = joint.cost * (1 + offset / joint.end)
        template_spread = (weights * spread).sum(-1).clamp_min(TINY)
        confidence = (1 - per_point / template_spread).clamp(0, 1) * weights.any(-1)
        clean = live & (distance * (1 + offset / end) < CLEAN)
        fills_window = (joint.end == WINDOW) & weights.any(-1)
        return Match(boundary, fills_window, confidence, weights, clean)

    def _update(self, template: TwoBeats, envelope: Tensor, recent: Tensor, clean: Tensor) -> TwoBeats:
        """Blend in the clean channels of the last two beats, if these were of similar length (equations 9 to 11)."""
        before, after = recent.diff().unbind(-1)
        is_regular = ((after - before).abs() < GRADUAL * before) & (after < samples(PERIOD_S[1]))
        steady = clean & is_regular[:, None]
        share = self.blend / (1 + self.blend)
        shape = template.shape.lerp(values_at(envelope, template_grid(recent)), share * steady[..., None])
        # Slowing down is gradual, so that two skipped beats do not lock the template at half the rate.
        period = ((before + after) / 2).minimum((1 + GRADUAL / 2) * template.period)
        return TwoBeats(shape, torch.where(steady.any(-1), period, template.period))


def equation7(distance: Tensor, end: Tensor, template_std: Tensor, window_std: Tensor) -> Tensor:
    """The paper's channel quality, from 0 to e - 1."""
    penalty = LAMBDA * distance * (template_std - window_std).abs() / (end * window_std.log1p()).clamp_min(TINY)
    return (1 - penalty).expm1().relu()


def _without_lags(envelope: Tensor, template: TwoBeats) -> Tensor:
    """Move each channel earlier by the lag of its peak in the template, so that all peak at the boundaries."""
    lag = (template.shape[..., BEAT : 2 * BEAT].argmax(-1) - MARGIN) * template.period[:, None] / BEAT
    index = torch.arange(envelope.shape[-1], device=envelope.device) + lag.round().long()[..., None]
    return envelope.gather(-1, index.clamp(0, envelope.shape[-1] - 1))


def _r_peaks(signals: Signals, position: Tensor, trust: Tensor) -> Tensor:
    """Move each boundary (span, slot) to the R peak of the lead with most `trust` (span, slot, channel), if any."""
    trust, lead = (trust * signals.is_kind(Kind.ECG)[:, None]).max(-1)
    qrs = butterworth(despiked(signals), FS, *QRS_HZ).abs()
    radius = samples(R_PEAK_S)
    centers = position.round().long()[:, None].expand(-1, qrs.shape[1], -1)
    peaks = centers + excerpts(qrs, centers, radius, radius).argmax(-1) - radius
    return torch.where(trust > 0, peaks.gather(1, lead[:, None])[:, 0], position)


def _check_template(record: Record | None, beat_time_s: tuple[float, ...]) -> None:
    if not isinstance(record, Record):
        raise TypeError(f"template must be the Record that template_beats_s refers to, got {type(record).__name__}")
    shortest_s, longest_s = PERIOD_S
    inside = all(record.start_s <= time_s < record.end_s for time_s in beat_time_s)
    plausible = all(shortest_s <= later_s - earlier_s <= longest_s for earlier_s, later_s in pairwise(beat_time_s))
    if len(beat_time_s) != 3 or not inside or not plausible:
        raise ValueError(
            f"template_beats_s must be three times from {record.start_s:g} to {record.end_s:g} s, "
            f"{shortest_s:g} to {longest_s:g} s apart, got {beat_time_s}"
        )
