"""Write an HTML page for each record, with all that can be said of it, and an index."""

import argparse
from collections import Counter
from typing import TYPE_CHECKING, Any

from physiotorch.cli.alarms import add_alarm_arguments, requests_of
from physiotorch.cli.arguments import UsageError
from physiotorch.cli.jobs import add_job_arguments, run_command
from physiotorch.cli.score import scoring_fields

if TYPE_CHECKING:
    from physiotorch.archive.job import Job


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)
    add_alarm_arguments(parser)
    parser.add_argument(
        "--comments", action="store_true", help="show each file's comments on its page; they may name the patient"
    )


def run(args: argparse.Namespace) -> int:
    return run_command(args, "score", make_job)


def make_job(args: argparse.Namespace, settings: Any, **common: Any) -> "Job":
    from physiotorch.archive.reporting import Reporting
    from physiotorch.archive.summary import warn

    if common["table_format"] == "dataset":
        raise UsageError("report writes pages and no dataset: leave out output.format, and use score for tables")
    requests = requests_of(args)
    for reason, count in Counter(row["reason"] for row in requests.unmatched).items():
        warn(f"left out {count} of the log's alarms: {reason}")
    return Reporting(**scoring_fields(args, settings), requests=requests, comments=args.comments, **common)
