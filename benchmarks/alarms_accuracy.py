"""`python -m benchmarks.alarms_accuracy DATA`: lethal rhythms, by an alarm network that never saw vfdb or cudb.

The beat network did see 70% of their records, so those that it left out are also counted alone.
`physiotorch evaluate alarms --cross-validate` gives the figures of the shipped recipe.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import torch

from benchmarks.beats_accuracy import held_out_paths
from physiotorch.cli.evaluate import Reader, labelled_alarms
from physiotorch.evaluation import alarms

PENALTY = 0.001  # the default of `AlarmNetwork`
CPU = torch.device("cpu")
UNSEEN = ("vfdb", "cudb")


def main(root: Path) -> None:
    def read(*names: str) -> list[alarms.Labelled]:
        return [record for name in names for record in labelled_alarms(root / name, Reader())]

    def rows(records: Sequence[alarms.Labelled]) -> dict[str, torch.Tensor]:
        return alarms.labelled_rows(records, CPU, str(root / "nstdb-noise"))

    network = alarms.fit_network([rows(read("challenge2015", "mitdb")), alarms.simulated_rows(CPU)], PENALTY)
    records = read(*UNSEEN)
    left_out = {path.stem for name in UNSEEN for path in held_out_paths(root / name)}
    groups = {
        "all records": records,
        "left out of both networks": [record for record in records if record[0].name in left_out],
    }
    for title, group in groups.items():
        unseen = rows(group)
        print(title, *alarms.standing_lines(alarms.verdicts_of(network, unseen), unseen), sep="\n  ")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
