"""Pacemakers, intra-aortic balloon pumps, chest compressions and ventricular fibrillation in simulated signals."""

import numpy as np

from physiotorch.records.kinds import Kind
from physiotorch.records.simulation.heartbeats import Heartbeats, Stretches, within
from physiotorch.records.simulation.waveforms import P_WAVE, add_bells, add_spikes

IN_PAUSES = ("p_waves", "pacemaker", "balloon_pump", "compressions")

# Pairs are ranges, from which each patient draws a value.
ATRIAL_LEAD_S = (0.2, 0.36)  # from the atrial pacing spike to the R peak
VENTRICULAR_LEAD_S = (0.06, 0.1)  # from the ventricular pacing spike to the R peak
SPIKE_MV = (1.5, 2.5)  # the height of the atrial spike
SPIKE_WIDTH_S = (0.006, 0.012)  # a spike's standard deviation, after the monitor's filters
TAIL_SHARE = 0.25  # the undershoot that a monitor's high-pass filter leaves, relative to the spike
TAIL_S = 0.05  # the time scale of that undershoot

INFLATION_S = 0.36  # from the R peak to the balloon's inflation, at 60 beats a minute
BALLOON_WIDTH_S = 0.07  # the standard deviation of the balloon's pulse
MARKER_MV = 1.4  # the height of the pump's marker in the ECG
MARKER_WIDTH_S = 0.009  # the standard deviation of each of its three lobes

COMPRESSIONS_BPM = 110.0  # the middle of the 100 to 120 a minute that is taught for CPR
COMPRESSION_WIDTH_S = 0.08  # the standard deviation of one compression

FIBRILLATION_HZ = (3.5, 6.5)  # the band of the sines that make up fibrillation
FIBRILLATION_MV = 0.4  # the amplitude of the strongest sine
FIBRILLATION_TONES = 6  # the number of sines

# A push is one balloon inflation or one chest compression.
PUSH_HEIGHT = {Kind.ECG: 0.8, Kind.ABP: 45.0, Kind.PPG: 0.6}  # in each kind's unit
PUSH_DELAY_S = {Kind.ECG: 0.0, Kind.ABP: 0.24, Kind.PPG: 0.36}  # until it peaks at each sensor


def draw_devices(
    rng: np.random.Generator,
    beats: Heartbeats,
    length: int,
    fs: float,
    *,
    dual_chamber: bool,
    balloon_pump: bool,
    pauses: Stretches,
    in_pauses: str | None,
    fibrillation: Stretches,
) -> dict[Kind, np.ndarray]:
    """What to add to the channels of each kind: (length,)."""
    added = {kind: np.zeros(length) for kind in PUSH_HEIGHT}
    due_s = beats.dropped_s[within(beats.dropped_s, pauses)]

    def push(time_s: np.ndarray, width_s: float, *kinds: Kind) -> None:
        for kind in kinds:
            add_bells(added[kind], fs, time_s + PUSH_DELAY_S[kind], width_s, PUSH_HEIGHT[kind])

    if dual_chamber:
        added[Kind.ECG] += _pacing(rng, beats.time_s[~beats.ectopic], length, fs)
    if balloon_pump:
        inflation_s = beats.time_s + INFLATION_S * np.sqrt(beats.period_s)
        added[Kind.ECG] += _marker(inflation_s, length, fs)
        push(inflation_s, BALLOON_WIDTH_S, Kind.ABP, Kind.PPG)
    if fibrillation:
        added[Kind.ECG] += _fibrillation(rng, fibrillation, length, fs)
    match in_pauses:
        case "p_waves":
            add_bells(added[Kind.ECG], fs, due_s + P_WAVE.offset_s, P_WAVE.width_s, P_WAVE.limb_mv)
        case "pacemaker":
            add_spikes(added[Kind.ECG], fs, due_s)
        case "balloon_pump":
            push(due_s + INFLATION_S, BALLOON_WIDTH_S, Kind.ABP, Kind.PPG)
        case "compressions":
            for start_s, end_s in pauses:  # a rescuer starts a second late
                compression_s = np.arange(start_s + 1, end_s - 0.5, 60 / COMPRESSIONS_BPM)
                push(compression_s, COMPRESSION_WIDTH_S, Kind.ECG, Kind.ABP, Kind.PPG)
    return added


def _pacing(rng: np.random.Generator, beat_s: np.ndarray, length: int, fs: float) -> np.ndarray:
    """A tall atrial spike and a lesser ventricular one before each beat, as filters smear them: (length,) mV."""
    ecg = np.zeros(length)
    width_s = rng.uniform(*SPIKE_WIDTH_S)
    height = rng.uniform(*SPIKE_MV)
    for lead_s, share in ((ATRIAL_LEAD_S, 1.0), (VENTRICULAR_LEAD_S, -0.25)):
        spike_s = beat_s - rng.uniform(*lead_s)
        add_bells(ecg, fs, spike_s, width_s, share * height)
        for k in range(4):  # bells that widen and fade make an exponential tail
            delay_s = 2.5 * width_s + TAIL_S * (2**k - 1) / 3
            tail_height = -TAIL_SHARE * share * height * 0.5**k
            add_bells(ecg, fs, spike_s + delay_s, width_s + delay_s / 4, tail_height)
    return ecg


def _marker(inflation_s: np.ndarray, length: int, fs: float) -> np.ndarray:
    """The mark that the pump puts into the ECG as it inflates: (length,) mV."""
    ecg = np.zeros(length)
    for k, share in ((-1, 0.6), (0, -1.0), (1, 0.6)):
        add_bells(ecg, fs, inflation_s + 2.2 * k * MARKER_WIDTH_S, MARKER_WIDTH_S, share * MARKER_MV)
    return ecg


def _fibrillation(rng: np.random.Generator, stretches: Stretches, length: int, fs: float) -> np.ndarray:
    """Waves whose rate and size wander: (length,) mV."""
    time_s = np.arange(length) / fs
    tones_hz = rng.uniform(*FIBRILLATION_HZ, FIBRILLATION_TONES)
    phases = rng.random(FIBRILLATION_TONES)
    tones = zip(tones_hz, phases, strict=True)
    waves = sum(0.6**k * np.sin(2 * np.pi * (hz * time_s + phase)) for k, (hz, phase) in enumerate(tones))
    return FIBRILLATION_MV * waves * within(time_s, stretches)
