"""The shared definition of "usable": for each channel and second, whether it shows what the heart is doing.

A PPG or an arterial pressure is usable where its window is good, or where the line only distorts the pulses' shape.
Any other channel is usable where it is trusted, and where it shows fibrillation. In a pause, only a lead that stays
calm is usable, and an arterial line whose pressure runs off.
"""

import torch
from torch import Tensor

from physiotorch.beats import TRUSTED
from physiotorch.beats.episodes import PAUSE_S, pauses
from physiotorch.beats.rows import BeatRows
from physiotorch.devices import constant
from physiotorch.dsp.masked import previous
from physiotorch.dsp.padded import count_before, in_order, inside, lengths, only, run_stretches, sum_between
from physiotorch.quality.conditions import DISTORTIONS, FALSE_PRESSURES
from physiotorch.quality.pulses import LONGEST_PULSE_S
from physiotorch.quality.tables import QualityRows
from physiotorch.signals.rate import WINDOW_S

# The network's trust in a lead comes from its beats, so a flat lead has none, and pauses need a rule of their own.
LONG_INTERVAL_S = 2.0  # that rule starts here, before an interval is listed as a pause
LONGEST_PAUSE_S = 60.0  # beyond this, only the pressure can tell asystole from a lead that is off
LAST_PULSE_S = 1.5  # the last pulse lies this close to the last beat, at any delay, or if that beat ejects nothing
FIBRILLATION_EDGE_S = 2.0  # the network smooths over about this long, so it marks the onset of VF late
HALF_SECOND = 0.5  # a stretch widened by this covers the middle of every second that it touches
ROUNDING_S = 1e-6  # tolerance for floating-point error in times


def usable_seconds(beats: BeatRows, quality: QualityRows | None = None) -> Tensor:
    """(row, channel, second). A channel that `quality` has not graded is judged by its trust."""
    second_s = beats.second_s[:, None]  # here and below, an axis of 1 stands for all channels

    def within(stretches_s: Tensor, margin_s: float = 0.0) -> Tensor:
        return inside(second_s, stretches_s + constant([-margin_s, margin_s], second_s.device, torch.float64))

    trusted = beats.trust >= TRUSTED
    has_heart = _shows_a_heart(beats)[:, None, None]
    is_readable = (beats.trust > 0) & ~within(beats.stretches_of("too_fast")[:, None]) & (second_s < torch.inf)
    nothing_hidden_s = beats.stretches_of("gap")[:, :0]
    pauses_s = pauses(beats, nothing_hidden_s, LONG_INTERVAL_S)[0][:, None]
    length_s = lengths(pauses_s)
    outside_gaps = ~within(beats.stretches_of("gap")[:, None])

    # A pause is believed if it is short, or if a pressure confirms it. Trust and grades come from the beats beside it.
    quality = quality if quality and quality.channel.numel() else None
    running_off = _running_off(pauses_s, quality) if quality else torch.zeros_like(length_s, dtype=torch.bool)
    is_believed = (length_s <= LONGEST_PAUSE_S) | running_off.any(1, keepdim=True)
    in_pause = within(only(pauses_s, is_believed), HALF_SECOND) & outside_gaps
    beating = ~within(only(pauses_s, length_s >= PAUSE_S), -HALF_SECOND)
    in_fibrillation = within(beats.stretches_of("fibrillation")[:, None], FIBRILLATION_EDGE_S)
    shows_pause = in_pause & _stayed_calm(beats, in_fibrillation) if pauses_s.numel() else in_pause
    usable = ((trusted & beating) | in_fibrillation | shows_pause) & has_heart
    if quality is None:
        return usable & is_readable

    # A graded channel is judged by its windows instead. After the last whole window, it must also be trusted.
    in_whole_window = second_s < (quality.start_s + WINDOW_S * quality.windows.double())[:, None, None]
    by_window = (quality.is_good & has_heart) | quality.has_fault(DISTORTIONS)
    pulsing = quality.in_windows(by_window, second_s) & (in_whole_window | quality.of_waves(trusted))
    is_real_pressure = quality.in_windows(~quality.has_fault(FALSE_PRESSURES), second_s)
    pausing = within(only(pauses_s, running_off), HALF_SECOND) & outside_gaps & is_real_pressure
    return quality.onto(usable, (pulsing & beating) | (pausing & has_heart)) & is_readable


def with_unusable(beats: BeatRows, usable: Tensor) -> BeatRows:
    """`beats` with their unusable stretches: those in which no channel is `usable`, apart from the gaps."""
    lost = run_stretches(~usable.any(1) & (beats.second_s < torch.inf))
    if not lost.shape[1] and not beats.stretches_s.shape[2]:  # as in most records
        return beats
    lost_s = (beats.start_s[:, None, None] + lost).minimum(beats.end_s[:, None, None])
    lost_s = only(lost_s, lost[..., 0] < torch.inf)
    gaps_s = beats.stretches_of("gap")
    edges_s = torch.cat([lost_s, gaps_s], 1).flatten(1).sort().values
    pieces_s = torch.stack([edges_s[:, :-1], edges_s[:, 1:]], -1)
    middle_s = pieces_s.mean(-1)
    length_s = lengths(only(pieces_s, inside(middle_s, lost_s) & ~inside(middle_s, gaps_s)))

    # Trust is per whole second, so less than a second next to a gap is only that gap's rounding.
    part_of = count_before(lost_s[..., 0], pieces_s[..., 0], or_at=True)
    beside_gaps_s = sum_between(length_s, count_before(part_of, part_of), count_before(part_of, part_of, or_at=True))
    is_unusable = (length_s > 0) & (beside_gaps_s > 1 - ROUNDING_S)
    return beats.with_stretches("unusable", in_order(only(pieces_s, is_unusable))[:, : edges_s.shape[1] // 2])


def _shows_a_heart(beats: BeatRows) -> Tensor:
    """(row,): whether there is cardiac activity. Noise can be trusted or taken for VF, but gives no confident beat."""
    mostly_fibrillation = beats.seconds_of("fibrillation") > (beats.end_s - beats.start_s) / 2
    return mostly_fibrillation | beats.is_confident.any(-1)


def _stayed_calm(beats: BeatRows, in_fibrillation: Tensor) -> Tensor:
    """Calm ever since the heart was last seen. An amplifier is silent long after it looks calm."""
    rows, _, seconds = beats.calm.shape
    beat_second = (beats.time_s - beats.start_s[:, None]).where(beats.is_confident, seconds).long().clamp(0, seconds)
    has_beat = beats.calm.new_zeros(rows, seconds + 1).scatter_(-1, beat_second, True)[:, None, :-1]
    return previous(~beats.calm) <= previous(has_beat | in_fibrillation)


def _running_off(pauses_s: Tensor, quality: QualityRows) -> Tensor:
    """(row, wave, pause): whether the pressure decays below the diastolic level after the last beat.

    It does in a real pause, but not in a line that is flushed, closed or damped.
    """
    if not pauses_s.numel():
        return quality.is_good[..., :0]
    sinks = (quality.measure("duration_s") >= LONGEST_PULSE_S) & (
        quality.measure("mean") < quality.measure("diastolic")
    )
    last_beat_s = pauses_s[..., 0]
    first = count_before(quality.onset_s, last_beat_s - LAST_PULSE_S, or_at=True)
    return sum_between(sinks, first, count_before(quality.onset_s, last_beat_s + LAST_PULSE_S)) > 0
