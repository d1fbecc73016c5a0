"""Write an HTML page for each record, with all that can be said of it, and an index."""

import argparse
from typing import Any

from physiotorch.cli.alarms import add_alarm_arguments, requests_of
from physiotorch.cli.jobs import add_job_arguments, run_command
from physiotorch.cli.score import scoring_fields


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)
    add_alarm_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from physiotorch.archive.reporting import Reporting

    def make_job(settings: Any, **common: Any) -> Reporting:
        return Reporting(**scoring_fields(args, settings), requests=requests_of(args), **common)

    return run_command(args, "score", make_job)
