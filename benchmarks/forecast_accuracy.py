"""`python -m benchmarks.forecast_accuracy DATA [MODEL]`: hypotension minutes ahead, on subjects left out of training.

DATA holds the data sets, and MODEL, by default the shipped one, comes from `experiment=forecast_fine`.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor

import physiotorch as pt
from physiotorch.datasets.splits import split_subjects
from physiotorch.forecast import TemporalNetwork
from physiotorch.forecast.futures import forecast_units
from physiotorch.forecast.plan import Horizon, fine_model
from physiotorch.forecast.series import AGGREGATES, aggregate, pressure_series
from physiotorch.metrics import auroc, average_precision, calibration_error
from physiotorch.models import load_model
from physiotorch.records import find_records
from physiotorch.records.subjects import subject_of

SHARES = (0.2, 0.3)  # for validation and test; must match the split in training,
SEED = 0  # and so must its seed
UNIT_MIN = 5  # the fine model's unit
LAG = 24  # in units: two hours
LEADS = (0, 1, 2, 5)  # in units
MEAN = AGGREGATES.index("mean")
LATEST = AGGREGATES.index("latest")
LOWEST = AGGREGATES.index("lowest")
LIMIT_MMHG = 65.0  # the usual clinical limit of hypotension
WINDOW = 3  # in units, for the statistics "lowest" and "share_below"
SUBSAMPLE = 4  # those are scored on every fourth window, to save time


def windows(records: list[pt.Record]) -> tuple[Tensor, Tensor]:
    """Every moment, 5 minutes apart, that has a forecast and a valid last unit: its units, and their minutes."""
    units = []
    minutes = []
    width = LAG + max(LEADS) + 1
    for record in records:
        series, *_ = pressure_series(record, 0, record.end_s, "integral", torch.device("cpu")).values()
        count = len(series.mmhg) // UNIT_MIN
        units.append(aggregate(series, record.end_s, count, 60 * UNIT_MIN).unfold(0, width, 1).mT)
        values = series.mmhg.masked_fill(~series.valid, torch.nan)[-count * UNIT_MIN :]
        minutes.append(values.view(count, UNIT_MIN).unfold(0, width, 1).mT)
    known = torch.cat(units)[:, :LAG, MEAN].isfinite()
    usable = known[:, -1] & (known.sum(-1) >= LAG / 2)
    return torch.cat(units)[usable], torch.cat(minutes)[usable]


def logistic(train: Tensor, test: Tensor, lead: int) -> Tensor:
    """On the last minute, the last unit's lowest, and the means of the last 5, 15, 30 and 120 minutes."""

    def design(units: Tensor) -> Tensor:
        means = [units[:, LAG - count : LAG, MEAN].nanmean(-1) for count in (1, 3, 6, LAG)]
        columns = torch.stack([units[:, LAG - 1, LATEST], units[:, LAG - 1, LOWEST], *means], -1)
        return F.pad((columns / LIMIT_MMHG).log(), (0, 1), value=1)

    train = train[train[:, LAG + lead, MEAN].isfinite()]
    x = design(train)
    y = (train[:, LAG + lead, MEAN] < LIMIT_MMHG).double()
    weights = x.new_zeros(x.shape[1])
    for _ in range(20):  # Newton's method
        p = (x @ weights).sigmoid()
        weights += torch.linalg.solve((x.T * p * (1 - p)) @ x, x.T @ (y - p))
    return (design(test) @ weights).sigmoid()


