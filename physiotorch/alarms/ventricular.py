"""Evidence of ventricular runs and fibrillation. Each piece is (alarm, MOMENTS), and is higher for a true alarm.

A pair of limits is for `ramp`: the values of a measure at which the result is 0 and 1.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.alarms.rates import SLOW_INTERVALS, common_rate
from physiotorch.alarms.strip import TRANSIT_S, Strip, strongest, weakest
from physiotorch.analysis.tensors import Segmentation
from physiotorch.batching import Table
from physiotorch.beats import BEAT_TYPES, CONFIDENT, FRAME, LEAST_VT_BEATS, SLOWEST_VT_BPM
from physiotorch.dsp.masked import intervals, quantile, weighted_mean
from physiotorch.dsp.windows import long_runs, ramp, unit_shape
from physiotorch.records import Kind
from physiotorch.signals.rate import CELL, FS, samples

VENTRICULAR = BEAT_TYPES.index("ventricular")
RUN_S = 1.8  # five beats at 165 a minute
RUN_BEATS, RUN_BPM = 4, (80, 100)
ALARM_VT_BEATS = 5  # the challenge's definition
STRIDE = 2
PERIOD_S = (0.22, 0.66)
LEAST_VARIATION = 1e-6  # of a window's; less is float32's rounding
LEAST_RUN = 3
NORMAL_MATCH, ODD_MATCH = (0.75, 0.93), (0.95, 0.6)
NORMAL_SIZE, OUTSIZE = (0.3, 0.6), (3.0, 1.8)
FASTER = (1.0, 1.5)
PULSE_FALL, PULSE_KEPT = (1.0, 0.4), (0.6, 1.0)
FAMILIAR_ECG, FAMILIAR_PULSE, STRANGE_PULSE, UNCHANGED = (0.3, 0.9), (0.7, 0.97), (0.95, 0.6), (0.85, 0.97)
CALM_S = (16.0, 4.0)  # before the alarm
FIBRILLATION_S = 3.5
LATELY_S = (7.0, 3.0)  # a monitor alarms soon after a run
CLEAN, ON_TIME = 0.8, 0.15  # a trust, and a share of the usual interval
INTERRUPTED_S = (0.3, 1.3)  # beyond the usual interval


def ventricular_evidence(strip: Strip, steady: Tensor) -> Table:
    """`steady` is from `uninterrupted`."""
    leads, pulses, arterial = strip.leads, strip.pulses, strip.pulses & strip.signals.is_kind(Kind.ABP)[..., None]
    inside = strip.within(strip.position, RUN_S) * strip.confidence[..., None, :]
    normal = ramp((inside * normal_beats(strip)[..., None, :]).sum(-1), 0, 2)
    odd, alike = strip.over_beats(ramp(strip.match, *ODD_MATCH), RUN_S), _alike(strip, inside)
    fibrillating, repeats, trust = fibrillation(strip), _periodicity(strip), strip.trust(RUN_S)
    p_ventricular = strip.alone.p_types[..., VENTRICULAR]
    ventricular = torch.maximum(strip.over_beats(p_ventricular, RUN_S), fibrillating)
    new = (ventricular - weighted_mean(p_ventricular, strip.reference)[..., None]).relu()
    run = torch.maximum(ventricular_run(strip, strip.alone), fibrillating)
    first, stop = (-samples(before_s) // FRAME for before_s in CALM_S)
    calm = strip.alone.trust[:, :, 0, first:stop].mean(-1, keepdim=True)
    pulse_size = strip.size(RUN_S - TRANSIT_S / 2, late=True)
    # One channel that goes on as before refutes whatever the others show, unless the run was there before too.
    known = strip.likeness * torch.where(leads, 1 - run, 1)
    unchanged = strongest(ramp(known, *UNCHANGED), leads | pulses)
    common = torch.maximum(ventricular_run(strip, strip.together), strip.mean(strip.together.fibrillation, RUN_S))
    episode, long_episode = (_in_episode(strip, count) for count in (LEAST_VT_BEATS, ALARM_VT_BEATS))
    return {
        "no_normal_beats": -strongest(normal, leads),
        "a_lead_without_normal_beats": -weakest(normal, leads),
        "all_leads_odd": weakest(odd, leads),
        "beats_alike": strongest(alike, leads),
        "beats_alike_in_all_leads": weakest(alike, leads),
        "odd_run": strongest(alike * odd, leads),
        "unrefuted_odd_run": strongest(alike * odd, leads) * (1 - strongest(normal, leads)) * (1 - unchanged),
        "ventricular": strongest(ventricular, leads),
        "ventricular_in_all_leads": weakest(ventricular, leads),
        "newly_ventricular": strongest(new, leads),
        "newly_ventricular_in_all_leads": weakest(new, leads),
        "newly_ventricular_and_periodic": strongest(new * repeats, leads),
        "periodic_in_all_leads": weakest(repeats, leads),
        "fibrillation": strongest(fibrillating, leads),
        "fibrillation_in_all_leads": weakest(fibrillating, leads),
        "faster": ramp(_speed_up(strip), *FASTER),
        "a_lead_trusted": -weakest(1 - trust, leads),
        "all_leads_trusted": -strongest(1 - trust, leads),
        "a_lead_was_clean": strongest(calm, leads),
        "all_leads_were_clean": weakest(calm, leads),
        "ecg_changed": -strongest(ramp(known, *FAMILIAR_ECG), leads),
        "all_changed": -unchanged,
        "pulse_changed": -strongest(ramp(known, *FAMILIAR_PULSE), pulses),
        "good_pulse_changed": weakest(ramp(known, *STRANGE_PULSE) * strip.was_good, pulses),
        "pressure_changed": -strongest(ramp(known, *FAMILIAR_PULSE), arterial),
        "pulse_pressure_fell": strongest(ramp(pulse_size, *PULSE_FALL) * strip.was_good, arterial),
        "pulse_pressure_not_kept": -strongest(ramp(pulse_size, *PULSE_KEPT) * strip.was_good, arterial),
        "ppg_not_kept": -strongest(ramp(pulse_size, *PULSE_KEPT) * strip.was_good, pulses & ~arterial),
        "ventricular_run": common,
        "ventricular_run_in_a_lead": strongest(run, leads),
        "ventricular_run_in_all_leads": weakest(run, leads),
        "clean_ventricular_run": strongest(run * trust * repeats, leads),
        "normal_beats_interrupted": -strongest(steady, leads),
        "pulses_interrupted": -strongest(steady, pulses),
        "common_fibrillation": strip.mean(strip.together.fibrillation, FIBRILLATION_S),
        "rhythm_interrupted": -strongest(_unbroken(strip, _on_time(strip)) * (1 - ventricular * leads), leads | pulses),
        "lately": ramp((strip.moments[-1] - strip.moments) / FS, *LATELY_S).expand_as(common),
        "episode": episode,
        "long_episode": long_episode,
        "episode_in_a_trusted_lead": episode * strongest(trust, leads),
    }


def ventricular_run(strip: Strip, beats: Segmentation) -> Tensor:
    """(..., MOMENTS): how surely a fast run of ventricular beats has just ended or goes on."""
    position, p = (beats.time_s * FS).float(), beats.p_types[..., VENTRICULAR] * beats.confidence * beats.mask
    first = F.pad(position, (RUN_BEATS - 1, 0), value=-torch.inf)[..., : position.shape[-1]]
    bpm = 60 * FS * (RUN_BEATS - 1) / (position - first).clamp_min(1)
    run = F.pad(p, (RUN_BEATS - 1, 0)).unfold(-1, RUN_BEATS, 1).mean(-1) * ramp(bpm, *RUN_BPM) * beats.mask
    return (strip.within(position, 60 / RUN_BPM[0]) * run[..., None, :]).amax(-1)


def _in_episode(strip: Strip, count: int) -> Tensor:
    """(alarm, MOMENTS): the tables show VF, or VT of at least `count` beats, that goes on or has just ended."""
    beats, (_, marks) = strip.together, strip.analysis.reading
    assert marks.fibrillating is not None
    position = (beats.time_s * FS).float()
    is_ventricular = beats.mask & (beats.confidence >= CONFIDENT) & (beats.p_types.argmax(-1) == VENTRICULAR)
    goes_on = is_ventricular[:, :-1] & is_ventricular[:, 1:] & (position.diff() < samples(60 / SLOWEST_VT_BPM))
    in_tachycardia = F.pad(long_runs(goes_on, count - 1), (1, 0))
    tachycardia = (strip.within(position, RUN_S) & in_tachycardia[:, None]).any(-1)
    return (tachycardia | (strip.mean(marks.fibrillating.float(), RUN_S) > 0)).float()


def fibrillation(strip: Strip) -> Tensor:
    """(alarm, channel, MOMENTS)."""
    return strip.mean(strip.alone.fibrillation, RUN_S)


def normal_beats(strip: Strip) -> Tensor:
    """(alarm, channel, beat): of the patient's usual shape and size, and not ventricular."""
    usual = ramp(strip.match, *NORMAL_MATCH) * ramp(strip.beat_size, *NORMAL_SIZE) * ramp(strip.beat_size, *OUTSIZE)
    gap, _ = intervals(strip.position, strip.believed)
    racing = strip.alone.p_types[..., VENTRICULAR] * ramp(60 * FS / gap.clamp_min(1), *RUN_BPM)
    return usual * (1 - racing)


