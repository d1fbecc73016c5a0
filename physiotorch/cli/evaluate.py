"""Score a method against the annotations in a folder."""

import argparse
from pathlib import Path

from physiotorch.cli.arguments import DONE, SOME_FAILED, add_device, checking_the_call, require_inputs
from physiotorch.cli.reading import add_layout_argument

TASKS = ("beats", "quality", "forecast", "alarms")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("task", choices=TASKS, help="what to evaluate")
    parser.add_argument(
        "data",
        nargs="+",
        type=Path,
        metavar="DATA",
        help="folders of records: with .atr files or rhythms.csv for beats, artifacts.csv for quality, or verdicts",
    )
    parser.add_argument(
        "--method", action="append", help="beats: robust (the default), published or pan_tompkins; may be repeated"
    )
    parser.add_argument("--corrupt", action="store_true", help="beats: also run the noise and corruption experiments")
    parser.add_argument("--model", metavar="FILE", help="a model file or checkpoint, in place of the shipped model")
    parser.add_argument(
        "--cross-validate", action="store_true", help="fit and test the paper's methods and the default on DATA itself"
    )
    parser.add_argument(
        "--subjects",
        metavar="FILE|folder|record",
        help="for folds: a table of record and subject, or that each folder or each record is one patient",
    )
    parser.add_argument("--noise", metavar="DIR", help="alarms: also add these noise records to annotated beats")
    parser.add_argument("--search", action="store_true", help="forecast: choose features and states as the paper does")
    add_layout_argument(parser)
    add_device(parser)


def run(args: argparse.Namespace) -> int:
    require_inputs(args.data)

    from physiotorch.devices import choose_device
    from physiotorch.training.alarms.scores import evaluate_alarms
    from physiotorch.training.beats.scores import evaluate_beats
    from physiotorch.training.forecast.scores import evaluate_forecast
    from physiotorch.training.quality.scores import evaluate_quality
    from physiotorch.training.reading import FolderReader

    with checking_the_call():
        reader = FolderReader(args.data, args.layout, args.subjects, in_folds=args.cross_validate or args.search)
        device = choose_device(args.device)
        match args.task:
            case "beats":
                evaluate_beats(reader, device, args.model, args.method, args.corrupt)
            case "quality":
                evaluate_quality(reader, device, args.model, args.cross_validate)
            case "forecast":
                evaluate_forecast(reader, device, args.model, args.cross_validate, args.search)
            case "alarms":
                evaluate_alarms(reader, device, args.model, args.cross_validate, args.noise)
    return SOME_FAILED if reader.failures else DONE
