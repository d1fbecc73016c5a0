"""`python -m benchmarks.rhythm_accuracy DATA [CACHE]`: beat types and episodes, by cross-validation over patients.

Each record is read by a rhythm network that did not train on its patient. The beat network is the shipped one.
"""

import sys
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torchmetrics.functional.classification import binary_auroc

import physiotorch as pt
from benchmarks.beats_accuracy import held_out_paths
from benchmarks.rhythm_folds import FoldData, fold_data, fold_networks, settings
from physiotorch.beats.decoding import af_probability
from physiotorch.beats.detector import BeatDetector
from physiotorch.beats.rhythm_network import RhythmNetwork
from physiotorch.beats.sequence import Intervals, describe_intervals
from physiotorch.datasets.labels import AF_NAMES, FIBRILLATION_NAMES, NOISE_NAME, TACHYCARDIA_NAME
from physiotorch.datasets.rhythm_labels import Reference, listed_rhythms, read_reference
from physiotorch.dsp.masked import overlapping
from physiotorch.records import find_records
from physiotorch.signals.spans import CONTEXT_S, SPAN_S
from physiotorch.training.beats import ec57
from physiotorch.training.beats.scores import segmenter

LETHAL = (TACHYCARDIA_NAME, *FIBRILLATION_NAMES)
PIECE_S = 10.0  # of ppg-rhythm
ALARM_S = (290.0, 300.0)  # the last seconds before an alarm of challenge2015
CONFIDENCE_BINS = [0, 0.7, 0.9, 1]
EXERCISE_BPM = ([120, 180], [105] * 5 + [128] * 6, [70, 70, 120, 160, 180, 130, 100], [50] * 8 + [100] * 9)


class Result(NamedTuple):
    name: str
    beats: pt.Beats
    reference: Reference


def labelled(folder: Path) -> Iterator[tuple[str, Path, list[tuple[float, float, str]]]]:
    records = find_records(folder)
    for found, listed in zip(records, listed_rhythms(folder, records), strict=True):
        yield found.name, found.path, listed


def cross_validated(folder: Path, data: FoldData, networks: Sequence[RhythmNetwork]) -> list[Result]:
    fold_of = data.folds_of(folder)
    results = []
    for fold, network in enumerate(networks):
        items = [(name, path, listed) for name, path, listed in labelled(folder) if fold_of[name] == fold]
        records = [pt.read(path) for _, path, _ in items]
        found = segmenter(BeatDetector(data.beat_network, rhythm_network=network))(records)
        for (name, path, listed), beats in zip(items, found, strict=True):
            results.append(Result(name, beats, read_reference(path, listed, beats.end_s)))
    return results


@torch.no_grad()
def by_timing_alone(folder: Path, data: FoldData, networks: Sequence[RhythmNetwork]) -> list[Result]:
    """For a set without signals: the episodes in its annotated beats, which are read a span at a time."""
    fold_of = data.folds_of(folder)
    results = []
    for name, path, listed in labelled(folder):
        reference = read_reference(path, listed, np.inf)
        time_s = torch.from_numpy(reference.beat_time_s)
        is_ventricular = torch.from_numpy(np.isin(reference.symbols, ec57.SYMBOLS["ventricular"])).float()
        p_af = torch.zeros(len(time_s))
        for start_s, end_s in pairwise(np.arange(time_s[0], time_s[-1] + SPAN_S + 1, SPAN_S)):
            seen = (time_s >= start_s - CONTEXT_S) & (time_s < end_s + CONTEXT_S)
            if seen.any():
                real = seen[seen][None]
                intervals = describe_intervals(Intervals.of((time_s[seen] - start_s).float()[None], real))
                _, log_odds = networks[fold_of[name]].read_timing(intervals, real, is_ventricular[seen][None])
                own = (time_s >= start_s) & (time_s < end_s)
                p_af[own] = af_probability(log_odds, real.float())[0, own[seen]]
        limits_s = time_s[[0, -1]].tolist()
        sure = torch.ones(len(time_s))
        beats = pt.Beats(time_s, sure, sure[:, None], ("",), torch.empty(0, 2), *limits_s, p_af=p_af)
        results.append(Result(name, beats, reference))
    return results


