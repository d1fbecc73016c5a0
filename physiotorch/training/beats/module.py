"""Training the beat network: its loss, and the scores and figures of the held-out records."""

import heapq
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.augment.windows import NORMAL, PACED, VENTRICULAR, Rhythm
from physiotorch.batching import Table
from physiotorch.beats.detector import BeatDetector
from physiotorch.beats.features import ChannelFeatures, frames
from physiotorch.beats.network import BEAT_TYPES, BeatLogits, BeatNetwork, ChannelLogits
from physiotorch.datasets.rhythm_labels import has_annotations
from physiotorch.dsp.windows import ramp, triangular_sum
from physiotorch.inputs import open_input
from physiotorch.metrics import beat_score, match_beats, tally
from physiotorch.records import Found, Record
from physiotorch.records.kinds import CARDIAC
from physiotorch.records.record import cardiac_channels
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS
from physiotorch.training.beats.data import BeatData
from physiotorch.training.beats.labels import UNMARKED_S
from physiotorch.training.beats.scores import annotate, detector, outside
from physiotorch.training.figures import TITLE_CHARACTERS, WORST_WINDOWS, draw_stacked, panel
from physiotorch.training.module import Annealed

TRUST_S = 0.7  # the target for trust is the agreement with the labels within twice this distance
QUIET = 0.15  # in beats: keeps the agreement at 1 where there is nothing to find and nothing is found
DICE = (0.35, 0.9)  # the Dice coefficient of a guess, and of a clean channel
PRESUMED_NORMAL = 0.1  # how strongly a beat that is labeled "normal or paced" is pulled toward normal
VENTRICULAR_WEIGHT = 1.5  # ventricular beats are the minority
FIBRILLATION_WEIGHT = 0.08  # of "no beat" in VF; low, since fast VT and ventricular flutter are hard to separate
NOISE_WEIGHT = 2.0  # real noise is rare among the windows, and most of it lies in stretches without labels
# The weight of each term. The fused outputs count most; the per-channel ones are auxiliary.
WEIGHTS = {
    "peak": 1.0,
    "near": 1.0,
    "qrs": 0.4,
    "leads": 0.4,
    "pulses": 0.4,
    "trust": 0.15,
    "readable": 0.15,
    "types": 2.0,
    "fibrillation": 1.0,
}

LONGEST_S = 3600.0  # only a record's first hour is scored, so that scoring takes far less time than training
WINDOW_S = 8.0  # the length of a picture of errors


class BeatTraining(Annealed):
    network_class = BeatNetwork

    def losses(self, batch: Table) -> Tensor:
        return total(losses(run_network(self.model, batch), batch))

    def predict_step(self, batch: Table) -> Tensor:
        """(window, frame): the probability of a beat within a tenth of a second."""
        return run_network(self.model, batch).near.sigmoid()

    def final_scores(self, split: str, folder: Path | None) -> dict[str, float]:
        return record_scores(BeatDetector(self.best), self.data, split) if isinstance(self.data, BeatData) else {}

    def figures(self, rows: Table) -> dict[str, Figure]:
        return worst_figures(BeatDetector(self.best), self.data) if isinstance(self.data, BeatData) else {}


# The loss.


def run_network(network: BeatNetwork, batch: Table) -> BeatLogits:
    """Run the network on a training batch, whose pulse delays are given rather than measured."""
    leads, pulses = (
        ChannelFeatures(*(batch[f"{group}_{name}"] for name in ChannelFeatures._fields)) for group in ("lead", "pulse")
    )
    delay = batch["pulse_delay"][:, None].expand_as(pulses.live)
    return network(leads, pulses, len(batch["peak"]), lambda *_: (delay, pulses.live.new_ones(())))


