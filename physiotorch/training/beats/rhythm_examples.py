"""Rows for the rhythm network: runs of beats as the beat network finds them, in records and their altered copies."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy.ndimage import uniform_filter1d
from torch import Tensor

from physiotorch.augment import records as artifacts
from physiotorch.augment import rhythms, windows
from physiotorch.augment.random import Random
from physiotorch.augment.records import LabelledRecord, find_noise, read_noise
from physiotorch.augment.rhythms import SINUS_SYMBOLS
from physiotorch.batching import Table, concatenate, map_nested
from physiotorch.beats import BeatNetwork
from physiotorch.beats.candidates import CANDIDATE_FEATURES, describe_candidates
from physiotorch.beats.detector import BeatDetector
from physiotorch.beats.rhythm_network import CLASSES, RhythmNetwork
from physiotorch.beats.sequence import INTERVAL_FEATURES, INTERVAL_S, LEAD_FEATURES, TIMING_FEATURES, TYPE_FEATURES
from physiotorch.datasets.labels import (
    AF_NAMES,
    FIBRILLATION_NAMES,
    NOISE_NAME,
    PACED_NAME,
    TACHYCARDIA_NAME,
    UNDECIDED_NAME,
)
from physiotorch.datasets.rhythm_labels import USUAL, Listed, Reference, listed_rhythms, read_reference
from physiotorch.dsp.masked import nearest_of, runs
from physiotorch.files import digest
from physiotorch.metrics import TOLERANCE_S
from physiotorch.records import Found, Kind, Record, Source, simulate
from physiotorch.records.finding import cache_key, fingerprint
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS
from physiotorch.signals.spans import Span, map_spans, span_limits
from physiotorch.training.beats.labels import UNMARKED_S, types_by_rule
from physiotorch.training.cache import Examples

Annotation = tuple[str, Listed, object] | Reference  # a record's file, its rhythms and its .atr file's fingerprint

REVISION = 8  # raise it when a label or an augmentation changes, so that cached rows are computed again
ROW_BEATS = 64  # the beats in a training row
ROW_CANDIDATES = 96  # the candidates in a row; more than the beats, since some are not beats
ONE_PATIENT_S = 150.0  # a longer record teaches no more of AF than one of this length
ROW_LEADS = 2  # the leads that a row keeps
SURE_MATCH_S = 0.08  # a candidate this near an annotation is surely its beat
FARTHEST_MARK_S = 0.25  # an annotation may be this far from its QRS: some are at a pacing spike, or at the pulse

# A label is the set of classes that a beat may have, as bits.
NORMAL, SUPRAVENTRICULAR, VENTRICULAR, PACED = (1 << place for place in range(len(CLASSES)))
ANY_CLASS = NORMAL | SUPRAVENTRICULAR | VENTRICULAR | PACED
FALSE_BEAT = NORMAL | SUPRAVENTRICULAR  # noise must not be reported as a ventricular or a paced beat
OF_SYMBOL = dict.fromkeys("NLRBejn", NORMAL) | dict.fromkeys("AaJS", SUPRAVENTRICULAR)
OF_SYMBOL |= dict.fromkeys("VEr", VENTRICULAR) | {"/": PACED, "f": PACED | NORMAL, "F": NORMAL | VENTRICULAR}
OF_RHYTHM = {"SR": NORMAL, "OTHER": ANY_CLASS - PACED, NOISE_NAME: FALSE_BEAT, TACHYCARDIA_NAME: VENTRICULAR}
OF_RHYTHM |= dict.fromkeys(FIBRILLATION_NAMES, VENTRICULAR) | dict.fromkeys([*AF_NAMES, "AFL"], NORMAL | VENTRICULAR)
OF_RHYTHM |= {PACED_NAME: PACED}
HIDING_THE_ATRIA = (NOISE_NAME, PACED_NAME, UNDECIDED_NAME, "AFL")  # AF is unknown; flutter often alternates with it

# Unmarked AF. These were chosen by looking at svdb.
IRREGULAR = 0.08  # a step in the log interval between normal beats, which a resting sinus rhythm seldom makes
IRREGULAR_SHARE = 0.17  # of the beats make one
UNMARKED_AF_BEATS = 61  # among this many

PIECE_S = (15.0, 50.0, math.inf)  # the lengths of copies: a strip, the window of a stream, and a whole span
SIMULATED_S = 50.0  # the length of a simulated record, as long as the window of a stream
SIMULATED_RATE_BPM = (35.0, 200.0)  # from bradycardia to an infant's rate
SIMULATED_KINDS = (
    "regular", "irregular", "paced", "dual_chamber", "irregular", "balloon_pump", "tall_t_waves", "dual_chamber",
    "deep_breathing",
)  # fmt: skip
EFFORT_CHANCE = 0.3  # that a simulated rate climbs or recovers
EFFORT_FACTOR = 1.8  # by up to this much
ARREST_CHANCE = 0.15  # that a simulated record has a pause
ARREST_S = (3.0, 20.0)  # the range of its length

# Each chance is per copy. A pair is the range of a random draw.
RUN_CHANCE = 0.2  # of a supraventricular run
SWINGS_CHANCE = 0.25  # of exercise or deep breathing
SLOW_CHANCE = 0.2  # of a slow rhythm with a broad QRS
TACHYCARDIAS_HZ = 0.012  # the mean number of VT runs that are inserted per second
ONE_PULSE_CHANCE = 0.4  # that only one pulse wave is kept, if there is one
ONE_LEAD_CHANCE = 0.5  # or else only one ECG lead
SPEED = (0.8, 1.35)  # playback speed, which varies the heart rate
MARKERS_CHANCE = 0.26  # of the markers of an intra-aortic balloon pump (IABP)
BLIPS_CHANCE = 0.04  # of small atrial pacing spikes
SLOW_BLIPS_CHANCE = 0.7  # of the same in a slow, broad rhythm, where they are most easily taken for beats
NOISE_CHANCE = 0.45  # of recorded noise
NOISE_SPREAD = (0.02, 0.42)  # its standard deviation, in beat heights; 0.35 is 0 dB in the noise stress test
HISS_CHANCE = 0.05  # of loud white noise, or the rescoring would learn that no beat lies under it
CORRUPTION_CHANCE = 0.2  # of a short corruption of most channels
LOSS_CHANCE = 0.22  # of a stretch with only noise
SPIKES_CHANCE = 0.15  # of stray spikes


@dataclass(frozen=True)
class RhythmExamples(Examples):
    """Each record, and `copies` copies of it at other speeds, with fewer leads, or with recorded `noise`."""

    beat_network: BeatNetwork = field(repr=False)
    copies: int
    noise: str | None = None
    noise_share: float = 1.0

    def recipe(self) -> dict[str, Any]:
        return {
            "revision": REVISION,
            "features": (INTERVAL_FEATURES, TIMING_FEATURES, TYPE_FEATURES, LEAD_FEATURES, CANDIDATE_FEATURES),
            "models": [self.beat_network.identity()],
            "files": [cache_key(found.path) for found in find_noise(self.noise)] if self.noise else [],
        }

    def annotations(self, folder: Path, records: Sequence[Found]) -> Sequence[Annotation]:
        pairs = zip(records, listed_rhythms(folder, records), strict=True)
        return [(str(found.path), listed, fingerprint(found.path.with_suffix(".atr"))) for found, listed in pairs]

    def simulate(self, seed: int) -> tuple[Record, Annotation]:
        return simulated_example(seed)

    def tables(self, sources: Sequence[Source], annotations: Sequence[Annotation], device: torch.device) -> list[Table]:
        noises = read_noise(self.noise) if self.noise else []
        noises = [noise.crop(0, self.noise_share * noise.duration_s) for noise in noises]
        by_source = [
            list(spans_and_copies(source, _reference(annotation, source, device), self.copies, noises))
            for source, annotation in zip(sources, annotations, strict=True)
        ]
        tables = map_nested(lambda pieces: rhythm_rows(self.beat_network, pieces, device), by_source)
        return [_weighted(concatenate(rows), source) for rows, source in zip(tables, sources, strict=True)]


def _weighted(rows: Table, source: Source) -> Table:
    """A long record is still one patient. At full weight, the few with AF would be recognized by their own shapes."""
    return rows | {"af_weight": torch.full((len(rows["real"]),), min(ONE_PATIENT_S / source.duration_s, 1.0))}


def _reference(annotation: Annotation, source: Source, device: torch.device) -> Reference:
    if isinstance(annotation, Reference):
        return annotation
    path, listed, _ = annotation
    reference = read_reference(Path(path), listed, source.end_s)
    if reference.has_types:
        return with_unmarked_af(reference)
    # Otherwise nothing would teach that a broad beat which the patient has all the time is no VT.
    time_s = reference.beat_time_s
    for start_s, end_s in span_limits(source):
        in_span = np.flatnonzero((time_s >= start_s) & (time_s < end_s))
        types = types_by_rule(source.crop(start_s, end_s), time_s[in_span], device)
        reference.symbols[in_span[(types & windows.VENTRICULAR) == 0]] = USUAL
    return reference


def rhythm_rows(network: BeatNetwork, pieces: Sequence[LabelledRecord], device: torch.device) -> list[Table]:
    """For each piece, rows of its beats and of its candidates.

    The beats are a `BeatSequence`, with the `allowed` classes of each, and `af`: 1, 0 or NaN. The candidates' columns
    are `candidate_real`, `candidate_log_odds`, `candidate_features`, and `candidate_is_beat`: 1, 0 or NaN.
    """
    detector = BeatDetector(network, rescoring=False, rhythm_network=RhythmNetwork())

    def work(_: list[Span], signals: Signals) -> Iterator[tuple[Table, Table]]:
        found = detector.detect(signals)
        assert found.sequence
        beats = found.sequence._asdict() | {"position": found.beats.position}
        candidates = {name: getattr(found.candidates, name) for name in ("real", "position", "log_odds")}
        candidates["features"] = describe_candidates(found.candidates, found.evidence, signals.is_kind(Kind.ECG))
        return zip(_by_item(beats), _by_item(candidates), strict=True)

    tables = map_spans(work, [Span.whole(piece.record) for piece in pieces], device)
    rows = []
    for piece, (beats, candidates) in zip(pieces, tables, strict=True):
        beats |= _labels(beats.pop("position").double().numpy() / FS, piece.reference)
        candidate_s = candidates.pop("position").double().numpy() / FS
        if not piece.record.only(Kind.ECG).channels:
            candidate_s -= _usual_offset_s(candidate_s[candidates["log_odds"].numpy() > 0], piece.reference)
        candidates["is_beat"] = _is_beat(candidate_s, piece.reference)
        count = math.ceil(max(len(beats["real"]) / ROW_BEATS, len(candidates["real"]) / ROW_CANDIDATES))
        count = max(count, 1)  # a record keeps its place in the split, even if the beat network has learned nothing
        of_candidates = {f"candidate_{name}": column for name, column in candidates.items()}
        rows.append(_in_rows(_best_leads(beats), count, ROW_BEATS) | _in_rows(of_candidates, count, ROW_CANDIDATES))
    return rows


def spans_and_copies(
    source: Source, reference: Reference, copies: int, noises: Sequence[Record]
) -> Iterator[LabelledRecord]:
    """Each span as it is, and `copies` augmented copies of it, which may be cut into pieces."""
    random = Random(int(digest(source.name), 16))
    for start_s, end_s in span_limits(source):
        span = source.crop(start_s, end_s)
        yield LabelledRecord.of(span, reference)
        for _ in range(copies):
            count = max(int(span.duration_s / random.choice(PIECE_S)), 1)
            for limits in pairwise(np.linspace(start_s, end_s, count + 1)):
                yield augmented(LabelledRecord.of(span.crop(*limits), reference), noises, random)


def augmented(piece: LabelledRecord, noises: Sequence[Record], random: Random) -> LabelledRecord:
    if random.chance(RUN_CHANCE):
        piece = rhythms.with_supraventricular_run(piece, random)
    elif random.chance(SWINGS_CHANCE):
        piece = rhythms.with_sinus_swings(piece, random)
    for _ in range(random.poisson(TACHYCARDIAS_HZ * piece.record.duration_s)):
        piece = rhythms.with_tachycardia(piece, random)
    is_slow = random.chance(SLOW_CHANCE)
    if is_slow:
        piece = rhythms.with_slow_broad_rhythm(piece, random)
    piece = _other_leads_and_speed(piece, random)

    for add_artifact, chance in (
        (artifacts.with_balloon_markers, MARKERS_CHANCE),
        (artifacts.with_atrial_spikes, SLOW_BLIPS_CHANCE if is_slow else BLIPS_CHANCE),
        (partial(_with_noise_burst, noises=noises), NOISE_CHANCE if noises else 0),
        (artifacts.with_hiss, HISS_CHANCE),
        (artifacts.with_corruption, CORRUPTION_CHANCE),
        (artifacts.with_only_noise, LOSS_CHANCE),
        (artifacts.with_stray_spikes, SPIKES_CHANCE),
    ):
        if random.chance(chance):
            piece = add_artifact(piece, random)
    return piece


def _other_leads_and_speed(piece: LabelledRecord, random: Random) -> LabelledRecord:
    channels = piece.record.channels
    leads = piece.record.only(Kind.ECG).channels
    pulses = piece.record.only(Kind.ABP, Kind.PPG).channels
    if pulses and random.chance(ONE_PULSE_CHANCE):
        channels = (random.choice(pulses),)
    elif leads and random.chance(ONE_LEAD_CHANCE):
        channels = (random.choice(leads),)
    speed = round(float(random.log_uniform(*SPEED)), 1)  # few rates, since each has its own filter
    faster = [replace(channel, fs=channel.fs * speed) for channel in channels]
    return piece.retimed(faster, lambda time_s: time_s / speed)


def _with_noise_burst(piece: LabelledRecord, random: Random, noises: Sequence[Record]) -> LabelledRecord:
    record = piece.record
    length_s = float(random.uniform(record.duration_s / 4, record.duration_s))
    place = float(random.uniform(0, 1))
    spreads = random.uniform(*NOISE_SPREAD, len(record.only(Kind.ECG).channels)).tolist()
    return piece._replace(record=artifacts.with_recorded_noise(record, random.choice(noises), length_s, place, spreads))


def simulated_example(seed: int) -> tuple[Record, Reference]:
    """A case that the recorded sets have few of: a device, asystole, an infant's rate, or a pulse wave without ECG."""
    rng = np.random.default_rng(seed)
    kind = SIMULATED_KINDS[seed % len(SIMULATED_KINDS)]
    options: dict[str, Any] = {} if kind == "regular" else {kind: True}
    if rng.random() < ARREST_CHANCE:
        start_s = rng.uniform(0, SIMULATED_S)
        options["pauses"] = [(start_s, start_s + rng.uniform(*ARREST_S))]
        options["in_pauses"] = (None, "p_waves", "pacemaker")[rng.integers(3)]
    heart_rate = math.exp(rng.uniform(*np.log(SIMULATED_RATE_BPM)))
    change = EFFORT_FACTOR ** rng.uniform(-1, 1) if rng.random() < EFFORT_CHANCE else 1
    record, time_s, ectopic = simulate(
        SIMULATED_S,
        seed=seed,
        heart_rate=[heart_rate, float(np.clip(change * heart_rate, *SIMULATED_RATE_BPM))],
        ectopic_share=rng.choice([0, 0, 0.05, 0.2, 0.5]),
        second_lead=True,
        **options,
    )
    channel_sets = [["II", "V", "ABP"], ["II", "PLETH"], ["II"], ["V"], ["ABP"], ["PLETH"]]
    names = channel_sets[rng.integers(len(channel_sets))]
    symbols = np.where(ectopic.numpy(), "V", "/" if kind in ("paced", "dual_chamber") else "N")
    rhythm = "AF" if kind == "irregular" else "SR"
    return record.select(names), Reference(time_s.numpy(), symbols, np.array([[0, SIMULATED_S]]), np.array([rhythm]))


