"""Training the rhythm network, on the candidates and beats that a beat network finds."""

import math
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.beats.detector import BeatDetector
from physiotorch.beats.rhythm_network import CLASSES, RhythmNetwork, TimingLogits
from physiotorch.beats.sequence import BeatSequence
from physiotorch.models import load_model
from physiotorch.training.beats.module import record_scores
from physiotorch.training.beats.rhythm_data import RhythmData
from physiotorch.training.data import origin_of
from physiotorch.training.module import Annealed

NO_LEAD_CHANCE = 0.05  # so that it learns not to rely on the beat network's types, which a pulse wave lacks
NORMAL, SUPRAVENTRICULAR, PACED = map(CLASSES.index, ("normal", "supraventricular", "paced"))
SUPRAVENTRICULAR_WEIGHT = 4.0  # in new patients, far more of them are missed than falsely found
FALSE_PACING_WEIGHT = 2.0  # one such beat claims a pacemaker, which most patients do not have
TIMING_DECAY = 0.05  # that of the timing branch, which has hundreds of patients to learn from
RESCORING_DECAY = 0.03  # weight decay of the rescoring; with the types' heavy one it could overrule no sure candidate
AF_SHARE = 0.5  # the weight of a row's AF loss, relative to that of its beat classes
AF_WEIGHT = 3.0  # about one patient in seven with a signal has AF


class RhythmTraining(Annealed):
    network_class = RhythmNetwork

    def start_from(self, source: str | Path | None) -> None:
        """A model that was stored without a timing branch gets the shipped one, since zeros would learn nothing."""
        super().start_from(source)
        if not self.model.timing.is_trained:
            self.model.timing.load_state_dict(load_model(RhythmNetwork, None).timing.state_dict())
            self.keep(math.inf)

    def final_scores(self, split: str, folder: Path | None) -> dict[str, float]:
        """Adds the beat score of both networks together, as the model file holds them."""
        scores = super().final_scores(split, folder)
        if not isinstance(self.data, RhythmData):
            return scores
        both = BeatDetector(self.data.beat_network, rhythm_network=self.best)
        return scores | record_scores(both, self.data.beat_data, split)

    def parameter_groups(self) -> list[dict[str, Any]]:
        decays = {self.model.candidates: RESCORING_DECAY, self.model.timing: TIMING_DECAY}
        groups = [{"params": part.parameters(), "weight_decay": decay} for part, decay in decays.items()]
        return [{"params": [*self.model.lead.parameters(), *self.model.beats.parameters()]}, *groups]

    def losses(self, batch: Table) -> Tensor:
        if self.training:
            keeps_leads = torch.rand_like(batch["weight"][:, :1, :1]) > NO_LEAD_CHANCE
            batch = batch | {"weight": batch["weight"] * keeps_leads}
        sequence = _sequence(batch)
        allowed = batch["allowed"] | ~(sequence.real & sequence.in_a_lead)[..., None]
        af = batch["af"]
        af_weight = AF_SHARE * batch["af_weight"][:, None]
        by_shapes = self.model.read_shapes(sequence)
        of_af = _binary_losses(by_shapes.atrial_fibrillation, af) * torch.where(af == 1, AF_WEIGHT, 1)
        of_beats = _class_losses(by_shapes.classes.float(), allowed) + af_weight * of_af

        by_timing = self.model.read_timing(sequence.intervals, sequence.real, sequence.p_ventricular)
        of_beats = of_beats + _timing_losses(by_timing, allowed, af, af_weight)
        of_candidates = _binary_losses(_rescore(self.model, batch), batch["candidate_is_beat"])
        losses = _row_losses(of_beats, sequence.real) + (of_candidates * batch["candidate_real"]).mean(-1)
        if "run_real" not in batch:
            return losses
        by_timing = self.model.read_timing(batch["run_intervals"], batch["run_real"], batch["run_p_ventricular"])
        of_runs = _row_losses(_timing_losses(by_timing, batch["run_allowed"], batch["run_af"]), batch["run_real"])
        return losses + of_runs.sum() / max(len(of_runs), 1)

    def predict_step(self, batch: Table) -> Table:
        output = self.model(_sequence(batch))
        return origin_of(batch) | {"classes": output.classes.softmax(-1), "af": output.atrial_fibrillation.sigmoid()}

    def scores(self, rows: Table) -> dict[str, float]:
        """The F1 of each class that occurs, among the beats that were found in the records and their copies."""
        output = self.best(_sequence(rows))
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


def _sequence(rows: Table) -> BeatSequence:
    sequence = BeatSequence._make(rows[name] for name in BeatSequence._fields)
    return sequence._replace(leads=sequence.leads.float())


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


def _timing_losses(output: TimingLogits, allowed: Tensor, af: Tensor, af_weight: Tensor | float = 1.0) -> Tensor:
    """Only a beat that is surely one of the two teaches whether it is normal or supraventricular."""
    is_known = allowed[..., NORMAL] != allowed[..., SUPRAVENTRICULAR]
    is_supraventricular = allowed[..., SUPRAVENTRICULAR].float().where(is_known, torch.nan)
    of_class = _binary_losses(output.supraventricular, is_supraventricular)
    of_class = of_class * torch.where(is_supraventricular == 1, SUPRAVENTRICULAR_WEIGHT, 1)
    return of_class + af_weight * _binary_losses(output.atrial_fibrillation, af)


def _row_losses(losses: Tensor, real: Tensor) -> Tensor:
    """(row,). A short strip has few beats but is a patient of its own, so it counts by the root of their number."""
    return (losses * real).sum(-1) / (real.sum(-1).clamp_min(1) * real.shape[-1]).sqrt()


def _binary_losses(logits: Tensor, label: Tensor) -> Tensor:
    """Binary cross-entropy, and 0 where the label is NaN."""
    return F.binary_cross_entropy_with_logits(logits.float(), label.nan_to_num(), reduction="none") * label.isfinite()


def _f1(found: Tensor, true: Tensor) -> float:
    return float(2 * (found & true).sum() / (found.sum() + true.sum()))
