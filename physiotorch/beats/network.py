"""The beat network: where beats are, of which type, and how far each channel can be trusted."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from physiotorch.beats.features import LEAD_FEATURES, PULSE_FEATURES, Rows
from physiotorch.beats.network_cpu import add_rows, run_stack
from physiotorch.devices import suits_numba
from physiotorch.models import Model

BEAT_TYPES = ("normal", "ventricular", "paced")
DILATIONS, QRS_DILATIONS, FUSION_DILATIONS = (1, 2, 4, 8, 16), (1, 3), (2, 6, 1)
STEM_FRAMES, CONTEXT_FRAMES = 5, 4
NO_CHANNEL = 0.2  # the weight, in a mean over channels, of knowing nothing


class ChannelOutput(NamedTuple):
    """(row, frame) logits of what each channel shows on its own."""

    peak: Tensor  # at a QRS in a lead, and at the steepest upstroke in a pulse
    trust: Tensor  # that `peak` is right around this frame


class Output(NamedTuple):
    """Logits: (batch, frame) unless stated."""

    leads: ChannelOutput
    pulses: ChannelOutput
    qrs: Tensor  # `peak` before the pulses' delays are known
    peak: Tensor  # a bell around each beat
    near: Tensor  # a beat lies within a tenth of a second
    readable: Tensor  # `peak` is right around this frame
    fibrillation: Tensor
    types: Tensor  # (batch, frame, BEAT_TYPES)


# From the leads' and the pulses' outputs and `qrs`, each pulse's delay in frames and its weight: (row, frame) each.
Aligner = Callable[[ChannelOutput, ChannelOutput, Tensor], tuple[Tensor, Tensor]]


class BeatNetwork(Model):
    """Dilated convolutions in three steps, for any number of ECG leads and pulse channels.

    Each channel is encoded alone. The leads' mean, weighted by trust, then gives the QRS, with the pulses as a hint.
    Last, the pulses are moved back by their delays, which are measured and not learnt, and all decide together.

    Args:
        width, lead_width, pulse_width: the features of a frame in the last two steps, and of a channel in the first.
        context_width: those of the branch that sees 4 s to each side, in coarser steps.

    Example:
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

    def forward(self, leads: Rows, pulses: Rows, batch: int, align: Aligner) -> Output:
        of_leads, of_pulses, qrs, to_fuse = self._encode(leads, pulses, batch, align)
        _, fused = self.fusion(*to_fuse)
        peak, near, readable, fibrillation = fused[..., :4].unbind(-1)
        return Output(of_leads, of_pulses, qrs, peak, near, readable, fibrillation, fused[..., 4:])

    def extract_features(self, leads: Rows, pulses: Rows, batch: int, align: Aligner) -> Tensor:
        """(batch, frame, width): what the last layer decides from."""
        *_, to_fuse = self._encode(leads, pulses, batch, align)
        features, _ = self.fusion(*to_fuse, with_features=True)
        return features

    def train_features(self) -> Self:
        """Ask for the gradients of those weights that the features depend on. DDP refuses any others."""
        self.requires_grad_()
        self.qrs.head.requires_grad_(False)
        self.fusion.head.requires_grad_(False)
        return self

    def _encode(
        self, leads: Rows, pulses: Rows, batch: int, align: Aligner
    ) -> tuple[ChannelOutput, ChannelOutput, Tensor, tuple[Tensor, Tensor]]:
        """The outputs of the first two steps, and the inputs of the last."""
        lead_features, of_leads = self.lead(leads.features)
        pulse_features, of_pulses = self.pulse(pulses.features)
        of_leads, of_pulses = ChannelOutput(*of_leads.unbind(-1)), ChannelOutput(*of_pulses.unbind(-1))
        lead_weight, pulse_weight = channel_weight(of_leads, leads), channel_weight(of_pulses, pulses)

        ecg = _pool(lead_features, lead_weight, leads.item, batch)
        features, qrs = self.qrs(ecg, _pool(pulse_features, pulse_weight, pulses.item, batch))

        delay, agreement = align(of_leads, of_pulses, qrs[..., 0])
        moved_weight = advance(pulse_weight, delay) * agreement
        moved = _pool(pulse_features, moved_weight, pulses.item, batch, delay)
        return of_leads, of_pulses, qrs[..., 0], (self.context(features), moved)