def losses(output: BeatLogits, batch: Table) -> Table:
    """Each term of `WEIGHTS`, (window,)."""
    peak = batch["peak"]
    rhythm = batch["rhythm"]
    labeled = rhythm == Rhythm.LABELLED
    fibrillating = rhythm == Rhythm.FIBRILLATION
    counted = labeled + FIBRILLATION_WEIGHT * fibrillating
    agreement = _agreement(output.peak, peak) * ~batch["swamped"]
    terms = {
        "peak": _entropy(output.peak, peak, counted),
        "near": _entropy(output.near, batch["near"], counted),
        "qrs": _entropy(output.qrs, peak, counted * batch["ecg_shown"]),
        "readable": _entropy(output.readable, agreement.masked_fill(fibrillating, 1), labeled | fibrillating),
        "fibrillation": _entropy(
            output.fibrillation, fibrillating.float(), (rhythm != Rhythm.UNKNOWN) & batch["ecg_shown"]
        ),
        "types": _type_loss(output.types, batch["types"], peak * labeled),
    }
    lead_loss, lead_trust_loss = _channel_losses(output.leads, peak[batch["lead_item"]], "lead", batch)
    pulse_loss, pulse_trust_loss = _channel_losses(output.pulses, batch["pulse_peak"], "pulse", batch)
    return terms | {"leads": lead_loss, "pulses": pulse_loss, "trust": lead_trust_loss + pulse_trust_loss}


def total(terms: Table) -> Tensor:
    return torch.stack([WEIGHTS[name] * term for name, term in terms.items()]).sum(0)


def _channel_losses(output: ChannelLogits, peak: Tensor, group: str, batch: Table) -> tuple[Tensor, Tensor]:
    """The peak loss and the trust loss of the "lead" or "pulse" `group`, summed over each window's channels."""
    item = batch[f"{group}_item"]
    hidden = batch[f"{group}_hidden"]
    rhythm = batch["rhythm"][item]
    fibrillating = rhythm == Rhythm.FIBRILLATION
    counted = ((rhythm == Rhythm.LABELLED) + 0.1 * fibrillating) * batch[f"{group}_live"]
    agreement = _agreement(output.peak, peak).masked_fill(fibrillating, 1) * ~hidden
    unreadable = (rhythm == Rhythm.NOISE) & batch[f"{group}_live"] & (group == "lead")
    trust_loss = _entropy(output.trust, agreement * ~unreadable, counted + NOISE_WEIGHT * unreadable)
    peak_loss = _entropy(output.peak, peak * ~hidden, counted)
    zeros = torch.zeros_like(batch["peak"][:, 0])
    return zeros.index_add(0, item, peak_loss), zeros.index_add(0, item, trust_loss)


def _agreement(logit: Tensor, target: Tensor) -> Tensor:
    """From 0 to 1: the soft Dice coefficient of the predicted and the true peaks around each frame."""
    predicted = logit.detach().sigmoid()
    reach = frames(TRUST_S)
    error = triangular_sum((predicted - target).square(), reach)
    energy = triangular_sum(predicted.square() + target.square(), reach)
    return ramp(1 - error / (energy + QUIET), *DICE)