def _by_item(batch: Table) -> Iterator[Table]:
    """A table for each item of the batch, on the CPU and without the padding."""
    batch = {name: column.cpu() for name, column in batch.items()}
    for item, real in enumerate(batch["real"]):
        yield {name: column[item, real] for name, column in batch.items()}


def _labels(time_s: np.ndarray, reference: Reference) -> Table:
    rhythm = reference.rhythm_at(time_s)
    allowed = np.array([OF_RHYTHM.get(name, ANY_CLASS) for name in rhythm], int)
    if len(reference.beat_time_s):
        nearest = nearest_of(reference.beat_time_s, time_s)
        is_matched = abs(reference.beat_time_s[nearest] - time_s) <= TOLERANCE_S
        symbols = reference.symbols[nearest]
        if reference.has_types:
            allowed = np.array([OF_SYMBOL.get(*pair) for pair in zip(symbols, allowed, strict=True)], int)
        allowed = np.where((symbols == USUAL) & (allowed != VENTRICULAR), allowed & ~VENTRICULAR, allowed)
        if_unmatched = np.where(np.isin(rhythm, FIBRILLATION_NAMES), VENTRICULAR, FALSE_BEAT)
        allowed = np.where(is_matched, allowed, if_unmatched)
    return {"allowed": as_classes(allowed), "af": torch.from_numpy(af_labels(rhythm, reference.has_types))}


