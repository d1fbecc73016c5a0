"""Labeled windows."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import IntEnum

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.augment.random import Random
from physiotorch.augment.waves import AFTER_S, BEFORE_S, LENGTH, beat_height, bell, impulses
from physiotorch.batching import Table
from physiotorch.beats.channels import USUAL_DELAY_S
from physiotorch.beats.features import PULSE_KINDS
from physiotorch.dsp.filters import slope, steep_band
from physiotorch.dsp.masked import bridge
from physiotorch.dsp.resampling import interpolate
from physiotorch.dsp.windows import moving_min
from physiotorch.records import Kind
from physiotorch.signals.polarity import UPSIDE_DOWN, rise_skew
from physiotorch.signals.rate import FS, samples

KEPT = slice(samples(BEFORE_S), LENGTH - samples(AFTER_S))
MOST_BEATS = 84  # enough to fill a window at 400 beats a minute
LEADS = slice(0, 2)  # the ECG channels
PULSES = slice(2, 4)  # the pressure and PPG channels
CHANNELS = 4  # two of each

# Bit flags: a beat's label is the sum of the types that it may have.
NORMAL = 1  # includes supraventricular beats
VENTRICULAR = 2  # ectopic, alone or in a run
PACED = 4  # by a pacemaker
ANY_TYPE = NORMAL + VENTRICULAR + PACED

RECORDED_CHANNELS = (Kind.ECG, Kind.ECG, *PULSE_KINDS)
FASTEST = 2.0  # the highest playback speed
RECORDED_S = 26.0  # enough for the fastest playing from a random start
STRIDE_S = 1.0  # the step between stored windows; playback starts at a random point within it
TACHYCARDIA_HZ = 2.0  # a window with more beats per second is never played at an extreme speed
DELAYS_S = (-0.25, 1.0)  # the range in which a pulse's delay is searched
DELAY_SPREAD_S = 0.6  # the standard deviation of a weak prior around the usual delay
ROOMY_INTERVAL_S = (0.62, 2.0)  # a beat can be inserted with 0.3 s to each side, and the interval is no pause


class Rhythm(IntEnum):
    """What is known of a sample."""

    UNKNOWN = 0
    LABELLED = 1  # every beat is labeled
    ORGANISED = 2  # no VF, but the beats are not labeled
    FIBRILLATION = 3  # ventricular flutter or fibrillation
    NOISE = 4  # an expert could not read the leads


@dataclass
class Windows:
    """Two leads and two pulses at the working rate, each scaled to a beat of about 1 from peak to peak."""

    signal: Tensor  # (window, CHANNELS, LENGTH)
    live: Tensor  # (window, CHANNELS, LENGTH)
    hidden: Tensor  # (window, CHANNELS, LENGTH): the augmentation has removed the heartbeat from the channel
    swamped: Tensor  # (window, CHANNELS, LENGTH): hidden, and replaced by noise
    kind: Tensor  # (window, 2): each pulse channel's index in PULSE_KINDS
    delay_s: Tensor  # (window, 2) from the QRS to the pulses' steepest upstroke
    beat_s: Tensor  # (window, MOST_BEATS)
    types: Tensor  # (window, MOST_BEATS); 0 where there is no beat
    rhythm: Tensor  # (window, LENGTH)

    def __len__(self) -> int:
        return len(self.signal)

    @property
    def time_s(self) -> Tensor:
        return torch.arange(LENGTH, device=self.signal.device) / FS

    @property
    def period_s(self) -> Tensor:
        """(window, 1) the mean interval."""
        return (LENGTH / FS / (self.types > 0).sum(-1, keepdim=True).clamp_min(1)).clamp_max(2)

    def at_beats(self, values: Tensor) -> Tensor:
        """(window, LENGTH) -> (window, MOST_BEATS)."""
        return values.gather(-1, (self.beat_s * FS).long().clamp(0, LENGTH - 1))

    def change(self, rows: Tensor, step: Callable[["Windows", "Random"], None], random: "Random") -> None:
        """Apply `step` in place to the windows at `rows`."""
        if len(rows):
            part = Windows(*(getattr(self, field.name)[rows] for field in fields(self)))
            step(part, random)
            for field in fields(self):
                getattr(self, field.name)[rows] = getattr(part, field.name)

    @classmethod
    def join(cls, *parts: "Windows") -> "Windows":
        return cls(*(torch.cat([getattr(part, field.name) for part in parts]) for field in fields(cls)))


def recorded_windows(batch: Table, random: Random) -> Windows:
    """From `signal` and `mask` (window, RECORDED_CHANNELS, time), and `beats` and `rhythm` (window, time)."""
    count = len(batch["signal"])
    device = batch["signal"].device
    # Only the rate tells ventricular flutter from a broad tachycardia, so neither is played at an extreme speed.
    fibrillating = (batch["rhythm"] == Rhythm.FIBRILLATION).any(-1)
    beats = (batch["beats"] > 0).sum(-1)
    may_be_extreme = ~fibrillating & (beats < RECORDED_S * TACHYCARDIA_HZ)
    extreme = random.chance(0.17, count, 1) & may_be_extreme[:, None]
    speed = torch.where(extreme, random.log_uniform(0.55, FASTEST, count, 1), random.log_uniform(0.85, 1.2, count, 1))
    first = random.uniform(0, STRIDE_S * FS, count, 1)
    position = first + speed * torch.arange(LENGTH, device=device)
    nearest = position.round().long()

    # Pick two of the pulse channels at random, preferring those that are present.
    kind = (batch["mask"][:, 2:].any(-1) + random.uniform(0, 0.9, count, len(PULSE_KINDS))).topk(2).indices
    chosen = torch.cat([torch.arange(2, device=device).expand(count, -1), 2 + kind], -1)[..., None]
    signal, live = (batch[name].take_along_dim(chosen, 1) for name in ("signal", "mask"))
    signal = interpolate(signal, position[:, None])
    live = moving_min(live.take_along_dim(nearest[:, None], -1), 2, 2)  # the interpolation reaches into a gap
    present = live.any(-1)
    gapped = present & ~live.all(-1)
    signal[gapped] = bridge(signal[gapped], ~live[gapped])
    if present.any():
        signal[present] = steep_band(signal[present], FS, 0.3, FS / 2, FS)
    signal = signal / beat_height(signal) * present[..., None]

    # The first MOST_BEATS beats from the window's start on.
    time = torch.arange(batch["beats"].shape[-1], device=device)
    is_beat = (batch["beats"] > 0) & (time >= first)
    beat = torch.where(is_beat, time, time[-1]).topk(MOST_BEATS, largest=False).values
    beat_s = (beat - first) / speed / FS
    types = batch["beats"].gather(-1, beat).long() * (beat_s < LENGTH / FS)
    misleading = (speed < 1) != (types == VENTRICULAR)  # a normal QRS is made wide, or a ventricular one narrow
    types = torch.where(extreme & misleading & (types > 0), ANY_TYPE, types)

    delay_s = _upstroke_delays(signal[:, PULSES], live[:, PULSES], kind, impulses(beat_s, types > 0))
    return Windows(
        signal=signal,
        live=live,
        hidden=torch.zeros_like(live),
        swamped=torch.zeros_like(live),
        kind=kind,
        delay_s=delay_s,
        beat_s=beat_s,
        types=types,
        rhythm=batch["rhythm"].gather(-1, nearest).long(),
    )


def mix_leads(windows: Windows, random: Random) -> None:
    """Replace the two leads by random linear combinations of them."""
    angle = random.uniform(0, 2 * torch.pi, len(windows), 2, 1)
    first, second = windows.signal[:, LEADS].split(1, 1)
    mixed = first * angle.cos() + second * angle.sin()
    both = windows.live[:, LEADS].all(-1).all(-1)
    windows.signal[:, LEADS] = torch.where(both[:, None, None], mixed / beat_height(mixed), windows.signal[:, LEADS])


def interpolate_beat(windows: Windows, random: Random) -> None:
    """Insert a copy of a beat before the next one. Otherwise the network would take any ill-timed beat for noise."""
    count = len(windows)
    types = windows.types
    interval_s = windows.beat_s.diff(append=windows.beat_s[:, -1:])
    is_followed = (types > 0) & (types.roll(-1, -1) > 0)
    has_room = (interval_s > ROOMY_INTERVAL_S[0]) & (interval_s < ROOMY_INTERVAL_S[1])
    has_free_slot = types[:, -1:] == 0
    possible = is_followed & has_room & has_free_slot
    priority, beat = (possible * random.uniform(0.1, 1, count, MOST_BEATS)).max(-1, keepdim=True)
    made = priority > 0
    beat_s = windows.beat_s.gather(-1, beat)
    interval_s = interval_s.gather(-1, beat)
    shift = ((0.3 + (interval_s - 0.6) * random.uniform(0, 0.7, count, 1)) * FS).round().long()

    qrs_gate = bell(windows.time_s, beat_s + 0.02, 0.07)
    t_wave_gate = bell(windows.time_s, beat_s + 0.24, 0.08)
    gate = qrs_gate + random.uniform(0, 1, count, 1) * t_wave_gate
    leads = windows.signal[:, LEADS] - windows.signal[:, LEADS].median(-1, keepdim=True).values
    source = (torch.arange(LENGTH, device=shift.device) - shift).clamp(0, LENGTH - 1)[:, None]
    size = random.log_uniform(0.55, 1.3, count, 2, 1) * made[..., None]
    windows.signal[:, LEADS] += (leads * gate[:, None]).take_along_dim(source, -1) * size

    last = made & (torch.arange(MOST_BEATS, device=shift.device) == MOST_BEATS - 1)
    windows.beat_s, order = torch.where(last, beat_s + shift / FS, windows.beat_s).sort(-1)
    windows.types = torch.where(last, types.gather(-1, beat), types).gather(-1, order)


def _upstroke_delays(pulses: Tensor, live: Tensor, kind: Tensor, beats: Tensor) -> Tensor:
    """(window, 2): the lag at which the pulses rise most steeply after the `beats` (window, time)."""
    skew = rise_skew(pulses.flatten(0, 1), live.flatten(0, 1)).view(-1, 2, 1)
    rise = slope(torch.where(skew < UPSIDE_DOWN, -pulses, pulses)) * live
    rise = F.avg_pool1d(rise, 5, 1, 2)
    by_lag = torch.fft.irfft(torch.fft.rfft(rise) * torch.fft.rfft(beats).conj()[:, None], LENGTH)
    lags = torch.arange(*map(samples, DELAYS_S), device=pulses.device)
    usual_s = pulses.new_tensor([USUAL_DELAY_S[pulse_kind] for pulse_kind in PULSE_KINDS])[kind]
    prior = (-((lags / FS - usual_s[..., None]) / DELAY_SPREAD_S).square() / 2).exp()
    return lags[(by_lag[..., lags] * prior).argmax(-1)] / FS
