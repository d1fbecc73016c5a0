"""The network of `experiment=windows`."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from physiotorch.models import Model
from physiotorch.records import Kind
from physiotorch.records.kinds import named_kind
from physiotorch.windows.layers import LEAST_SPREAD, BeatFeatures, LearntFeatures, WindowHead

FEATURES = ("shipped", "scratch")
WITHOUT_LEVEL = (Kind.ECG, Kind.PPG)  # their gain and offset depend on the device, not on the patient


class WindowNetwork(Model):
    """A classifier or regressor of windows (batch, channel, time), as `WindowDataset` gives them.

    To use other layers, subclass it and override `build`.

    Args:
        channels, length_s, fs: the windows' channels, length and sampling rate, as for `WindowDataset`.
        classes: the class names; empty for a regressor.
        features: "shipped" starts from the beat network's features, which work for ECG, PPG and pressures.
            "scratch" learns convolutions of the samples, for channels of any kind.
        frozen: do not fine-tune the shipped features.
        width: the number of features per frame in the new layers.

    Examples:
        >>> WindowNetwork(["ecg"], classes=["AF", "sinus"])(torch.randn(4, 1, 1250)).shape
        torch.Size([4, 2])
    """

    task = "windows"
    training_settings = ("frozen",)
    label_scaling: Tensor

    def __init__(
        self,
        channels: Sequence[str],
        length_s: float = 10.0,
        fs: float = 125.0,
        classes: Sequence[str] = (),
        features: str = "shipped",
        frozen: bool = False,
        width: int = 32,
    ) -> None:
        self.channels = list(channels)
        self.length_s = float(length_s)
        self.fs = float(fs)
        self.classes = list(classes)
        windows = {"channels": self.channels, "length_s": self.length_s, "fs": self.fs, "classes": self.classes}
        super().__init__(**windows, features=features, frozen=frozen, width=width)
        if features not in FEATURES:
            raise ValueError(f"features must be one of {', '.join(FEATURES)}, got {features!r}")
        if len(classes) == 1:
            raise ValueError(f"a classifier needs two classes or more, got only {classes[0]!r}")

        self.outputs = len(classes) or 1
        self.kinds = [Kind(name) if name in list(Kind) else named_kind(name) or Kind.OTHER for name in channels]
        self.register_buffer("label_scaling", torch.tensor([0.0, 1.0]))  # mean and standard deviation
        self.layers = self.build()

    def build(self) -> nn.Module:
        """The layers from (batch, channel, time), in the channels' units, to (batch, `self.outputs`)."""
        width = self.settings["width"]
        if self.settings["features"] == "shipped":
            features: BeatFeatures | LearntFeatures = BeatFeatures(self.kinds, self.fs, self.settings["frozen"])
        else:
            features = LearntFeatures(len(self.kinds), self.fs, width)
        levelled = [place for place, kind in enumerate(self.kinds) if kind not in WITHOUT_LEVEL]
        return WindowHead(features, levelled, width, self.outputs)

    def forward(self, signal: Tensor) -> Tensor:
        """(batch, outputs): logits, or for a regressor the value standardized by the training labels."""
        return self.layers(signal).float().reshape(len(signal), self.outputs)

    def prepare(self, signal: Tensor, label: Tensor) -> None:
        """Fit the scaling to a sample of the training windows."""
        if not self.classes:
            self.label_scaling.copy_(torch.stack([label.mean(), label.std(correction=0).clamp_min(LEAST_SPREAD)]))
        if isinstance(self.layers, WindowHead):
            self.layers.prepare(signal)

    def losses(self, signal: Tensor, label: Tensor) -> Tensor:
        """(window,): cross-entropy, or for a regressor the squared error of the standardized value."""
        if self.classes:
            return F.cross_entropy(self(signal), label, reduction="none")
        mean, deviation = self.label_scaling
        return (self(signal)[:, 0] - (label.float() - mean) / deviation).square()

    def predict(self, signal: Tensor) -> Tensor:
        """(batch, outputs): the probability of each class, or for a regressor the value in the labels' units."""
        mean, deviation = self.label_scaling
        return self(signal).softmax(-1) if self.classes else mean + deviation * self(signal)
