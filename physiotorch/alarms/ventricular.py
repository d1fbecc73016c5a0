"""Evidence of ventricular runs and fibrillation. Each piece is (alarm, MOMENTS), and is higher for a true alarm.

A pair of limits is the range over which a measure goes from saying nothing to saying all.
"""

import torch
from torch import Tensor

from physiotorch.alarms.rhythm import SLOW_INTERVALS, TRANSIT_S
from physiotorch.alarms.scene import LENGTH, RECENT_S, Scene, strongest, weakest
from physiotorch.batching import Table
from physiotorch.dsp.filters import butterworth
from physiotorch.dsp.masked import intervals, quantile, weighted_mean
from physiotorch.dsp.windows import TINY, moving_max, moving_sum, ramp, unit_shape
from physiotorch.dtw.shapes import shapes_at, warped_match
from physiotorch.records import Kind
from physiotorch.signals.batch import despiked
from physiotorch.signals.rate import CELL, FS, cells, samples

RUN_S = 1.8  # five beats at 165 a minute
STRIDE = 2
ECG_HZ, WIDE_HZ, NARROW_HZ = (1.0, 30.0), (1.5, 8.0), (8.0, 30.0)
HISS_HZ = 25.0
PERIOD_S = (0.22, 0.66)
NEIGHBOURS_S = 0.75
LEAST_RUN = 3
DOMINANT, EQUAL_RIVAL = 0.3, 1.15  # a beat of a run, against the tallest nearby; and a neighbour against it
NORMAL_MATCH, ODD_MATCH = (0.75, 0.93), (0.95, 0.6)
NORMAL_SIZE, OUTSIZE = (0.3, 0.6), (3.0, 1.8)
WIDE_LOG, WIDER_LOG, HISS_LOG, WANDER_LOG = (0, 3), (0, 2), (-4.5, -2), (-2.5, 0)
FASTER = (1.0, 1.5)
PULSE_FALL, PULSE_KEPT = (1.0, 0.4), (0.6, 1.0)
FAMILIAR_ECG, FAMILIAR_PULSE, STRANGE_PULSE, UNCHANGED = (0.3, 0.9), (0.7, 0.97), (0.95, 0.6), (0.85, 0.97)
STRETCH_S = 8.0
CALM_S = (16.0, 4.0)  # before the alarm
FIBRILLATION_S, FIBRILLATION_HZ, PEAK_HZ, CONCENTRATED = 3.5, (2.3, 9.0), 0.75, (0.3, 0.8)
SPECTRUM_POINTS = 256


def ventricular_evidence(scene: Scene) -> Table:
    leads, pulses, arterial = scene.leads, scene.pulses, scene.pulses & scene.signals.is_kind(Kind.ABP)[..., None]
    ecg = butterworth(despiked(scene.signals), FS, *ECG_HZ)
    normal, odd, alike = beat_shapes(scene)
    wide, wider = _width(scene)
    repeats, fibrillating = _periodicity(scene, ecg), ramp(spectral_peak(scene, ecg)[0], *CONCENTRATED)
    hiss, wander = _noise(scene, ecg)
    calm = scene.cell_trust[..., -cells(CALM_S[0]) : -cells(CALM_S[1])].mean(-1, keepdim=True)
    known_ecg, known_pulse = _familiarity(scene, ecg, 0), _familiarity(scene, scene.wave, TRANSIT_S)
    pulse_size = scene.size(RUN_S - TRANSIT_S / 2, TRANSIT_S)
    # One channel that goes on as before refutes whatever the others show.
    unchanged = strongest(ramp(torch.where(leads, known_ecg, known_pulse), *UNCHANGED), leads | pulses)
    return {
        "no_normal_beats": -strongest(normal, leads),
        "a_lead_without_normal_beats": -weakest(normal, leads),
        "all_leads_odd": weakest(odd, leads),
        "beats_alike": strongest(alike, leads),
        "beats_alike_in_all_leads": weakest(alike, leads),
        "odd_run": strongest(alike * odd, leads),
        "unrefuted_odd_run": strongest(alike * odd, leads) * (1 - strongest(normal, leads)) * (1 - unchanged),
        "wide": strongest(wide, leads),
        "wide_in_all_leads": weakest(wide, leads),
        "wider": strongest(wider, leads),
        "wider_in_all_leads": weakest(wider, leads),
        "wider_and_periodic": strongest(wider * repeats, leads),
        "periodic_in_all_leads": weakest(repeats, leads),
        "fibrillation": strongest(fibrillating, leads),
        "fibrillation_in_all_leads": weakest(fibrillating, leads),
        "faster": ramp(_speed_up(scene), *FASTER),
        "a_lead_without_hiss": -weakest(hiss, leads),
        "no_wander": -strongest(wander, leads),
        "a_lead_was_clean": strongest(calm, leads),
        "all_leads_were_clean": weakest(calm, leads),
        "ecg_changed": -strongest(ramp(known_ecg, *FAMILIAR_ECG), leads),
        "all_changed": -unchanged,
        "pulse_changed": -strongest(ramp(known_pulse, *FAMILIAR_PULSE), pulses),
        "good_pulse_changed": weakest(ramp(known_pulse, *STRANGE_PULSE) * scene.was_good, pulses),
        "pressure_changed": -strongest(ramp(known_pulse, *FAMILIAR_PULSE), arterial),
        "pulse_pressure_fell": strongest(ramp(pulse_size, *PULSE_FALL) * scene.was_good, arterial),
        "pulse_pressure_not_kept": -strongest(ramp(pulse_size, *PULSE_KEPT) * scene.was_good, arterial),
        "ppg_not_kept": -strongest(ramp(pulse_size, *PULSE_KEPT) * scene.was_good, pulses & ~arterial),
    }


