"""Score a method against the annotations in a folder."""

import argparse
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from physiotorch.cli.arguments import DONE, SOME_FAILED, UsageError, add_device, checking_the_call
from physiotorch.cli.reading import add_layout_argument

if TYPE_CHECKING:
    from physiotorch.records import Record


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("task", choices=list(TASKS), help="what to evaluate")
    parser.add_argument(
        "data",
        nargs="+",
        type=Path,
        metavar="DATA",
        help="folders of records: with .atr files or rhythms.csv for beats, artifacts.csv for quality, or verdicts",
    )
    parser.add_argument(
        "--method", action="append", help="beats: robust (the default), published or pan_tompkins; may be repeated"
    )
    parser.add_argument("--corrupt", action="store_true", help="beats: also run the noise and corruption experiments")
    parser.add_argument("--model", metavar="FILE", help="a model file or checkpoint, in place of the shipped model")
    parser.add_argument(
        "--cross-validate", action="store_true", help="fit and test the paper's methods and the default on DATA itself"
    )
    parser.add_argument(
        "--subjects",
        metavar="FILE|folder|record",
        help="for folds: a table of record and subject, or that each folder or each record is one patient",
    )
    parser.add_argument("--noise", metavar="DIR", help="alarms: also add these noise records to annotated beats")
    parser.add_argument("--search", action="store_true", help="forecast: choose features and states as the paper does")
    add_layout_argument(parser)
    add_device(parser)


def run(args: argparse.Namespace) -> int:
    from physiotorch.devices import choose_device

    with checking_the_call():
        reader = Reader(args.layout, args.data, args.subjects, in_folds=args.cross_validate or args.search)
        args.device = choose_device(args.device)
        TASKS[args.task](args, reader)
    return SOME_FAILED if reader.failures else DONE


class Reader:
    """Reads folders, reporting and counting the records that fail. `subjects` is for the records of all `inputs`."""

    def __init__(
        self,
        layout: Path | None = None,
        inputs: Sequence[Path] = (),
        subjects: str | None = None,
        in_folds: bool = False,
    ) -> None:
        from physiotorch.records import Found, find_records
        from physiotorch.records.layout import load_layout
        from physiotorch.records.lists.subjects import Subjects

        self.layout = load_layout(layout)
        self.failures = 0
        self.in_folds = in_folds
        self.knows_subjects = True
        paths = [found.path for found in find_records(inputs)]
        # The records are named by their paths, since two inputs may use one name.
        self._subjects = Subjects(subjects, [Found(path, path.with_suffix("").as_posix()) for path in paths])

    def subject(self, found: Any, record: "Record") -> str:
        """Where it is unknown, folds are refused, and the record's file stands in for other uses."""
        from physiotorch.records.subjects import require_subjects, subject_of

        if subject := self._subjects.of(found.path, subject_of(record, "", found.path)):
            return subject
        if self.in_folds:
            require_subjects([found.name])
        self.knows_subjects = False
        return str(found.path)

    def read(self, inputs: list[Path], annotate: Callable[[Any, "Record"], Any]) -> Iterator[tuple["Record", Any]]:
        """Each record with `annotate(found, record)`."""
        from physiotorch.inputs import read
        from physiotorch.records import RecordError, find_records
        from physiotorch.records.record import view

        found = find_records(inputs)
        earlier_failures = self.failures
        for item in found:
            try:
                record = view(read(item.path, origin="first_row", layout=self.layout), 0, math.inf)
                yield record, annotate(item, record)
            except RecordError as error:
                print(f"failed: {error}", file=sys.stderr)
                self.failures += 1
        if self.failures - earlier_failures == len(found):
            raise UsageError(f"no readable record with annotations in {', '.join(map(str, inputs))}")


def _beats(args: argparse.Namespace, reader: Reader) -> None:
    from physiotorch.analysis.batch import DEFAULT
    from physiotorch.evaluation.beats import corruption_experiments, detector, score_times, segmenter
    from physiotorch.evaluation.rhythm import ec57_table, tallies_of

    if args.model and DEFAULT not in (args.method or [DEFAULT]):
        raise UsageError(f"--model is for the method {DEFAULT}, got {', '.join(args.method)}")
    models = {name: args.model if name == DEFAULT else None for name in args.method or [DEFAULT]}
    segmenters = {name: segmenter(name, args.device, model) for name, model in models.items()}
    records, names, references, annotated = zip(*_labelled_records(args.data, reader), strict=True)
    with_beats = list(filter(None, annotated))
    for name, segment in segmenters.items():
        results = segment(records)
        if name == DEFAULT:
            table = ec57_table(names, list(map(tallies_of, results, references)))
            print(table.round(2).to_string(na_rep="-"), end="\n\n")
        if with_beats:
            table, score = score_times(with_beats, [beats.time_s.numpy() for beats in compress(results, annotated)])
            print(table.round(2).to_string(index=False))
            errors = table.errors.median()
            error_ms = table.mean_error_ms.median()
            print(f"{name}: score {score:.2f}, median errors {errors:g}, median mean error {error_ms:.2f} ms\n")
    if args.corrupt:
        detectors = {name: detector(name, args.device, model) for name, model in models.items()}
        print(corruption_experiments(with_beats, detectors).round(2).to_string(index=False))


