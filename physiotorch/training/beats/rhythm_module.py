"""Training the rhythm network, on the candidates and beats that a beat network finds."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.beats import BeatNetwork
from physiotorch.beats.detector import BeatDetector
from physiotorch.beats.rhythm_network import CLASSES, RhythmLogits, RhythmNetwork
from physiotorch.beats.sequence import BeatSequence
from physiotorch.datasets.splits import SPLITS
from physiotorch.records.lists.subjects import EACH_RECORD
from physiotorch.training.beats.data import BeatData
from physiotorch.training.beats.module import record_scores
from physiotorch.training.beats.rhythm_examples import (
    RhythmExamples,
)
from physiotorch.training.data import RecordData, origin_of
from physiotorch.training.module import Annealed

NO_LEAD_CHANCE = 0.1  # so that it learns to read the intervals alone, as for a pulse wave
NORMAL, SUPRAVENTRICULAR, PACED = map(CLASSES.index, ("normal", "supraventricular", "paced"))
SUPRAVENTRICULAR_WEIGHT = 4.0  # in new patients, far more of them are missed than falsely found
FALSE_PACING_WEIGHT = 2.0  # one such beat claims a pacemaker, which most patients do not have
RESCORING_DECAY = 0.03  # weight decay of the rescoring; with the types' heavy one it could overrule no sure candidate
AF_SHARE = 0.5  # the weight of the AF loss, relative to that of the beat classes


class RhythmData(RecordData):
    """The records of `beat_data`, or those of some of its `sources`, as `beat_network` reads them.

    conf/experiment/beats.yaml explains the rest.
    """

    def __init__(
        self,
        beat_data: BeatData,
        beat_network: BeatNetwork,
        sources: Sequence[str] | None,
        simulated: int,
        copies: int,
        batch_size: int,
    ) -> None:
        noise = str(beat_data.noise_folder) if beat_data.noise_folder else None
        examples = RhythmExamples(beat_network, copies, noise, beat_data.noise_share)
        folders = [] if beat_data.simulated else [str(folder) for folder in beat_data.folders_of(sources)]
        super().__init__(
            examples,
            [*folders, None],
            simulated,
            str(beat_data.cache),
            *beat_data.shares,
            batch_size,
            beat_data.seed,
            subjects=EACH_RECORD,  # `split_records` takes the beat network's split, which is by the true subjects
            layout=beat_data.layout,
        )
        self.beat_data = beat_data
        self.beat_network = beat_network

    def split_records(self) -> dict[str, np.ndarray]:
        """Both networks hold out the same records. With recorded data, all simulated records are for training."""
        if self.beat_data.simulated:
            return super().split_records()
        place_of = {entry.name: (entry.folder, entry.own_name) for entry in self.cache.entries}
        split = np.array([self.beat_data.split_of.get(place_of[name], "train") for name in self.table.names])
        return {name: split == name for name in SPLITS}


class RhythmTraining(Annealed):
    network_class = RhythmNetwork

    def final_scores(self, split: str, folder: Path | None) -> dict[str, float]:
        """Adds the beat score of both networks together, as the model file holds them."""
        scores = super().final_scores(split, folder)
        if not isinstance(self.data, RhythmData):
            return scores
        both = BeatDetector(self.data.beat_network, rhythm_network=self.best)
        return scores | record_scores(both, self.data.beat_data, split)

    def parameter_groups(self) -> list[dict[str, Any]]:
        for_types = [param for name, param in self.model.named_parameters() if not name.startswith("candidates.")]
        return [{"params": for_types}, {"params": self.model.candidates.parameters(), "weight_decay": RESCORING_DECAY}]

    def losses(self, batch: Table) -> Tensor:
        if self.training:
            keeps_leads = torch.rand_like(batch["weight"][:, :1, :1]) > NO_LEAD_CHANCE
            batch = batch | {"weight": batch["weight"] * keeps_leads}
        output = _run(self.model, batch)
        in_a_lead = batch["weight"].amax(-1) > 0
        allowed = batch["allowed"] | ~batch["real"][..., None]  # padding allows every class, or its loss would be inf
        of_classes = _class_losses(output.classes.float(), allowed) * in_a_lead
        of_beats = of_classes + AF_SHARE * _binary_losses(output.atrial_fibrillation, batch["af"])
        of_candidates = _binary_losses(_rescore(self.model, batch), batch["candidate_is_beat"])
        return (of_beats * batch["real"]).mean(-1) + (of_candidates * batch["candidate_real"]).mean(-1)

    def predict_step(self, batch: Table) -> Table:
        output = _run(self.model, batch)
        return origin_of(batch) | {"classes": output.classes.softmax(-1), "af": output.atrial_fibrillation.sigmoid()}

    def scores(self, rows: Table) -> dict[str, float]:
        """The F1 of each class that occurs, among the beats that were found in the records and their copies."""
        output = _run(self.best, rows)
        has_one_class = rows["allowed"].sum(-1) == 1
        in_a_lead = rows["weight"].amax(-1) > 0
        typed = has_one_class & in_a_lead
        chosen = F.one_hot(output.classes.argmax(-1), len(CLASSES)).bool()
        pairs = {name: (chosen[typed][:, i], rows["allowed"][typed][:, i]) for i, name in enumerate(CLASSES)}
        known = rows["real"] & rows["af"].isfinite()
        pairs["af"] = output.atrial_fibrillation[known] > 0, rows["af"][known] > 0
        judged = rows["candidate_real"] & rows["candidate_is_beat"].isfinite()
        pairs["beat"] = _rescore(self.best, rows)[judged] > 0, rows["candidate_is_beat"][judged] > 0
        return {f"augmented_{name}_f1": _f1(found, true) for name, (found, true) in pairs.items() if true.any()}


def _run(network: RhythmNetwork, rows: Table) -> RhythmLogits:
    sequence = BeatSequence._make(rows[name] for name in BeatSequence._fields)
    return network(sequence._replace(leads=sequence.leads.float()))


def _rescore(network: RhythmNetwork, rows: Table) -> Tensor:
    return network.rescore(rows["candidate_log_odds"], rows["candidate_features"], rows["candidate_real"])


def _class_losses(logits: Tensor, allowed: Tensor) -> Tensor:
    """A label may allow several classes. The loss is then that of their summed probability."""
    losses = -logits.log_softmax(-1).masked_fill(~allowed, -torch.inf).logsumexp(-1)
    # The extra weight is against "normal" alone, or ventricular runs would pass for supraventricular ones.
    is_supraventricular = allowed[..., SUPRAVENTRICULAR] & (allowed.sum(-1) == 1)
    missed = F.softplus(logits[..., NORMAL] - logits[..., SUPRAVENTRICULAR])
    losses = losses + (SUPRAVENTRICULAR_WEIGHT - 1) * missed * is_supraventricular
    called_paced = F.softplus(logits[..., PACED] - logits[..., :PACED].logsumexp(-1))
    return losses + (FALSE_PACING_WEIGHT - 1) * called_paced * ~allowed[..., PACED]


def _binary_losses(logits: Tensor, label: Tensor) -> Tensor:
    """Binary cross-entropy, and 0 where the label is NaN."""
    return F.binary_cross_entropy_with_logits(logits.float(), label.nan_to_num(), reduction="none") * label.isfinite()


def _f1(found: Tensor, true: Tensor) -> float:
    return float(2 * (found & true).sum() / (found.sum() + true.sum()))