def types(results: Sequence[Result]) -> Iterator[str]:
    tallies = [ec57.tallies_of(beats, reference) for _, beats, reference in results]
    for name in ec57.SYMBOLS:
        matched, true, found = np.sum([tally[name] for tally in tallies], 0)
        yield f"{name} F1 {2 * matched / (true + found):.3f} ({matched} of {true}, {found} claimed)"
    paced = [((beats.type == "paced").sum(), np.isin(marks.symbols, ["/", "f"]).sum()) for _, beats, marks in results]
    yield f"paced beats {sum(found for found, true in paced if true)} for {sum(true for _, true in paced)}"
    yield f"paced beats in patients without a pacemaker {sum(found for found, true in paced if not true)}"


def seconds(results: Sequence[Result], rhythms: Sequence[str], names: Sequence[str]) -> Iterator[str]:
    """The share of the seconds that lie in an episode of `rhythms`, among those marked as `names` and the others."""
    by_record = [(ec57.RhythmSeconds.of(beats, reference), beats.episodes()) for _, beats, reference in results]
    marked = np.concatenate([by_second.marked for by_second, _ in by_record])
    found = np.concatenate([by_second.within(episodes, rhythms) for by_second, episodes in by_record])
    true = np.isin(marked, names)
    left_out = [ec57.FLUTTER_NAME, NOISE_NAME] if "AF" in rhythms else ["ASYS"]
    if true.any():
        yield f"{' or '.join(rhythms)} in {found[true].mean():.1%} of its {true.sum()} s"
    yield f"{' or '.join(rhythms)} in {found[~true & ~np.isin(marked, left_out)].mean():.2%} of the other seconds"


def judged_episodes(results: Sequence[Result], rhythm: str) -> pd.DataFrame:
    """The listed episodes, with their `record`, and whether each is `true`."""

    def is_false_vf(limits_s: np.ndarray, reference: Reference) -> np.ndarray:
        return ~overlapping(limits_s, ec57.marked_s(reference, LETHAL))

    is_false = {"AF": ec57.is_false_af, "VT": ec57.is_false_vt, "VF": is_false_vf, "pause": ec57.is_false_pause}[rhythm]
    tables = []
    for name, beats, reference in results:
        listed = beats.episodes().query("rhythm == @rhythm")
        tables.append(listed.assign(record=name, true=~is_false(ec57.listed_s(listed, [rhythm]), reference)))
    return pd.concat(tables)


def episodes(results: Sequence[Result], rhythm: str) -> Iterator[str]:
    listed = judged_episodes(results, rhythm)
    false_in = " ".join(listed.record[~listed.true].unique()[:20])
    yield f"{listed.true.sum()} of {len(listed)} episodes of {rhythm} are true; the false ones are in: {false_in}"
    for limits, rows in listed.groupby(pd.cut(listed.confidence, CONFIDENCE_BINS), observed=True):
        yield f"  confidence in {limits}: mean {rows.confidence.mean():.2f}, {rows.true.mean():.2f} of {len(rows)} true"


def strips(named: Sequence[tuple[pt.Beats, str]]) -> Iterator[str]:
    """A strip is called AF if episodes cover more than half of it."""

    def is_af(beats: pt.Beats) -> bool:
        return bool(np.diff(ec57.listed_s(beats.episodes(), ["AF"])).sum() > (beats.end_s - beats.start_s) / 2)

    called = pd.Series([is_af(beats) for beats, _ in named]).groupby([name for _, name in named])
    for name, is_called_af in called:
        if name != NOISE_NAME:
            yield f"{is_called_af.mean():.1%} of {len(is_called_af)} strips of {name} are called AF"


def trust(named: Sequence[tuple[pt.Beats, str]]) -> Iterator[str]:
    mean_trust = torch.stack([beats.trust.mean() for beats, _ in named])
    is_readable = torch.tensor([name != NOISE_NAME for _, name in named])
    yield f"a strip's mean trust tells noise with an AUROC of {binary_auroc(mean_trust, is_readable):.3f}"


def pulse_pieces(folder: Path) -> list[tuple[pt.Beats, str]]:
    """Each piece is judged alone, since they were not recorded in a row."""
    named = []
    for _, path, rows in labelled(folder):
        record = pt.read(path)
        starts = [(at_s, name) for start_s, end_s, name in rows for at_s in np.arange(start_s, end_s - 1, PIECE_S)]
        beats = pt.segment([record.crop(at_s, at_s + PIECE_S) for at_s, _ in starts])
        named += zip(beats, [name for _, name in starts], strict=True)
    return named


