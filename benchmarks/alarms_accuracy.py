"""`python -m benchmarks.alarms_accuracy DATA BEATS_MODEL`: lethal rhythms, by models that never saw vfdb or cudb.

BEATS_MODEL comes from `experiment=beats_shipped '~data.sources.vfdb' '~data.sources.cudb'`. The alarm network is fitted
here, on its evidence. `physiotorch evaluate alarms --cross-validate` gives the figures of the shipped recipe.
"""

import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch

from physiotorch.beats import Segmenter
from physiotorch.cli.evaluate import Reader, labelled_alarms
from physiotorch.evaluation import alarms

PENALTY, CPU = 0.001, torch.device("cpu")


def main(root: Path, beats_model: str) -> None:
    def rows(*names: str) -> dict[str, torch.Tensor]:
        records = [own for name in names for own in labelled_alarms(root / name, Reader())]
        return alarms.labelled_rows(records, CPU, str(root / "nstdb-noise"))

    with patch("physiotorch.alarms.judge.Segmenter", partial(Segmenter, beats_model)):
        network = alarms.fit_network([rows("challenge2015", "mitdb"), alarms.simulated_rows(CPU)], PENALTY)
        unseen = rows("vfdb", "cudb")
    print(*alarms.standing_lines(alarms.verdicts_of(network, unseen), unseen), sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
