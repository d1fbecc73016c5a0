"""Run all four jobs on a simulated patient, and show them in a report."""

import argparse
from dataclasses import replace
from pathlib import Path

from physiotorch.cli.arguments import DONE, UsageError

NAME = "demo"
PICTURE = "demo.png"
DURATION_S = 7200  # the history that a forecast takes
FS = 125  # the rate of the analysis
PICTURE_S = 40  # the end of the record, in which two methods are compared
FIBRILLATION_S = (3001, 3013)  # its start and end
ALARM_S = 3008  # a monitor takes a few seconds
COMMENTS = (
    "Simulated: a paced patient has a short run of ventricular fibrillation. "
    "The pressure then sinks, and at the end each channel is corrupted in turn",
)
# The channel, the corruption, and its start and end.
DAMAGE = (
    ("II", "high_frequency", DURATION_S - 37, DURATION_S - 31),
    ("ABP", "interruption", DURATION_S - 29, DURATION_S - 23),
    ("PLETH", "low_frequency", DURATION_S - 24, DURATION_S - 17),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default=Path("demo"), type=Path, metavar="DIR", help="the folder to write to")


def run(args: argparse.Namespace) -> int:
    from physiotorch.archive.outputs import FileInTheWay
    from physiotorch.files import holding

    try:
        with holding(args.out):
            _demonstrate(args.out)
    except FileInTheWay as error:
        raise UsageError(error) from None
    return DONE


def _demonstrate(out: Path) -> None:
    from physiotorch.alarms.log_reading import Request
    from physiotorch.analysis import Analyzer, segment
    from physiotorch.archive.common_files import CommonFiles
    from physiotorch.archive.judging import Requests
    from physiotorch.archive.origin import SIMULATED, Origin
    from physiotorch.archive.outputs import FileInTheWay
    from physiotorch.archive.receipts import Receipts
    from physiotorch.archive.reporting import Reporting
    from physiotorch.archive.scoring import Scoring
    from physiotorch.archive.set_aside import SetAside
    from physiotorch.archive.summary import common_names, with_earlier_calls, write_tables
    from physiotorch.devices import choose_device
    from physiotorch.evaluation.beat_metrics import tally
    from physiotorch.records import Found, corrupt, simulate

    settings = out, "csv", choose_device("auto"), "robust", Analyzer.choose()
    scoring = Scoring(*settings)
    report = Reporting(*settings, requests=Requests([Request("vf", ALARM_S)]), comments=True)
    demo = Found(out, NAME)
    origin = Origin(SIMULATED, [])

    # The patient has receipts like any record, so that neither replaces the results of the other.
    common = CommonFiles(out, "demo")
    names = [PICTURE, *common_names(report)]
    common.check(names)
    receipts = {job.command: Receipts(job) for job in (scoring, report)}
    set_aside = {command: SetAside(receipts[command], common) for command in receipts}
    outputs = {}
    for command in receipts:
        receipt = receipts[command].read(NAME)
        if receipt and receipt.origin.path != SIMULATED:
            raise FileInTheWay(f"{out} holds the results of {receipt.origin.path} as {NAME}; choose another --out")
        outputs[command] = set_aside[command].make_way(demo, origin, receipt, set())
    common.begin()
    set_aside["score"].carry_out(())
    set_aside["report"].carry_out(names)

    record, true_s, _ = simulate(
        DURATION_S,
        fs=FS,
        heart_rate=(70, 70, 78, 88),
        mean_pressure=(86, 85, 74, 63),
        dual_chamber=True,
        ectopic_share=0.05,
        fibrillation=[FIBRILLATION_S],
        seed=1,
    )
    for channel, corruption, start_s, end_s in DAMAGE:
        record = corrupt(record, channel, corruption, start_s, end_s)
    record = replace(record, comments=COMMENTS)

    results = report.compute([report.load(record, part) for part in report.parts(record, demo.path)])
    scores = [scored for scored, _ in results]
    receipts["score"].publish(demo, origin, outputs["score"], lambda job: job.finish(demo, record, scores))
    outcome = receipts["report"].publish(demo, origin, outputs["report"], lambda job: job.finish(demo, record, results))
    write_tables(report, with_earlier_calls(receipts["report"], {NAME: outcome}))

    ending = record.crop(DURATION_S - PICTURE_S, DURATION_S)
    methods = {"physiotorch": segment(ending), "Pan-Tompkins": segment(ending, method="pan_tompkins")}
    with CommonFiles(out, "demo").writing([PICTURE]) as drafts:
        methods["physiotorch"].plot(ending).savefig(drafts / PICTURE)
    for method, found in methods.items():
        counts = tally(true_s[true_s >= ending.start_s], found.time_s)
        false = counts.found - counts.matched
        print(f"{method}: {counts.matched} of {counts.reference} beats found in the last {PICTURE_S} s, {false} false")
    print(f"Report: {out / 'demo.html'}")
