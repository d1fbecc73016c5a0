"""Split a batch's `Marks` into the beats of each span, on the CPU."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from physiotorch.beats.channels import USUAL_DELAY_S, Marks
from physiotorch.beats.delays import LAGS
from physiotorch.beats.features import FRAME, by_second
from physiotorch.beats.network import BEAT_TYPES
from physiotorch.beats.result import CONFIDENT, Beats
from physiotorch.dsp.masked import runs
from physiotorch.records import Record
from physiotorch.records.record import sample_at
from physiotorch.signals import Signals
from physiotorch.signals.rate import FS, samples


@dataclass(frozen=True)
class Piece:
    """The beats of one span with its context, and what is needed to join them to the others."""

    beats: Beats
    usual_delay_s: Tensor  # (channel,) for its kind
    delay_votes: Tensor  # (channel, LAGS)
    size: Tensor  # (channel,) the usual size
    # A span without beats may be noise or asystole. These are its gaps if it proves as loud as the spans with beats.
    gaps_if_loud_s: Tensor


def to_download(marks: Marks, signals: Signals) -> dict[str, Tensor]:
    """The tensors that `unstack` needs. For a classic method, missing fields are filled in, and trust is the mask."""
    fields = {name: field for name, field in marks._asdict().items() if field is not None}
    if marks.trust is not None:
        return fields | {"live": signals.mask.any(1)}
    live = signals.mask[..., ::FRAME]
    trust = by_second(live.float(), live.any(1))
    nowhere = torch.zeros_like(live[:, 0])
    unknown = {
        "live": signals.mask.any(1),
        "p_types": trust.new_full((*marks.kept.shape, len(BEAT_TYPES)), torch.nan),
        **dict.fromkeys(["p_supraventricular", "p_af", "time_error"], torch.full_like(marks.confidence, torch.nan)),
        "p_fibrillation": torch.full_like(trust[:, 0], torch.nan),
        "unreadable": nowhere,
        "fibrillating": nowhere,
        "too_fast": nowhere,
        "size": torch.zeros_like(trust[..., 0]),
        "trust": trust,
        "delay": torch.full_like(trust, torch.nan),
        "delay_votes": trust.new_zeros(*trust.shape[:2], LAGS),
    }
    return unknown | fields


def unstack(marks: dict[str, Tensor], records: Sequence[Record]) -> list[Piece]:
    """`marks` is from `to_download`, for the signals of `records`."""
    return [_piece({name: field[i] for name, field in marks.items()}, record) for i, record in enumerate(records)]


def blank_piece(record: Record) -> Piece:
    """The piece of a record without any samples: one gap."""
    names = tuple(channel.name for channel in record.channels)
    whole_s = torch.tensor([[record.start_s, record.end_s]], dtype=torch.float64)
    beats = replace(Beats.none(names, record.start_s, record.end_s), gaps_s=whole_s)
    return Piece(beats, _usual_delay_s(record), torch.zeros(len(names), LAGS), torch.zeros(len(names)), whole_s)


def _piece(marks: dict[str, Tensor], record: Record) -> Piece:
    channels = slice(len(record.channels))
    seconds = slice(sample_at(record.duration_s, 1))
    live = marks["live"]
    position = marks["position"]

    time_s = position.double() / FS + record.start_s
    in_record = (position >= 0) & (time_s < record.end_s)
    in_signal = in_record & live[position.long().clamp(0, len(live) - 1)]
    chosen = (marks["kept"] & in_signal).nonzero()[:, 0]
    chosen = chosen[time_s[chosen].argsort()]
    all_gaps_s = _stretches(~live | marks["unreadable"].repeat_interleave(FRAME), record, 1)

    trust = marks["trust"][channels, seconds].clone()
    is_classic = marks["time_error"].isnan().all()
    if is_classic and len(chosen):  # it does not estimate trust, so trust only the seconds between confident beats
        second_s = record.start_s + np.arange(trust.shape[1]) + 0.5
        confident = marks["confidence"][chosen] >= CONFIDENT
        trust *= torch.from_numpy(np.interp(second_s, time_s[chosen].numpy(), confident.numpy()) == 1)

    beats = Beats(
        time_s=time_s[chosen],
        confidence=marks["confidence"][chosen],
        weights=marks["weights"][chosen, channels],
        channels=tuple(channel.name for channel in record.channels),
        gaps_s=all_gaps_s if len(chosen) else _stretches(~live, record, 1),
        start_s=record.start_s,
        end_s=record.end_s,
        p_types=marks["p_types"][chosen],
        fibrillation_s=_stretches(marks["fibrillating"], record, FRAME),
        trust=trust,
        time_error_s=marks["time_error"][chosen] / FS,
        delay_s=marks["delay"][channels, seconds] / FS,
        p_supraventricular=marks["p_supraventricular"][chosen],
        p_af=marks["p_af"][chosen],
        p_fibrillation=marks["p_fibrillation"][seconds].clone(),
        too_fast_s=_stretches(marks["too_fast"], record, FRAME),
    )
    return Piece(beats, _usual_delay_s(record), marks["delay_votes"][channels], marks["size"][channels], all_gaps_s)


def _usual_delay_s(record: Record) -> Tensor:
    return torch.tensor([USUAL_DELAY_S[channel.kind] for channel in record.channels])


def _stretches(mask: Tensor, record: Record, stride: int) -> Tensor:
    """(stretch, 2) in seconds, from a mask with a value for every `stride` samples."""
    edges = torch.from_numpy(stride * runs(mask.numpy())).clamp_max(samples(record.duration_s))
    return edges[edges[:, 1] > edges[:, 0]].double() / FS + record.start_s
