"""`python -m benchmarks.alarms_speed DATA`: ARIMA(6,0,0) against statsmodels."""

import sys
import warnings
from pathlib import Path

import torch
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima.model import ARIMA

import physiotorch as pt
from benchmarks.measure import best_time
from physiotorch.alarms import arima

ORDER = (6, 0, 0)  # as in the published methods
SERIES = 16  # few, because statsmodels' ARIMA is slow
SAMPLES = 2500  # 10 s at the challenge's 250 Hz


def main(folder: Path) -> None:
    headers = sorted(folder.glob("*.hea"))
    records = [pt.read(path) for path in headers[:SERIES]]
    x = torch.stack([record.channels[0].samples[:SAMPLES].nan_to_num().double() for record in records])
    with warnings.catch_warnings(action="ignore"):
        seconds = {
            "statsmodels ARIMA": best_time(
                lambda: [ARIMA(row, order=ORDER).fit().resid for row in x.numpy()], 1, False
            ),
            "statsmodels AutoReg": best_time(lambda: [AutoReg(row, ORDER[0]).fit().resid for row in x.numpy()]),
            "physiotorch": best_time(lambda: arima.one_step_errors(x, arima.fit(x, ORDER))),
        }
    for name, taken in seconds.items():
        print(f"{name:20}{1000 * taken / SERIES:9.2f} ms a series {taken / seconds['physiotorch']:8.1f} x physiotorch")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
