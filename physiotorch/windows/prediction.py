"""Applying a `WindowNetwork` along a record."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from physiotorch.batching import batch_size
from physiotorch.datasets.store import choose_channels, resampled
from physiotorch.devices import choose_device, full_precision, upload
from physiotorch.inputs import settle_kinds
from physiotorch.models import load_model, placed_on
from physiotorch.records import RecordError, Source
from physiotorch.records.clock import Columns, timed
from physiotorch.records.record import outline, require_positive, sample_at, start_time_of, view
from physiotorch.signals.rate import FS
from physiotorch.windows.network import WindowNetwork

PART_S = 600.0  # a record is read in parts of this length, which bounds the memory
MARGIN_S = 2.0  # read on each side of a part, for the resampling filter and to detect a flat line
WINDOWS_AT_ONCE = 256  # the batch size on a CPU; a larger one takes more memory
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
    parts = predictor.parts(record)
    at_once = max(predictor.windows_at_once(target) // len(parts[0]), 1)
    predicted = []
    for i in range(0, len(parts), at_once):
        loaded = [predictor.read(record, first) for first in parts[i : i + at_once]]
        predicted += predictor.predict(loaded, partial(predictor.run_network, device=target))
    return pd.DataFrame(timed(predictor.columns(predicted), "start_s", start_time_of(record)))


def prediction_columns(predicted: np.ndarray, classes: Sequence[str]) -> Columns:
    """Table columns from the (window, output) of `WindowNetwork.predict`, in which NaN means no prediction."""
    if not classes:
        return {"prediction": predicted[:, 0]}
    likeliest = np.where(np.isnan(predicted[:, 0]), "", np.array(classes)[predicted.argmax(1)])
    return {"prediction": likeliest} | {f"p_{name}": p for name, p in zip(classes, predicted.T, strict=True)}


class WindowedSpan(NamedTuple):
    first: range  # the first sample of each window
    samples: np.ndarray  # (channel, time) from the first window on, at the model's rate; NaN where there is no signal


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
        fs = self.network.fs
        count = first[-1] + self.length - first[0]
        record = view(source, first[0] / fs - MARGIN_S, (first[-1] + self.length) / fs + MARGIN_S)
        # As for training. It needs no device: a channel's gaps and rate are its own, so it would not be batched there.
        rows = [resampled(record[name], first[0], count, fs, torch.device("cpu")) for name in filter(None, names)]
        return WindowedSpan(first, np.stack(rows))

    def predict(
        self, parts: Sequence[WindowedSpan], run_network: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> list[Predicted]:
        """The parts are laid end to end, so that `run_network` is called once for all their complete windows."""
        samples = np.concatenate([part.samples for part in parts], -1)
        offsets = np.cumsum([0, *(part.samples.shape[-1] for part in parts[:-1])])
        starts = [
            offset + self.stride * np.arange(len(part.first)) for offset, part in zip(offsets, parts, strict=True)
        ]
        first = np.concatenate(starts)
        missing = np.flatnonzero(np.isnan(samples).any(0))
        complete = missing.searchsorted(first) == missing.searchsorted(first + self.length)

        values = np.full((len(first), self.network.outputs), np.nan, np.float32)
        if complete.any():
            values[complete] = run_network(samples, first[complete])
        by_part = np.split(values, np.cumsum([len(part.first) for part in parts[:-1]], dtype=int))
        return [Predicted(part.first, rows) for part, rows in zip(parts, by_part, strict=True)]

    def run_network(self, samples: np.ndarray, first: np.ndarray, device: torch.device) -> np.ndarray:
        """(window, output) for the windows of `samples` that start at `first`. They are cut on the device."""
        every_window = upload(torch.from_numpy(samples), device).unfold(-1, self.length, 1).transpose(0, 1)
        batches = upload(torch.from_numpy(first), device).split(self.windows_at_once(device))
        return predict_batches(self.network, (every_window[batch].contiguous() for batch in batches), device).numpy()

    def windows_at_once(self, device: torch.device) -> int:
        if device.type == "cpu":
            return WINDOWS_AT_ONCE
        return batch_size(len(self.network.channels) * self.length / min(self.network.fs, FS), device)

    def columns(self, parts: Sequence[Predicted]) -> Columns:
        first = [np.arange(part.first.start, part.first.stop, self.stride) for part in parts]
        start_s = np.concatenate(first) / self.network.fs
        values = np.concatenate([part.values for part in parts])
        return {
            "start_s": start_s,
            "end_s": start_s + self.length / self.network.fs,
            **prediction_columns(values, self.network.classes),
            "reason": np.where(np.isnan(values[:, 0]), NO_SIGNAL, ""),
        }


@torch.no_grad()
def predict_batches(network: WindowNetwork, batches: Iterable[Tensor], device: torch.device) -> Tensor:
    """(window, output) on the CPU, without dropout."""
    network = placed_on(network, device, torch.float32)
    if network.training:
        network = copy.deepcopy(network).eval()
    with full_precision(device):
        return torch.cat([network.predict(signal.to(device, non_blocking=True)) for signal in batches]).cpu()
