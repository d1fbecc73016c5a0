"""Training the beat network."""

from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.beats import BeatNetwork
from physiotorch.beats.loss import losses, run_network, total
from physiotorch.beats.robust import Robust
from physiotorch.records import Found
from physiotorch.records.layout import Settings
from physiotorch.report.training import WORST_WINDOWS
from physiotorch.training.annealed import Annealed
from physiotorch.training.beat_checks import record_scores, worst_figures
from physiotorch.training.beat_data import BeatData


class BeatTraining(Annealed):
    network_class = BeatNetwork

    def losses(self, batch: Table) -> Tensor:
        return total(losses(run_network(self.model, batch), batch))

    def predict_step(self, batch: Table) -> Tensor:
        """(window, frame): the probability of a beat within a tenth of a second."""
        return run_network(self.model, batch).near.sigmoid()

    def final_scores(self, split: str, folder: Path | None) -> dict[str, float]:
        return record_scores(Robust(self.best), self._records(split), self._layout, self.trainer.strategy.root_device)

    def figures(self, rows: Table) -> dict[str, Figure]:
        records = self._records("validation") or self._records("train")[:WORST_WINDOWS]
        return worst_figures(Robust(self.best), records, self._layout, self.trainer.strategy.root_device)

    def _records(self, split: str) -> list[Found]:
        return self.data.records_of(split) if isinstance(self.data, BeatData) else []

    @property
    def _layout(self) -> Settings:
        return self.data.layout if isinstance(self.data, BeatData) else {}
