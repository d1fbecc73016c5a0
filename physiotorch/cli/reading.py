"""The options that say how records are read."""

import argparse
from pathlib import Path
from typing import Any

from physiotorch.cli.arguments import UsageError

ORIGINS = ("as_written", "first_row")  # those of `read`, which --help must not import


def add_layout_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--layout",
        type=Path,
        metavar="FILE",
        help="overrules the guesses about the time column and the channels; `info --write-layout` starts one",
    )


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add_layout_argument(parser)
    parser.add_argument(
        "--fs", type=float, metavar="HZ", help="the sampling rate of tables and arrays whose clock is absent or faulty"
    )
    parser.add_argument(
        "--kind",
        action="append",
        default=[],
        metavar="CHANNEL=KIND",
        help="treat the channels of this name as ecg, abp, pressure, ppg, numeric or other; may be repeated",
    )
    parser.add_argument(
        "--origin",
        choices=ORIGINS,
        help="for tables whose time starts after 0: keep it as written (the default), or count from the first row",
    )


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `read`."""
    from physiotorch.records.kinds import Kind, SharedKinds
    from physiotorch.records.layout import load_layout
    from physiotorch.records.record import require_positive

    kinds = dict(word.rpartition("=")[::2] for word in args.kind)
    if not all(name and kind in list(Kind) for name, kind in kinds.items()):
        raise UsageError(f"--kind takes CHANNEL=KIND with one of {', '.join(Kind)}, got {' '.join(args.kind)}")
    if args.fs is not None:
        require_positive("--fs", args.fs)
    optional = {"origin": args.origin, "layout": load_layout(args.layout)}
    return {"kinds": SharedKinds(kinds), "fs": args.fs} | {name: value for name, value in optional.items() if value}