def by_lead(network: TemporalNetwork, train: Tensor, test: Tensor) -> pd.DataFrame:
    ours = forecast_units(network, test[:, :LAG], Horizon(LEADS, LAG, 1))["p_below_65"]
    rows = {}
    for group, least_mmhg in (("now at 65 or above", LIMIT_MMHG), ("all", 0)):
        for i, lead in enumerate(LEADS):
            chosen = (test[:, LAG - 1, LATEST] >= least_mmhg) & test[:, LAG + lead, MEAN].isfinite()
            units = test[chosen]
            label = (test[chosen, LAG + lead, MEAN] < LIMIT_MMHG).double()
            p = {
                "forecast": ours[chosen, i],
                "logistic": logistic(train[train[:, LAG - 1, LATEST] >= least_mmhg], units, lead),
            }
            scores = p | {"last value": -units[:, LAG - 1, LATEST], "last 5 min": -units[:, LAG - 1, MEAN]}
            row = {"windows": len(label), "low": label.mean().item(), "mean p": p["forecast"].mean().item()}
            row |= {f"AUROC {name}": auroc(score, label) for name, score in scores.items()}
            row |= {f"AP {name}": average_precision(score, label) for name, score in scores.items()}
            row |= {f"calibration {name}": calibration_error(score, label) for name, score in p.items()}
            rows[group, lead * UNIT_MIN] = row
    return pd.DataFrame(rows)


def other_statistics(network: TemporalNetwork, units: Tensor, minutes: Tensor) -> None:
    whole = minutes[:, LAG - WINDOW : LAG + WINDOW].isfinite().all(-1).all(-1)
    units = units[whole][::SUBSAMPLE, :LAG]
    minutes = minutes[whole][::SUBSAMPLE]
    past = minutes[:, LAG - WINDOW : LAG].flatten(1)
    future = minutes[:, LAG : LAG + WINDOW].flatten(1)
    found = forecast_units(network, units, Horizon((0,), LAG, WINDOW, "lowest"))
    true = future.amin(-1, keepdim=True)
    covered = ((found["low_mmhg"] <= true) & (true <= found["high_mmhg"])).double().mean()
    errors = [(guess - true).abs().mean() for guess in (found["map_mmhg"], past.amin(-1, keepdim=True))]
    print(
        f"{len(true)} windows. Lowest minute: error {errors[0]:.2f}, persistence {errors[1]:.2f}, covered {covered:.3f}"
    )
    share = forecast_units(network, units, Horizon((0,), LAG, WINDOW, "share_below"))["share_below"][:, 0]
    held, true = ((mmhg < LIMIT_MMHG).double().mean(-1) for mmhg in (past, future))
    errors = [(guess - true).square().mean().sqrt() for guess in (share, held)]
    print(
        f"Share: RMS error {errors[0]:.3f}, persistence {errors[1]:.3f}; mean {share.mean():.3f} for {true.mean():.3f}"
    )


def operation(record: pt.Record, network: TemporalNetwork) -> None:
    """The rolling forecast from a raw waveform, against that from its minute means."""
    channel = record.only("abp").channels[0]
    width = round(60 * channel.fs)
    means = pt.Record.from_arrays({"MAP": channel.samples.unfold(0, width, width).nanmean(-1)}, 1 / 60)
    beats, minutes = (
        pt.rolling_forecast(source, 5, lead=5, window=5, lag=30, model=network) for source in (record, means)
    )
    apart = (beats.map_mmhg - minutes.map_mmhg).abs().dropna()
    counts = f"{len(beats)} steps, {beats.map_mmhg.count()} and {minutes.map_mmhg.count()} with a forecast"
    print(f"vitaldb-abp: {counts}; apart by a median of {apart.median():.2f} mmHg, and at most {apart.max():.2f}")


def main(root: Path, model: str | None = None) -> None:
    network = load_model(TemporalNetwork, model) if model else fine_model()
    found = find_records(root / "mimic2-numerics")
    records = [pt.read(item.path) for item in found]
    subjects = [subject_of(record, item.name) for record, item in zip(records, found, strict=True)]
    splits = split_subjects(subjects, *SHARES, SEED)
    (train, _), (test, minutes) = (
        windows([records[i] for i in np.flatnonzero(splits[split])]) for split in ("train", "test")
    )
    print(len(set(np.array(subjects)[splits["test"]])), "subjects")
    print(by_lead(network, train, test).round(3).to_string())
    other_statistics(network, test, minutes)
    operation(pt.read(root / "vitaldb-abp/operation"), network)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
