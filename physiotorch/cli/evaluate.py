"""Score a method against the annotations in a folder."""

import argparse
import sys
from pathlib import Path

from physiotorch.cli.arguments import DONE, SOME_FAILED, UsageError, add_device, checking_the_call


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("task", choices=["beats"], help="what to evaluate")
    parser.add_argument("data", type=Path, metavar="DATA", help="a record or a folder, with .atr annotations")
    parser.add_argument(
        "--method", action="append", help="robust (the default), published or pan_tompkins; may be repeated"
    )
    parser.add_argument("--corrupt", action="store_true", help="also run the white noise and corruption experiments")
    add_device(parser)


def run(args: argparse.Namespace) -> int:
    from physiotorch.beats.segmenter import check_record, choose_method
    from physiotorch.devices import choose_device
    from physiotorch.evaluation.beats import Annotated, corruption_experiments, detector, score_records
    from physiotorch.records import RecordError, find_records, read, read_beat_times

    with checking_the_call():
        device = choose_device(args.device)
        detectors = {name: detector(choose_method(name), device) for name in args.method or ["robust"]}
        found = find_records([args.data])
    data = []
    for item in found:
        try:
            check_record(record := read(item.path))
            data.append(Annotated(record, read_beat_times(item.path).numpy()))
        except RecordError as error:
            print(f"failed: {error}", file=sys.stderr)
    if not data:
        raise UsageError(f"no readable record with .atr annotations in {args.data}")

    for name, detect in detectors.items():
        table, score = score_records(data, detect)
        print(table.round(2).to_string(index=False))
        medians = f"median errors {table.errors.median():g}, median mean error {table.mean_error_ms.median():.2f} ms"
        print(f"{name}: score {score:.2f}, {medians}\n")
    if args.corrupt:
        print(corruption_experiments(data, detectors).round(2).to_string(index=False))
    return DONE if len(data) == len(found) else SOME_FAILED
