"""Seeded patients of many kinds, with damaged channels, for property tests."""

import numpy as np

import physiotorch as pt
from physiotorch.records import Corruption, corrupt

LAYOUTS = [("ecg", "abp", "ppg"), ("ecg", "abp", "ppg"), ("ecg", "ppg"), ("ecg", "abp"), ("ecg",), ("ppg",), ("abp",)]
HEARTS = [{}, {"irregular": True}, {"ectopic_share": 0.15}, {"bigeminy": True}, {"paced": True}, {"dual_chamber": True}]


def sick_patient(seed, duration_s=60.0):
    """Any rhythm, perhaps with a pause or fibrillation, in any mix of channels, of which some are damaged."""
    rng = np.random.default_rng(seed)

    def stretch(longest_s):
        start_s = rng.uniform(0, duration_s - 2)
        return start_s, min(start_s + rng.uniform(2, longest_s), duration_s)

    event = [{}, {"pauses": [stretch(8)]}, {"fibrillation": [stretch(15)]}][rng.integers(3)]
    record = pt.simulate(
        duration_s,
        fs=125.0,
        heart_rate=rng.uniform(45, 140),
        mean_pressure=rng.uniform(50, 110),
        second_lead=rng.random() < 0.5,
        seed=seed,
        **HEARTS[rng.integers(len(HEARTS))],
        **event,
    ).record.only(*LAYOUTS[rng.integers(len(LAYOUTS))])
    shared = stretch(25)
    for channel in record.channels:
        if rng.random() < 0.6:
            limits_s = shared if rng.random() < 0.6 else stretch(25)
            record = corrupt(record, channel.name, rng.choice(list(Corruption)), *limits_s, seed=seed)
    return record