def channel_weight(output: ChannelOutput, rows: Rows) -> Tensor:
    """(row, frame): squared, so that one clean channel outweighs several noisy ones."""
    return output.trust.sigmoid().square() * rows.live


def advance(x: Tensor, delay: Tensor) -> Tensor:
    """`x` (row, frame) as it will be `delay` (row, frame) frames later; 0 beyond the ends."""
    later = torch.arange(x.shape[1], device=x.device) + delay
    return F.pad(x, (1, 1)).gather(-1, later.clamp_(-1, x.shape[1]).add_(1))


def _advance_features(x: Tensor, delay: Tensor) -> Tensor:
    """The same for (row, frame, feature), with the ends held."""
    rows, length = delay.shape
    later = (torch.arange(length, device=x.device) + delay).clamp(0, length - 1)
    return (
        x.flatten(0, 1)
        .index_select(0, (later + length * torch.arange(rows, device=x.device)[:, None]).flatten())
        .view_as(x)
    )


def _pool(features: Tensor, weight: Tensor, item: Tensor, batch: int, delay: Tensor | None = None) -> Tensor:
    """(row, frame, feature) -> (batch, frame, feature): the weighted mean, which fades as all weights do."""
    total = weight.new_full((batch, weight.shape[1]), NO_CHANNEL).index_add_(0, item, weight)
    share = weight / total[item]
    if suits_numba(features, share):
        return add_rows(features, share, item, batch, delay)
    weighted = (features if delay is None else _advance_features(features, delay)) * share[..., None]
    return weighted.new_zeros(batch, *features.shape[1:]).index_add_(0, item, weighted)


class _Stack(nn.Module):
    """(row, frame, inputs), in parts -> features (row, frame, width) and logits (row, frame, outputs).

    Without `with_features`, here or in the call, it returns a width of 0, which saves a CPU a pass through memory.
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

    def forward(self, *parts: Tensor, with_features: bool = False) -> tuple[Tensor, Tensor]:
        kept = self.width if with_features else self.kept
        plain_inference = not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"))
        if plain_inference and suits_numba(*parts) and self._is_as_built():
            return run_stack(parts, self.stem, self.blocks, self.head, kept)
        x = self.stem(torch.cat(parts, -1).unsqueeze(1).permute(0, 3, 1, 2)).relu_()
        for block in self.blocks:
            change = block(x).relu_()
            x = x + change if torch.is_grad_enabled() else change.add_(x)
        x = x.permute(0, 2, 3, 1).squeeze(1)  # unlike indexing, this keeps the gradient in the same layout
        return x[..., :kept], self.head(x).float()

    def _is_as_built(self) -> bool:
        """The kernel reads the weights alone, and would pass over a user's hook or layer."""
        layers = self.stem, *self.blocks, self.head
        if [type(layer) for layer in layers] != [_Convolution] * (len(layers) - 1) + [nn.Linear]:
            return False
        hooked = any(layer._forward_hooks or layer._forward_pre_hooks for layer in layers)
        return (
            not hooked and all(layer.bias is not None for layer in layers) and self.head.weight.dtype is torch.float32
        )


class _Context(nn.Module):
    """Several frames as one, so that the rhythm around a frame costs little."""

    def __init__(self, width: int, inner: int) -> None:
        super().__init__()
        self.stack = _Stack(CONTEXT_FRAMES * width, 1, inner, DILATIONS, CONTEXT_FRAMES * width, with_features=False)

    def forward(self, x: Tensor) -> Tensor:
        """`x` (batch, frame, width) with its context added: in place, unless a gradient may be wanted."""
        _, context = self.stack(*(x[:, first::CONTEXT_FRAMES] for first in range(CONTEXT_FRAMES)))
        joined = x.clone() if torch.is_grad_enabled() else x
        for first, own in enumerate(context.chunk(CONTEXT_FRAMES, -1)):
            joined[:, first::CONTEXT_FRAMES] += own
        return joined


class _Convolution(nn.Conv2d):
    """Along time, on (row, feature, 1, frame): with the features last in memory, this is far faster than `Conv1d`."""

    def __init__(self, inputs: int, outputs: int, frames: int, dilation: int = 1) -> None:
        super().__init__(inputs, outputs, (1, frames), padding=(0, dilation * (frames // 2)), dilation=(1, dilation))
        self.weight.data = self.weight.data.contiguous(memory_format=torch.channels_last)


Choice = BeatNetwork | str | Path | None  # the network, a model file or checkpoint, or None for the shipped one
