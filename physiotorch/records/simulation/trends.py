"""A simulated monitor trend, for forecasts."""

import numpy as np

from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import Record, require_positive

USUAL_MMHG = 78.0  # the median patient's mean arterial pressure
BETWEEN_PATIENTS = 0.12  # the standard deviation of its logarithm across patients
# Each drift is an AR(1) process: its time constant in minutes, and its standard deviation relative to the pressure.
DRIFTS = ((240, 0.07), (30, 0.06), (3, 0.03))


def simulate_trend(duration_s: float = 7200.0, *, seed: int = 0) -> Record:
    """Simulate a mean arterial pressure that drifts around a level drawn for the patient.

    Args:
        duration_s: the length in seconds.
        seed: the random seed, which picks the patient.

    Returns:
        A `Record` with the channel "ABPMean", in mmHg, with one value a minute.

    Examples:
        >>> len(simulate_trend(3600)["ABPMean"].samples)
        60
    """
    from scipy.signal import lfilter  # slow to import

    require_positive("duration_s", duration_s)
    rng = np.random.default_rng(seed)
    minutes = max(round(duration_s / MINUTE_S), 1)
    log_mmhg = np.full(minutes, np.log(USUAL_MMHG) + BETWEEN_PATIENTS * rng.standard_normal())
    volatility = rng.uniform(0.5, 1.5)
    for time_constant, size in DRIFTS:
        decay = np.exp(-1 / time_constant)
        shocks = rng.standard_normal(minutes)
        shocks[1:] *= np.sqrt(1 - decay**2)  # keeps the variance at 1 from the first minute on
        log_mmhg += volatility * size * lfilter([1], [1, -decay], shocks)
    signals = {"ABPMean": np.exp(log_mmhg)}
    units = {"ABPMean": "mmHg"}
    return Record.from_arrays(signals, 1 / MINUTE_S, units=units, name=f"simulated-trend-{seed}")
