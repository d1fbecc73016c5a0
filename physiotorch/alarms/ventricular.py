"""Evidence of VT and VF. Each feature is (alarm, MOMENTS), and is higher for a true alarm."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.alarms.rates import SLOW_INTERVALS, common_rate
from physiotorch.alarms.strip import TRANSIT_S, Strip, strongest, weakest
from physiotorch.analysis.tensors import Segmentation
from physiotorch.batching import Table
from physiotorch.beats import (
    FRAME,
    LEAST_VT_BEATS,
    SLOWEST_VT_BPM,
    VENTRICULAR,
    in_ventricular_run,
)
from physiotorch.dsp.masked import intervals, quantile, weighted_mean
from physiotorch.dsp.windows import ramp, unit_shape
from physiotorch.records import Kind
from physiotorch.signals.rate import CELL, FS, samples

RUN_S = 1.8  # five beats at 165 a minute
RUN_BEATS = 4  # in a graded run; one fewer than the alarm needs, so that a missed beat does not hide it
ALARM_VT_BEATS = 5  # the challenge's definition
LEAST_ALIKE = 3  # beats needed to say that they look alike
FIBRILLATION_S = 3.5  # VF is averaged over a longer stretch than a run of VT
CALM_S = (16.0, 4.0)  # from and to, before the alarm: where a lead is checked for having been clean

PERIOD_S = (0.22, 0.66)  # the periods that are searched: about 270 down to 90 a minute
STRIDE = 2  # every second sample is enough for the autocorrelation
LEAST_VARIATION = 1e-6  # as a share of a window's variation; anything less is float32 rounding

CLEAN = 0.8  # the trust above which a channel counts as clean
ON_TIME = 0.15  # a beat is on time within this share of the usual RR interval
WHOLE_INTERVAL = 0.75  # a whole pulse comes after at least this share of the usual interval,
WHOLE_SIZE = 0.6  # has this share of the usual size,
WHOLE_MATCH = 0.7  # and has this correlation with the template

# Hand-chosen limits for `ramp`, which is 0 at the first value and 1 at the second.
# Sizes are relative to the patient's usual beat.
RUN_BPM = (80, SLOWEST_VT_BPM)  # a run is fast enough for VT
FASTER = (1.0, 1.5)  # the heart rate, relative to the usual one
NORMAL_MATCH = (0.75, 0.93)  # a beat correlates with the patient's template
ODD_MATCH = (0.95, 0.6)  # or it does not
NORMAL_SIZE = (0.3, 0.6)  # a beat is large enough to be normal
OUTSIZE = (3.0, 1.8)  # and not too large
PULSE_FALL = (1.0, 0.4)  # the pulses have shrunk
PULSE_KEPT = (0.6, 1.0)  # or they have kept their size
FAMILIAR_ECG = (0.3, 0.9)  # by `Strip.likeness`: a lead looks as it did before the event
FAMILIAR_PULSE = (0.7, 0.97)  # a pulse wave does
STRANGE_PULSE = (0.95, 0.6)  # a pulse wave does not
UNCHANGED = (0.85, 0.97)  # any channel looks practically the same
LATELY_S = (7.0, 3.0)  # a moment is close to the alarm; a monitor alarms soon after a run
INTERRUPTED_S = (0.3, 1.3)  # a gap exceeds the usual RR interval by enough to hold a run


def ventricular_evidence(strip: Strip, steady: Tensor) -> Table:
    """`steady` is from `uninterrupted`."""
    leads = strip.leads
    pulses = strip.pulses
    arterial = pulses & strip.signals.is_kind(Kind.ABP)[..., None]

    # The shapes of the recent beats.
    recent_beats = strip.confidence_within(RUN_S)
    normal_count = (recent_beats * normal_beats(strip)[..., None, :]).sum(-1)
    normal = ramp(normal_count, 0, 2)
    odd = strip.over_beats(ramp(strip.match, *ODD_MATCH), RUN_S)
    alike = _alike(strip, recent_beats)
    periodic = _periodicity(strip)

    # What the beat network finds in each channel alone.
    fibrillating = fibrillation(strip)
    p_ventricular = strip.alone.p_types[..., VENTRICULAR]
    ventricular = torch.maximum(strip.over_beats(p_ventricular, RUN_S), fibrillating)
    newly_ventricular = (ventricular - weighted_mean(p_ventricular, strip.reference)[..., None]).relu()
    run = torch.maximum(_run_strength(strip, strip.alone), fibrillating)
    trust = strip.trust(RUN_S)
    calm_start, calm_stop = (-samples(before_s) // FRAME for before_s in CALM_S)
    was_clean = strip.alone.trust[:, :, 0, calm_start:calm_stop].mean(-1, keepdim=True)

    # One channel that goes on as before refutes whatever the others show, unless the run was there before too.
    familiar = strip.likeness * torch.where(leads, 1 - run, 1)
    unchanged = strongest(ramp(familiar, *UNCHANGED), leads | pulses)
    pulse_size = strip.size(RUN_S - TRANSIT_S / 2, late=True)
    rhythm_kept = _unbroken(strip, _on_time(strip)) * (1 - ventricular * leads)

    # What the beat network finds in all channels together.
    common_run = torch.maximum(_run_strength(strip, strip.together), strip.mean(strip.together.fibrillation, RUN_S))
    episode = _in_episode(strip, LEAST_VT_BEATS)
    long_episode = _in_episode(strip, ALARM_VT_BEATS)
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
        "newly_ventricular": strongest(newly_ventricular, leads),
        "newly_ventricular_in_all_leads": weakest(newly_ventricular, leads),
        "newly_ventricular_and_periodic": strongest(newly_ventricular * periodic, leads),
        "periodic_in_all_leads": weakest(periodic, leads),
        "fibrillation": strongest(fibrillating, leads),
        "fibrillation_in_all_leads": weakest(fibrillating, leads),
        "faster": ramp(_speed_up(strip), *FASTER),
        "a_lead_trusted": -weakest(1 - trust, leads),
        "all_leads_trusted": -strongest(1 - trust, leads),
        "a_lead_was_clean": strongest(was_clean, leads),
        "all_leads_were_clean": weakest(was_clean, leads),
        "ecg_changed": -strongest(ramp(familiar, *FAMILIAR_ECG), leads),
        "all_changed": -unchanged,
        "pulse_changed": -strongest(ramp(familiar, *FAMILIAR_PULSE), pulses),
        "good_pulse_changed": weakest(ramp(familiar, *STRANGE_PULSE) * strip.was_good, pulses),
        "pressure_changed": -strongest(ramp(familiar, *FAMILIAR_PULSE), arterial),
        "pulse_pressure_fell": strongest(ramp(pulse_size, *PULSE_FALL) * strip.was_good, arterial),
        "pulse_pressure_not_kept": -strongest(ramp(pulse_size, *PULSE_KEPT) * strip.was_good, arterial),
        "ppg_not_kept": -strongest(ramp(pulse_size, *PULSE_KEPT) * strip.was_good, pulses & ~arterial),
        "ventricular_run": common_run,
        "ventricular_run_in_a_lead": strongest(run, leads),
        "ventricular_run_in_all_leads": weakest(run, leads),
        "clean_ventricular_run": strongest(run * trust * periodic, leads),
        "normal_beats_interrupted": -strongest(steady, leads),
        "pulses_interrupted": -strongest(steady, pulses),
        "common_fibrillation": strip.mean(strip.together.fibrillation, FIBRILLATION_S),
        "rhythm_interrupted": -strongest(rhythm_kept, leads | pulses),
        "lately": ramp((strip.moments[-1] - strip.moments) / FS, *LATELY_S).expand_as(common_run),
        "episode": episode,
        "long_episode": long_episode,
        "episode_in_a_trusted_lead": episode * strongest(trust, leads),
    }


def _run_strength(strip: Strip, beats: Segmentation) -> Tensor:
    """(..., MOMENTS): how near the last beats come to a ventricular run. Unlike `_in_episode`, it is graded."""
    position = (beats.time_s * FS).float()
    p_ventricular = beats.p_types[..., VENTRICULAR] * beats.confidence * beats.mask

    # Each beat ends a run of RUN_BEATS beats.
    run_start = F.pad(position, (RUN_BEATS - 1, 0), value=-torch.inf)[..., : position.shape[-1]]
    bpm = 60 * FS * (RUN_BEATS - 1) / (position - run_start).clamp_min(1)
    ventricular_share = F.pad(p_ventricular, (RUN_BEATS - 1, 0)).unfold(-1, RUN_BEATS, 1).mean(-1)
    run = ventricular_share * ramp(bpm, *RUN_BPM) * beats.mask
    return (strip.within(position, 60 / RUN_BPM[0]) * run[..., None, :]).amax(-1)


def _in_episode(strip: Strip, count: int) -> Tensor:
    """(alarm, MOMENTS): the tables show VF, or VT of at least `count` beats, that goes on or has just ended."""
    beats = strip.together
    in_run = in_ventricular_run(beats.time_s.diff(), beats.confidence * beats.mask, beats.p_types, count)
    tachycardia = (strip.within((beats.time_s[:, 1:] * FS).float(), RUN_S) & in_run[:, None]).any(-1)
    fibrillating = strip.analysis.detection.beats.fibrillating
    return (tachycardia | (strip.mean(fibrillating.float(), RUN_S) > 0)).float()


def fibrillation(strip: Strip) -> Tensor:
    """(alarm, channel, MOMENTS): the probability of VF in each channel alone."""
    return strip.mean(strip.alone.fibrillation, RUN_S)


def normal_beats(strip: Strip) -> Tensor:
    """(alarm, channel, beat): of the patient's usual shape and size, and not ventricular."""
    usual = ramp(strip.match, *NORMAL_MATCH) * ramp(strip.beat_size, *NORMAL_SIZE) * ramp(strip.beat_size, *OUTSIZE)
    gap, _ = intervals(strip.position, strip.believed)
    racing = strip.alone.p_types[..., VENTRICULAR] * ramp(60 * FS / gap.clamp_min(1), *RUN_BPM)
    return usual * (1 - racing)


