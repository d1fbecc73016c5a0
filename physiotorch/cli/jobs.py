"""Arguments and setup shared by the commands that process records."""

import argparse
import sys
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from physiotorch.cli.arguments import (
    DONE,
    SOME_FAILED,
    UsageError,
    add_device,
    checking_the_call,
    is_on_disk,
    load_settings,
    require_inputs,
    split_overrides,
)
from physiotorch.cli.reading import add_reading_arguments, reading_options
from physiotorch.cli.repeating import Call
from physiotorch.files import FOLDER

if TYPE_CHECKING:
    from physiotorch.analysis import Analyzer

TABLE_FORMATS = ("csv", "parquet", "dataset")


def add_job_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a record, a folder to search, or a setting such as run.batch_mb=8"
    )
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="the folder to write to")
    parser.add_argument("--model", metavar="FILE", help="a model file or checkpoint, in place of the shipped model")
    add_reading_arguments(parser)
    parser.add_argument(
        "--subjects",
        metavar="FILE",
        help="for summary.csv: a table with the columns record and subject, "
        "or the word record or folder if each of those is one subject",
    )
    add_device(parser)


def run_command(args: argparse.Namespace, config: str, make_job: Callable[..., Any]) -> int:
    """Run the job of `make_job(args, settings, **common)`, where `common` are the fields that every `Job` has.

    A wrong path, and a call that has nothing to do, are reported before the seconds that it takes to import torch.
    """
    _require_files(args)
    call = Call.of(args)
    if call and (count := call.finished_records()):
        print(f"Done {count} of {count} records ({count} already were): {args.out / 'summary.csv'}")
        return DONE
    return _run_job(args, config, make_job, call)


def _require_files(args: argparse.Namespace) -> None:
    require_inputs(split_overrides(args.inputs)[0], has_results=(args.out / FOLDER).is_dir())
    for option in ("layout", "log", "model"):
        path = vars(args).get(option)
        if path and path != "rule" and not any(map(is_on_disk, (path, str(path).rpartition("::")[0]))):
            raise UsageError(f"{path}: the {option} file is missing")


def _run_job(args: argparse.Namespace, config: str, make_job: Callable[..., Any], call: Call | None) -> int:
    from physiotorch.archive.manifest import OutputFolder
    from physiotorch.archive.plan import count_finished
    from physiotorch.archive.progress import announce_compiling
    from physiotorch.archive.run import run_job
    from physiotorch.archive.workers import Resources
    from physiotorch.devices import DeviceError, choose_device
    from physiotorch.ranks import own_device
    from physiotorch.records import RecordError
    from physiotorch.records.finding import find_records, without_lists
    from physiotorch.records.record import require_positive

    announce_compiling()
    paths, overrides = split_overrides(args.inputs)
    with checking_the_call():
        settings = load_settings(config, overrides)
        given = {name: value for name, value in settings.run.items() if value is not None}
        for name, value in given.items():
            if (name, value) != ("processes", 0):
                require_positive(f"run.{name}", value)
        table_format = settings.output.format
        if table_format not in TABLE_FORMATS:
            raise UsageError(f"output.format must be one of {', '.join(TABLE_FORMATS)}, got {table_format!r}")
        device = own_device(choose_device(args.device))
        job = make_job(args, settings, table_format=table_format, device=device, reading=reading_options(args))
    folder = OutputFolder(args.out, job)
    try:
        is_all_done = run_job(folder, paths, Resources.of(job, **given), args.subjects)
    except DeviceError as error:
        return _stopped(f"the device {job.device} has failed ({error})")
    except BrokenExecutor:
        return _stopped("a process that reads or writes was killed, perhaps for want of memory: lower run.processes")
    except RecordError as error:
        raise UsageError(error) from None
    if call and is_all_done:
        call.note_if_finished(lambda: count_finished(folder, without_lists(find_records(paths), args.subjects)))
    return DONE if is_all_done else SOME_FAILED


def chosen_models(args: argparse.Namespace, settings: Any, method: str = "robust") -> tuple["Analyzer", str | None]:
    """The `Analyzer` that the settings ask for, and `--model` if it is not a beat or quality model."""
    from physiotorch.analysis import Analyzer
    from physiotorch.models import task_of

    models = {"beats": settings.beats.model, "quality": settings.quality.model}
    task = task_of(args.model) if args.model else None
    other_model = args.model
    if task in models:
        models[task] = args.model
        other_model = None
    return Analyzer.choose(models["beats"], models["quality"], method), other_model


def _stopped(cause: str) -> int:
    remedy = "What was finished is kept, and the same command goes on from there"
    print(f"physiotorch: error: {cause}. {remedy}", file=sys.stderr)
    return SOME_FAILED
