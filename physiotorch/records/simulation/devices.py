"""What a pacemaker, a balloon pump and a rescuer add to a simulated patient's signals, and fibrillation."""

import numpy as np

from physiotorch.records.kinds import Kind
from physiotorch.records.simulation.heartbeats import Heartbeats, Stretches, within
from physiotorch.records.simulation.waveforms import P_WAVE, add_bells, add_spikes

IN_PAUSES = ("p_waves", "pacemaker", "balloon_pump", "compressions")
ATRIAL_LEAD_S, VENTRICULAR_LEAD_S = (0.2, 0.36), (0.06, 0.1)
SPIKE_MV, SPIKE_WIDTH_S = (1.5, 2.5), (0.006, 0.012)
TAIL_SHARE, TAIL_S = 0.25, 0.05  # the undershoot that a monitor's high-pass filter leaves
INFLATION_S, BALLOON_WIDTH_S = 0.36, 0.07  # the first at 60 beats a minute
MARKER_MV, MARKER_WIDTH_S = 1.4, 0.009
COMPRESSIONS_BPM, COMPRESSION_WIDTH_S = 110.0, 0.08
FIBRILLATION_HZ, FIBRILLATION_MV, FIBRILLATION_TONES = (3.5, 6.5), 0.4, 6
PUSH_HEIGHT = {Kind.ECG: 0.8, Kind.ABP: 45.0, Kind.PPG: 0.6}  # in each kind's unit
PUSH_DELAY_S = {Kind.ECG: 0.0, Kind.ABP: 0.24, Kind.PPG: 0.36}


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
                push(np.arange(start_s + 1, end_s - 0.5, 60 / COMPRESSIONS_BPM), COMPRESSION_WIDTH_S, *added)
    return added


def _pacing(rng: np.random.Generator, beat_s: np.ndarray, length: int, fs: float) -> np.ndarray:
    """A tall atrial spike and a lesser ventricular one before each beat, as filters smear them: (length,) mV."""
    ecg, width_s, height = np.zeros(length), rng.uniform(*SPIKE_WIDTH_S), rng.uniform(*SPIKE_MV)
    for lead_s, share in ((ATRIAL_LEAD_S, 1.0), (VENTRICULAR_LEAD_S, -0.25)):
        spike_s = beat_s - rng.uniform(*lead_s)
        add_bells(ecg, fs, spike_s, width_s, share * height)
        for k in range(4):  # bells that widen and fade make an exponential tail
            later_s = 2.5 * width_s + TAIL_S * (2**k - 1) / 3
            add_bells(ecg, fs, spike_s + later_s, width_s + later_s / 4, -TAIL_SHARE * share * height * 0.5**k)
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
    tones = zip(rng.uniform(*FIBRILLATION_HZ, FIBRILLATION_TONES), rng.random(FIBRILLATION_TONES), strict=True)
    waves = sum(0.6**k * np.sin(2 * np.pi * (hz * time_s + phase)) for k, (hz, phase) in enumerate(tones))
    return FIBRILLATION_MV * waves * within(time_s, stretches)