def uninterrupted(strip: Strip) -> Tensor:
    """(alarm, channel, MOMENTS): normal beats, or whole pulses, follow too closely to leave room for a run."""
    p_normal = 1 - strip.alone.p_types[..., VENTRICULAR]
    gap, _ = intervals(strip.position, strip.believed)
    rescaled = _on_time(strip) & (strip.beat_trust > CLEAN)  # a monitor may change a PPG's gain
    whole = (gap > 0.75 * strip.usual_interval) & ((strip.beat_size > 0.6) | rescaled) & (strip.match > 0.7)
    # An odd beat out of rhythm in an untrusted lead is typed as normal only by default, and refutes nothing.
    is_legible = (strip.beat_trust > CLEAN) | (strip.match > min(ODD_MATCH)) | _on_time(strip)
    normal = ((p_normal > 0.5) & is_legible) | (normal_beats(strip) > 0.5)
    return _unbroken(strip, strip.believed & torch.where(strip.is_lead, normal, whole))


def _on_time(strip: Strip) -> Tensor:
    gap, _ = intervals(strip.position, strip.believed)
    return strip.believed & ((gap / strip.usual_interval - 1).abs() < ON_TIME)


def _unbroken(strip: Strip, chosen: Tensor) -> Tensor:
    return 1 - ramp(strip.gap_s(chosen, RUN_S / 2) - strip.usual_interval.clamp_max(FS) / FS, *INTERRUPTED_S)


