"""Find the heartbeats and grade the signal of records, and write both to a folder."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from physiotorch.cli.jobs import add_job_arguments, chosen_models, run_command

if TYPE_CHECKING:
    from physiotorch.archive.job import Job


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)


def run(args: argparse.Namespace) -> int:
    return run_command(args, "score", make_job)


def make_job(args: argparse.Namespace, settings: Any, **common: Any) -> "Job":
    from physiotorch.archive.scoring import Scoring

    return Scoring(**scoring_fields(args, settings), **common)


def scoring_fields(args: argparse.Namespace, settings: Any) -> dict[str, Any]:
    from physiotorch.quality.grading import choose_grader

    method = str(settings.beats.method)
    analyzer, other_model = chosen_models(args, settings, method)
    if other_model:  # "rule", or else a file that is refused with its cause
        analyzer = replace(analyzer, grader=choose_grader(other_model))
    return {"method": method, "analyzer": analyzer}
