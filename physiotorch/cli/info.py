"""Show what was understood of each file, and why: its clock, and each channel's kind, unit and rate."""

import argparse
from pathlib import Path

from physiotorch.cli.arguments import DONE, SOME_FAILED, UsageError, checking_the_call, require_inputs
from physiotorch.cli.reading import add_reading_arguments, reading_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="a record, or a folder to search")
    add_reading_arguments(parser)
    parser.add_argument("--all", action="store_true", help="list every file, and not only the first of each layout")
    parser.add_argument(
        "--write-layout",
        type=Path,
        metavar="FILE",
        help="write the guesses as a layout, to correct and give as --layout",
    )


def run(args: argparse.Namespace) -> int:
    require_inputs(args.inputs)

    from rich.console import Console
    from rich.progress import track

    from physiotorch.archive.run import find_inputs
    from physiotorch.files import atomically
    from physiotorch.inputs.overview import Overview, Refusal, describe, look_at
    from physiotorch.inputs.starter import starter_layout

    if args.write_layout and args.write_layout.exists():
        raise UsageError(f"{args.write_layout} exists, and may hold your corrections; choose another --write-layout")
    with checking_the_call():
        reading = reading_options(args)
        records = find_inputs(args.inputs)

    console = Console(stderr=True)
    in_turn = track(records, "Reading", console=console, transient=True, disable=not console.is_terminal)
    files = [look_at(found, reading) for found in in_turn]
    understood = [file for file in files if isinstance(file, Overview)]
    refused = [file for file in files if isinstance(file, Refusal)]
    print("\n".join(describe(understood, refused, args.all)).rstrip())

    if args.write_layout:
        with atomically(args.write_layout) as partial:
            partial.write_text(starter_layout(understood, refused, reading.get("layout", {})), encoding="utf-8")
        print(f"\nWrote {args.write_layout}. Correct it, and give it to any command as --layout {args.write_layout}")
    return SOME_FAILED if refused else DONE
