"""The table of ANSI/AAMI EC57: sensitivity and positive predictive value of beats, their types, and rhythms."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from physiotorch.beats import Beats
from physiotorch.datasets.labels import AF_NAMES, FIBRILLATION_NAMES, NOISE_NAME
from physiotorch.datasets.rhythm_labels import Reference
from physiotorch.evaluation.beat_metrics import Tally, match_beats

SYMBOLS = {"ventricular": list("VEr"), "supraventricular": list("AaJS")}
EITHER_WAY = list("FfQ?")  # fusion and unknown beats
COLUMNS = ("beats", *SYMBOLS, "AF", "VF")
NOTHING = Tally(0, 0, 0)  # for a record without annotations of that kind


class Seconds(NamedTuple):
    """The whole seconds of a record, each judged at its middle."""

    middle_s: np.ndarray
    marked: np.ndarray  # the reference's rhythm

    @classmethod
    def of(cls, beats: Beats, reference: Reference) -> "Seconds":
        middle_s = beats.start_s + np.arange(math.floor(beats.end_s - beats.start_s)) + 0.5
        return cls(middle_s, reference.rhythm_at(middle_s))

    def within(self, episodes: pd.DataFrame, rhythms: Sequence[str]) -> np.ndarray:
        """(second,): whether each lies in an episode of one of `rhythms`."""
        chosen = episodes[episodes.rhythm.isin(rhythms)]
        begun, ended = (np.sort(chosen[edge]).searchsorted(self.middle_s) for edge in ("start_s", "end_s"))
        return begun > ended


def tallies_of(beats: Beats, reference: Reference) -> dict[str, Tally]:
    """Beats are counted outside ventricular flutter and VF, as in WFDB's `bxb`. Rhythms are counted in seconds."""
    seconds = Seconds.of(beats, reference)
    episodes = beats.episodes()
    judged = seconds.marked != NOISE_NAME
    tallies = _beat_tallies(beats, reference) if len(reference.beat_time_s) else {}
    for rhythm, names in {"AF": AF_NAMES, "VF": FIBRILLATION_NAMES}.items():
        true = np.isin(seconds.marked, names)
        found = seconds.within(episodes, [rhythm]) & judged
        tallies[rhythm] = Tally((true & found).sum(), true.sum(), found.sum())
    return tallies


def ec57_table(records: Sequence[str], tallies: Sequence[Mapping[str, Tally]]) -> pd.DataFrame:
    """In percent: a row for each record, then all of them together, and their mean. An undefined figure is NaN."""
    columns = {}
    for name in COLUMNS:
        counts = pd.DataFrame([of_record.get(name, NOTHING) for of_record in tallies])
        for figure, total in {"Se": counts.reference, "+P": counts.found}.items():
            shares = 100 * counts.matched / total.where(total > 0)
            gross = 100 * counts.matched.sum() / total.sum() if total.any() else math.nan
            columns[name, figure] = [*shares, gross, shares.mean()]
    return pd.DataFrame(columns, [*records, "gross", "average"])


def _beat_tallies(beats: Beats, reference: Reference) -> dict[str, Tally]:
    time_s = beats.time_s.numpy()
    true_counted = ~np.isin(reference.rhythm_at(reference.beat_time_s), FIBRILLATION_NAMES)
    found_counted = ~np.isin(reference.rhythm_at(time_s), FIBRILLATION_NAMES)
    true_index, found_index = match_beats(reference.beat_time_s[true_counted], time_s[found_counted]).T
    tallies = {"beats": Tally(len(true_index), true_counted.sum(), found_counted.sum())}
    if set(reference.symbols) <= set(EITHER_WAY):
        return tallies

    symbols = reference.symbols[true_counted]
    judged = np.ones(found_counted.sum(), bool)
    judged[found_index] = ~np.isin(symbols[true_index], EITHER_WAY)
    called = {"ventricular": beats.type == "ventricular", "supraventricular": beats.supraventricular}
    for name, type_symbols in SYMBOLS.items():
        true = np.isin(symbols, type_symbols)
        found = called[name][found_counted] & judged
        tallies[name] = Tally((true[true_index] & found[found_index]).sum(), true.sum(), found.sum())
    return tallies
