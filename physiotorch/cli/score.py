"""Find the heartbeats and grade the signal of records, and write both to a folder."""

import argparse
from typing import Any

from physiotorch.cli.jobs import add_job_arguments, run_command


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from physiotorch.archive.scoring import Scoring

    return run_command(args, "score", lambda settings, **common: Scoring(**scoring_fields(args, settings), **common))


def scoring_fields(args: argparse.Namespace, settings: Any) -> dict[str, Any]:
    from physiotorch.beats.segmenter import choose_method
    from physiotorch.quality.assessor import choose_grader

    choose_method(method := str(settings.beats.method))
    return {"method": method, "grader": choose_grader(args.model or settings.quality.model)}
