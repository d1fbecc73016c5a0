"""Run all four jobs on a simulated patient, and show them in a report."""

import argparse
from pathlib import Path

from physiotorch.cli.arguments import DONE, UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default=Path("demo"), type=Path, metavar="DIR", help="the folder to write to")


def run(args: argparse.Namespace) -> int:
    from physiotorch.archive.demo import demonstrate
    from physiotorch.archive.manifest import FileInTheWay
    from physiotorch.archive.progress import announce_compiling

    announce_compiling(even_in_a_log=True)
    try:
        demonstrate(args.out)
    except FileInTheWay as error:
        raise UsageError(error) from None
    return DONE
