"""Applying a `WindowNetwork` along a record."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from physiotorch.datasets.store import choose_channels, resampled
from physiotorch.devices import choose_device, full_precision
from physiotorch.inputs import settle_kinds
from physiotorch.models import load_model, on_device
from physiotorch.records import Record, RecordError, Source
from physiotorch.records.clock import Columns, timed
from physiotorch.records.record import outline, require_positive, sample_at, start_time_of, view
from physiotorch.windows.network import WindowNetwork

PART_S = 600.0  # a record is read in parts of this length, which bounds the memory
MARGIN_S = 2.0  # read on each side of a part, for the resampling filter and to detect a flat line
WINDOWS_AT_ONCE = 256  # the batch size; a larger one takes more memory
NO_SIGNAL = "a channel is missing or flat"


def predict_windows(
    record: Source,
    model: WindowNetwork | str | Path,
    *,
    stride_s: float | None = None,
    device: str | torch.device = "auto",
) -> pd.DataFrame:
    """Apply a model of `experiment=windows` to each window of a record.

    Args:
        record: a record in memory, or one opened with `open_record`.
        model: a model file or checkpoint, or the network itself.
        stride_s: the time from one window's start to the next. By default windows do not overlap.
        device: where the model runs. "auto" is CUDA if it is available.

    Returns:
        A row per window, with `start_s`, `end_s`, `prediction`, and for a classifier `p_<class>`. Where a channel is
        missing or flat, the cells are empty and `reason` says so. A record with a clock also has `time`.

    Examples:
        >>> import physiotorch as pt
        >>> untrained = WindowNetwork(["ecg"], classes=["AF", "sinus"])
        >>> list(pt.predict_windows(pt.simulate(30).record, untrained))
        ['start_s', 'end_s', 'prediction', 'p_AF', 'p_sinus', 'reason']
    """
    record = settle_kinds(record)
    predictor = Predictor.of(model, stride_s)
    target = choose_device(device)
    parts = []
    for first in predictor.parts(record):
        part = predictor.read(record, first)
        parts += predictor.predict([part], target)
    return pd.concat([pd.DataFrame(predictor.columns(record, part)) for part in parts], ignore_index=True)


def prediction_columns(predicted: np.ndarray, classes: Sequence[str]) -> Columns:
    """Table columns from the (window, output) of `WindowNetwork.predict`, in which NaN means no prediction."""
    if not classes:
        return {"prediction": predicted[:, 0]}
    likeliest = np.where(np.isnan(predicted[:, 0]), "", np.array(classes)[predicted.argmax(1)])
    return {"prediction": likeliest} | {f"p_{name}": p for name, p in zip(classes, predicted.T, strict=True)}


class WindowedSpan(NamedTuple):
    first: range  # the first sample of each window
    record: Record  # the model's channels, in its order


class Predicted(NamedTuple):
    first: range
    values: np.ndarray  # (window, output)


@dataclass(frozen=True)
class Predictor:
    """The steps of `predict_windows`, which a job overlaps and batches."""

    network: WindowNetwork
    length: int  # in samples, as is the stride
    stride: int

    @classmethod
    def of(cls, model: WindowNetwork | str | Path | None, stride_s: float | None) -> "Predictor":
        if model is None:
            raise ValueError("no model of windows is shipped: train one with experiment=windows, and give its file")
        network = load_model(WindowNetwork, model)
        stride_s = network.length_s if stride_s is None else stride_s
        require_positive("stride_s", stride_s)
        return cls(network, round(network.length_s * network.fs), max(round(stride_s * network.fs), 1))

    def parts(self, source: Source) -> list[range]:
        """The first sample of each window, in groups."""
        fs = self.network.fs
        first = range(sample_at(source.start_s, fs), sample_at(source.end_s, fs) - self.length + 1, self.stride)
        if not first:
            raise RecordError(f"{source.name}: its {source.duration_s:g} s are less than a window of the model")
        count = max(round(PART_S * fs / self.stride), 1)
        return [first[i : i + count] for i in range(0, len(first), count)]

    def read(self, source: Source, first: range) -> WindowedSpan:
        names = choose_channels(outline(source), self.network.channels)
        if absent := [wanted for wanted, name in zip(self.network.channels, names, strict=True) if not name]:
            raise RecordError(f"{source.name}: it lacks the model's channels {absent}")
        start_s = first[0] / self.network.fs
        end_s = (first[-1] + self.length) / self.network.fs
        return WindowedSpan(first, view(source, start_s - MARGIN_S, end_s + MARGIN_S).select(filter(None, names)))

    @torch.inference_mode()
    def predict(self, parts: Sequence[WindowedSpan], device: torch.device) -> list[Predicted]:
        windows = torch.cat([self._windows(part, device) for part in parts])
        complete = ~windows.isnan().flatten(1).any(1)
        values = torch.full((len(windows), self.network.outputs), torch.nan)
        if complete.any():
            values[complete] = predict_batches(self.network, windows[complete].split(WINDOWS_AT_ONCE), device)
        by_part = values.split([len(part.first) for part in parts])
        return [Predicted(part.first, rows.numpy()) for part, rows in zip(parts, by_part, strict=True)]

    def columns(self, source: Source, predicted: Predicted) -> Columns:
        start_s = np.array(predicted.first) / self.network.fs
        columns = {
            "start_s": start_s,
            "end_s": start_s + self.length / self.network.fs,
            **prediction_columns(predicted.values, self.network.classes),
            "reason": np.where(np.isnan(predicted.values[:, 0]), NO_SIGNAL, ""),
        }
        return timed(columns, "start_s", start_time_of(source))

    def _windows(self, part: WindowedSpan, device: torch.device) -> Tensor:
        """(window, channel, time), resampled as for training."""
        count = part.first[-1] + self.length - part.first[0]
        rows = [resampled(channel, part.first[0], count, self.network.fs, device) for channel in part.record.channels]
        return torch.from_numpy(np.stack(rows)).unfold(-1, self.length, self.stride).transpose(0, 1)


@torch.no_grad()
def predict_batches(network: WindowNetwork, batches: Iterable[Tensor], device: torch.device) -> Tensor:
    """(window, output) on the CPU, without dropout."""
    network = on_device(network, device, torch.float32)
    if network.training:
        network = copy.deepcopy(network).eval()
    with full_precision(device):
        return torch.cat([network.predict(signal.to(device, non_blocking=True)) for signal in batches]).cpu()
