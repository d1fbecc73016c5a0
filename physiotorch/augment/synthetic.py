"""Synthetic patients, for the rates, rhythms and shapes that are rare in the recordings."""

import torch
from torch import Tensor

from physiotorch.augment.random import Random
from physiotorch.augment.waves import bell
from physiotorch.augment.windows import (
    CHANNELS,
    LEADS,
    LENGTH,
    MOST_BEATS,
    NORMAL,
    PACED,
    PULSES,
    VENTRICULAR,
    Rhythm,
    Windows,
    beat_height,
    window_axis,
)
from physiotorch.beats.delays import USUAL_DELAY_S
from physiotorch.beats.features import PULSE_KINDS
from physiotorch.signals.rate import FS

USUAL_BPM = (45, 150)  # most adult ICU patients
EXTREME_BPM = (20, 390)  # from an escape rhythm to an infant's tachycardia
VENTRICULAR_BPM = (115, 270)  # runs of tachycardia
PACED_BPM = (45, 180)  # up to the pacing rate of an infant
SHORTEST_S = 0.15  # the shortest interval: 400 beats a minute


def synthetic_windows(count: int, random: Random) -> Windows:
    """Sinus rhythm, AF and heart block, with premature beats, and ventricular or supraventricular runs."""
    axis = window_axis(random.device)
    rate = random.log_uniform(*USUAL_BPM, count, 1)
    rate = torch.where(random.chance(0.42, count, 1), random.log_uniform(*EXTREME_BPM, count, 1), rate)
    paced = random.chance(0.25, count, 1)
    period_s = 60 / torch.where(paced, random.log_uniform(*PACED_BPM, count, 1), rate)
    irregular = random.chance(0.25, count, 1) & (period_s > 0.3)
    beat_s, ventricular, interval_s = _draw_rhythm(period_s, irregular, random)
    present = beat_s < LENGTH / FS
    broad = random.chance(0.25, count, 1) & (period_s > 0.4)  # a bundle branch block

    # At higher rates the waves move closer, by Bazett's rule and then in proportion, and the QRS narrows as in infants.
    stretch = torch.minimum(period_s.clamp_max(1.5).sqrt(), random.uniform(1.2, 2.2, count, 1) * period_s)[..., None]
    narrowing = (period_s / 0.45).clamp_max(1).pow(random.uniform(0.3, 1.2, count, 1))
    width_s = torch.where(broad, random.uniform(0.014, 0.022, count, 1), random.log_uniform(0.007, 0.015, count, 1))
    conducted = _complex((width_s * narrowing)[..., None], stretch, False, random)
    conducted = torch.where(paced[..., None], _ventricular_complex(stretch, random), conducted)
    pr_s = random.uniform(0.13, 0.26, count, 1) * stretch[..., 0].pow(0.7)
    blocked = random.chance(0.3, count, 1) & (period_s > 1.1)  # complete heart block: P waves at their own rate
    atrial_s = random.uniform(0.45, 0.9, count, 1) * (torch.arange(MOST_BEATS, device=beat_s.device) + pr_s)
    p_s = torch.where(blocked, atrial_s, beat_s - pr_s)
    p_shown = (blocked | ~ventricular) & ~irregular

    beat_to_beat = random.normal(1, 0.04, count, 2, MOST_BEATS)
    breathing = random.uniform(0, 0.25, count, 2, 1) * (1.6 * beat_s).sin()[:, None]
    size = beat_to_beat + breathing
    second_focus = random.chance(0.3, count, 1) & random.chance(0.5, count, MOST_BEATS)
    run_stretch = interval_s.masked_fill(~ventricular, 1).amin(-1)[:, None, None].mul(1.5).minimum(stretch)
    ecg = axis.stamp(beat_s[:, None], size * ~ventricular[:, None], conducted)
    for from_focus in (ventricular & second_focus, ventricular & ~second_focus):
        shape = _ventricular_complex(run_stretch, random) * random.log_uniform(0.4, 2.5, count, 2, 1)
        ecg += axis.stamp(beat_s[:, None], size * from_focus[:, None], shape)
    ecg += axis.stamp(p_s[:, None], p_shown[:, None], p_wave(count, random) * stretch.clamp_max(0.6) / 0.6)
    ecg += _atrial_waves(count, random) * irregular[..., None]

    signal = ecg.new_zeros(count, CHANNELS, LENGTH)
    live = ecg.new_zeros(count, CHANNELS, LENGTH, dtype=torch.bool)
    signal[:, LEADS] = (ecg - ecg.mean(-1, keepdim=True)) / beat_height(ecg)
    live[:, LEADS] = True
    # Without its spike, a paced beat looks like any other that starts in a ventricle.
    types = torch.where(ventricular, VENTRICULAR, torch.where(paced, PACED + VENTRICULAR, NORMAL)) * present
    kind = random.integers(len(PULSE_KINDS), count, 2)
    rhythm = torch.full_like(live[:, 0], Rhythm.LABELLED, dtype=torch.long)
    windows = Windows(
        signal=signal,
        live=live,
        hidden=torch.zeros_like(live),
        swamped=torch.zeros_like(live),
        kind=kind,
        delay_s=0.0 * kind,
        beat_s=beat_s,
        types=types,
        rhythm=rhythm,
    )
    windows.change(random.rows(0.6, count), add_pulses, random)
    return windows


