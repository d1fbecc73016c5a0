"""Whether there is a pulse for each QRS, and a QRS for each pulse."""

from typing import NamedTuple

import torch
from torch import Tensor

from physiotorch.batching import Table
from physiotorch.beats import pair_pulses
from physiotorch.quality.pulses import Pulses
from physiotorch.signals.rate import FS, WINDOW_S

AGREEMENT = ("follow_a_qrs", "qrs_followed")
MARGIN_S = 100.0  # the gap around rows that are laid end to end; far longer than any pulse delay


class Heartbeats(NamedTuple):
    """The ECG's beats for each row of pulses. Times count from the start of the rows."""

    qrs_s: Tensor  # (row, slot) in order
    shown: Tensor  # (row, slot): whether the beat is visible in an ECG lead
    delay_s: Tensor  # (row, second) the delay from a QRS to its pulse in the row's channel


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
    """(pulse,): whether each pulse follows a QRS. The rows are laid end to end, so that one search serves all."""
    rows, length = pulses.live.shape
    row_start_s = (length / FS + 2 * MARGIN_S) * torch.arange(rows, dtype=torch.float64, device=pulses.row.device)
    # A beat that is not shown takes the time of the last one that is, which keeps the times sorted.
    qrs_s = torch.where(beats.shown, beats.qrs_s, -MARGIN_S).clamp_min(-MARGIN_S).cummax(-1).values

    onset_s = pulses.onset.double() / FS
    delay_s = beats.delay_s[pulses.row, onset_s.long().clamp_max(beats.delay_s.shape[-1] - 1)]
    joined_onset_s = onset_s + row_start_s[pulses.row]
    joined_qrs_s = (qrs_s + row_start_s[:, None]).flatten()
    return pair_pulses(joined_onset_s, delay_s, joined_qrs_s).isfinite()
