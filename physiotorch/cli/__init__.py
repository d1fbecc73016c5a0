"""The `physiotorch` command. Each command imports its heavy modules in `run`, so that `--help` is quick."""

import argparse
import atexit
import ctypes
import gc
import sys
from collections.abc import Sequence

from physiotorch._version import __version__
from physiotorch.cli import alarms, demo, download, evaluate, forecast, info, predict, report, score, train
from physiotorch.cli.arguments import WRONG_CALL, UsageError

__all__ = ["main"]

INTERRUPTED = 130  # the shell's exit status for Ctrl-C: 128 + SIGINT
YOUNG_OBJECTS = 50_000  # allocations between garbage collections; Python's default is 700 or 2000
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # the options of `mallopt`, from glibc's malloc.h
KEPT_BYTES = 512 * 2**20  # of freed memory: more than a batch takes on a CPU
LARGEST_HEAP_BLOCK = 32 * 2**20  # the most that glibc allows


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Args:
        argv: the command-line arguments; by default those of the process.

    Returns:
        The exit status, which is 0 if all was done, 1 if some records failed, and 2 if the call was wrong.

    Examples:
        >>> main(["score", "absent", "--out", "results", "beats.method=fast"])
        2
    """
    if argv is None:  # we own the process, and the garbage collector would spend seconds on torch's modules
        gc.set_threshold(YOUNG_OBJECTS)
        atexit.register(_spare_the_last_collections)
        _keep_freed_memory()
    parser = argparse.ArgumentParser(
        prog="physiotorch", description="Beats, signal quality, pressure forecasts and false alarms from ICU waveforms."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (demo, info, score, forecast, alarms, report, evaluate, train, predict, download):
        name = command.__name__.rpartition(".")[2]
        summary = command.__doc__
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.set_defaults(command=name, run=command.run)
        command.add_arguments(subparser)

    words = sys.argv[1:] if argv is None else list(argv)
    if words[:1] == ["train"] and not {"-h", "--help"} & set(words):
        return train.run(argparse.Namespace(settings=words[1:]))  # its flags are Hydra's to parse
    args, rest = parser.parse_known_args(words)  # inputs and overrides may also follow the options
    if rest and ("inputs" not in args or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:
        args.inputs += rest
    try:
        return args.run(args)
    except (UsageError, OSError) as error:
        print(f"physiotorch: error: {error}", file=sys.stderr)
        return WRONG_CALL
    except KeyboardInterrupt:
        return INTERRUPTED


def _keep_freed_memory() -> None:
    """By default glibc returns a batch's memory to the system, and the next batch takes a page fault for each 4 kB."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_MMAP_THRESHOLD, LARGEST_HEAP_BLOCK)
        mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)


def _spare_the_last_collections() -> None:
    """Skip the garbage collections at exit, which take most of a second, unless Triton would then report leaks."""
    if "triton" not in sys.modules:
        gc.freeze()