def _entropy(logit: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    return (F.binary_cross_entropy_with_logits(logit, target, reduction="none") * weight).mean(-1)


def _type_loss(logits: Tensor, allowed: Tensor, weight: Tensor) -> Tensor:
    """Cross-entropy for labels that may allow several types, in which case their probabilities are summed."""
    bits = 2 ** torch.arange(len(BEAT_TYPES), device=logits.device)
    excluded = ((allowed[..., None] & bits) == 0) & (allowed[..., None] > 0)
    log_p = logits.log_softmax(-1)
    presumed = PRESUMED_NORMAL * log_p[..., BEAT_TYPES.index("normal")] * (allowed == NORMAL + PACED)
    weight = weight * torch.where(allowed == VENTRICULAR, VENTRICULAR_WEIGHT, 1)
    log_p_allowed = log_p.masked_fill(excluded, -torch.inf).logsumexp(-1)
    return (-(log_p_allowed + presumed) * weight).mean(-1)


# The whole method on the held-out annotated records, without augmentation.


class ScoredRecord(NamedTuple):
    """The annotated beats of a record, and those that were found in it."""

    record: Record
    labelled_s: np.ndarray
    found_s: np.ndarray

    def errors_s(self) -> np.ndarray:
        """The times of the missed and the false beats."""
        pairs = match_beats(self.labelled_s, self.found_s)
        return np.r_[np.delete(self.labelled_s, pairs[:, 0]), np.delete(self.found_s, pairs[:, 1])]


def record_scores(method: BeatDetector, data: BeatData, split: str) -> dict[str, float]:
    """The scores that `physiotorch evaluate beats` gives; empty without an annotated record."""
    tallies = [
        tally(detection.labelled_s, detection.found_s)
        for detection in _detections(method, data, data.records_of(split))
    ]
    if not tallies:
        return {}
    matched, labelled, found = np.sum(tallies, 0)
    return {
        "score": beat_score(tallies),
        "sensitivity": float(matched / max(labelled, 1)),
        "predictivity": float(matched / max(found, 1)),
    }


def worst_figures(method: BeatDetector, data: BeatData) -> dict[str, Figure]:
    """Pictures of the windows with the most errors, at most one from each record."""
    records = data.records_of("validation") or data.records_of("train")[:WORST_WINDOWS]
    windows = map(_worst_window, _detections(method, data, records))
    worst = heapq.nlargest(WORST_WINDOWS, windows, key=lambda window: window[0])
    return {f"worst_windows/{i}": _error_figure(*detection, errors) for i, (errors, detection) in enumerate(worst, 1)}


def _worst_window(detection: ScoredRecord) -> tuple[int, ScoredRecord]:
    counts = np.bincount((detection.errors_s().clip(0) // WINDOW_S).astype(int), minlength=1)
    start_s = WINDOW_S * int(counts.argmax())
    return int(counts.max()), detection._replace(record=detection.record.crop(start_s, start_s + WINDOW_S))


def _detections(method: BeatDetector, data: BeatData, records: Sequence[Found]) -> Iterator[ScoredRecord]:
    """The annotated and the found beats of each annotated record, with one record in memory at a time."""
    detect = detector(method.to(data.device), data.device)
    for found in records:
        if not has_annotations(found.path):
            continue
        record = replace(open_input(found.path, "first_row", data.layout).crop(0, LONGEST_S), name=found.name)
        _, labelled_s, left_out_s = annotate(found.path.with_suffix(""), record)
        labelled_s = labelled_s[labelled_s < record.end_s]
        if not len(labelled_s):
            continue
        unmarked_s = [[-np.inf, labelled_s[0] - UNMARKED_S], [labelled_s[-1] + UNMARKED_S, np.inf]]
        left_out_s = np.r_[left_out_s, unmarked_s]
        (found_s,) = detect([record])
        yield ScoredRecord(record, labelled_s[outside(labelled_s, left_out_s)], found_s[outside(found_s, left_out_s)])


def _error_figure(record: Record, labelled_s: np.ndarray, found_s: np.ndarray, errors: int) -> Figure:
    """A few seconds of a record, with its labelled beats as lines and the found ones as marks."""
    figure, axes = panel("", "time (s); lines are labelled beats, marks found ones", "")
    channels = cardiac_channels(record)
    samples = Signals.from_records(record.only(*CARDIAC), "cpu").samples[0].numpy()
    draw_stacked(axes, record.start_s + np.arange(samples.shape[1]) / FS, samples, [wave.name for wave in channels])
    axes.vlines(labelled_s, 0, len(channels), color="C3", lw=0.5, zorder=0)
    axes.plot(found_s, np.full(len(found_s), len(channels)), "v", color="C0")
    axes.set_xlim(record.start_s, record.end_s)
    axes.set_title(
        f"{textwrap.fill(record.name, TITLE_CHARACTERS)}\n{errors} missed or false", size=10, parse_math=False
    )
    return figure
