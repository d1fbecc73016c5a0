"""A simulated monitor trend, for forecasts."""

import numpy as np

from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import Record, require_positive

USUAL_MMHG, BETWEEN_PATIENTS = 78.0, 0.12
# Time constant in minutes and size, as a share of the pressure, of each source of variation.
DRIFTS = ((240, 0.07), (30, 0.06), (3, 0.03))


def simulate_trend(duration_s: float = 7200.0, *, seed: int = 0) -> Record:
    """Simulate a mean arterial pressure that drifts about a level of the patient's own.

    Args:
        duration_s: in seconds.
        seed: of the patient.

    Returns:
        A `Record` with the channel "ABPMean", in mmHg, a value a minute.

    Example:
        >>> len(simulate_trend(3600)["ABPMean"].samples)
        60
    """
    from scipy.signal import lfilter  # slow to import

    require_positive("duration_s", duration_s)
    rng, minutes = np.random.default_rng(seed), max(round(duration_s / MINUTE_S), 1)
    log_mmhg = np.full(minutes, np.log(USUAL_MMHG) + BETWEEN_PATIENTS * rng.standard_normal())
    volatility = rng.uniform(0.5, 1.5)
    for time_constant, size in DRIFTS:
        decay, shocks = np.exp(-1 / time_constant), rng.standard_normal(minutes)
        shocks[1:] *= np.sqrt(1 - decay**2)
        log_mmhg += volatility * size * lfilter([1], [1, -decay], shocks)
    signals, units = {"ABPMean": np.exp(log_mmhg)}, {"ABPMean": "mmHg"}
    return Record.from_arrays(signals, 1 / MINUTE_S, units=units, name=f"simulated-trend-{seed}")
