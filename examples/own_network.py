"""A quality network of one's own. From the repository's root:

python train.py experiment=quality model.network._target_=examples.own_network.DeepQuality +model.network.dropout=0.2
"""

from typing import Any

from torch import Tensor, nn

from physiotorch.quality import QualityNetwork


class DeepQuality(QualityNetwork):
    """Two hidden layers with dropout. `options` are the arguments of `QualityNetwork`."""

    def __init__(self, hidden: int = 16, dropout: float = 0.1, **options: Any) -> None:
        super().__init__(hidden=hidden, **options)
        self.second = nn.Sequential(nn.GELU(), nn.Dropout(dropout), nn.Linear(hidden, hidden), nn.GELU())

    def forward(self, inputs: Tensor) -> Tensor:
        """(..., feature) -> (...) logits of a good window."""
        return self.output(self.second(self.hidden(self.standardise(inputs))))[..., 0]
