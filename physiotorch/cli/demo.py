"""Run all four jobs on a simulated patient, and show them in a report."""

import argparse
from dataclasses import replace
from pathlib import Path

from physiotorch.cli.arguments import DONE

DURATION_S, FS, PICTURE_S = 7200, 125, 40
COMMENTS = (
    "Simulated: a paced patient, whose pressure sinks; each channel is corrupted in turn; then the heart fibrillates",
    "Ventricular_Flutter_Fib",
)
FIBRILLATION_S = 7
DAMAGE = (
    ("II", "high_frequency", -37, -31),
    ("ABP", "interruption", -29, -23),
    ("PLETH", "low_frequency", -24, -17),
)  # from the end


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default=Path("demo"), type=Path, metavar="DIR", help="the folder to write to")


def run(args: argparse.Namespace) -> int:
    from physiotorch.archive.reporting import Reporting
    from physiotorch.archive.scoring import Scoring
    from physiotorch.archive.summary import write_tables
    from physiotorch.beats import BeatNetwork, segment
    from physiotorch.devices import choose_device
    from physiotorch.evaluation.beat_metrics import tally
    from physiotorch.files import atomically
    from physiotorch.models import load_model
    from physiotorch.quality.grading import choose_grader
    from physiotorch.records import Found, corrupt, simulate

    record, true_s, _ = simulate(
        DURATION_S,
        fs=FS,
        heart_rate=(68, 74, 84),
        mean_pressure=(88, 84, 70),
        dual_chamber=True,
        ectopic_share=0.05,
        fibrillation=[(DURATION_S - FIBRILLATION_S, DURATION_S)],
        seed=1,
    )
    for channel, corruption, start_s, end_s in DAMAGE:
        record = corrupt(record, channel, corruption, DURATION_S + start_s, DURATION_S + end_s)
    record = replace(record, comments=COMMENTS)

    settings = args.out, "csv", choose_device("auto"), "robust", load_model(BeatNetwork, None), choose_grader(None)
    report, demo = Reporting(*settings), Found(args.out, "demo")
    results = report.compute([report.load(record, part) for part in report.parts(record, demo.path)])
    Scoring(*settings).finish(demo, record, [scored for scored, _ in results])
    write_tables(report, {"demo": report.finish(demo, record, results)})

    ending = record.crop(DURATION_S - PICTURE_S, DURATION_S)
    methods = {"physiotorch": segment(ending), "Pan-Tompkins": segment(ending, method="pan_tompkins")}
    with atomically(args.out / "demo.png") as partial:
        methods["physiotorch"].plot(ending).savefig(partial, format="png")
    for method, found in methods.items():
        counts = tally(true_s[true_s >= ending.start_s], found.time_s)
        false = counts.found - counts.matched
        print(f"{method}: {counts.matched} of {counts.reference} beats found in the last {PICTURE_S} s, {false} false")
    print(f"Report: {args.out / 'demo.html'}")
    return DONE