def uninterrupted(strip: Strip) -> Tensor:
    """(alarm, channel, MOMENTS): normal beats, or whole pulses, are too close together to leave room for a run."""
    p_normal = 1 - strip.alone.p_types[..., VENTRICULAR]
    gap, _ = intervals(strip.position, strip.believed)
    rescaled = _on_time(strip) & (strip.beat_trust > CLEAN)  # a monitor may change a PPG's gain
    full_size = (strip.beat_size > WHOLE_SIZE) | rescaled
    whole = (gap > WHOLE_INTERVAL * strip.usual_interval) & full_size & (strip.match > WHOLE_MATCH)
    # In an untrusted lead, an odd and mistimed beat is typed as normal only by default, so it refutes nothing.
    is_legible = (strip.beat_trust > CLEAN) | (strip.match > min(ODD_MATCH)) | _on_time(strip)
    normal = ((p_normal > 0.5) & is_legible) | (normal_beats(strip) > 0.5)
    return _unbroken(strip, strip.believed & torch.where(strip.is_lead, normal, whole))


def _on_time(strip: Strip) -> Tensor:
    gap, _ = intervals(strip.position, strip.believed)
    return strip.believed & ((gap / strip.usual_interval - 1).abs() < ON_TIME)


def _unbroken(strip: Strip, chosen: Tensor) -> Tensor:
    """(alarm, channel, MOMENTS): 1 where the `chosen` beats leave no gap much longer than the usual RR interval."""
    usual_s = strip.usual_interval.clamp_max(FS) / FS
    return 1 - ramp(strip.gap_s(chosen, RUN_S / 2) - usual_s, *INTERRUPTED_S)


def _alike(strip: Strip, inside: Tensor) -> Tensor:
    """The mean correlation over all pairs of the beats `inside` (alarm, channel, MOMENTS, beat)."""
    run = (inside > 0).float()
    count = run.sum(-1)
    # Shapes have unit length, so the squared norm of their sum is `count` plus all pairwise correlations.
    pair_sum = (run @ strip.shapes).square().sum(-1) - count
    alike = pair_sum / (count * (count - 1)).clamp_min(1)
    return alike.relu() * (count >= LEAST_ALIKE)


def _periodicity(strip: Strip) -> Tensor:
    """(alarm, channel, MOMENTS): the peak of each window's autocorrelation, over the lags in PERIOD_S."""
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
    """(alarm, MOMENTS): the heart rate, relative to the strip's median rate."""
    usual = quantile(*intervals(strip.together.time_s * FS, strip.together.mask), default=CELL)[:, None]
    return common_rate(strip, SLOW_INTERVALS) * usual.float() / (60 * FS)
