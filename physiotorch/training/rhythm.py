"""Training the rhythm network, on the beats that the shipped beat network finds."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table, concatenate, map_nested
from physiotorch.beats import BeatNetwork
from physiotorch.beats.rhythm_network import CLASSES, RhythmNetwork, RhythmOutput
from physiotorch.beats.sequence import LEAD_FEATURES, TIMING_FEATURES, TYPE_FEATURES, BeatSequence
from physiotorch.datasets.recorded_noise import find_noise, read_noise
from physiotorch.datasets.rhythm_examples import pieces_of, rhythm_rows, simulated_example
from physiotorch.datasets.rhythm_labels import Listed, Reference, listed_rhythms, read_reference
from physiotorch.datasets.splits import split_subjects
from physiotorch.files import digest
from physiotorch.models import load_model
from physiotorch.records import Found, Record, Source
from physiotorch.records.finding import fingerprint
from physiotorch.training.annealed import Annealed
from physiotorch.training.data import RecordData, origin_of
from physiotorch.training.examples import Examples

NO_LEAD_CHANCE = 0.1  # so that it learns to read the intervals alone, as for a pulse wave
NORMAL, SUPRAVENTRICULAR = CLASSES.index("normal"), CLASSES.index("supraventricular")
SUPRAVENTRICULAR_WEIGHT = 4.0  # in new patients, far more of them are missed than falsely found
AF_SHARE = 0.5  # of the loss, against the classes'

Annotation = tuple[str, Listed, object] | Reference  # a record's file, its rhythms and its .atr file's fingerprint


@dataclass(frozen=True)
class RhythmExamples(Examples):
    """Each record, and so many `copies` at other speeds, with fewer leads, or with recorded `noise`."""

    copies: int
    noise: str | None = None
    noise_share: float = 1.0

    def recipe(self) -> dict[str, Any]:
        return {
            "features": (TIMING_FEATURES, TYPE_FEATURES, LEAD_FEATURES),
            "models": [load_model(BeatNetwork, None).identity()],
            "files": [fingerprint(found.path) for found in find_noise(self.noise)] if self.noise else [],
        }

    def annotations(self, folder: Path, records: Sequence[Found]) -> Sequence[Annotation]:
        pairs = zip(records, listed_rhythms(folder, records), strict=True)
        return [(str(found.path), listed, fingerprint(found.path.with_suffix(".atr"))) for found, listed in pairs]

    def simulate(self, seed: int) -> tuple[Record, Annotation]:
        return simulated_example(seed)

    def tables(self, sources: Sequence[Source], annotations: Sequence[Annotation], device: torch.device) -> list[Table]:
        noises = read_noise(self.noise) if self.noise else []
        noises = [noise.crop(0, self.noise_share * noise.duration_s) for noise in noises]
        by_source = []
        for source, annotation in zip(sources, annotations, strict=True):
            rng = np.random.default_rng(int(digest(source.name), 16))
            by_source.append(list(pieces_of(source, _reference(annotation, source), self.copies, noises, rng)))
        network = load_model(BeatNetwork, None)
        return list(map(concatenate, map_nested(lambda pieces: rhythm_rows(network, pieces, device), by_source)))


class RhythmData(RecordData):
    """Each folder is split on its own, as for the beat network, so that both leave out the same subjects."""

    def split_records(self) -> dict[str, np.ndarray]:
        # A record without rows takes part, or it would change which of the others are left out.
        subject_of = dict(zip(self.table.names, self.table.subjects, strict=True))
        has_rows = np.array([entry.name in subject_of for entry in self.cache.entries])
        subjects = np.array([subject_of.get(entry.name, entry.name) for entry in self.cache.entries])
        folders = np.array([str(entry.folder) for entry in self.cache.entries])
        splits: dict[str, np.ndarray] = {}
        for folder in np.unique(folders):
            inside = folders == folder
            for name, mask in split_subjects(subjects[inside].tolist(), *self.shares, self.seed).items():
                splits.setdefault(name, np.zeros_like(inside))[inside] = mask
        return {name: mask[has_rows] for name, mask in splits.items()}


class RhythmTraining(Annealed):
    network_class = RhythmNetwork

    def losses(self, batch: Table) -> Tensor:
        if self.training:
            keeps_leads = torch.rand_like(batch["weight"][:, :1, :1]) > NO_LEAD_CHANCE
            batch = batch | {"weight": batch["weight"] * keeps_leads}
        output = _run(self.model, batch)
        allowed = batch["allowed"] | ~batch["real"][..., None]
        class_losses = -output.classes.float().log_softmax(-1).masked_fill(~allowed, -torch.inf).logsumexp(-1)
        af_losses = F.binary_cross_entropy_with_logits(
            output.atrial_fibrillation.float(), batch["af"].nan_to_num(), reduction="none"
        )
        in_a_lead = batch["weight"].amax(-1) > 0
        # The extra weight is against "normal" alone, or ventricular runs would pass for supraventricular ones.
        is_supraventricular = allowed[..., SUPRAVENTRICULAR] & (allowed.sum(-1) == 1)
        missed = F.softplus(output.classes[..., NORMAL] - output.classes[..., SUPRAVENTRICULAR]).float()
        class_losses = class_losses + (SUPRAVENTRICULAR_WEIGHT - 1) * missed * is_supraventricular
        losses = class_losses * in_a_lead + AF_SHARE * af_losses * batch["af"].isfinite()
        return (losses * batch["real"]).mean(-1)

    def predict_step(self, batch: Table) -> Table:
        output = _run(self.model, batch)
        return origin_of(batch) | {"classes": output.classes.softmax(-1), "af": output.atrial_fibrillation.sigmoid()}

    def scores(self, rows: Table) -> dict[str, float]:
        """The F1 of each class that occurs, among the beats that were found, in the copies too."""
        output = _run(self.best, rows)
        typed = (rows["allowed"].sum(-1) == 1) & (rows["weight"].amax(-1) > 0)
        chosen = F.one_hot(output.classes.argmax(-1), len(CLASSES)).bool()
        pairs = {name: (chosen[typed][:, i], rows["allowed"][typed][:, i]) for i, name in enumerate(CLASSES)}
        known = rows["real"] & rows["af"].isfinite()
        pairs["af"] = output.atrial_fibrillation[known] > 0, rows["af"][known] > 0
        return {f"{name}_f1": _f1(found, true) for name, (found, true) in pairs.items() if true.any()}


def _run(network: RhythmNetwork, rows: Table) -> RhythmOutput:
    sequence = BeatSequence._make(rows[name] for name in BeatSequence._fields)
    return network(sequence._replace(leads=sequence.leads.float()))


def _reference(annotation: Annotation, source: Source) -> Reference:
    if isinstance(annotation, Reference):
        return annotation
    path, listed, _ = annotation
    return read_reference(Path(path), listed, source.end_s)


def _f1(found: Tensor, true: Tensor) -> float:
    return float(2 * (found & true).sum() / (found.sum() + true.sum()))
