"""`python -m benchmarks.forecast_speed`: one EM iteration against hmmlearn's, and at ten times the data."""

import logging

import torch
from hmmlearn.hmm import CategoricalHMM

from benchmarks.measure import best_time
from physiotorch.forecast import TemporalNetwork
from physiotorch.forecast.bins import BINS, mean_bin
from physiotorch.forecast.series import AGGREGATES

SEQUENCES = 3000  # and ten times as many, to show how the time scales
STEPS = 12  # a segment of Waldin et al.
STATES = 7  # as in their model


def ours(units: torch.Tensor) -> float:
    network = TemporalNetwork(STATES, "categorical", ["mean"])
    network.randomise(0)
    return best_time(lambda: network.maximise(network.expect(units)), 20)


def hmmlearn(units: torch.Tensor, implementation: str) -> float:
    peer = CategoricalHMM(STATES, n_features=BINS, n_iter=1, implementation=implementation, random_state=0)
    data = mean_bin(units[..., 0]).view(-1, 1).numpy(), [STEPS] * len(units)
    peer.fit(*data)
    peer.init_params = ""
    return best_time(lambda: peer.fit(*data))


def main() -> None:
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    torch.manual_seed(0)
    many = 75 + 5 * torch.randn(10 * SEQUENCES, STEPS, len(AGGREGATES), dtype=torch.float64).cumsum(1)
    taken = ours(many[:SEQUENCES])
    print(f"physiotorch: {1000 * taken:.1f} ms; ten times the data takes {ours(many) / taken:.1f} times as long")
    for implementation in ("log", "scaling"):
        peer = hmmlearn(many[:SEQUENCES], implementation)
        print(f"hmmlearn, {implementation}: {1000 * peer:.0f} ms, {peer / taken:.1f} times as long")


if __name__ == "__main__":
    main()
