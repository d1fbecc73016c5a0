"""Judge whether the arrhythmia alarms of records are true."""

import argparse
from itertools import cycle, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from physiotorch.cli.arguments import UsageError, split_overrides
from physiotorch.cli.jobs import add_job_arguments, chosen_models, run_command

if TYPE_CHECKING:
    from physiotorch.archive.job import Job
    from physiotorch.archive.judging import AlarmRequests


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)
    add_alarm_arguments(parser)


def add_alarm_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--type",
        action="append",
        help="asystole, bradycardia, tachycardia, vf or vt; by default from the header's comment. "
        "Give one, or one for each --alarm-time",
    )
    parser.add_argument(
        "--alarm-time",
        action="append",
        type=float,
        metavar="S",
        help="may be repeated; by default 300 for a record of the 2015 challenge, else the end",
    )
    parser.add_argument("--log", type=Path, metavar="FILE", help="a table of alarms: record, type, and time_s or time")


def run(args: argparse.Namespace) -> int:
    return run_command(args, "alarms", make_job)


def make_job(args: argparse.Namespace, settings: Any, **common: Any) -> "Job":
    from physiotorch.archive.judging import Judging

    analyzer, model = chosen_models(args, settings)
    return Judging.choose(settings.method, model, analyzer, requests=requests_of(args), **common)


def requests_of(args: argparse.Namespace) -> "AlarmRequests":
    from physiotorch.alarms.log import AlarmRequest, read_log
    from physiotorch.alarms.types import parse_type
    from physiotorch.archive.judging import AlarmRequests
    from physiotorch.records import find_records
    from physiotorch.records.record import require_positive

    if args.log:
        if args.type or args.alarm_time:
            raise UsageError("--log gives each alarm's type and time, so leave out --type and --alarm-time")
        if args.log.resolve() in (args.out.resolve() / name for name in ("alarms.csv", "summary.csv")):
            raise UsageError(f"the results would replace the log {args.log}; choose another --out")
        return AlarmRequests.from_log(read_log(args.log), find_records(split_overrides(args.inputs)[0]))

    types: list[Any] = [parse_type(name) for name in args.type or []] or [None]
    times_s = args.alarm_time or [None]
    for time_s in args.alarm_time or []:
        require_positive("--alarm-time", time_s)
    if 1 not in (len(types), len(times_s)) and len(types) != len(times_s):
        raise UsageError(f"give one --type, or one for each of the {len(times_s)} --alarm-time, got {len(types)}")
    count = max(len(types), len(times_s))
    pairs = zip(cycle(types), cycle(times_s))  # a single type or time serves for all
    return AlarmRequests([AlarmRequest(*pair) for pair in islice(pairs, count)])
