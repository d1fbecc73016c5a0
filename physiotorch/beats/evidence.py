"""How much each event looks like a beat, and how far each channel can be trusted at the time."""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.beats.events import SLOWEST_BEAT_S, Events
from physiotorch.beats.templates import Templates, closest, learn_templates
from physiotorch.dsp.masked import intervals, pack, quantile, running_quantile
from physiotorch.dsp.windows import TINY, moving_max, moving_sum, ramp, triangular_sum
from physiotorch.dtw.shapes import shapes_at, warped_match
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import CELL, cells

# Amplitudes, as shares of the tallest event nearby.
NEGLIGIBLE, DOMINANT = 0.06, 0.3
FAINT = 0.15  # of the span's usual amplitude: P waves in a standstill must not become a template
EQUAL_RIVAL = 1.15  # a neighbour up to this much taller is a peer, as in tachycardia

# Matches with a template.
TYPICAL_MATCH, UNMISTAKABLE_MATCH = 0.88, 0.96
ECG_FIT, PULSE_FIT = (0.6, 0.95), (0.7, 0.97)  # from no better than noise to clean; smooth noise matches pulses well

# Sizes, as shares of the typical beats' amplitude.
LEVEL_BEATS, LEVEL_QUANTILE = 11, 0.35  # below the median, so that in bigeminy the smaller beat sets the level
SILENT, FULL_SIZE, OUTSIZE = 0.2, 1.2, 2.5

# An event's log-odds are even at this size and match, and change by these gains.
EVEN_SIZE, EVEN_MATCH, WORST_MATCH = 0.35, 0.75, 0.4
SIZE_GAIN, MATCH_GAIN, RIVAL_GAIN = 3.0, 5.0, 4.0

TRUST_S, STEADINESS_S, SILENCE_S = 0.75, 2.3, 0.4
QUIET_ENERGY = 0.06  # keeps trust low where nothing happens
SPOTLESS = 0.8
ERRATIC = 0.4  # a change of the log interval at which the rhythm tells nothing


class Evidence(NamedTuple):
    """(span, channel, cell), from 0 to 1 but for `position`."""

    position: Tensor
    belief: Tensor  # that the event is a beat, from this channel alone; 0 without an event
    trust: Tensor  # in the channel around this cell
    silence: Tensor  # how surely a working channel shows nothing around this cell


def weigh_events(signals: Signals, wave: Tensor, events: Events) -> tuple[Evidence, Templates]:
    position, amplitude, rival = events
    reach = cells(SLOWEST_BEAT_S / 2)
    tallest = moving_max(amplitude, reach, reach)
    visible = amplitude > NEGLIGIBLE * tallest
    dominant = (rival < EQUAL_RIVAL) & (amplitude > DOMINANT * tallest)
    strong = amplitude > FAINT * quantile(tallest, tallest > 0, 0.6)[..., None]
    templates = learn_templates(wave, position, dominant & strong, signals.is_kind(Kind.ECG))
    match = _match(wave, position, visible, templates)

    typical = (
        dominant
        & (match > torch.where(templates.noisy, EVEN_MATCH, TYPICAL_MATCH))
        & (strong | (match > UNMISTAKABLE_MATCH))
    )
    size = amplitude / running_quantile(amplitude, typical, LEVEL_BEATS, LEVEL_QUANTILE, torch.inf)
    log_odds = (
        SIZE_GAIN * (size.clamp(TINY, FULL_SIZE) / EVEN_SIZE).log()
        + MATCH_GAIN * (match.clamp_min(WORST_MATCH) - EVEN_MATCH)
        - RIVAL_GAIN * (rival / EQUAL_RIVAL).clamp_min(1).log()
    )
    belief = log_odds.sigmoid() * visible

    live = signals.mask[..., ::CELL]
    fit = torch.where(signals.is_kind(Kind.ECG)[..., None], ramp(match, *ECG_FIT), ramp(match, *PULSE_FIT))
    clean = _explained_share(size, belief * fit)
    spotless = signals.is_kind(Kind.ECG)[..., None] * ramp(
        clean, SPOTLESS, 1
    )  # such a lead shows an arrhythmia, not noise
    trust = clean * (1 - _unsteadiness(position, belief > 0.5) * (1 - spotless) / 2) * live
    silent = 1 - ramp(moving_max(size, cells(SILENCE_S), cells(SILENCE_S)), 0, SILENT)
    return Evidence(position, belief, trust, silent * live * quantile(trust, typical)[..., None]), templates


def _match(wave: Tensor, position: Tensor, visible: Tensor, templates: Templates) -> Tensor:
    """Each visible event's warped correlation with its closest template."""
    order = pack(visible)
    shapes = shapes_at(wave, position.gather(-1, order))
    asked = visible.gather(-1, order) & templates.known.any(-1, keepdim=True)
    match = torch.zeros_like(order, dtype=wave.dtype)
    match[asked] = warped_match(shapes[asked][:, None], closest(shapes, templates)[asked][:, None])
    return torch.zeros_like(position, dtype=wave.dtype).scatter_(-1, order, match)


def _explained_share(size: Tensor, explained: Tensor) -> Tensor:
    """How much of the energy of the events nearby belongs to well-shaped beats of a likely size."""
    energy, reach = size.clamp_max(OUTSIZE).square(), cells(TRUST_S)
    beats = triangular_sum(energy * explained * OUTSIZE / size.clamp_min(OUTSIZE), reach)
    return beats / (triangular_sum(energy, reach) + QUIET_ENERGY)


def _unsteadiness(position: Tensor, likely: Tensor) -> Tensor:
    """From 0 where the intervals between the `likely` events repeat, to 1 where they are erratic."""
    gap, counted = intervals(position.float(), likely)
    change, _ = intervals(gap.clamp_min(1).log(), counted)
    reach = cells(STEADINESS_S)
    total = moving_sum(ramp(change.abs(), 0, ERRATIC) * counted, reach, reach)
    return total / moving_sum(counted.float(), reach, reach).clamp_min(1)
