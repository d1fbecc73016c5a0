"""Turn labeled windows into the network's inputs and targets."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.augment.devices import arrest, pace, pump_balloon, resuscitate
from physiotorch.augment.noise import spoil
from physiotorch.augment.random import Random
from physiotorch.augment.synthetic import add_flutter_waves, add_pulses
from physiotorch.augment.waves import LENGTH, bell
from physiotorch.augment.windows import (
    CHANNELS,
    KEPT,
    LEADS,
    PACED,
    PULSES,
    VENTRICULAR,
    Rhythm,
    Windows,
    interpolate_beat,
    mix_leads,
)
from physiotorch.batching import Table
from physiotorch.beats.features import (
    FRAME,
    FRAME_S,
    PULSE_KINDS,
    describe_leads,
    describe_pulses,
    filter_leads,
    filter_pulses,
    local_size,
    usual_size,
)
from physiotorch.dsp.filters import slope
from physiotorch.records import Kind
from physiotorch.signals.rate import FS

PPG = PULSE_KINDS.index(Kind.PPG)
PEAK_S = 0.036  # the standard deviation of the bell at each beat
NEAR_S = 0.1  # the target `near` is 1 within this distance of a beat
# Hand-chosen, to cover the delays that monitors add to their pulse channels.
PPG_OFFSET_S = 0.25  # a standard deviation
PRESSURE_OFFSET_S = 0.08  # likewise
OFFSET_LIMITS_S = (-0.45, 0.7)


def augment(windows: Windows, recorded_noise: Tensor | None, random: Random) -> Table:
    """A training batch. Each step is applied to its own random share of the windows."""
    count = len(windows)

    def apply(step: Callable[[Windows, Random], None], share: float) -> None:
        windows.change(random.rows(share, count), step, random)

    apply(mix_leads, 0.3)
    apply(interpolate_beat, 0.15)
    apply(add_flutter_waves, 0.06)
    apply(add_pulses, 0.45)
    apply(_choose_channels, 1.0)

    # In a recording the usual size comes from minutes of signal. Imitate that with the size before any fault is added.
    # Where it is 0, the features use the size of the corrupted window instead.
    usual = _usual_sizes(windows) * random.normal(0, 0.25, count, CHANNELS).exp() * random.chance(0.7, count, 1)

    wide_and_regular = (windows.types == PACED + VENTRICULAR).any(-1)
    paced = random.uniform(0, 1, count) < torch.where(wide_and_regular, 0.8, 0.14)
    windows.change(paced.nonzero()[:, 0], pace, random)
    apply(pump_balloon, 0.14)
    apply(arrest, 0.16)
    apply(resuscitate, 0.1)
    apply(_offset_pulses, 0.3)
    spoil(windows, recorded_noise, random)

    inverted = (windows.kind == PPG) & random.chance(0.5, count, 2)
    windows.signal[:, PULSES] *= torch.where(inverted, -1, 1)[..., None]

    # A measured delay is always slightly off, and occasionally far off.
    far_off = random.chance(0.03, count, 2)
    delay_error_s = torch.where(far_off, random.uniform(-0.4, 0.4, count, 2), random.normal(0, 0.015, count, 2))
    return network_batch(windows, usual, delay_error_s)


def network_batch(windows: Windows, usual: Tensor, delay_error_s: Tensor) -> Table:
    """The rows of the leads and of the pulses (`lead_*`, `pulse_*`) with their targets, and those of each window."""
    signal = windows.signal[..., KEPT]
    live = windows.live[..., KEPT]
    time_s = windows.time_s[KEPT].unflatten(0, (-1, FRAME)).mean(-1)
    rhythm = windows.rhythm[:, KEPT][:, ::FRAME]

    # Beats that no channel shows are not targets. If a channel shows noise there, the frame is also unreadable.
    blind = (windows.hidden | ~windows.live).all(1)
    beat_s = windows.beat_s.masked_fill((windows.types == 0) | windows.at_beats(blind), -100)
    distance_s, nearest = (time_s[:, None] - beat_s[:, None]).abs().min(-1)
    batch = {
        "peak": bell(distance_s, 0, PEAK_S),
        "near": ((NEAR_S - distance_s) / FRAME_S + 0.5).clamp(0, 1),
        "types": windows.types.gather(-1, nearest),
        "rhythm": rhythm.masked_fill(blind[:, KEPT][:, ::FRAME], Rhythm.LABELLED),
        "swamped": (blind & windows.swamped.any(1))[:, KEPT][:, ::FRAME],
        "ecg_shown": (windows.live & ~windows.hidden)[:, LEADS, KEPT].any(1)[:, ::FRAME],
    }

    item, lead = _present(live[:, LEADS])
    rows = describe_leads(filter_leads(signal[item, lead], live[item, lead]), live[item, lead], item, usual[item, lead])
    batch |= {f"lead_{name}": value for name, value in rows._asdict().items()}
    batch["lead_hidden"] = windows.hidden[item, lead][:, KEPT][:, ::FRAME]

    item, pulse = _present(live[:, PULSES])
    at = (item, pulse + PULSES.start)
    kind = windows.kind[item, pulse]
    rows = describe_pulses(filter_pulses(signal[at], live[at], kind), live[at], item, kind, usual[at])
    batch |= {f"pulse_{name}": value for name, value in rows._asdict().items()}
    upstroke_s = beat_s[item] + windows.delay_s[item, pulse, None]
    return batch | {
        "pulse_hidden": windows.hidden[at][:, KEPT][:, ::FRAME],
        "pulse_peak": bell((time_s[:, None] - upstroke_s[:, None]).abs().amin(-1), 0, PEAK_S),
        "pulse_delay": ((windows.delay_s + delay_error_s)[item, pulse] / FRAME_S).round().long(),
    }


def _present(live: Tensor) -> tuple[Tensor, ...]:
    """The window and channel of each row with a signal. The first row is always included, so that there is one."""
    present = live.any(-1)
    present[0, 0] = True
    return present.nonzero().unbind(-1)


def _choose_channels(windows: Windows, random: Random) -> None:
    """Keep a random subset of the channels, but at least one."""
    present = windows.live.any(-1)
    count = len(windows)
    with_leads = random.chance(0.85, count, 1).expand(-1, 2)
    with_pulses = random.chance(0.7, count, 1).expand(-1, 2)
    kept = present & torch.cat([with_leads, with_pulses], 1) & random.chance(0.72, count, CHANNELS)
    any_one = F.one_hot((present + random.uniform(0, 0.9, count, CHANNELS)).argmax(-1), CHANNELS).bool()
    windows.live &= torch.where(kept.any(-1, keepdim=True), kept, any_one)[..., None]


def _offset_pulses(windows: Windows, random: Random) -> None:
    """Monitors delay their channels unequally, a PPG most of all."""
    spread_s = torch.where(windows.kind == PPG, PPG_OFFSET_S, PRESSURE_OFFSET_S)
    shift_s = random.normal(0, 1, len(windows), 2) * spread_s
    shift = (shift_s.clamp(*OFFSET_LIMITS_S) * FS).round()
    source = (torch.arange(LENGTH, device=shift.device) - shift.long()[..., None]).clamp(0, LENGTH - 1)
    windows.signal[:, PULSES] = windows.signal[:, PULSES].gather(-1, source)
    windows.live[:, PULSES] = windows.live[:, PULSES].gather(-1, source)
    windows.delay_s += shift / FS


def _usual_sizes(windows: Windows) -> Tensor:
    signal = windows.signal.flatten(0, 1)
    live = windows.live.flatten(0, 1)
    return usual_size(local_size(slope(signal), live), live).view(-1, CHANNELS)