def _alike(strip: Strip, inside: Tensor) -> Tensor:
    """The mean correlation over all pairs of the beats `inside` (alarm, channel, MOMENTS, beat)."""
    run = (inside > 0).float()
    count = run.sum(-1)
    alike = ((run @ strip.shapes).square().sum(-1) - count) / (count * (count - 1)).clamp_min(1)
    return alike.relu() * (count >= LEAST_RUN)


def _periodicity(strip: Strip) -> Tensor:
    """The best correlation of each window with itself, one period later."""
    windows = unit_shape(strip.windows(strip.wave, RUN_S, STRIDE))
    points = windows.shape[-1]
    shortest, longest = (samples(period_s) // STRIDE for period_s in PERIOD_S)
    lags = torch.arange(shortest, longest, device=windows.device)
    point = torch.arange(points, device=windows.device)[:, None]
    overlap = points - lags

    def sum_and_variation(part: Tensor) -> tuple[Tensor, Tensor]:
        total = windows @ part.float()
        return total, (windows.square() @ part.float() - total.square() / overlap).clamp_min(LEAST_VARIATION)

    early_sum, early_variation = sum_and_variation(point < overlap)
    late_sum, late_variation = sum_and_variation(point >= lags)
    later = F.pad(windows, (0, longest)).unfold(-1, points, 1)[..., shortest:longest, :]
    covariation = (later @ windows[..., None])[..., 0] - early_sum * late_sum / overlap
    return (covariation / (early_variation * late_variation).sqrt()).amax(-1).clamp(0, 1)


def _speed_up(strip: Strip) -> Tensor:
    usual = quantile(*intervals(strip.together.time_s * FS, strip.together.mask), default=CELL)[:, None]
    return common_rate(strip, SLOW_INTERVALS) * usual.float() / (60 * FS)
