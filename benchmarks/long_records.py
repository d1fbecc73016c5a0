"""`python -m benchmarks.long_records`: `score` on one day and on ten, and a log of 1,000 alarms in one day."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.measure import command, in_fresh_process, save_long_record

ALARMS = 1000  # spread evenly over the day
HISTORY_S = 92  # a little more than the judge reads before an alarm
FS = 125  # that of `save_long_record`
FRAME_BYTES = 4  # two channels of 16 bits


def scores() -> None:
    for days in (1, 10):
        with TemporaryDirectory() as folder:
            wall_s, _, peak_mb = command(
                "score", in_fresh_process(save_long_record, Path(folder), days), "--out", folder
            )
        print(f"score, {days:2} days: {wall_s:4.0f} s, peak {peak_mb:.0f} MB")


def alarms() -> None:
    """The same stretches, as records of their own, are the peer."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        header = in_fresh_process(save_long_record, folder, 1)
        apart = folder / "apart"
        apart.mkdir()
        times_s = np.linspace(HISTORY_S, 86_400, ALARMS).astype(int)
        content = (folder / "long.dat").read_bytes()
        for time_s in times_s:
            (apart / f"{time_s}.dat").write_bytes(
                content[(time_s - HISTORY_S) * FS * FRAME_BYTES : time_s * FS * FRAME_BYTES]
            )
            (apart / f"{time_s}.hea").write_text(header.read_text().replace("long", str(time_s)))
        pd.DataFrame({"record": "long", "type": "vt", "time_s": times_s}).to_csv(folder / "log.txt", index=False)
        calls = {"in one record": (header, "--log", folder / "log.txt"), "apart": (apart, "--type", "vt")}
        for i, (case, words) in enumerate(calls.items()):
            wall_s, _, peak_mb = command("alarms", *words, "--out", folder / f"out{i}")
            print(f"{ALARMS} alarms {case}: {wall_s:.0f} s, peak {peak_mb:.0f} MB")


if __name__ == "__main__":
    scores()
    alarms()
