"""`python -m benchmarks.alarms_speed DATA`: ARIMA(6,0,0) against statsmodels, and the time to judge alarms."""

import subprocess
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima.model import ARIMA

import physiotorch as pt
from benchmarks.measure import best_time
from physiotorch.alarms import arima

ORDER, SERIES, SAMPLES = (6, 0, 0), 16, 2500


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

    print(
        f"one alarm, the slowest of {SERIES}: {max(best_time(lambda r=r: pt.judge_alarm(r), 1) for r in records):.2f} s"
    )
    with TemporaryDirectory() as out:
        call = [sys.executable, "-m", "physiotorch", "alarms", folder, "--out", out]
        print(f"the command on {len(headers)}: {best_time(lambda: subprocess.run(call, check=True), 1, False):.0f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
