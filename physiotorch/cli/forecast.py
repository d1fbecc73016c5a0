"""Forecast the mean arterial pressure after the end of each record."""

import argparse
from typing import Any

from physiotorch.cli.jobs import add_job_arguments, run_command


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)
    parser.add_argument(
        "--lead", type=float, action="append", metavar="MIN", help="when a window starts; repeatable (0, 20 ... 100)"
    )
    parser.add_argument("--lag", type=float, metavar="MIN", help="how much history to use (120)")
    parser.add_argument("--window", type=float, metavar="MIN", help="how long a window is (20)")


def run(args: argparse.Namespace) -> int:
    from physiotorch.archive.forecasting import Forecasting
    from physiotorch.forecast import TemporalNetwork
    from physiotorch.forecast.predictor import Horizon
    from physiotorch.forecast.result import cost_matrix
    from physiotorch.models import load_model

    def make_job(settings: Any, **common: Any) -> Forecasting:
        network = load_model(TemporalNetwork, args.model)
        horizon = Horizon.from_minutes(network.unit_min, args.lead, args.lag, args.window)
        return Forecasting(network=network, horizon=horizon, costs=cost_matrix(settings.costs).tolist(), **common)

    return run_command(args, "forecast", make_job)
