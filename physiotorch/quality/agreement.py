"""Whether there is a pulse for each QRS, and a QRS for each pulse."""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.beats import pair_pulses
from physiotorch.quality.pulses import Pulses
from physiotorch.signals.rate import FS, WINDOW_S

AGREEMENT = ("follow_a_qrs", "qrs_followed")
MARGIN_S = 100.0  # between two rows that are laid end to end; far more than any delay


class Heartbeats(NamedTuple):
    """What the beats say of each row of pulses. Times count from the rows' start."""

    qrs_s: Tensor  # (row, slot) in order
    shown: Tensor  # (row, slot): the beats that a lead shows
    delay_s: Tensor  # (row, second) of the row's channel


def qrs_agreement(pulses: Pulses, beats: Heartbeats | None) -> Table:
    """(row, window) each: the share of pulses that follow a QRS, and of QRS that have a pulse; 0 without an ECG."""
    if beats is None:
        return dict.fromkeys(AGREEMENT, pulses.signal.new_zeros(len(pulses.live), pulses.windows))
    paired = _has_its_qrs(pulses, beats)
    hits, count = pulses.sum_by_window(torch.stack([paired, torch.ones_like(paired)], -1).float()).unbind(-1)

    window = (beats.qrs_s / WINDOW_S).long().clamp(0, pulses.windows)
    complexes = hits.new_zeros(len(hits), pulses.windows + 1).scatter_add_(-1, window, beats.shown.float())[:, :-1]
    followable = (complexes - 1).clamp_min(1)  # the pulse of the last one may lie in the next window
    return {"follow_a_qrs": hits / count.clamp_min(1), "qrs_followed": (hits / followable).clamp_max(1)}


def _has_its_qrs(pulses: Pulses, beats: Heartbeats) -> Tensor:
    """(pulse,). The rows are laid end to end, so that one search serves all."""
    rows, length = pulses.live.shape
    row_start_s = (length / FS + 2 * MARGIN_S) * torch.arange(rows, dtype=torch.float64, device=pulses.row.device)
    # A beat that does not count repeats the last one that does, which keeps the times in order.
    qrs_s = torch.where(beats.shown, beats.qrs_s, -MARGIN_S).clamp_min(-MARGIN_S).cummax(-1).values

    onset_s = pulses.onset.double() / FS
    delay_s = beats.delay_s[pulses.row, onset_s.long().clamp_max(beats.delay_s.shape[-1] - 1)]
    return pair_pulses(onset_s + row_start_s[pulses.row], delay_s, (qrs_s + row_start_s[:, None]).flatten()).isfinite()