def asystoles(folder: Path) -> Iterator[str]:
    records = [pt.read(path) for path in sorted(folder.glob("a*.hea"))]
    is_true = ["True alarm" in record.comments for record in records]
    pauses_s = [ec57.listed_s(beats.episodes(), ["pause"]) for beats in pt.segment(records)]
    has_pause = pd.Series([overlapping(limits_s, np.array([ALARM_S])).any() for limits_s in pauses_s])
    for verdict, of_verdict in has_pause.groupby(is_true):
        yield f"{of_verdict.sum()} of {len(of_verdict)} {str(verdict).lower()} asystole alarms have a pause"


def false_alarms(folder: Path) -> list[Result]:
    """Noisy records of patients who are taken to have no VF."""
    records = [record for record in map(pt.read, sorted(folder.glob("*.hea"))) if "False alarm" in record.comments]
    unmarked = Reference(np.empty(0), np.empty(0, str), np.empty((0, 2)), np.empty(0, str))
    return [Result(record.name, beats, unmarked) for record, beats in zip(records, pt.segment(records), strict=True)]


def healthy() -> Iterator[str]:
    options = [{"heart_rate": course} for course in EXERCISE_BPM]
    options += [{"deep_breathing": True, "heart_rate": rate} for rate in (55, 70, 90)]
    records = [pt.simulate(400, seed=seed, **option).record for option in options for seed in range(3000, 3004)]
    found = pt.segment([record.only(kind) for record in records for kind in ("ecg", "ppg")])
    worst = max(beats.supraventricular.mean() for beats in found)
    listed = sum(len(beats.episodes()) for beats in found)
    yield f"exercise and deep breathing: {listed} episodes, and at most {worst:.1%} supraventricular beats in a record"


def figures(root: Path, data: FoldData, networks: Sequence[RhythmNetwork]) -> Iterator[tuple[str, Iterator[str]]]:
    def held_out(name: str) -> list[Result]:
        """Those that the beat network did not train on either."""
        names = {path.stem for path in held_out_paths(root / name)}
        return [result for result in of[name] if result.name in names]

    trained_on = ("svdb", "mitdb", "challenge2014", "chapman", "ptbxl", "challenge2017", "cudb", "vfdb")
    of = {name: cross_validated(root / name, data, networks) for name in trained_on}
    of |= {name: by_timing_alone(root / name, data, networks) for name in ("ltafdb", "vitaldb-rhythm")}
    of["cpsc2021"] = cross_validated(
        root / "cpsc2021", data, [BeatDetector.choose(None).rhythm_network] * len(networks)
    )
    for name in ("svdb", "mitdb", "cpsc2021"):
        yield name, types(of[name])
    for name in ("svdb", "mitdb"):
        yield f"{name}, held out", types(held_out(name))
    for name in ("svdb", "mitdb", "ltafdb", "vitaldb-rhythm", "cpsc2021"):
        yield name, seconds(of[name], ["AF"], AF_NAMES)
        yield name, episodes(of[name], "AF")
    yield "svdb, mitdb", episodes(of["svdb"] + of["mitdb"], "VT")
    yield "challenge2014, mitdb", episodes(of["challenge2014"] + of["mitdb"], "pause")
    for name in ("chapman", "ptbxl", "challenge2017"):
        yield name, strips([(beats, reference.rhythms[0]) for _, beats, reference in of[name]])
    yield "challenge2017, held out", trust([(beats, marks.rhythms[0]) for _, beats, marks in held_out("challenge2017")])
    for name in ("cudb", "vfdb"):
        yield f"{name}, held out", seconds(held_out(name), ["VT", "VF"], LETHAL)
    yield "cudb, vfdb, false alarms", episodes(of["cudb"] + of["vfdb"] + false_alarms(root / "challenge2015"), "VF")
    yield "challenge2015", asystoles(root / "challenge2015")
    yield "ppg-rhythm", strips(pulse_pieces(root / "ppg-rhythm"))
    yield "simulated", healthy()


def main(root: Path, cache: str = "runs/cache") -> None:
    cfg = settings(root, cache)
    for name, lines in figures(root, fold_data(cfg, None), fold_networks(cfg, None)):
        for line in lines:
            print(f"{name:25}{line}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute(), *sys.argv[2:])
