"""Evidence of slow and fast runs. Each piece is (alarm, MOMENTS), and is higher for a true alarm."""

from torch import Tensor

from physiotorch.alarms.scene import Scene, strongest
from physiotorch.batching import Table
from physiotorch.dsp.windows import ramp
from physiotorch.signals.rate import FS

RUN_S = 5.0
# The alarms are for 5 beats under 40 a minute and 17 over 140. Each pair of rates goes from certain to ruled out.
SLOW_INTERVALS, FAST_INTERVALS = 4, 12
RUNS = {
    "very_slow": (SLOW_INTERVALS - 1, (36, 46)),
    "slow": (SLOW_INTERVALS, (43, 55)),
    "fast": (FAST_INTERVALS, (135, 110)),
}


def rate_evidence(scene: Scene) -> Table:
    """The rate of all channels together, and for leads and pulses the word of the most trusted one, for and against."""
    trust, evidence = scene.trust(RUN_S), {}
    for name, (intervals, limits_bpm) in RUNS.items():
        evidence[name] = 1 - ramp(common_rate(scene, intervals), *limits_bpm)
        against = _against(scene, name)
        for group, members in (("lead", scene.leads), ("pulse", scene.pulses)):
            evidence[f"{name}_in_a_{group}"] = strongest((1 - against) * trust, members)
            evidence[f"{name}_in_every_{group}"] = -strongest(against * trust, members)
    return evidence


def common_rate(scene: Scene, intervals: int) -> Tensor:
    """(alarm, MOMENTS) in beats a minute."""
    return scene.rate(scene.together.time_s * FS, scene.together.mask, intervals)


def other_rate(scene: Scene, run: str) -> Tensor:
    """(alarm, channel, MOMENTS): how surely a channel shows beats at a rate that rules the `run` out."""
    beating = scene.within(scene.position, RUN_S) & scene.believed[..., None, :]
    return _against(scene, run) * scene.trust(RUN_S) * (beating.sum(-1) > 1)


def _against(scene: Scene, run: str) -> Tensor:
    intervals, limits_bpm = RUNS[run]
    return ramp(scene.rate(scene.position, scene.believed, intervals), *limits_bpm)