def _labelled_records(inputs: list[Path], reader: Reader) -> Iterator[tuple["Record", str, Any, Any]]:
    """Each with its name and its `Reference`, and as `Annotated` unless it has only rhythms."""
    from physiotorch.analysis.functions import check_duration
    from physiotorch.datasets.rhythm_labels import Listed, has_annotations, listed_rhythms, read_reference
    from physiotorch.evaluation.beats import annotate
    from physiotorch.records import find_records

    listed: dict[Path, Listed] = {}
    for folder in filter(Path.is_dir, inputs):
        in_folder = find_records(folder)
        listed.update(zip([found.path for found in in_folder], listed_rhythms(folder, in_folder), strict=True))

    def labels(found: Any, record: "Record") -> Any:
        check_duration(record)
        reference = read_reference(found.path, listed.get(found.path, []), record.end_s)
        annotated = annotate(found.path.with_suffix(""), record) if has_annotations(found.path) else None
        return found.name, reference, annotated

    for record, record_labels in reader.read(inputs, labels):
        yield record, *record_labels


def _quality(args: argparse.Namespace, reader: Reader) -> None:
    from physiotorch.datasets.labels import ARTIFACTS_FILE, read_artifacts, require_inside
    from physiotorch.datasets.quality.examples import pulsatile_channels
    from physiotorch.evaluation.quality import MarkedSet, cross_validate, score_grader
    from physiotorch.quality.grading import choose_grader
    from physiotorch.records import find_records

    def marked_set(folder: Path) -> MarkedSet:
        names = [item.name for item in find_records(folder)]
        marks = dict(zip(names, read_artifacts(folder, names), strict=True))

        def labelled(found: Any, record: "Record") -> Any:
            pulsatile_channels(record)  # refuses a record without one
            require_inside(marks[found.name].artifacts_s, folder / ARTIFACTS_FILE, found.name, record.end_s)
            return marks[found.name], reader.subject(found, record)

        records, labels = zip(*reader.read([folder], labelled), strict=True)
        return MarkedSet(folder, records, *zip(*labels, strict=True))

    grader = choose_grader(args.model)
    sets = [marked_set(folder) for folder in args.data]
    table = cross_validate(sets, args.device) if args.cross_validate else score_grader(sets, grader, args.device)
    print(table.round(4).to_string(float_format="{:g}".format))


def _forecast(args: argparse.Namespace, reader: Reader) -> None:
    from physiotorch.evaluation.forecast import PUBLISHED, Segments, compare, fitted, search
    from physiotorch.forecast import TemporalNetwork
    from physiotorch.forecast.segments import learning_segments
    from physiotorch.models import load_model, on_device

    network = on_device(load_model(TemporalNetwork, args.model), args.device)

    def cut(found: Any, record: "Record") -> Any:
        subject = reader.subject(found, record)
        return subject, learning_segments(record, network.unit_min, network.beat_mean, args.device)

    subjects_and_segments = (pair for _, pair in reader.read(args.data, cut))
    segments = Segments.of(*zip(*subjects_and_segments, strict=True))
    fit = {"model": lambda train: network}
    if args.cross_validate:
        fit = {
            "published": lambda train: fitted(train.units[train.volatile], args.device, **PUBLISHED),
            "default": lambda train: fitted(train.units, args.device, **network.settings),
        }
    if args.search:
        tables = search(segments, args.device)
    else:
        tables = compare(segments, fit, network.unit_min, with_ridge=reader.knows_subjects)
    if not reader.knows_subjects:
        print("The ridge baseline is left out, since it is fitted in folds by subject. Give --subjects.", end="\n\n")
    for title, table in tables.items():
        print(title, table.round(2).to_string(na_rep=""), sep="\n", end="\n\n")


def _alarms(args: argparse.Namespace, reader: Reader) -> None:
    import torch

    from physiotorch.alarms import AlarmNetwork
    from physiotorch.batching import concatenate
    from physiotorch.datasets.alarm_examples import alarm_tables
    from physiotorch.datasets.alarm_labels import Origin
    from physiotorch.evaluation import alarms
    from physiotorch.models import load_model

    network = load_model(AlarmNetwork, args.model)
    records = [record for folder in args.data for record in labelled_alarms(folder, reader)]
    rows = alarms.labelled_rows(records, args.device, args.noise)
    if args.cross_validate:
        verdict = alarms.cross_validate(rows, alarms.simulated_rows(args.device))
    else:
        verdict = alarms.verdicts_of(network, rows)
    sources = [source for source, implied, _ in records if implied is None]
    if sources:
        from_monitors = alarms.select(rows | {"verdict": verdict}, rows["origin"] == Origin.MONITOR)
        verdicts = {"always_true": torch.ones_like(from_monitors["verdict"]), "model": from_monitors["verdict"]}
        if args.cross_validate:
            statistics = concatenate(alarm_tables(sources, [None] * len(sources), args.device, for_report=True))
            verdicts = alarms.cross_validate_published(from_monitors | statistics) | {
                "default": from_monitors["verdict"]
            }
        print(alarms.score_table(verdicts, from_monitors["type"], from_monitors["label"]).round(1).to_string())
    for line in alarms.standing_lines(verdict, rows):
        print(line)


def labelled_alarms(folder: Path, reader: Reader) -> list[Any]:
    """Each record with the alarms that its annotations imply, or None for the one in its header, and its subject."""
    from physiotorch.alarms.types import experts_verdict, type_of
    from physiotorch.datasets.alarm_labels import implied_alarms
    from physiotorch.records import find_records

    found = find_records(folder)
    implied = dict(zip(found, implied_alarms(folder, found), strict=True))

    def label(item: Any, record: "Record") -> Any:
        if implied[item] is None:
            # Both raise if the header lacks the type or the verdict.
            type_of(record, None)
            experts_verdict(record)
        return implied[item], reader.subject(item, record)

    return [(record, *labels) for record, labels in reader.read([folder], label)]


TASKS = {"beats": _beats, "quality": _quality, "forecast": _forecast, "alarms": _alarms}