def add_pulses(windows: Windows, random: Random) -> None:
    """Fill empty pulse channels with synthetic pulses that follow the labeled beats."""
    axis = windows.axis
    count = len(windows)
    shape_s = axis.shape_s
    period_s = windows.period_s[..., None]
    stretch = torch.minimum(period_s.sqrt().clamp_max(1.1), random.uniform(1.3, 2.4, count, 1, 1) * period_s)
    rise_s = random.log_uniform(0.02, 0.075, count, 2, 1) * stretch
    notch_s = random.uniform(0.22, 0.42, count, 2, 1) * stretch + rise_s
    upstroke = (1.7 * shape_s / rise_s).sigmoid()
    runoff = upstroke * (-shape_s.relu() / (random.log_uniform(0.15, 1.2, count, 2, 1) * stretch)).exp()
    fade_out = (1 - shape_s / shape_s[-1]).clamp(0, 0.5) * 2
    percussion_wave = bell(shape_s, rise_s * 1.3, rise_s * 1.3)
    tidal_wave = bell(shape_s, notch_s / 2, notch_s / 4)
    shape = random.uniform(-0.2, 1, count, 2, 1).relu() * runoff * fade_out
    shape += random.uniform(0.1, 1, count, 2, 1) * percussion_wave
    shape += random.uniform(-0.3, 0.6, count, 2, 1).relu() * upstroke * tidal_wave
    dip = random.uniform(0, 0.4, count, 2, 1) * random.chance(0.5, count, 2, 1)
    dicrotic_height = random.uniform(0, 0.45, count, 2, 1)
    dicrotic_s = notch_s * random.uniform(1.2, 1.45, count, 2, 1)
    dicrotic = dicrotic_height * bell(shape_s, dicrotic_s, random.uniform(0.04, 0.09, count, 2, 1) * stretch)
    dip_s = notch_s * random.uniform(0.8, 1, count, 2, 1)
    notch = dip * bell(shape_s, dip_s, random.uniform(0.03, 0.07, count, 2, 1) * stretch)
    shape += shape.amax(-1, keepdim=True) * (dicrotic - notch)

    # Stroke volume grows with the filling time, and is smaller for a ventricular beat.
    interval_s = windows.beat_s.diff(prepend=windows.beat_s[:, :1] - period_s[..., 0])
    filling = (interval_s / period_s[..., 0]).clamp(0.1, 1.4)
    strength = filling.pow(random.uniform(0.3, 2, count, 1)) * random.normal(1, 0.05, count, MOST_BEATS)
    strength *= torch.where(windows.types == VENTRICULAR, random.uniform(0.1, 1, count, 1), 1) * (windows.types > 0)
    kind = torch.where(random.chance(0.9, count, 2), random.integers(2, count, 2), 2)
    usual_s = shape.new_tensor([USUAL_DELAY_S[pulse_kind] for pulse_kind in PULSE_KINDS])[kind]
    delay_s = usual_s + random.normal(0, 0.05, count, 2)
    steepest_s = shape_s[(shape.diff() * (shape_s[1:] < 2 * rise_s)).argmax(-1)]
    at_s = windows.beat_s[:, None] + (delay_s - steepest_s)[..., None] + random.normal(0, 0.004, count, 2, MOST_BEATS)
    pulses = axis.band_pass(axis.stamp(at_s, strength[:, None], shape), *shape.new_tensor([0.3, 25.0]))

    labeled = (windows.rhythm == Rhythm.LABELLED) | (windows.rhythm == Rhythm.FIBRILLATION)
    is_absent = ~windows.live[:, PULSES].any(-1)
    empty = is_absent & labeled.all(-1, keepdim=True) & random.chance(0.7, count, 2)
    windows.signal[:, PULSES] += pulses / beat_height(pulses) * empty[..., None]
    windows.live[:, PULSES] |= empty[..., None]
    windows.kind = torch.where(empty, kind, windows.kind)
    windows.delay_s = torch.where(empty, delay_s, windows.delay_s)


