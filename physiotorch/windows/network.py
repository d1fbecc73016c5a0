"""The network of `experiment=windows`, and its stock layers."""

import copy
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from physiotorch.beats import BeatNetwork
from physiotorch.beats.evidence import extract_features
from physiotorch.beats.features import FRAME_S
from physiotorch.devices import full_precision
from physiotorch.dsp.resampling import resample
from physiotorch.models import Model, load_model
from physiotorch.records import Kind
from physiotorch.records.kinds import CARDIAC, named_kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS

FEATURES = ("shipped", "scratch")
WITHOUT_LEVEL = (Kind.ECG, Kind.PPG)  # their gain and offset depend on the device, not on the patient

STEM_FRAMES = 4  # the first convolution spans this many frames, so that neighboring frames overlap
DILATIONS = (1, 2, 4, 8, 16)  # on frames of 64 ms, with five taps: 4 s to each side, which holds several beats
TAPS = 5  # the kernel size of the convolutions along the frames
DROPOUT = 0.2  # on the pooled features, against overfitting to a few patients
LEAST_SPREAD = 1e-6  # the floor of a standard deviation, so that a constant is not divided by 0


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


class BeatFeatures(nn.Module):
    """(batch, channel, time) -> (batch, feature, frame), by the shipped beat network."""

    def __init__(self, kinds: Sequence[Kind], fs: float, frozen: bool) -> None:
        super().__init__()
        if not set(kinds) <= set(CARDIAC):
            raise ValueError(
                f"the shipped features are of {', '.join(CARDIAC)} only, got channels of the kinds {', '.join(kinds)}. "
                "Choose the channels by kind, or give model.network.features=scratch"
            )
        self.kinds = kinds
        self.fs = fs
        self.network = copy.deepcopy(load_model(BeatNetwork, None)).train()
        if not frozen:
            self.network.train_features()
        self.width = self.network.settings["width"]

    def forward(self, signal: Tensor) -> Tensor:
        with full_precision(signal.device):
            samples = signal.detach().float()
            if self.fs != FS:
                samples = resample(samples, self.fs, FS)
        # Windows have no gaps. `Signals.from_tensor` would look for them, and so wait for the device in every step.
        signals = Signals(samples, torch.ones_like(samples, dtype=torch.bool), (tuple(self.kinds),) * len(samples))
        return extract_features(self.network, signals).mT


class LearntFeatures(nn.Module):
    """(batch, channel, time) -> (batch, feature, frame), by convolutions of each window's standardized samples."""

    def __init__(self, channels: int, fs: float, width: int) -> None:
        super().__init__()
        frame = max(round(FRAME_S * fs), 1)
        self.width = width
        self.layers = nn.Sequential(
            nn.Conv1d(channels, width, STEM_FRAMES * frame + 1, frame, padding=STEM_FRAMES * frame // 2),
            nn.GELU(),
            Block(width, 1),
            Block(width, 2),
        )

    def forward(self, signal: Tensor) -> Tensor:
        deviation, mean = torch.std_mean(signal, -1, correction=0, keepdim=True)
        return self.layers((signal - mean) / deviation.clamp_min(LEAST_SPREAD))


class Block(nn.Module):
    """A residual convolution along the frames."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(1, width)  # by window, so that neither the batch nor the number of ranks matters
        self.convolution = nn.Conv1d(width, width, TAPS, padding=dilation * (TAPS // 2), dilation=dilation)

    def forward(self, x: Tensor) -> Tensor:
        return x + F.gelu(self.convolution(self.norm(x)))


class WindowHead(nn.Module):
    """From the `features` of each frame to the outputs of a window.

    The features ignore a channel's gain and offset, so the mean and spread of the channels `levelled` are added.
    """

    level_scaling: Tensor

    def __init__(self, features: BeatFeatures | LearntFeatures, levelled: list[int], width: int, outputs: int) -> None:
        super().__init__()
        self.features = features
        self.levelled = levelled
        self.rhythm = nn.Sequential(
            nn.GroupNorm(1, features.width),
            nn.Conv1d(features.width, width, TAPS, stride=2, padding=TAPS // 2),
            *(Block(width, dilation) for dilation in DILATIONS),
        )
        levels = 2 * len(levelled)
        self.register_buffer("level_scaling", torch.stack([torch.zeros(levels), torch.ones(levels)]))
        self.pooled = nn.Sequential(nn.LayerNorm(2 * width), nn.Dropout(DROPOUT))
        self.decide = nn.Sequential(nn.Linear(2 * width + levels, width), nn.GELU(), nn.Linear(width, outputs))

    def prepare(self, signal: Tensor) -> None:
        if self.levelled:
            deviation, mean = torch.std_mean(self._levels(signal), 0, correction=0)
            self.level_scaling.copy_(torch.stack([mean, deviation.clamp_min(LEAST_SPREAD)]))

    def forward(self, signal: Tensor) -> Tensor:
        frames = self.rhythm(self.features(signal))
        pooled = self.pooled(torch.cat([frames.mean(-1), frames.amax(-1)], -1))
        mean, deviation = self.level_scaling
        return self.decide(torch.cat([pooled, (self._levels(signal) - mean) / deviation], -1))

    def _levels(self, signal: Tensor) -> Tensor:
        """(batch, 2 * levelled): the standard deviation and the mean of each channel in `levelled`."""
        by_channel = torch.stack(torch.std_mean(signal, -1, correction=0), -1).unbind(1)
        return torch.cat([signal.new_empty(len(signal), 0), *(by_channel[place] for place in self.levelled)], -1)
