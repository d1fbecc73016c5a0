"""The decision rules of Margolis et al.: an alarm is false if a statistic exceeds the threshold for its type."""

import torch
import torch.nn.functional as F
from torch import Tensor

from physiotorch.alarms.network import MISS_COST
from physiotorch.alarms.published.statistics import END_S, PEAKS, SIGNALS, WINDOWS_S
from physiotorch.alarms.types import AlarmType
from physiotorch.batching import Table
from physiotorch.models import Model

# The number of statistics, and so of thresholds, that each method has.
WIDTHS = {
    "arima1": 1,
    "arima2": len(SIGNALS),
    "arima3": len(END_S),
    "arima4": len(PEAKS),
    "single_column": 1,
    "column": 1,
    "row": 1,
    **dict.fromkeys(WINDOWS_S, 1),
}
FIXED_AT_ZERO = ("arima1", "row")  # these test only a sign, so they have no threshold to fit
METHODS = ("always_true", *WIDTHS, "best_per_type")


def challenge_score(verdict: Tensor, label: Tensor) -> Tensor:
    """The score of the 2015 challenge: 100 (TP + TN) / (TP + TN + FP + 5 FN).

    Args:
        verdict, label: (..., alarm), true or 1 for a true alarm.

    Returns:
        (...), from 0 to 100.

    Examples:
        >>> import torch
        >>> float(challenge_score(torch.tensor([True, True]), torch.tensor([1.0, 0.0])))
        50.0
    """
    verdict = verdict.bool()
    label = label.bool()
    missed = (label & ~verdict).sum(-1)
    correct = (verdict == label).sum(-1)
    weighted_count = verdict.shape[-1] + (MISS_COST - 1) * missed
    return 100 * correct / weighted_count


class ReportRules(Model):
    """Each method's thresholds. `statistics` come from `published_statistics`, plus `type` and, for `fit`, `label`."""

    task = "alarms_published"
    best: Tensor

    def __init__(self) -> None:
        super().__init__()
        for method, width in WIDTHS.items():
            initial = 0.0 if method in FIXED_AT_ZERO else torch.inf
            self.register_buffer(method, torch.full((len(AlarmType), width), initial))
        self.register_buffer("best", torch.zeros(len(AlarmType), dtype=torch.long))

    def verdicts(self, statistics: Table) -> Table:
        """(alarm,) for each of METHODS."""
        alarm_type = statistics["type"]
        verdicts = {"always_true": torch.ones_like(alarm_type, dtype=torch.bool)}
        verdicts |= {method: (statistics[method] <= self.get_buffer(method)[alarm_type]).all(-1) for method in WIDTHS}
        best = torch.stack(list(verdicts.values())).gather(0, self.best[alarm_type][None])[0]
        return verdicts | {"best_per_type": best}

    def fit(self, statistics: Table) -> "ReportRules":
        """Choose thresholds, and then the best method, by the score on each type."""
        for alarm_type in statistics["type"].unique().tolist():
            of_type = {name: column[statistics["type"] == alarm_type] for name, column in statistics.items()}
            for method in WIDTHS.keys() - set(FIXED_AT_ZERO):
                # arima2 has a threshold for every signal. The other methods pick one of their alternative statistics.
                steps = WIDTHS[method] if method == "arima2" else 1
                self.get_buffer(method)[alarm_type] = _thresholds(of_type[method], of_type["label"], steps)
            *candidates, _ = self.verdicts(of_type).values()  # all but best_per_type itself
            self.best[alarm_type] = challenge_score(torch.stack(candidates), of_type["label"]).argmax()
        return self


def _thresholds(values: Tensor, label: Tensor, steps: int) -> Tensor:
    """(column,) thresholds by greedy search: each step sets the one that raises the score most. Unset ones are inf."""
    ordered = values.T.sort(-1, descending=True).values
    midpoints = (ordered[:, 1:] + ordered[:, :-1]) / 2
    candidates = F.pad(midpoints, (1, 0), value=torch.inf).nan_to_num(neginf=torch.inf)
    thresholds = torch.full_like(values[0], torch.inf)
    one_column = torch.eye(values.shape[1], dtype=torch.bool)
    for _ in range(steps):
        options = torch.where(one_column[:, None], candidates[..., None], thresholds).flatten(0, 1)
        verdicts = (values <= options[:, None]).all(-1)
        thresholds = options[challenge_score(verdicts, label).argmax()]
    return thresholds
