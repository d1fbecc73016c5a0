"""The stock layers of a `WindowNetwork`."""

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
from physiotorch.models import load_model
from physiotorch.records import Kind
from physiotorch.records.kinds import CARDIAC
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS

STEM_FRAMES = 4  # the first convolution spans this many frames, so that neighboring frames overlap
DILATIONS = (1, 2, 4, 8, 16)  # on frames of 64 ms, with five taps: 4 s to each side, which holds several beats
TAPS = 5  # the kernel size of the convolutions along the frames
DROPOUT = 0.2  # on the pooled features, against overfitting to a few patients
LEAST_SPREAD = 1e-6  # the floor of a standard deviation, so that a constant is not divided by 0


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
