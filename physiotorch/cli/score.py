"""Find the heartbeats and grade the signal of records, and write both to a folder."""

import argparse
import sys
from pathlib import Path

from physiotorch.cli.arguments import (
    DONE,
    SOME_FAILED,
    UsageError,
    add_device,
    checking_the_call,
    load_settings,
    split_overrides,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a record, a folder to search, or a setting such as beats.method=pan_tompkins",
    )
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="the folder to write to")
    parser.add_argument(
        "--kind",
        action="append",
        default=[],
        metavar="CHANNEL=KIND",
        help="treat the channels of this name as ecg, abp, pressure, ppg or other; may be repeated",
    )
    parser.add_argument("--model", metavar="FILE", help="a quality model or checkpoint, in place of the shipped one")
    add_device(parser)


def run(args: argparse.Namespace) -> int:
    from rich.console import Console
    from rich.progress import track

    from physiotorch.beats.segmenter import choose_method
    from physiotorch.cli.outputs import write_summary
    from physiotorch.cli.scoring import score_all
    from physiotorch.devices import choose_device
    from physiotorch.quality.assessor import choose_grader
    from physiotorch.records import Kind, find_records

    paths, overrides = split_overrides(args.inputs)
    kinds = dict(word.rpartition("=")[::2] for word in args.kind)
    if not all(name and kind in list(Kind) for name, kind in kinds.items()):
        raise UsageError(f"--kind takes CHANNEL=KIND with one of {', '.join(Kind)}, got {' '.join(args.kind)}")
    with checking_the_call():
        settings = load_settings("score", overrides)
        method, device = choose_method(str(getattr(settings.beats, "method", None))), choose_device(args.device)
        grader = choose_grader(args.model or settings.quality.model)
        found = find_records(paths)
    if not found:
        raise UsageError(f"no WFDB record (.hea) in {', '.join(map(str, paths)) or 'the call'}")
    args.out.mkdir(parents=True, exist_ok=True)

    console, rows = Console(stderr=True), []
    results = score_all(found, args.out, method, grader, device, {name: Kind(kind) for name, kind in kinds.items()})
    try:
        for row in track(results, "Scoring", len(found), console=console, disable=not console.is_terminal):
            rows.append(row)
            if row.status == "failed":
                print(f"failed: {row.message}", file=sys.stderr)
    finally:
        summary = write_summary(rows, args.out)
    scored = sum(row.status == "ok" for row in rows)
    print(f"Scored {scored} of {len(rows)} records: {summary}")
    return DONE if scored == len(rows) else SOME_FAILED
