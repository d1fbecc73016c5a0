"""The beats of a batch as padded tensors on its device, which every method gives."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.beats.delays import LAGS
from physiotorch.beats.features import FRAME, by_second
from physiotorch.beats.network import BEAT_TYPES
from physiotorch.beats.rows import BeatRows
from physiotorch.dsp.padded import clipped, count_before, merged, run_stretches, stack_stretches, take, trimmed
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS


class BeatBatch(NamedTuple):
    """Times are in samples from the start. What a method does not estimate is NaN."""

    # (batch, slot), in order of time.
    position: Tensor
    kept: Tensor  # only these slots are beats
    confidence: Tensor
    weights: Tensor  # (batch, slot, channel)
    p_types: Tensor  # (batch, slot, BEAT_TYPES)
    p_supraventricular: Tensor  # part of the probability of "normal"
    p_af: Tensor  # the probability that the beat is in AF
    time_error: Tensor  # the standard deviation of `position`

    live: Tensor  # (batch, time): some channel has a signal
    unreadable: Tensor  # (batch, frame): stretches of noise without a beat
    fibrillating: Tensor  # (batch, frame): stretches of VF
    too_fast: Tensor  # (batch, frame): stretches of a rhythm that the network cannot follow
    p_fibrillation: Tensor  # (batch, second): the probability of VF

    trust: Tensor  # (batch, channel, second)
    calm: Tensor  # (batch, channel, second): the lead would show a beat if there were one
    delay: Tensor  # (batch, channel, second): from the QRS to the upstroke; NaN if it was not measured
    delay_votes: Tensor  # (batch, channel, lag): how well each other delay would fit
    size: Tensor  # (batch, channel): the usual size, in each channel's own unit

    @classmethod
    def classic(
        cls, signals: Signals, position: Tensor, kept: Tensor, confidence: Tensor, weights: Tensor
    ) -> "BeatBatch":
        """The result of a method that finds only the beats. It trusts a channel wherever that has a signal."""
        live = signals.mask[..., ::FRAME]
        trust = by_second(live.float(), live.any(1))
        nowhere = torch.zeros_like(live[:, 0])
        return cls(
            position,
            kept,
            confidence,
            weights,
            *unknown_types(confidence),
            time_error=torch.full_like(confidence, torch.nan),
            live=signals.mask.any(1),
            unreadable=nowhere,
            fibrillating=nowhere,
            too_fast=nowhere,
            p_fibrillation=torch.full_like(trust[:, 0], torch.nan),
            trust=trust,
            calm=(trust == 1) & signals.is_kind(Kind.ECG)[..., None],
            delay=torch.full_like(trust, torch.nan),
            delay_votes=trust.new_zeros(*trust.shape[:2], LAGS),
            size=torch.zeros_like(trust[..., 0]),
        )

    def rows(self, start_s: Tensor, end_s: Tensor) -> tuple[BeatRows, Tensor]:
        """The beats of items that last from `start_s` to `end_s`, and their stretches of gaps and noise together.

        Noise is told by its size beside the beats. Without any it may as well be asystole, and is then no gap.
        """
        time_s = _seconds_at(self.position) + start_s[:, None]
        in_signal = self.live.gather(-1, self.position.long().clamp(0, self.live.shape[-1] - 1))
        chosen = self.kept & in_signal & (self.position >= 0) & (time_s < end_s[:, None])
        time_s, order = time_s.masked_fill(~chosen, torch.inf).sort(stable=True)
        slot = order.masked_fill(time_s.isinf(), order.shape[-1])

        missing_s, lost_s, fibrillation_s, too_fast_s = self._stretches_s(start_s, end_s).unbind(1)
        gaps_s = torch.where(chosen.any(-1)[:, None, None], lost_s, missing_s)
        confidence, p_supraventricular, p_af, time_error_s = take(
            torch.stack([self.confidence, self.p_supraventricular, self.p_af, self.time_error / FS], -1), slot
        ).unbind(-1)
        beats = BeatRows(
            start_s,
            end_s,
            time_s,
            confidence,
            take(self.weights, slot),
            take(self.p_types, slot),
            p_supraventricular,
            p_af,
            time_error_s,
            trust=self.trust,
            calm=self.calm,
            delay_s=self.delay / FS,
            p_fibrillation=self.p_fibrillation,
            stretches_s=torch.stack([gaps_s, fibrillation_s, torch.full_like(gaps_s, torch.inf), too_fast_s], 1),
        )
        return beats, lost_s

    def _stretches_s(self, start_s: Tensor, end_s: Tensor) -> Tensor:
        """(batch, 4, stretch, 2): without signal; without signal or noisy; VF; too fast."""
        by_frame = FRAME * run_stretches(torch.stack([self.unreadable, self.fibrillating, self.too_fast], 1))
        noise, fibrillation, too_fast = by_frame.unbind(1)
        missing = run_stretches(~self.live)
        in_samples = stack_stretches(
            [missing, merged(torch.cat([missing, noise], 1), within=1), fibrillation, too_fast]
        )
        start_s, end_s = start_s.view(-1, 1, 1, 1), end_s.view(-1, 1, 1, 1)
        last_sample = ((end_s - start_s) * FS).round()
        return trimmed(clipped(_seconds_at(in_samples.minimum(last_sample)) + start_s, start_s, end_s))


def unknown_types(confidence: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`p_types`, `p_supraventricular` and `p_af` for beats that were not classified."""
    unknown = torch.full_like(confidence, torch.nan)
    return unknown[..., None].expand(-1, -1, len(BEAT_TYPES)), unknown, unknown


def trusted_between_beats(beats: BeatRows) -> BeatRows:
    """For a classic method, which does not estimate trust: only the seconds between confident beats keep theirs."""
    middle_s = beats.start_s[:, None] + torch.arange(beats.trust.shape[-1], device=beats.trust.device) + 0.5
    last = (beats.is_beat.sum(-1, keepdim=True) - 1).clamp_min(0)
    before = (count_before(beats.time_s, middle_s, or_at=True) - 1).clamp_min(0)
    after = count_before(beats.time_s, middle_s).minimum(last)
    is_doubtful = beats.is_beat & ~beats.is_confident & beats.time_error_s.isnan()
    return replace(beats, trust=beats.trust * ~(take(is_doubtful, before) | take(is_doubtful, after))[:, None])


def _seconds_at(position: Tensor) -> Tensor:
    """A GPU would multiply by the inverse of a plain number. A stretch could then miss a row's end by the last bit."""
    return position.double() / position.new_full((), FS, dtype=torch.float64)
