"""Ganeshapillai and Guttag's segmenter (Weighted Time Warping for Temporal Segmentation, 2011).

The departures from the paper are listed in docs/published-segmenter.md.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from physiotorch.beats.channels import REFRACTORY_S, Marks
from physiotorch.beats.published.events import QRS_HZ, waves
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

WINDOW = POINTS + BEAT  # the buffer is one beat
GROWTH, MOST_GROWTH = 1.4, 1.9  # so a window grows twice at most
LAMBDA = 0.05  # of equation 7
DISTANCE_FLOOR = 0.02
CLEAN = 0.12  # a channel's mean distance from its template, in typical beats
GRADUAL = 0.2  # relative change from one beat's length to the next
FAINT = 0.15  # in typical beats; a boundary on less lies in a pause
REFINE_S, R_PEAK_S = 0.1, 0.04
STEPS_PER_CHECK = 32  # asking whether all spans are done waits for the device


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
        end: a match ends where its cost is least per point of the "window", or of window and template, "both".
        blend: the weight of the last two beats in a template update, against 1 for the template. 0 fixes its shape.
        template: a record to take the first template from. By default it is learnt from each span.
        template_beats_s: the times of three consecutive QRS complexes in `template`.

    Example:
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

    def __call__(self, signals: Signals) -> Marks:
        wave, envelope = waves(signals)
        envelope = normalise(envelope, signals.mask)
        if self.template is None:
            template = learn_template(signals, wave, envelope)
        else:
            template = given_template(self.template, self.template_beats_s, signals)
        position, kept, confidence, weights, clean = self._walk(envelope, signals.mask, template)
        position = _r_peaks(signals, position, weights * clean)
        return Marks(position, kept, confidence, weights)

    def _walk(self, envelope: Tensor, live: Tensor, template: TwoBeats) -> list[Tensor]:
        """Find one boundary a step in every span. Returns position, kept, confidence, weights and clean by step."""
        length, device = envelope.shape[-1], envelope.device
        aligned = _without_lags(envelope, template)
        next_active = length - 1 - previous((aligned > PROMINENT).any(1, keepdim=True).flip(-1)).flip(-1)
        points = (torch.arange(WINDOW, device=device) - MARGIN) / BEAT
        shifts = torch.arange(-samples(REFINE_S), samples(REFINE_S) + 1, device=device)
        # Starting well before the span makes the first activity the first boundary.
        recent, growth = (
            template.period[:, None] * torch.arange(-10, -7, device=device),
            torch.ones_like(template.period),
        )
        steps: list[tuple[Tensor, ...]] = []
        while not steps or len(steps) % STEPS_PER_CHECK or (recent[:, -1] < length).any():
            last, reach = recent[:, -1:], (template.period * growth)[:, None]
            grid = last + reach * points
            match = self._match(template.shape, values_at(envelope, grid), values_at(live, grid).any(-1))

            earliest = last + samples(REFRACTORY_S)
            rough = (last + reach * (match.boundary[:, None] - MARGIN) / BEAT).round()
            rough = rough.maximum(values_at(next_active, earliest)[:, 0])  # a pause is crossed in one step
            nearby = (rough + shifts).maximum(earliest)
            weights = torch.where(match.weights.any(-1, keepdim=True), match.weights, values_at(live, rough)[..., 0])
            weights = weights / weights.sum(-1, keepdim=True).clamp_min(TINY)
            height, peak = (values_at(aligned, nearby) * weights[..., None]).sum(1).max(-1, keepdim=True)
            position = torch.where(height > FAINT, nearby.gather(-1, peak), rough.maximum(earliest))
            # A longer window could only skip a beat that this one has plainly found.
            retry = match.cut_short & (growth < MOST_GROWTH) & (height[:, 0] < PROMINENT)
            growth = torch.where(retry, growth * GROWTH, 1.0)
            kept = ~retry & (height[:, 0] > FAINT) & (position[:, 0] < length)
            steps.append((position[:, 0], kept, match.confidence, weights, match.clean))

            recent = torch.where(retry[:, None], recent, torch.cat([recent[:, 1:], position], -1))
            template = self._update(template, envelope, recent, match.clean & kept[:, None])
        return [torch.stack(field, 1) for field in zip(*steps, strict=True)]

    def _match(self, shape: Tensor, window: Tensor, live: Tensor) -> Match:
        """Weigh each channel by its own warped distance (equations 5 to 7), then warp all together (3 and 8)."""
        offset = POINTS if self.end == "both" else 0
        alone = match_prefix(shape.flatten(0, 1)[:, None], window.flatten(0, 1)[:, None], length_offset=offset)
        distance, end, spread = alone.cost.view_as(live), alone.end.view_as(live), shape.std(-1)
        if self.weighting == "equation7":
            quality = equation7(distance, end, spread, window.std(-1))
        else:
            quality = (distance + DISTANCE_FLOOR) ** -4
        quality = quality * live * (spread > TINY)
        weights = quality / quality.sum(-1, keepdim=True).clamp_min(TINY)

        joint = match_prefix(shape, window, weights=weights, length_offset=offset, with_path=True)
        row, column = joint.path.unbind(-1)
        boundary = weighted_mean(column.to(shape), row == MARGIN + BEAT)
        per_point = joint.cost * (1 + offset / joint.end)
        confidence = (1 - per_point / (weights * spread).sum(-1).clamp_min(TINY)).clamp(0, 1) * weights.any(-1)
        clean = live & (distance * (1 + offset / end) < CLEAN)
        return Match(boundary, (joint.end == WINDOW) & weights.any(-1), confidence, weights, clean)

    def _update(self, template: TwoBeats, envelope: Tensor, recent: Tensor, clean: Tensor) -> TwoBeats:
        """Blend in the clean channels of the last two beats, if these were of like length (equations 9 to 11)."""
        before, after = recent.diff().unbind(-1)
        steady = clean & (((after - before).abs() < GRADUAL * before) & (after < samples(PERIOD_S[1])))[:, None]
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
    qrs, radius = butterworth(despiked(signals), FS, *QRS_HZ).abs(), samples(R_PEAK_S)
    centres = position.round().long()[:, None].expand(-1, qrs.shape[1], -1)
    peaks = centres + excerpts(qrs, centres, radius, radius).argmax(-1) - radius
    return torch.where(trust > 0, peaks.gather(1, lead[:, None])[:, 0], position)


def _check_template(record: Record | None, beat_time_s: tuple[float, ...]) -> None:
    if not isinstance(record, Record):
        raise TypeError(f"template must be the Record that template_beats_s refers to, got {type(record).__name__}")
    shortest_s, longest_s = PERIOD_S
    inside = all(record.start_s <= time_s < record.end_s for time_s in beat_time_s)
    if (
        len(beat_time_s) != 3
        or not inside
        or not all(shortest_s <= b - a <= longest_s for a, b in pairwise(beat_time_s))
    ):
        raise ValueError(
            f"template_beats_s must be three times from {record.start_s:g} to {record.end_s:g} s, "
            f"{shortest_s:g} to {longest_s:g} s apart, got {beat_time_s}"
        )
