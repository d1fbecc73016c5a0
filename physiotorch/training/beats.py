"""Training the beat network."""

from functools import partial

from matplotlib.figure import Figure
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.beats import BeatNetwork
from physiotorch.beats.augmentation.windows import Rhythm
from physiotorch.beats.candidates import APART_S
from physiotorch.beats.features import frames
from physiotorch.beats.loss import losses, run_network, total
from physiotorch.dsp.windows import moving_max
from physiotorch.report.training import worst_beat_figures
from physiotorch.training.annealed import Annealed

TOLERANCE_S = 0.13


class BeatTraining(Annealed):
    network_class = BeatNetwork

    def losses(self, batch: Table) -> Tensor:
        return total(losses(run_network(self.model, batch), batch))

    def predict_step(self, batch: Table) -> Tensor:
        """(window, frame): the probability of a beat within a tenth of a second."""
        return run_network(self.model, batch).near.sigmoid()

    def scores(self, rows: Table) -> dict[str, float]:
        """Of the network alone, on augmented windows."""
        found, true, _ = self._beats(rows)
        near = partial(moving_max, before=frames(TOLERANCE_S), after=frames(TOLERANCE_S))
        return {
            "sensitivity": float(near(found)[true].float().mean()),
            "predictivity": float(near(true)[found].float().mean()),
        }

    def figures(self, rows: Table) -> dict[str, Figure]:
        _, true, p_beat = self._beats(rows)
        errors = ((p_beat - rows["near"]).square() * (rows["rhythm"] == Rhythm.LABELLED)).mean(-1)
        return worst_beat_figures(rows["signal"], rows["name"], errors, p_beat, true)  # type: ignore[arg-type]

    def _beats(self, rows: Table) -> tuple[Tensor, Tensor, Tensor]:
        """(window, frame): where beats are found, where they are labelled, and the probability of one nearby."""
        output, labelled = run_network(self.best, rows), rows["rhythm"] == Rhythm.LABELLED
        found, true = (
            (peak >= moving_max(peak, frames(APART_S), frames(APART_S))) & (near > 0.5) & labelled
            for peak, near in ((output.peak, output.near.sigmoid()), (rows["peak"], rows["near"]))
        )
        return found, true, output.near.sigmoid()