def beat_shapes(scene: Scene) -> tuple[Tensor, Tensor, Tensor]:
    """(alarm, channel, MOMENTS) each, from the warped distance to the patient's commonest beat.

    Whether normal beats go on, how odd the tall events are, and how like each other.
    """
    position, amplitude, rival = (part[..., -cells(RECENT_S) :] for part in scene.events)
    shapes, reach = shapes_at(scene.wave, position), cells(NEIGHBOURS_S)
    template = scene.template.expand_as(shapes)
    match = warped_match(shapes.flatten(0, 2)[:, None], template.flatten(0, 2)[:, None]).view(position.shape)
    match, size = match * scene.template.any(-1), amplitude / scene.beat_size
    normal = ramp(match, *NORMAL_MATCH) * ramp(size, *NORMAL_SIZE) * ramp(size, *OUTSIZE)

    inside = scene.within(position, RUN_S)
    tall = (rival < EQUAL_RIVAL) & (amplitude > DOMINANT * moving_max(amplitude, reach, reach))
    run = (inside & tall[..., None, :]).float()
    count = run.sum(-1)
    alike = ((run @ shapes).square().sum(-1) - count) / (count * (count - 1)).clamp_min(1)  # the mean over all pairs
    odd = weighted_mean(ramp(match, *ODD_MATCH)[..., None, :], run)
    return ramp((inside * normal[..., None, :]).sum(-1), 0, 2), odd, alike.relu() * (count >= LEAST_RUN)


def spectral_peak(scene: Scene, ecg: Tensor) -> tuple[Tensor, Tensor]:
    """The greatest share of the power that lies around one frequency of fibrillation, and that frequency."""
    windows = scene.windows(ecg, FIBRILLATION_S, STRIDE)
    power = (
        torch.fft.rfft(windows * torch.hann_window(windows.shape[-1]).sqrt().to(ecg), SPECTRUM_POINTS).abs().square()
    )
    step_hz = FS / STRIDE / SPECTRUM_POINTS
    radius, (low, high) = round(PEAK_HZ / step_hz), (round(hz / step_hz) for hz in FIBRILLATION_HZ)
    peak, at = moving_sum(power, radius, radius)[..., low:high].max(-1)
    return peak / power.sum(-1).clamp_min(TINY), (at + low) * step_hz


def _width(scene: Scene) -> tuple[Tensor, Tensor]:
    """Wide complexes have their energy at low frequencies: outright, and more so than the patient's usual ones."""
    slow, fast = (butterworth(despiked(scene.signals), FS, *band).square() for band in (WIDE_HZ, NARROW_HZ))
    now = _log_ratio(scene.windows(slow, RUN_S).mean(-1), scene.windows(fast, RUN_S).mean(-1))
    return ramp(now, *WIDE_LOG), ramp(now - _log_ratio(scene.usual(slow), scene.usual(fast)), *WIDER_LOG)


def _periodicity(scene: Scene, ecg: Tensor) -> Tensor:
    windows = scene.windows(ecg, RUN_S, STRIDE)
    lags = range(*(samples(period_s) // STRIDE for period_s in PERIOD_S))
    matches = [(unit_shape(windows[..., lag:]) * unit_shape(windows[..., :-lag])).sum(-1) for lag in lags]
    return torch.stack(matches).amax(0).relu()


def _noise(scene: Scene, ecg: Tensor) -> tuple[Tensor, Tensor]:
    """Muscle and movement bring hiss and wander with them. A ventricular run does not."""
    signal, spread = despiked(scene.signals), scene.windows(ecg, RUN_S).std(-1)
    hiss = scene.windows(butterworth(signal, FS, HISS_HZ, None).abs(), RUN_S, STRIDE).median(-1).values
    wander = scene.windows(butterworth(signal, FS, None, ECG_HZ[0]), RUN_S, STRIDE).std(-1)
    return ramp(_log_ratio(hiss, spread), *HISS_LOG), ramp(_log_ratio(wander, spread), *WANDER_LOG)


def _familiarity(scene: Scene, wave: Tensor, late_s: float) -> Tensor:
    """How well each run matches the past: the median, over its stretches, of the best correlation in each."""
    windows = unit_shape(scene.windows(wave, RUN_S + late_s, STRIDE, late_s))
    past, step = slice(None, LENGTH - samples(RECENT_S), STRIDE), samples(STRETCH_S) // STRIDE
    best = (windows @ unit_shape(wave[..., past].unfold(-1, windows.shape[-1], 1)).mT).unfold(-1, step, step).amax(-1)
    live = scene.signals.mask[..., past].unfold(-1, step, step).any(-1)[..., None, : best.shape[-1]]
    return quantile(best, live.expand_as(best))


def _speed_up(scene: Scene) -> Tensor:
    position, kept = scene.position, scene.beats.mask
    usual = quantile(*intervals(position, kept), default=CELL)[:, None]
    return scene.rate(position, kept, SLOW_INTERVALS) * usual / (60 * FS)


def _log_ratio(x: Tensor, y: Tensor) -> Tensor:
    return x.clamp_min(TINY).log() - y.clamp_min(TINY).log()
