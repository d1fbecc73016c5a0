"""Pulse waves on one grid, and the pulses in them as one flat batch."""

from dataclasses import dataclass

import numpy as np
import torch
from numba import njit
from torch import Tensor

from physiotorch.devices import as_rows, constant, suits_numba, tabulated
from physiotorch.dsp.filters import butterworth
from physiotorch.dsp.masked import as_float, rows_at, sum_by
from physiotorch.dsp.windows import moving_mean
from physiotorch.lazy import lazy
from physiotorch.quality.onsets import Detector, find_onsets
from physiotorch.records import Kind
from physiotorch.signals import Signals
from physiotorch.signals.batch import pad
from physiotorch.signals.polarity import UPSIDE_DOWN, rise_skew
from physiotorch.signals.rate import CELL, FS, WINDOW_S, samples

PULSE_BAND_HZ = 16.0  # low-pass cutoff: keeps the shape of a pulse, and removes mains hum and faster noise
LONGEST_PULSE_S = 3.0  # Li and Clifford cut a pulse off here if no onset follows
RESOLUTION = 2e-6  # the rounding noise of float32 and the filters, as a share of the signal's mean magnitude
POINTS = 40  # pulses and templates are resampled to this many points, so that they can be batched
REACH = 3  # a pulse is compared with this many neighbors on each side
BASELINE_S = 0.75  # radius of the moving mean that is subtracted before the autocorrelation
STRIDE = 2  # the pulse band needs only half of the grid's samples


@dataclass(frozen=True)
class Pulses:
    """Waves are (row, time) at `FS`. The rest is (pulse,), sorted by row and onset, and counted in samples."""

    signal: Tensor
    smooth: Tensor  # low-pass filtered, with the mean removed
    live: Tensor  # False where the signal is missing or flat
    row: Tensor
    onset: Tensor
    length: Tensor  # to the next onset, or LONGEST_PULSE_S
    whole: Tensor  # False where the signal ends, or drops out, before the pulse does
    arterial: Tensor | None  # (row,) whether each is an arterial pressure; None if none is

    @classmethod
    def find(cls, rows: Signals, detector: Detector) -> "Pulses":
        """Find the pulses of a batch that has one channel per item."""
        room = samples(LONGEST_PULSE_S)  # for the last pulse, whose length must not depend on the padding
        to_whole_cells = -(rows.samples.shape[-1] + room) % CELL
        rows = pad(rows, room + to_whole_cells)
        signal = rows.samples[:, 0]
        live = rows.mask[:, 0]
        size = live.shape[-1]
        smooth = butterworth(signal - signal.mean(-1, keepdim=True), FS, None, PULSE_BAND_HZ)
        if detector.adapts:
            inverted = rows.is_kind(Kind.PPG) & (rise_skew(smooth, live)[:, None] < UPSIDE_DOWN)
            sign = torch.where(inverted, -1.0, 1.0)
            signal, smooth = signal * sign, smooth * sign
        row, onset = find_onsets(smooth, live, detector, RESOLUTION * signal.abs().mean(-1, keepdim=True))

        flat_onset = row * size + onset  # with the rows laid end to end
        length = flat_onset.diff(append=flat_onset.new_full((1,), live.numel()))
        length = torch.minimum(length, size - 1 - onset).clamp_max(samples(LONGEST_PULSE_S))
        end = onset + length

        # A pulse is whole if none of its samples is missing, and the row does not end in it.
        dead_count = (~live).cumsum(-1, dtype=torch.int32)
        whole = (dead_count[row, end] == dead_count[row, onset]) & (end < size - 1)
        arterial = rows.is_kind(Kind.ABP)[:, 0] if (Kind.ABP,) in rows.kinds else None
        return cls(signal, smooth, live, row, onset, length, whole, arterial)

    @property
    def windows(self) -> int:
        """The number of complete windows in a row."""
        return self.live.shape[-1] // samples(WINDOW_S)

    def in_windows(self, wave: Tensor, stride: int = 1) -> Tensor:
        """(row, time / stride) -> (row, window, time)."""
        width = samples(WINDOW_S) // stride
        return wave[:, : width * self.windows].unflatten(-1, (self.windows, width))

    def sum_by_window(self, values: Tensor) -> Tensor:
        """(pulse, n) -> (row, window, n), over the pulses that start in each."""
        rows = len(self.live)
        slots = self.windows + 1  # the last slot takes the pulses of the incomplete window, and is dropped
        window = self.row * slots + self.onset // samples(WINDOW_S)
        return sum_by(window, values, rows * slots).unflatten(0, (rows, slots))[:, :-1]

    def cut(self, wave: Tensor, length: Tensor, lead: int = 0, points: int = POINTS) -> Tensor:
        """(pulse, points): `length` samples of `wave` from `lead` samples before each onset, resampled linearly."""
        size = wave.shape[-1]
        steps = tabulated(torch.linspace, (0, 1, points), wave.device)
        first = (self.onset - lead).float()
        length = length.float()
        if suits_numba(wave):
            arrays = (tensor.contiguous().numpy() for tensor in (self.row, first, length, steps))
            return torch.from_numpy(_cut_each(as_rows(wave), *arrays))
        at = torch.addcmul(first[:, None], length[:, None], steps)
        at.clamp_(0, size - 1.01)  # just short of the last sample, so that a next one exists
        before = at.floor()
        index = before.long() + (self.row * size)[:, None]
        flat = wave.flatten()
        return torch.lerp(flat.take(index), flat[1:].take(index), at - before)

    def shifted(self, values: Tensor, by: int) -> tuple[Tensor, Tensor]:
        """The `values` of the pulse `by` places earlier, and whether it exists. If not, the pulse keeps its value."""
        other, exists = self.neighbours
        return rows_at(values, other[:, REACH - by]), exists[:, REACH - by]

    @lazy
    def neighbours(self) -> tuple[Tensor, Tensor]:
        """(pulse, 2 REACH): the pulses around each, and whether they are in its row. If not, it stands in itself."""
        number = torch.arange(len(self.row), device=self.row.device)[:, None]
        wanted = number + constant([*range(-REACH, 0), *range(1, REACH + 1)], self.row.device)
        other = wanted.clamp(0, max(len(number) - 1, 0))
        exists = (other == wanted) & (rows_at(self.row, other) == self.row[:, None])
        return torch.where(exists, other, number), exists

    @lazy
    def pulsatile(self) -> Tensor:
        """(row, time / STRIDE): the smooth wave without its baseline."""
        thinned = self.smooth[:, ::STRIDE].contiguous()
        return (thinned - moving_mean(thinned, samples(BASELINE_S) // STRIDE)) * as_float(self.live)[:, ::STRIDE]


@njit(nogil=True, cache=True, fastmath={"contract", "nnan", "nsz"})
def _cut_each(
    wave: np.ndarray, row: np.ndarray, first: np.ndarray, length: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """`Pulses.cut` on a CPU, in one pass."""
    cut = np.empty((len(row), len(steps)), wave.dtype)
    last = np.int32(wave.shape[1] - 2)
    for pulse in range(len(row)):
        row_wave = wave[row[pulse]]
        start, span = first[pulse], length[pulse]
        for i in range(len(steps)):
            at = start + span * steps[i]
            at = min(max(at, np.float32(0)), np.float32(last + 0.99))
            before = min(np.int32(at), last)
            left = row_wave[np.uintp(before)]
            right = row_wave[np.uintp(before + 1)]
            cut[pulse, i] = left + (right - left) * (at - np.float32(before))
    return cut
