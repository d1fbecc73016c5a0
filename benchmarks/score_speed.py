"""`python -m benchmarks.score_speed RECORDS`: the whole of `score`, beside the last release and NeuroKit2."""

import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import physiotorch as pt
from benchmarks.beats_speed import neurokit as neurokit_beats
from benchmarks.measure import Usage, best_time, command
from benchmarks.quality_speed import neurokit as neurokit_quality
from benchmarks.release import release_folder
from physiotorch.records import open_record

PEER_RECORDS = 5  # few, because NeuroKit2 is slow
ROUNDS = 2  # by turns, and the faster counts: the first also compiles the kernels


def score(headers: list[Path], package: str | None = None) -> Usage:
    with TemporaryDirectory() as out:
        return command("score", *headers, "--out", out, cwd=package)


def peer_rate(headers: list[Path]) -> float:
    """NeuroKit2's beats of one lead and quality of the PPG, with no reading or writing."""
    records = [record for record in map(pt.read, headers[: 4 * PEER_RECORDS]) if "PLETH" in record][:PEER_RECORDS]

    def work() -> None:
        for record in records:
            neurokit_beats(record.channels[0].samples.nan_to_num().double().numpy(), record.channels[0].fs)
            neurokit_quality(record["PLETH"])

    with warnings.catch_warnings(action="ignore"):
        return sum(record.duration_s for record in records) / best_time(work, 1, warm_up=False)


def main(folder: Path) -> None:
    headers = sorted(folder.resolve().glob("*.hea"))
    with release_folder() as release:
        rounds = [{"release": score(headers, release), "physiotorch": score(headers)} for _ in range(ROUNDS)]
    results = {name: min(usages[name] for usages in rounds) for name in rounds[0]}
    duration_s = sum(open_record(path).duration_s for path in headers)
    peer = peer_rate(headers)
    for name, (wall_s, processor_s, peak_mb) in results.items():
        rates = f"{duration_s / wall_s:6.0f} x real time, {duration_s / wall_s / peer:5.1f} x NeuroKit2"
        release_wall_s, release_processor_s, _ = results["release"]
        processor = f"processor {processor_s:4.0f} s = {processor_s / release_processor_s:.2f} of the release's"
        print(f"{name:12}{rates}, {release_wall_s / wall_s:.2f} x the release, {processor}, peak {peak_mb:.0f} MB")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
