"""`python -m benchmarks.beats_accuracy DATA [MODEL]`: the segmenter on subjects and sources that it was not trained on.

DATA holds the data sets, and MODEL, by default the shipped one, comes from `experiment=beats_shipped`.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path

import neurokit2
import numpy as np
import pandas as pd

import physiotorch as pt
from benchmarks.beats_corruption import sleepecg
from benchmarks.release import segment_in_release
from physiotorch.beats.detector import BeatDetector
from physiotorch.datasets.labels import read_artifacts
from physiotorch.datasets.splits import split_subjects
from physiotorch.metrics import match_beats
from physiotorch.records import find_records
from physiotorch.training.beats.scores import AnnotatedRecord, annotate, detector, outside, score_records

TRAINED_ON = ("challenge2014", "challenge2014-clean", "mitdb", "cudb")
NEVER_TRAINED_ON = ("tele", "cpsc2021", "capnobase", "balloon-pump")
TEST_SHARE = 0.3  # must match the split in training,
SEED = 1  # and so must its seed
EXCERPT_S = (300.0, 600.0)  # the five minutes of each record to which noise is added
NOISE_S = (750.0, 1050.0)  # training takes its noise from the first 713 s
NOTABLE = 2.0  # the change of a record's score that is worth a look
QRS_S = 0.05  # a QRS's height is measured within this distance of its annotation


def held_out_paths(folder: Path) -> list[Path]:
    found = find_records(folder)
    test = split_subjects([record.name for record in found], 0, TEST_SHARE, SEED)["test"] | (
        folder.name in NEVER_TRAINED_ON
    )
    return [record.path for record in compress(found, test)]


def held_out(folder: Path) -> list[AnnotatedRecord]:
    data = [annotate(path, pt.read(path)) for path in held_out_paths(folder)]
    if folder.name == "tele":  # its artifacts are those of the ECG
        marks = read_artifacts(folder, [item.record.name for item in data])
        data = [item._replace(left_out_s=marked.artifacts_s) for item, marked in zip(data, marks, strict=True)]
    return data


def in_motion(item: AnnotatedRecord, noise: pt.Record) -> AnnotatedRecord:
    """Electrode motion at 0 dB in each lead: a variance of an eighth of the squared median QRS."""
    record = item.record.crop(*EXCERPT_S)
    leads = []
    beat_s = item.beat_time_s[(item.beat_time_s > record.start_s) & (item.beat_time_s < record.end_s)]
    for lead, track in zip(record.channels, noise.crop(*NOISE_S).channels, strict=True):
        height = np.median([np.ptp(record.crop(t - QRS_S, t + QRS_S)[lead.name].samples.numpy()) for t in beat_s[::5]])
        scaled = (track.samples - track.samples.mean()) / track.samples.std() * height / 8**0.5
        leads.append(replace(lead, samples=lead.samples + scaled))
    return item._replace(record=replace(record, channels=tuple(leads)), beat_time_s=beat_s)


def neurokit(find: Callable[[np.ndarray, float], np.ndarray]) -> Callable[[Sequence[pt.Record]], list[np.ndarray]]:
    def detect(records: Sequence[pt.Record]) -> list[np.ndarray]:
        with warnings.catch_warnings(action="ignore"):
            firsts = [record.channels[0] for record in records]
            return [c.start_s + find(c.samples.nan_to_num().double().numpy(), c.fs) / c.fs for c in firsts]

    return detect


def r_peaks(ecg: np.ndarray, fs: float) -> np.ndarray:
    return np.asarray(neurokit2.ecg_findpeaks(neurokit2.ecg_clean(ecg, fs), fs)["ECG_R_Peaks"])


def charlton(ppg: np.ndarray, fs: float) -> np.ndarray:
    return np.asarray(neurokit2.ppg_findpeaks(neurokit2.ppg_clean(ppg, fs), round(fs), method="charlton")["PPG_Peaks"])


def score_after_shift(data: Sequence[AnnotatedRecord], found: Sequence[np.ndarray]) -> float:
    """A pulse trails its QRS, so each record's beats are first moved by the delay that suits them best."""
    delays_s = np.arange(-0.2, 0.8, 0.02)

    def moved(item: AnnotatedRecord, time_s: np.ndarray) -> np.ndarray:
        matched = [len(match_beats(item.beat_time_s, time_s - delay_s, 0.04)) for delay_s in delays_s]
        return time_s - delays_s[np.argmax(matched)]

    return score_records(data, lambda _: list(map(moved, data, found)))[1]


def reliability(data: Sequence[AnnotatedRecord], found: Sequence[pt.Beats]) -> pd.DataFrame:
    """The share of beats that match an annotation, by confidence."""
    tables = [
        beats.to_pandas()[outside(beats.time_s.numpy(), item.left_out_s)]
        for beats, item in zip(found, data, strict=True)
    ]
    for table, item in zip(tables, data, strict=True):
        table["right"] = np.isin(np.arange(len(table)), match_beats(item.beat_time_s, table.time_s)[:, 1])
    beats = pd.concat(tables)
    bins = beats.groupby(pd.cut(beats.confidence, [0, 0.7, 0.9, 1]), observed=False)
    return bins.agg(beats=("right", "size"), confidence=("confidence", "mean"), right=("right", "mean"))


def main(root: Path, model: str | None = None) -> None:
    robust = BeatDetector.choose(model)
    sets = {name: held_out(root / name) for name in (*TRAINED_ON, *NEVER_TRAINED_ON)}
    sets["motion at 0 dB"] = [in_motion(item, pt.read(root / "nstdb-noise/em")) for item in sets["mitdb"]]
    of_release = iter(segment_in_release([item.record for data in sets.values() for item in data])[0])
    detectors = {
        "physiotorch": detector(robust),
        "release": lambda records: [next(of_release) for _ in records],
        "NeuroKit2": neurokit(r_peaks),
        "sleepecg": sleepecg,
    }
    table = {}
    changes = []
    for name, data in sets.items():
        scored = {method: score_records(data, detect) for method, detect in detectors.items()}
        table[name] = {"records": len(data)} | {method: score for method, (_, score) in scored.items()}
        ours, theirs = scored["physiotorch"][0], scored["release"][0]
        changes.append(ours[["record", "beats", "score"]].assign(data=name, change=ours.score - theirs.score))
    print(pd.DataFrame(table).T.round(2).to_string())
    changed = pd.concat(changes).query("abs(change) >= @NOTABLE").sort_values("change")
    print("records that changed since the release", changed.round(1).to_string(index=False), sep="\n")

    found = {name: pt.segment([item.record for item in data], model=model) for name, data in sets.items()}
    print(score_records(sets["challenge2014"], detectors["physiotorch"])[0].nsmallest(3, "score").round(2).to_string())
    for name in ("challenge2014", "tele"):
        print(name, reliability(sets[name], found[name]).round(4), sep="\n")

    records = [item.record.only("ppg") for item in sets["capnobase"]]
    for name, detect in {"physiotorch": detectors["physiotorch"], "NeuroKit2's charlton": neurokit(charlton)}.items():
        print(f"capnobase from the PPG alone, {name}: {score_after_shift(sets['capnobase'], detect(records)):.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
