"""`python -m benchmarks.many_records`: the peak memory of `score` into a dataset, for 1,000 and for 10,000 records."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

import physiotorch as pt
from benchmarks.measure import command
from physiotorch.records.wfdb.source import write_record

DURATION_S = 10  # short, so that what is kept of each record is not hidden by what its analysis takes


def main() -> None:
    for count in (1_000, 10_000):
        with TemporaryDirectory() as archive, TemporaryDirectory() as out:
            first = Path(archive, "0")
            first.mkdir()
            write_record(first / "bed.hea", pt.simulate(DURATION_S).record)
            for copy in range(1, count):
                first.with_name(str(copy)).mkdir()
                for file in first.iterdir():
                    os.link(file, first.with_name(str(copy)) / file.name)
            wall_s, _, peak_mb = command("score", archive, "--out", out, "output.format=dataset")
        print(f"{count:6,} records: {wall_s:4.0f} s, peak {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
