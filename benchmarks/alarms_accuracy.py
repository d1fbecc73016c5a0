"""`python -m benchmarks.alarms_accuracy DATA`: lethal rhythms, by an alarm network that never saw vfdb or cudb.

The beat network did see 70% of their records, so those that it left out are also counted alone.
`physiotorch evaluate alarms --cross-validate` gives the figures of the shipped recipe.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import torch

from benchmarks.beats_accuracy import held_out_paths
from physiotorch.training.alarms import scores
from physiotorch.training.reading import FolderReader

PENALTY = 0.001  # the default of `AlarmNetwork`
CPU = torch.device("cpu")
UNSEEN = ("vfdb", "cudb")


def main(root: Path) -> None:
    def read(*names: str) -> list[scores.Labelled]:
        reader = FolderReader([root / name for name in names])
        return [record for folder in reader.folders for record in scores.labelled_alarms(reader, folder)]

    def rows(records: Sequence[scores.Labelled]) -> dict[str, torch.Tensor]:
        return scores.labelled_rows(records, CPU, str(root / "nstdb-noise"))

    network = scores.fit_network([rows(read("challenge2015", "mitdb")), scores.simulated_rows(CPU)], PENALTY)
    records = read(*UNSEEN)
    left_out = {path.stem for name in UNSEEN for path in held_out_paths(root / name)}
    groups = {
        "all records": records,
        "left out of both networks": [record for record in records if record[0].name in left_out],
    }
    for title, group in groups.items():
        unseen = rows(group)
        print(title, *scores.standing_lines(scores.verdicts_of(network, unseen), unseen), sep="\n  ")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
