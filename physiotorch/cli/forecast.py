"""Forecast the mean arterial pressure after the end of each record, or at each step along it."""

import argparse
from typing import TYPE_CHECKING, Any

from physiotorch.cli.jobs import add_job_arguments, chosen_models, run_command

if TYPE_CHECKING:
    from physiotorch.archive.job import Job


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument(
        "--lead", type=float, action="append", metavar="MIN", help="when a window starts; repeatable (0, 20 ... 100)"
    )
    parser.add_argument("--lag", type=float, metavar="MIN", help="how much history to use (120)")
    parser.add_argument("--window", type=float, metavar="MIN", help="how long a window is (20)")
    parser.add_argument("--every", type=float, metavar="MIN", help="forecast at each such step along a record")
    parser.add_argument("--statistic", default="mean", help="of a window: mean, lowest or share_below (mean)")
    parser.add_argument("--threshold", type=float, default=65.0, metavar="MMHG", help="of share_below (65)")
    parser.add_argument("--channel", metavar="NAME", help="the pressure to forecast; by default the arterial one")


def run(args: argparse.Namespace) -> int:
    return run_command(args, "forecast", make_job)


def make_job(args: argparse.Namespace, settings: Any, **common: Any) -> "Job":
    from physiotorch.archive.forecasting import Forecasting
    from physiotorch.forecast.plan import Plan
    from physiotorch.forecast.result import cost_matrix
    from physiotorch.records.record import require_positive

    if args.every is not None:
        require_positive("--every", args.every)
    analyzer, model = chosen_models(args, settings)
    plan = Plan.of(model, args.lead, args.lag, args.window, args.statistic, args.threshold, args.channel, analyzer)
    return Forecasting(plan=plan, costs=cost_matrix(settings.costs).tolist(), every_min=args.every, **common)
