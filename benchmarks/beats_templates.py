"""`python -m benchmarks.beats_templates DATA`: would a bank of the patient's own beats, matched by DTW, find more?

The bank holds a record's surest beats, chosen to differ from each other. Each candidate is matched with the nearest of
them, with the channels weighted by their trust. A logistic regression then adds that match to the method's own
log-odds, in folds by record. A band of 0 is correlation.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from scipy.special import log_expit
from torch import Tensor

import physiotorch as pt
from benchmarks.beats_accuracy import held_out, in_motion
from physiotorch import dtw
from physiotorch.beats.candidates import channel_shares, describe_candidates
from physiotorch.beats.detector import BeatDetector
from physiotorch.metrics import match_beats
from physiotorch.records import Kind
from physiotorch.signals.rate import FS
from physiotorch.training.beats.scores import AnnotatedRecord, outside

TEMPLATES = 8
SURE_SHARE = 0.5  # of the candidates, from which the templates are chosen
BANDS = {"correlation": 0, "DTW, 32 ms": 2, "DTW, 64 ms": 4}  # in the samples of a shape
FOLDS = 5


def bank(shapes: Tensor, log_odds: Tensor) -> Tensor:
    """(template, channel, time): the surest beat, and then again and again the sure one that is least like those."""
    sure = shapes[log_odds.topk(max(int(SURE_SHARE * len(shapes)), 1)).indices]
    chosen = [0]
    for _ in range(TEMPLATES - 1):
        chosen.append(int((sure.flatten(1) @ sure[chosen].flatten(1).T).amax(-1).argmin()))
    return sure[chosen]


@torch.no_grad()
def candidates_of(item: AnnotatedRecord, detector: BeatDetector) -> pd.DataFrame:
    signals = pt.Signals.from_records(item.record)
    is_lead = signals.is_kind(Kind.ECG)
    evidence, candidates, *_ = detector.detect(signals, with_types=False)
    features = describe_candidates(candidates, evidence, is_lead)
    real = candidates.real
    if not real.any():
        return pd.DataFrame()
    log_odds = detector.rhythm_network.rescore(candidates.log_odds, features, candidates.real)[real]
    shapes = candidates.shapes[real]
    weights = channel_shares(candidates.weight, is_lead)[real]
    time_s = item.record.start_s + candidates.position[real].double().numpy() / FS

    table = pd.DataFrame({"log_odds": log_odds})
    table["is_beat"] = table.index.isin(match_beats(item.beat_time_s, time_s)[:, 1])
    for name, band in BANDS.items():
        distances = [
            dtw.distance(shapes, template.expand_as(shapes), weights=weights, metric="sqeuclidean", band=band)
            for template in bank(shapes, log_odds)
        ]
        table[name] = torch.stack(distances).amin(0)
    return table[outside(time_s, item.left_out_s)]


def errors(table: pd.DataFrame, columns: list[str]) -> int:
    """The candidates that a logistic regression on these `columns` gets wrong."""
    x = np.c_[table[columns], np.ones(len(table))]
    signed = x * np.where(table.is_beat, 1, -1)[:, None]

    def fit(rows: np.ndarray) -> np.ndarray:
        return minimize(lambda weights: -log_expit(rows @ weights).mean(), np.zeros(x.shape[1])).x

    return sum((signed[table.fold == fold] @ fit(signed[table.fold != fold]) < 0).sum() for fold in range(FOLDS))


def main(root: Path) -> None:
    sets = {name: held_out(root / name) for name in ("challenge2014", "tele")}
    sets["motion at 0 dB"] = [in_motion(item, pt.read(root / "nstdb-noise/em")) for item in held_out(root / "mitdb")]
    detector = BeatDetector.choose(None)
    rows = {}
    for name, data in sets.items():
        tables = [candidates_of(item, detector).assign(fold=i % FOLDS) for i, item in enumerate(data)]
        table = pd.concat([table for table in tables if len(table)])
        rows[name] = {"candidates": len(table), "wrong without a bank": errors(table, ["log_odds"])}
        rows[name] |= {match: errors(table, ["log_odds", match]) for match in BANDS}
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
