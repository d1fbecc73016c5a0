"""The beats of many records as padded tensors on any device. A row is a record, or a span or a section of one."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from physiotorch.beats.network import BEAT_TYPES, CONFIDENT
from physiotorch.dsp.padded import delayed, lengths, overlaps, stack_stretches, total
from physiotorch.lazy import lazy
from physiotorch.records.limits import MINUTE_S
from physiotorch.records.record import ROUNDING_SAMPLES

STRETCH_KINDS = ("gap", "fibrillation", "unusable", "too_fast")
TYPE_NAMES = ("", *BEAT_TYPES)  # a classic method gives no type
BY_BEAT = ("time_s", "confidence", "weights", "p_types", "p_supraventricular", "p_af", "time_error_s")
BY_SECOND = ("trust", "calm", "delay_s", "p_fibrillation")
PADDING = {"time_s": torch.inf, "stretches_s": torch.inf, "delay_s": torch.nan}  # of any other field it is 0

LEAST_SIGNAL_S = 1.0  # with less signal than this, an empty result means "no usable signal"
ROUNDING_S = 0.01  # a gap ends on a sample, but the record may end between two
TOO_FAST = "the signal repeats too fast to follow, at over 320 a minute; for a human heart, check the sampling rate"
MESSAGES = ("", f"no beats: {TOO_FAST}", "no usable signal", "no beats")


@dataclass(frozen=True, eq=False)
class BeatRows:
    """The fields are those of `Beats`, each with the row as its first axis."""

    start_s: Tensor
    end_s: Tensor

    time_s: Tensor
    confidence: Tensor
    weights: Tensor
    p_types: Tensor
    p_supraventricular: Tensor
    p_af: Tensor
    time_error_s: Tensor

    trust: Tensor
    calm: Tensor
    delay_s: Tensor
    p_fibrillation: Tensor

    stretches_s: Tensor  # (row, STRETCH_KINDS, stretch, 2)

    @classmethod
    def missing(cls, start_s: Tensor, end_s: Tensor, channels: int) -> "BeatRows":
        """Rows that are one gap. They hold no seconds, since those would all be padding."""
        by_beat = start_s.new_empty(len(start_s), 0, dtype=torch.float32)
        by_second = by_beat.view(len(start_s), channels, 0)
        stretches_s = start_s.new_full((len(start_s), len(STRETCH_KINDS), 1, 2), torch.inf)
        return cls(
            start_s,
            end_s,
            time_s=by_beat.double(),
            confidence=by_beat,
            weights=by_second.mT,
            p_types=by_beat.view(len(start_s), 0, len(BEAT_TYPES)),
            p_supraventricular=by_beat,
            p_af=by_beat,
            time_error_s=by_beat,
            trust=by_second,
            calm=by_second.bool(),
            delay_s=by_second,
            p_fibrillation=by_beat,
            stretches_s=stretches_s,
        ).with_stretches("gap", torch.stack([start_s, end_s], -1)[:, None])

    def stretches_of(self, kind: str) -> Tensor:
        return self.stretches_s[:, STRETCH_KINDS.index(kind)]

    def with_stretches(self, kind: str, stretches_s: Tensor) -> "BeatRows":
        kinds = list(self.stretches_s.unbind(1))
        kinds[STRETCH_KINDS.index(kind)] = stretches_s
        return replace(self, stretches_s=stack_stretches(kinds))

    def seconds_of(self, kind: str) -> Tensor:
        """(row,): how long the stretches of a `kind` last together."""
        return total(lengths(self.stretches_of(kind)))

    @lazy
    def is_beat(self) -> Tensor:
        """(row, beat): false for padding."""
        return self.time_s < torch.inf

    @lazy
    def is_confident(self) -> Tensor:
        return self.confidence >= CONFIDENT

    @lazy
    def type(self) -> Tensor:
        """(row, beat): an index into TYPE_NAMES."""
        return (self.p_types.argmax(-1) + 1).masked_fill(self.p_types[..., 0].isnan(), 0)

    def is_type(self, name: str) -> Tensor:
        return self.type == TYPE_NAMES.index(name)

    @lazy
    def supraventricular(self) -> Tensor:
        return self.is_type("normal") & (self.p_supraventricular > self.p_types[..., 0] / 2)

    @lazy
    def interval_s(self) -> Tensor:
        """(row, beat): the time since the beat before. It is NaN for the first, and where it touches any stretch."""
        before_s = delayed(self.time_s, torch.nan)
        is_broken = overlaps(self.stretches_s.flatten(1, 2), before_s, self.time_s)
        return (self.time_s - before_s).masked_fill(is_broken | ~self.is_beat, torch.nan)

    @lazy
    def seconds(self) -> Tensor:
        """(row, 1): how many each row has."""
        return (self.end_s - self.start_s - ROUNDING_SAMPLES).ceil().long()[:, None]

    @lazy
    def second_s(self) -> Tensor:
        """(row, second): the middle of each second. The last may be a partial one, and the padding is infinite."""
        second = torch.arange(self.trust.shape[-1], device=self.trust.device)
        from_s = self.start_s[:, None] + second
        middle_s = (from_s + torch.minimum(from_s + 1, self.end_s[:, None])) / 2
        return middle_s.masked_fill(second >= self.seconds, torch.inf)

    @property
    def heart_rate(self) -> Tensor:
        """(row,): from the mean interval."""
        return MINUTE_S / (total(self.interval_s.nan_to_num()) / self.interval_s.isfinite().sum(-1))

    @property
    def usable_share(self) -> Tensor:
        duration_s = self.end_s - self.start_s
        lost_s = self.seconds_of("gap") + self.seconds_of("unusable")
        return torch.where(duration_s - lost_s > ROUNDING_S, 1 - lost_s / duration_s, 0)

    @property
    def message(self) -> Tensor:
        """(row,): an index into MESSAGES, which say why a row has no beats."""
        has_no_signal = self.end_s - self.start_s - self.seconds_of("gap") < LEAST_SIGNAL_S
        causes = self.is_beat.any(-1), self.seconds_of("too_fast") > 0, has_no_signal, torch.ones_like(has_no_signal)
        return torch.stack(causes, -1).byte().argmax(-1)

    def listed_stretches(self) -> dict[str, Tensor]:
        """(row, stretch) each, in order of their start. `kind` is an index into STRETCH_KINDS."""
        all_s = self.stretches_s.flatten(1, 2)
        start_s, order = all_s[..., 0].sort(stable=True)
        kind = order // max(self.stretches_s.shape[2], 1)
        return {"kind": kind, "start_s": start_s, "end_s": all_s[..., 1].gather(-1, order)}
