"""The beat network: where beats are, of which type, and how far each channel can be trusted."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from physiotorch.beats.features import LEAD_FEATURES, PULSE_FEATURES, ChannelFeatures
from physiotorch.beats.network_cpu import is_plain_inference, run_stack
from physiotorch.beats.pooling import Pooled, advance
from physiotorch.dsp.masked import as_float
from physiotorch.models import Model

BEAT_TYPES = ("normal", "ventricular", "paced")
CONFIDENT = 0.5  # a beat is confident if it is at least as likely to be real as not
TRUSTED = 0.7  # in noisy leads, a beat is wrong in about half of the seconds with less trust, and in few with more

DILATIONS = (1, 2, 4, 8, 16)  # in a channel's encoder, these reach 1 s to each side
QRS_DILATIONS = (1, 3)  # short, since pooling the leads needs little further context
FUSION_DILATIONS = (2, 6, 1)  # these reach 0.3 s to each side
STEM_FRAMES = 5  # the kernel size of an encoder's first layer
CONTEXT_FRAMES = 4  # frames that the context branch merges into one step


class ChannelLogits(NamedTuple):
    """(row, frame) logits of what each channel shows on its own."""

    peak: Tensor  # at a QRS in a lead, and at the steepest upstroke in a pulse
    trust: Tensor  # `peak` is correct around this frame


class BeatLogits(NamedTuple):
    """Logits: (batch, frame) unless stated."""

    leads: ChannelLogits
    pulses: ChannelLogits
    qrs: Tensor  # `peak` before the pulses' delays are known
    peak: Tensor  # a Gaussian bump at each beat
    near: Tensor  # a beat lies within a tenth of a second
    readable: Tensor  # `peak` is correct around this frame
    fibrillation: Tensor
    types: Tensor  # (batch, frame, BEAT_TYPES)


# Maps the leads' output, the pulses' output and `qrs` to each pulse channel's delay in frames and its weight.
Aligner = Callable[[ChannelLogits, ChannelLogits, Tensor], tuple[Tensor, Tensor]]


class BeatNetwork(Model):
    """A dilated convolutional network that finds beats in any number of ECG leads and pulse channels.

    It works in three stages. First, each channel is encoded separately. Second, the trust-weighted mean of the leads
    locates the QRS complexes, with the pulses as a hint. Third, the pulse channels are shifted back by their delays,
    which are measured rather than learned, and all channels are fused.

    Args:
        width: the number of features per frame in the second and third stages.
        lead_width, pulse_width: the number of features per frame in the encoder of a lead and of a pulse channel.
        context_width: the number of features in a coarser branch that sees 4 s to each side.

    Examples:
        >>> BeatNetwork(width=16).save("model.pt")  # `model=` takes the file
    """

    task = "beats"

    def __init__(self, width: int = 32, lead_width: int = 24, pulse_width: int = 16, context_width: int = 40) -> None:
        super().__init__(width=width, lead_width=lead_width, pulse_width=pulse_width, context_width=context_width)
        if min(self.settings.values()) < 1:
            raise ValueError(f"each width must be at least 1, got {self.settings}")
        self.lead = _Stack(LEAD_FEATURES, STEM_FRAMES, lead_width, DILATIONS, outputs=2)
        self.pulse = _Stack(PULSE_FEATURES, STEM_FRAMES, pulse_width, DILATIONS, outputs=2)
        self.qrs = _Stack(lead_width + pulse_width, 1, width, QRS_DILATIONS, outputs=1)
        self.context = _Context(width, context_width)
        self.fusion = _Stack(width + pulse_width, 1, width, FUSION_DILATIONS, 4 + len(BEAT_TYPES), with_features=False)

    def forward(self, leads: ChannelFeatures, pulses: ChannelFeatures, batch: int, align: Aligner) -> BeatLogits:
        lead_output, pulse_output, qrs, to_fuse = self._encode(leads, pulses, batch, align)
        _, fused = self.fusion(*to_fuse)
        peak, near, readable, fibrillation = fused[..., :4].unbind(-1)
        return BeatLogits(lead_output, pulse_output, qrs, peak, near, readable, fibrillation, fused[..., 4:])

    def extract_features(self, leads: ChannelFeatures, pulses: ChannelFeatures, batch: int, align: Aligner) -> Tensor:
        """(batch, frame, width): the last hidden layer."""
        *_, to_fuse = self._encode(leads, pulses, batch, align)
        features, _ = self.fusion(*to_fuse, with_features=True)
        return features

    def train_features(self) -> Self:
        """Require gradients only for the weights that `extract_features` uses, since DDP rejects unused ones."""
        self.requires_grad_()
        self.qrs.head.requires_grad_(False)
        self.fusion.head.requires_grad_(False)
        return self

    def _encode(
        self, leads: ChannelFeatures, pulses: ChannelFeatures, batch: int, align: Aligner
    ) -> tuple[ChannelLogits, ChannelLogits, Tensor, tuple[Tensor, Pooled]]:
        """The outputs of the first two stages, and the inputs of the third."""
        lead_features, lead_logits = self.lead(leads.features)
        pulse_features, pulse_logits = self.pulse(pulses.features)
        lead_output = ChannelLogits(*lead_logits.unbind(-1))
        pulse_output = ChannelLogits(*pulse_logits.unbind(-1))
        lead_weight = channel_weight(lead_output, leads)
        pulse_weight = channel_weight(pulse_output, pulses)

        ecg = Pooled.of(lead_features, lead_weight, leads.item, batch)
        features, qrs = self.qrs(ecg, Pooled.of(pulse_features, pulse_weight, pulses.item, batch))

        delay, agreement = align(lead_output, pulse_output, qrs[..., 0])
        aligned_weight = advance(pulse_weight, delay) * agreement
        aligned_pulses = Pooled.of(pulse_features, aligned_weight, pulses.item, batch, delay)
        return lead_output, pulse_output, qrs[..., 0], (self.context(features), aligned_pulses)


def channel_weight(output: ChannelLogits, rows: ChannelFeatures) -> Tensor:
    """(row, frame): the trust, squared so that one clean channel outweighs several noisy ones."""
    return output.trust.sigmoid().square() * as_float(rows.live)


class _Stack(nn.Module):
    """Residual convolutions: (row, frame, inputs) -> features (row, frame, width) and logits (row, frame, outputs).

    The input comes in parts, which are concatenated. Unless `with_features` is set here or in the call, the returned
    features have width 0, which saves a pass through memory on a CPU.
    """

    def __init__(
        self,
        inputs: int,
        stem_frames: int,
        width: int,
        dilations: Sequence[int],
        outputs: int,
        with_features: bool = True,
    ) -> None:
        super().__init__()
        self.width = width
        self.kept = width * with_features
        self.stem = _Convolution(inputs, width, stem_frames)
        self.blocks = nn.ModuleList(_Convolution(width, width, 3, dilation) for dilation in dilations)
        self.head = nn.Linear(width, outputs)

    def forward(self, *parts: Tensor | Pooled, with_features: bool = False) -> tuple[Tensor, Tensor]:
        kept = self.width if with_features else self.kept
        if is_plain_inference(*parts) and self._is_as_built():
            return run_stack(parts, self, kept)
        x = torch.cat([part.dense() if isinstance(part, Pooled) else part for part in parts], -1)
        x = self.stem(x.unsqueeze(1).permute(0, 3, 1, 2)).relu_()
        for block in self.blocks:
            change = block(x).relu_()
            x = x + change if torch.is_grad_enabled() else change.add_(x)
        x = x.permute(0, 2, 3, 1).squeeze(1)  # unlike indexing, this keeps the gradient in the same layout
        return x[..., :kept], self.head(x).float()

    def _is_as_built(self) -> bool:
        """Whether the layers are unmodified. The CPU kernel reads only weights, and would skip a hook or new layer."""
        layers = self.stem, *self.blocks, self.head
        if [type(layer) for layer in layers] != [_Convolution] * (len(layers) - 1) + [nn.Linear]:
            return False
        hooked = any(layer._forward_hooks or layer._forward_pre_hooks for layer in layers)
        has_biases = all(layer.bias is not None for layer in layers)
        return not hooked and has_biases and self.head.weight.dtype is torch.float32


class _Context(nn.Module):
    """A branch at a lower frame rate, which sees the surrounding rhythm cheaply."""

    def __init__(self, width: int, inner: int) -> None:
        super().__init__()
        self.stack = _Stack(CONTEXT_FRAMES * width, 1, inner, DILATIONS, CONTEXT_FRAMES * width, with_features=False)

    def forward(self, x: Tensor) -> Tensor:
        """`x` (batch, frame, width) with its context added: in place, unless a gradient may be wanted."""
        _, context = self.stack(*(x[:, first::CONTEXT_FRAMES] for first in range(CONTEXT_FRAMES)))
        joined = x.clone() if torch.is_grad_enabled() else x
        for first, part in enumerate(context.chunk(CONTEXT_FRAMES, -1)):
            joined[:, first::CONTEXT_FRAMES] += part
        return joined


class _Convolution(nn.Conv2d):
    """A convolution in time on (row, feature, 1, frame). In channels-last layout it is far faster than `Conv1d`."""

    def __init__(self, inputs: int, outputs: int, frames: int, dilation: int = 1) -> None:
        super().__init__(inputs, outputs, (1, frames), padding=(0, dilation * (frames // 2)), dilation=(1, dilation))
        self.weight.data = self.weight.data.contiguous(memory_format=torch.channels_last)


Choice = BeatNetwork | str | Path | None  # the network, a model file or checkpoint, or None for the shipped one