def add_flutter_waves(windows: Windows, random: Random) -> None:
    """The sawtooth of atrial flutter, at 220 to 350 a minute. In some leads it is nearly as tall as the QRS."""
    count = len(windows)
    hz = random.uniform(3.7, 5.8, count, 1, 1)
    phase = 2 * torch.pi * hz * windows.axis.time_s + random.uniform(0, 7, count, 2, 1)
    skew = random.uniform(-0.6, 0.6, count, 2, 1)
    second_harmonic = skew * (2 * phase).sin() / 2
    third_harmonic = skew.square() * (3 * phase).sin() / 3
    sawtooth = phase.sin() + second_harmonic + third_harmonic
    conducted = (windows.rhythm == Rhythm.LABELLED).all(-1) & (windows.period_s[:, 0] > 0.36)
    conducted &= (windows.types == VENTRICULAR).sum(-1) < 3
    windows.signal[:, LEADS] += sawtooth * random.log_uniform(0.03, 0.35, count, 2, 1) * conducted[:, None, None]


def p_wave(count: int, random: Random) -> Tensor:
    """(count, 2, `shape_s`), with one peak or two phases."""
    shape_s = window_axis(random.device).shape_s
    width_s = random.uniform(0.016, 0.032, count, 1, 1)
    second_phase = random.uniform(-1, 0.5, count, 2, 1) * random.chance(0.4, count, 2, 1)
    wave = bell(shape_s, 0, width_s) + second_phase * bell(shape_s, 2 * width_s, width_s)
    return random.normal(0.1, 0.08, count, 2, 1) * wave


def fibrillation_waves(count: int, random: Random) -> Tensor:
    """(count, 2, LENGTH): anything from regular ventricular flutter to fine VF."""
    disorder = random.log_uniform(0.1, 1, count, 1, 1)
    slow = window_axis(random.device).noise(random, disorder / 10, 2 * disorder, count, 5)
    usual_hz = random.uniform(4.2, 7.5, count, 1, 1) - disorder  # VF slows as it becomes more disorganized
    hz = usual_hz + disorder * (slow[:, :1] + slow[:, 1:3] / 2)
    phase = 2 * torch.pi * hz.cumsum(-1) / FS + random.uniform(0, 7, count, 2, 1)
    waves = phase.sin() + random.uniform(0, 0.3, count, 2, 1) * (2 * phase + random.uniform(0, 7, count, 2, 1)).sin()
    return waves * (0.5 * disorder * slow[:, 3:]).exp() * random.log_uniform(0.08, 0.8, count, 1, 1)


