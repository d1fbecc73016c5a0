"""The paper's decisions: an alarm is false where a statistic exceeds its threshold for the type."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.alarms.network import MISS_COST
from physiotorch.alarms.published.statistics import END_S, PEAKS, SIGNALS, WINDOWS_S
from physiotorch.alarms.types import AlarmType
from physiotorch.batching import Table
from physiotorch.models import Model

WIDTHS = {
    **{"arima1": 1, "arima2": len(SIGNALS), "arima3": len(END_S), "arima4": len(PEAKS)},
    **dict.fromkeys(("single_column", "column", "row", *WINDOWS_S), 1),
}
FIXED_AT_ZERO = ("arima1", "row")
METHODS = ("always_true", *WIDTHS, "best_per_type")


def challenge_score(verdict: Tensor, label: Tensor) -> Tensor:
    """The score of the 2015 challenge: 100 (TP + TN) / (TP + TN + FP + 5 FN).

    Args:
        verdict, label: (..., alarm), true or 1 for a true alarm.

    Returns:
        (...), from 0 to 100.

    Example:
        >>> import torch
        >>> float(challenge_score(torch.tensor([True, True]), torch.tensor([1.0, 0.0])))
        50.0
    """
    verdict, label = verdict.bool(), label.bool()
    missed = (label & ~verdict).sum(-1)
    return 100 * (verdict == label).sum(-1) / (verdict.shape[-1] + (MISS_COST - 1) * missed)


class ReportRules(Model):
    """`statistics` are those of `published_statistics`, with `type` and, to fit, `label`."""

    task = "alarms_published"
    best: Tensor

    def __init__(self) -> None:
        super().__init__()
        for method, width in WIDTHS.items():
            first = 0.0 if method in FIXED_AT_ZERO else torch.inf
            self.register_buffer(method, torch.full((len(AlarmType), width), first))
        self.register_buffer("best", torch.zeros(len(AlarmType), dtype=torch.long))

    def verdicts(self, statistics: Table) -> Table:
        """(alarm,) for each of METHODS."""
        number = statistics["type"]
        verdicts = {"always_true": torch.ones_like(number, dtype=torch.bool)}
        verdicts |= {method: (statistics[method] <= self.get_buffer(method)[number]).all(-1) for method in WIDTHS}
        best = torch.stack(list(verdicts.values())).gather(0, self.best[number][None])[0]
        return verdicts | {"best_per_type": best}

    def fit(self, statistics: Table) -> "ReportRules":
        """Choose thresholds, and then the best method, by the score on each type."""
        for number in statistics["type"].unique().tolist():
            own = {name: column[statistics["type"] == number] for name, column in statistics.items()}
            for method in WIDTHS.keys() - set(FIXED_AT_ZERO):
                columns = WIDTHS[method] if method == "arima2" else 1  # the others' columns are alternatives
                self.get_buffer(method)[number] = _thresholds(own[method], own["label"], columns)
            *candidates, _ = self.verdicts(own).values()
            self.best[number] = challenge_score(torch.stack(candidates), own["label"]).argmax()
        return self


def _thresholds(values: Tensor, label: Tensor, steps: int) -> Tensor:
    """(column,): `steps` times, set the one threshold that raises the score most. Unset ones are inf."""
    ordered = values.T.sort(-1, descending=True).values
    candidates = F.pad((ordered[:, 1:] + ordered[:, :-1]) / 2, (1, 0), value=torch.inf).nan_to_num(neginf=torch.inf)
    thresholds, single = torch.full_like(values[0], torch.inf), torch.eye(values.shape[1], dtype=torch.bool)
    for _ in range(steps):
        options = torch.where(single[:, None], candidates[..., None], thresholds).flatten(0, 1)
        thresholds = options[challenge_score((values <= options[:, None]).all(-1), label).argmax()]
    return thresholds
