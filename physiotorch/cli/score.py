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
    """`--model` stands in for the shipped model of its own job."""
    from physiotorch.beats import BeatNetwork
    from physiotorch.beats.segmenter import DEFAULT, choose_method
    from physiotorch.models import load_model, task_of
    from physiotorch.quality.grading import choose_grader

    models = {"beats": settings.beats.model, "quality": settings.quality.model}
    if args.model:
        models["beats" if task_of(args.model) == "beats" else "quality"] = args.model
    method = str(settings.beats.method)
    choose_method(method, models["beats"])  # raises for a wrong method or model
    network = load_model(BeatNetwork, models["beats"]) if method == DEFAULT else None
    return {"method": method, "network": network, "grader": choose_grader(models["quality"])}
