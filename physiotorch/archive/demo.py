"""`demo`: the jobs of `score` and `report` on a simulated patient, and a picture of its beats."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from torch import Tensor

from physiotorch.alarms.log import AlarmRequest
from physiotorch.analysis import Analyzer, segment
from physiotorch.archive.job import Computed
from physiotorch.archive.judging import AlarmRequests
from physiotorch.archive.manifest import SIMULATED, FileInTheWay, OutputFolder
from physiotorch.archive.plan import moves_before, require_common_files, set_aside
from physiotorch.archive.reporting import Reporting
from physiotorch.archive.scoring import Scoring
from physiotorch.archive.summary import common_names, listed_outcomes, outcome_of, stated_subjects, write_tables
from physiotorch.devices import choose_device
from physiotorch.files import holding
from physiotorch.metrics import tally
from physiotorch.records import Found, Record, corrupt, simulate

NAME = "demo"
PICTURE = "demo.png"
DURATION_S = 7200  # the history that a forecast takes
FS = 125  # the rate of the analysis
PICTURE_S = 40  # the end of the record, in which two methods are compared
FIBRILLATION_S = (3001, 3013)  # its start and end
ALARM_S = 3008  # a monitor takes a few seconds
COMMENTS = (
    "Simulated: a paced patient has a short run of ventricular fibrillation. "
    "The pressure then sinks, and at the end each channel is corrupted in turn",
)
# The channel, the corruption, and its start and end.
DAMAGE = (
    ("II", "high_frequency", DURATION_S - 37, DURATION_S - 31),
    ("ABP", "interruption", DURATION_S - 29, DURATION_S - 23),
    ("PLETH", "low_frequency", DURATION_S - 24, DURATION_S - 17),
)


def demonstrate(out: Path) -> None:
    """The patient has manifests like any record, so that neither replaces the results of the other."""
    fields = "csv", choose_device("auto"), "robust", Analyzer.choose()
    scoring = Scoring(*fields)
    reporting = Reporting(*fields, requests=AlarmRequests([AlarmRequest("vf", ALARM_S)]), comments=True)
    scores = OutputFolder(out, scoring)
    reports = OutputFolder(out, reporting)
    found = Found(out, NAME)
    with holding(out):
        _clear_the_way(scores, reports, found)
        record, true_s = _patient()
        results = reporting.compute([reporting.load(record, part) for part in reporting.parts(record, out)])
        (tables,) = scoring.join([Computed(found, record, [scored for scored, _ in results])])
        scores.publish(found, SIMULATED, partial(scoring.finish, found, record, tables))
        manifest = reports.publish(found, SIMULATED, partial(reporting.finish, found, record, results))
        outcomes = {NAME: outcome_of(reports, manifest)}
        write_tables(reports, listed_outcomes(reports, reports.read_all(), stated_subjects(reports), outcomes))
        with reports.publishing_common() as drafts:
            _compare_methods(record, true_s, drafts / PICTURE)
    print(f"Report: {out / 'demo.html'}")


def _clear_the_way(scores: OutputFolder, reports: OutputFolder, found: Found) -> None:
    """Any file that is in the way refuses the whole call."""
    names = [PICTURE, *common_names(reports)]
    require_common_files(reports, names, set())
    common = reports.read_common()
    moves = []
    for folder in (scores, reports):
        manifest = folder.read_all().get(NAME)
        if manifest and manifest.origin != SIMULATED:
            raise FileInTheWay(f"{folder.path} holds the results of a record named {NAME}; choose another --out")
        moves.append(moves_before(folder, common, manifest, found, SIMULATED, set()))
    of_scores, of_reports = moves
    set_aside(scores, of_scores, [])
    set_aside(reports, of_reports, names)


def _patient() -> tuple[Record, Tensor]:
    """The record, and the times of its beats."""
    record, true_s, _ = simulate(
        DURATION_S,
        fs=FS,
        heart_rate=(70, 70, 78, 88),
        mean_pressure=(86, 85, 74, 63),
        dual_chamber=True,
        ectopic_share=0.05,
        fibrillation=[FIBRILLATION_S],
        seed=1,
    )
    for channel, corruption, start_s, end_s in DAMAGE:
        record = corrupt(record, channel, corruption, start_s, end_s)
    return replace(record, comments=COMMENTS), true_s


def _compare_methods(record: Record, true_s: Tensor, picture: Path) -> None:
    ending = record.crop(DURATION_S - PICTURE_S, DURATION_S)
    methods = {"physiotorch": segment(ending), "Pan-Tompkins": segment(ending, method="pan_tompkins")}
    methods["physiotorch"].plot(ending).savefig(picture)
    for method, beats in methods.items():
        counts = tally(true_s[true_s >= ending.start_s], beats.time_s)
        false = counts.found - counts.matched
        print(f"{method}: {counts.matched} of {counts.reference} beats found in the last {PICTURE_S} s, {false} false")
