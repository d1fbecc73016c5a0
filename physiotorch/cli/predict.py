"""Apply a model of your own labels, from experiment=windows, to each window of records."""

import argparse
from typing import TYPE_CHECKING, Any

from physiotorch.cli.jobs import add_job_arguments, run_command

if TYPE_CHECKING:
    from physiotorch.archive.job import Job


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument("--stride", type=float, metavar="S", help="from one window's start to the next (its length)")


def run(args: argparse.Namespace) -> int:
    return run_command(args, "job", make_job)


def make_job(args: argparse.Namespace, settings: Any, **common: Any) -> "Job":
    from physiotorch.archive.predicting import Predicting
    from physiotorch.windows.prediction import Predictor

    return Predicting(predictor=Predictor.of(args.model, args.stride), **common)
