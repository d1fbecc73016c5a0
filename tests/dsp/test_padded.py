"""Against loops over plain lists, on both devices."""

from contextlib import nullcontext
from itertools import groupby

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from physiotorch.devices import CPU, upload
from physiotorch.dsp import padded
from tests.second_device import DEVICE, SecondDevice

STRETCH = st.tuples(st.integers(0, 30), st.integers(1, 6)).map(lambda pair: [pair[0], pair[0] + pair[1]])
ROWS = st.lists(st.lists(STRETCH, max_size=6), min_size=1, max_size=3)
on_both = pytest.mark.parametrize("device", [CPU, DEVICE], ids=str)


def computed(function, device, *tensors):
    with SecondDevice() if device == DEVICE else nullcontext():
        return function(*(upload(tensor, device) for tensor in tensors)).cpu()


def stretches(rows):
    return padded.stack_stretches([torch.tensor(row, dtype=torch.float64).view(1, -1, 2) for row in rows])[0]


def without_padding(rows):
    return [[pair for pair in row if pair[0] < torch.inf] for row in rows.tolist()]


def runs_in(flags):
    groups = (list(group) for is_set, group in groupby(range(len(flags)), flags.__getitem__) if is_set)
    return [[group[0], group[-1] + 1] for group in groups]


@on_both
@given(st.integers(0, 12).flatmap(lambda n: st.lists(st.lists(st.booleans(), min_size=n, max_size=n), min_size=1)))
def test_runs(device, rows):
    found = computed(padded.run_stretches, device, torch.tensor(rows, dtype=torch.bool))
    assert without_padding(found) == list(map(runs_in, rows))


@on_both
@given(ROWS)
def test_the_union_of_stretches(device, rows):
    found = computed(lambda each: padded.merged(each, within=1), device, stretches(rows))
    covered = [[any(start <= i < end for start, end in row) for i in range(40)] for row in rows]
    assert without_padding(found) == list(map(runs_in, covered))


@on_both
@given(ROWS, st.lists(STRETCH, min_size=1, max_size=5))
def test_overlaps(device, rows, queries):
    found = computed(padded.overlaps, device, stretches(rows), *stretches([queries]).unbind(-1))
    expected = [[any(start < to and end > since for start, end in row) for since, to in queries] for row in rows]
    assert found.tolist() == expected