def _draw_rhythm(period_s: Tensor, irregular: Tensor, random: Random) -> tuple[Tensor, Tensor, Tensor]:
    """(window, MOST_BEATS): each beat's time, whether it is ventricular, and the interval before it."""
    count = len(period_s)
    number = torch.arange(MOST_BEATS, device=period_s.device)
    sinus_arrhythmia = random.uniform(0, 0.08, count, 1) * (1.6 * period_s * number).sin()
    in_sinus = 1 + sinus_arrhythmia + random.normal(0, 0.01, count, MOST_BEATS)
    in_af = random.normal(0, 0.25, count, MOST_BEATS).exp().clamp_min(0.55)
    interval_s = period_s * torch.where(irregular, in_af, in_sinus)

    # Premature beats, at random or as bigeminy or trigeminy, each followed by a compensatory pause.
    scattered = random.uniform(0, 1, count, MOST_BEATS) < random.uniform(0.03, 0.3, count, 1)
    early = torch.where(random.chance(0.25, count, 1), number % (2 + random.integers(2, count, 1)) == 0, scattered)
    early &= random.chance(0.55, count, 1) & (period_s > 0.4)
    prematurity = random.uniform(0.5, 1.02, count, 1) + random.normal(0, 0.02, count, MOST_BEATS)
    compensation = torch.where(early.roll(1, -1), 1 + (1 - prematurity) * random.uniform(0.2, 1.1, count, 1), 1)
    interval_s = torch.where(early, (interval_s * prematurity).clamp_min(0.27), interval_s * compensation)
    ventricular = early & random.chance(0.7, count, 1)

    # One run of tachycardia, which is usually ventricular.
    first = random.uniform(-4, 10, count, 1) / period_s
    run = (number >= first) & (number < first.relu() + random.log_uniform(3, 70, count, 1))
    run &= random.chance(0.35, count, 1) & (period_s > 0.4)
    run_s = 60 / random.log_uniform(*VENTRICULAR_BPM, count, 1) * random.normal(1, 0.03, count, MOST_BEATS)
    interval_s = torch.where(run, run_s, interval_s).clamp_min(SHORTEST_S)
    ventricular = torch.where(run, random.chance(0.85, count, 1) | (run_s < 0.28).any(-1, keepdim=True), ventricular)
    beat_s = interval_s.cumsum(-1) - random.uniform(0, 1, count, 1) * interval_s[:, :1]
    return beat_s, ventricular, interval_s


def _ventricular_complex(stretch: Tensor, random: Random) -> Tensor:
    count = len(stretch)
    agonal = random.chance(0.12, count, 1, 1) & (stretch > 0.65)  # as broad as after a cardiac arrest
    width_s = torch.where(
        agonal, random.uniform(0.04, 0.085, count, 1, 1), random.log_uniform(0.014, 0.04, count, 1, 1)
    )
    sinusoidal = random.chance(0.3, count, 1, 1) & (stretch > 0.4) & (stretch < 0.65)  # no baseline between beats
    width_s = torch.where(sinusoidal, random.uniform(0.06, 0.12, count, 1, 1) * stretch, width_s)
    return _complex(width_s, stretch, True, random)


def _complex(width_s: Tensor, stretch: Tensor, discordant: bool, random: Random) -> Tensor:
    """(window, 2, `shape_s`): a QRS of four waves, the ST segment and the T wave, as two leads see them."""
    count = len(width_s)
    shape_s = window_axis(random.device).shape_s
    spacing_s = (width_s * random.uniform(1.6, 2.8, count, 2, 1)).clamp_max(0.075)
    q = random.normal(-0.05, 0.15, count, 2, 1)
    s = random.uniform(-1, 0.4, count, 2, 1)
    late = random.normal(0, 0.15, count, 2, 1)
    s = s * random.uniform(0, 1.3, count, 2, 1)
    center_s = -spacing_s * s.square() / (1 + s.square())  # the label lies at the middle of the energy
    heights = (q, torch.ones_like(q), s, late)
    qrs = sum(height * bell(shape_s, center_s + (k - 1) * spacing_s, width_s) for k, height in enumerate(heights))

    t_s = random.uniform(0.22, 0.36, count, 1, 1) * stretch + 2 * width_s * discordant
    t_width_s = random.uniform(0.032, 0.075, count, 2, 1) * stretch
    t_height = -random.uniform(0.1, 0.8, count, 2, 1) if discordant else random.normal(0.1, 0.3, count, 2, 1)
    if not discordant:
        t_height += random.uniform(0.5, 2, count, 2, 1) * random.sign(count, 2, 1) * random.chance(0.12, count, 1, 1)
    t_rise_s = t_width_s * random.uniform(1, 1.6, count, 2, 1)  # a T wave rises more slowly than it falls
    t_wave = t_height * bell(shape_s, t_s, torch.where(shape_s < t_s, t_rise_s, t_width_s))
    st_level = random.normal(0, 0.12, count, 2, 1)
    st_segment = st_level * (shape_s / width_s).sigmoid() * ((t_s - shape_s) / t_width_s).sigmoid()
    return (qrs + st_segment + t_wave) * random.sign(count, 2, 1)


def _atrial_waves(count: int, random: Random) -> Tensor:
    """(count, 2, LENGTH): the f waves of AF."""
    hz = random.uniform(4, 8, count, 1, 1)
    waves = window_axis(random.device).noise(random, hz, hz, count, 2)
    return waves * random.log_uniform(0.005, 0.07, count, 2, 1)