def with_unmarked_af(reference: Reference) -> Reference:
    """In a record without rhythm marks, AF is unknown where the beats that are called normal come irregularly.

    svdb has such stretches, which would otherwise teach that AF is none.
    """
    time_s, symbols, limits_s, _ = reference
    if len(limits_s) or len(time_s) < UNMARKED_AF_BEATS:
        return reference
    is_sinus = np.isin(symbols, SINUS_SYMBOLS)
    change = abs(np.diff(np.log(np.diff(time_s).clip(INTERVAL_S[0]))))
    is_irregular = is_sinus[:-2] & is_sinus[1:-1] & is_sinus[2:] & (change > IRREGULAR)
    share = uniform_filter1d(is_irregular.astype(float), UNMARKED_AF_BEATS)
    limits_s = time_s[runs(share > IRREGULAR_SHARE)]
    return reference._replace(limits_s=limits_s, rhythms=np.full(len(limits_s), UNDECIDED_NAME))


def af_labels(rhythm: np.ndarray, has_types: bool) -> np.ndarray:
    """1, 0 or NaN for each name of a rhythm. Annotations without beat types may not mark AF either."""
    is_unknown = np.isin(rhythm, HIDING_THE_ATRIA) | ((rhythm == "") & (not has_types))
    return np.where(is_unknown, np.nan, np.isin(rhythm, AF_NAMES)).astype(np.float32)


