import os
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from physiotorch.archive.device import Line, on_device
from physiotorch.archive.workers import Resources, in_processes

SHARED_FLOATS = 100_000


@dataclass
class Echo:
    device = torch.device("cpu")

    @on_device
    def mirrored(self, values):
        return os.getpid(), values, values.flip(0)

    @on_device
    def fail(self):
        raise torch.OutOfMemoryError("no room")


def results_of(work, items):
    return list(in_processes(work, items, Echo(), Resources(0, 1, 2, batch_mb=4 * SHARED_FLOATS / 1e6)))


def test_tensors_of_any_size_reach_the_owner_and_come_back_whole():
    def work(size):
        sent = [torch.arange(size, dtype=torch.float32) + offset for offset in (0, 7)]
        answers = [Echo().mirrored(values) for values in sent]  # the second must not overwrite the first
        yield size, os.getpid(), answers

    sizes = [0, 3, SHARED_FLOATS // 2, SHARED_FLOATS, 2 * SHARED_FLOATS, 10 * SHARED_FLOATS]
    results = results_of(work, sizes)
    assert sorted(size for size, _, _ in results) == sizes
    for size, worker, answers in results:
        for offset, (owner, same, mirrored) in zip((0, 7), answers, strict=True):
            assert owner == os.getpid() != worker
            np.testing.assert_array_equal(same, np.arange(size) + offset)
            np.testing.assert_array_equal(mirrored, np.arange(size)[::-1] + offset)


def test_an_error_of_the_device_is_raised_in_the_worker():
    def work(_):
        try:
            Echo().fail()
        except torch.OutOfMemoryError as error:
            yield str(error)

    assert results_of(work, [0]) == ["no room"]


def test_an_error_that_a_worker_does_not_handle_stops_the_run():
    with pytest.raises(torch.OutOfMemoryError, match="no room"):
        results_of(lambda _: [Echo().fail()], [0, 1, 2])


@dataclass
class Summing:
    device = torch.device("cuda")

    @on_device
    def total(self, values):
        return values.is_pinned(), values.to(self.device, non_blocking=True).sum().item()


@pytest.mark.cuda
@pytest.mark.parametrize("is_refused", [False, True])
def test_a_gpu_reads_the_shared_memory_pinned_and_also_if_pinning_is_refused(is_refused, monkeypatch):
    if is_refused:
        pin = Line._pin
        monkeypatch.setattr(Line, "_pin", lambda line, size, device: pin(line, 0, device))
    sizes = [SHARED_FLOATS, 4 * SHARED_FLOATS]
    sums = in_processes(lambda size: [Summing().total(torch.ones(size))], sizes, Summing(), Resources(0, 1, 1, 1.0))
    assert list(sums) == [(not is_refused, size) for size in sizes]
