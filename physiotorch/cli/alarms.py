"""Judge whether the arrhythmia alarm of each record is true."""

import argparse
from typing import Any

from physiotorch.cli.jobs import add_job_arguments, run_command


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)
    add_alarm_arguments(parser)


def add_alarm_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--type", help="asystole, bradycardia, tachycardia, vf or vt; by default from the header's comment"
    )
    parser.add_argument(
        "--alarm-time", type=float, metavar="S", help="by default 300 for a record of the 2015 challenge, else the end"
    )


def run(args: argparse.Namespace) -> int:
    from physiotorch.alarms.judge import Judge
    from physiotorch.archive.judging import Judging

    def make_job(settings: Any, **common: Any) -> Judging:
        return Judging(judge=Judge.choose(settings.method, args.model), **alarm_fields(args), **common)

    return run_command(args, "alarms", make_job)


def alarm_fields(args: argparse.Namespace) -> dict[str, Any]:
    from physiotorch.alarms.types import parse_type
    from physiotorch.records.record import require_positive

    if args.alarm_time is not None:
        require_positive("--alarm-time", args.alarm_time)
    return {"alarm_type": None if args.type is None else parse_type(args.type), "alarm_time_s": args.alarm_time}
