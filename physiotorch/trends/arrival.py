"""How long after its QRS each pulse begins."""

import numpy as np
import pandas as pd
from scipy.ndimage import convolve1d

from physiotorch.beats import CONFIDENT, Beats, segment
from physiotorch.quality import Quality, assess
from physiotorch.records import Kind, Record
from physiotorch.records.clock import Columns
from physiotorch.records.limits import MINUTE_S

EARLIEST_S, LATEST_S, STEP_S = -0.5, 1.2, 0.008  # an archive may shift a pulse to before its own QRS
BEATS_BACK, BEATS_AHEAD = 5, 2
AGREEING_STEPS = 4
USUAL_S, UNUSUAL_COST, EARLY_COST = 0.25, 0.15, 0.15  # shares of the votes: for each second from the usual, and below 0
NEAR_S = 0.15  # to the minute's own delay
TRUSTED = 0.5


def pulse_arrivals(record: Record, beats: Beats | None = None, quality: Quality | None = None) -> pd.DataFrame:
    """The pulses of a record, each with the delay of its onset after its own QRS.

    That is not always the last QRS, since a monitor can delay a pulse by more than a beat. It is the one at the delay
    on which most pulses of that minute agree. The monitor's lag is part of the result.

    Args:
        record: with an ECG, and a PPG or an arterial pressure.
        beats, quality: those of `segment` and `assess` for that record, if they are at hand.

    Returns:
        `Quality.pulses`, with `arrival_s` in seconds. It is NaN where no trusted lead shows that QRS.

    Example:
        >>> import physiotorch as pt
        >>> pt.pulse_arrivals(pt.simulate(30).record).arrival_s.between(0.05, 0.5).mean().item() > 0.9
        True
    """
    beats, pulses = segment(record) if beats is None else beats, (quality or assess(record)).pulses
    return pulses.assign(arrival_s=arrival_times(record, beats, pulses))


def arrival_times(record: Record, beats: Beats, pulses: pd.DataFrame | Columns) -> np.ndarray:
    """(pulse,). Of `record`, only the start and the channels' kinds count."""
    leads = [i for i, name in enumerate(beats.channels) if record[name].kind is Kind.ECG]
    time_s, trust = beats.time_s.numpy(), beats.trust.numpy()[leads].max(0, initial=0)
    trusted = trust.take((time_s - beats.start_s).astype(int), mode="clip") >= TRUSTED
    qrs_s = time_s[trusted & (beats.confidence.numpy() >= CONFIDENT)]
    onset_s = np.asarray(pulses["onset_s"])
    if not (len(qrs_s) and len(onset_s)):
        return np.full(len(onset_s), np.nan)

    padded_s = np.r_[[-np.inf] * BEATS_BACK, qrs_s, [np.inf] * BEATS_AHEAD]
    delays_s = onset_s[:, None] - padded_s[qrs_s.searchsorted(onset_s)[:, None] + np.arange(BEATS_BACK + BEATS_AHEAD)]
    channel, names = pd.factorize(pulses["channel"])
    _, group = np.unique((onset_s - record.start_s) // MINUTE_S * len(names) + channel, return_inverse=True)
    error_s = abs(delays_s - _commonest(delays_s, group)[group, None])
    nearest_s = np.take_along_axis(delays_s, error_s.argmin(1)[:, None], 1)[:, 0]
    return np.where(error_s.min(1) < NEAR_S, nearest_s, np.nan)


def _commonest(delays_s: np.ndarray, group: np.ndarray) -> np.ndarray:
    """(group,) from each pulse's delays after the beats around it. In an even rhythm, the likeliest of them wins."""
    steps_s = np.arange(EARLIEST_S, LATEST_S, STEP_S)
    step = np.floor((delays_s - EARLIEST_S) / STEP_S + 0.5)
    inside = (step >= 0) & (step < len(steps_s))
    place = (group[:, None] * len(steps_s) + step)[inside].astype(int)
    votes = np.bincount(place, minlength=(group.max() + 1) * len(steps_s)).reshape(-1, len(steps_s))
    votes = convolve1d(votes.astype(float), np.bartlett(2 * AGREEING_STEPS + 3), mode="constant")
    return steps_s[(votes * (1 - UNUSUAL_COST * abs(steps_s - USUAL_S) - EARLY_COST * (steps_s < 0))).argmax(1)]