def as_classes(allowed: np.ndarray) -> Tensor:
    """(beat,) bits -> (beat, CLASSES)."""
    return torch.from_numpy(allowed[:, None] >> np.arange(len(CLASSES)) & 1).bool()


def _usual_offset_s(time_s: np.ndarray, reference: Reference) -> float:
    """Without a lead the pulse's delay is a guess, which at a high rate can put its dicrotic wave nearest to a mark."""
    beat_s = reference.beat_time_s
    return float(np.median(time_s - beat_s[nearest_of(beat_s, time_s)])) if len(beat_s) and len(time_s) else 0.0


def _is_beat(time_s: np.ndarray, reference: Reference) -> Tensor:
    """(candidate,): 1 for the candidate nearest to an annotated beat, 0 for the others, and NaN where it is unknown.

    The nearest one is unknown unless it is very near, since in noise it may be near by chance.
    """
    beat_s = reference.beat_time_s
    if not len(beat_s) or not len(time_s):
        return torch.full((len(time_s),), torch.nan)
    nearest_beat_s = beat_s[nearest_of(beat_s, time_s)]
    distance_s = abs(nearest_beat_s - time_s)
    is_nearest_candidate = nearest_of(time_s, nearest_beat_s) == np.arange(len(time_s))
    is_beat = is_nearest_candidate & (distance_s <= FARTHEST_MARK_S)
    is_unknown = is_beat & (distance_s > SURE_MATCH_S)
    is_unknown |= (time_s < beat_s[0] - UNMARKED_S) | (time_s > beat_s[-1] + UNMARKED_S)
    is_unknown |= np.isin(reference.rhythm_at(time_s), FIBRILLATION_NAMES)
    return torch.from_numpy(np.where(is_unknown, np.nan, is_beat)).float()


def _best_leads(beats: Table) -> Table:
    """Keep the ROW_LEADS leads with the most weight, padding with zeros if there are fewer."""
    missing = max(ROW_LEADS - beats["weight"].shape[1], 0)
    weight = F.pad(beats["weight"], (0, missing))
    best = weight.sum(0).topk(ROW_LEADS).indices
    return beats | {"weight": weight[:, best], "leads": F.pad(beats["leads"], (0, 0, 0, missing))[:, best].half()}


def _in_rows(table: Table, count: int, length: int) -> Table:
    """(n, ...) -> (count, length, ...), padded with zeros."""

    def rows(column: Tensor) -> Tensor:
        padding = column.new_zeros(count * length - len(column), *column.shape[1:])
        return torch.cat([column, padding]).view(count, length, *column.shape[1:])

    return {name: rows(column) for name, column in table.items()}
