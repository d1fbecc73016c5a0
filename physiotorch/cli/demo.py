"""Score a simulated, corrupted recording and draw the result."""

import argparse
from pathlib import Path

from physiotorch.cli.arguments import DONE

DAMAGE = (("II", "high_frequency", 8, 17), ("ABP", "interruption", 20, 28), ("PLETH", "low_frequency", 24, 34))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default=Path("demo"), type=Path, metavar="DIR", help="the folder to write to")


def run(args: argparse.Namespace) -> int:
    from physiotorch.beats import segment
    from physiotorch.evaluation.beat_metrics import tally
    from physiotorch.files import atomically
    from physiotorch.records import corrupt, simulate
    from physiotorch.report.figures import beats_figure

    record, true_s, _ = simulate(40, heart_rate=(68, 84), ectopic_share=0.05, seed=1)
    for damage in DAMAGE:
        record = corrupt(record, *damage)
    beats = segment(record)
    with atomically(picture := args.out / "demo.png") as partial:
        beats_figure(record, beats).savefig(partial, format="png")

    for method, found in (("physiotorch", beats), ("Pan-Tompkins", segment(record, method="pan_tompkins"))):
        counts = tally(true_s, found.time_s)
        print(f"{method}: {counts.matched} of {counts.reference} beats found, {counts.found - counts.matched} false")
    print(f"Picture: {picture}")
    return DONE
