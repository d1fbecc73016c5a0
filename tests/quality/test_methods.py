import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import physiotorch as pt
from physiotorch.datasets.labels import MarkedArtifacts
from physiotorch.dsp.windows import unit_shape
from physiotorch.quality import LevenbergMarquardt
from physiotorch.quality.indices import GRADES, fuse
from physiotorch.quality.onsets import DETECTORS
from physiotorch.quality.pulses import Pulses
from physiotorch.quality.segments import accumulate, approximate
from physiotorch.quality.templates import Templates, block_templates, running_templates
from physiotorch.signals.batch import stack_records
from physiotorch.training.quality.examples import mark_by_rule


def wiggles(seed, count=3):
    return torch.randn(count, 40, generator=torch.Generator().manual_seed(seed)).cumsum(-1).cumsum(-1)


@given(st.integers(0, 1000))
def test_lines_stay_within_the_tolerance(seed):
    shapes = wiggles(seed)
    lines = approximate(shapes)
    for i, shape in enumerate(shapes):
        scaled = 100 * (shape - shape.min()) / (shape.max() - shape.min())
        drawn = lines.slope[:, i].repeat_interleave(lines.duration[:, i].long()).cumsum(0) + scaled[0]
        assert (drawn - scaled[1:]).abs().max() <= 1.001
    assert (approximate((torch.arange(40.0) - 10).abs()[None]).duration > 0).sum() == 2


@given(st.integers(0, 1000))
def test_the_recurrence_is_equation_3(seed):
    template = approximate(wiggles(seed, 1))
    pulse = approximate(wiggles(seed + 1, 1))
    ours, theirs = ([(s, d) for _, d, s in torch.cat(lines, 1).tolist() if d] for lines in (template, pulse))
    c = np.full((len(ours) + 1, len(theirs) + 1), np.inf)
    c[0, 0] = 0
    for i, (t, lt) in enumerate(ours, 1):
        for j, (b, lb) in enumerate(theirs, 1):
            d = abs(t - b)
            c[i, j] = min(c[i - 1, j] + d * lt, c[i - 1, j - 1] + d * (lt + lb), c[i, j - 1] + d * lb)
    assert accumulate(template, pulse)[len(ours), len(theirs), 0] == pytest.approx(c[-1, -1], rel=1e-4)


@pytest.mark.parametrize(
    ("sqi", "grade"),
    [
        ([0.9, 0.95, 1, 0.9], "excellent"),
        ([0.1, 0.95, 1, 0.9], "acceptable"),
        ([0.7, 0.7, 0.7, 0.7], "acceptable"),
        ([0.5, 0.8, 0.8, 0.7], "acceptable"),
        ([0.49, 0.8, 0.8, 0.7], "unacceptable"),
        ([0.85, 0.95, 0.95, 0.69], "unacceptable"),
    ],
)
def test_the_rule(sqi, grade):
    assert GRADES[fuse(torch.tensor(sqi))] == grade


@pytest.mark.parametrize(("spoilt", "stand_in"), [(0, 1), (2, 1)])
def test_a_spoilt_block_borrows_a_template(spoilt, stand_in):
    record = pt.simulate(120, heart_rate=(60, 90)).record
    record["PLETH"].samples.view(4, -1)[spoilt].normal_(generator=torch.Generator().manual_seed(0))
    pulses = Pulses.find(
        stack_records([record.only("ppg")], 15_008, torch.device("cpu")), DETECTORS["published"]["ppg"]
    )
    templates = block_templates(pulses)
    first = torch.searchsorted(templates.block, torch.arange(4))
    assert templates.shape[first[spoilt]].equal(templates.shape[first[stand_in]])
    assert (templates.length[first[[1, 3]]] / 125).tolist() == pytest.approx([60 / 71, 60 / 86], abs=0.04)


def test_the_template_follows_accepted_pulses_only():
    old, new, junk = unit_shape(wiggles(0))
    shapes = torch.stack([junk, new] * 10)
    accepted = torch.tensor([False, True] * 10)
    block = torch.tensor([0] * 19 + [1])
    running = running_templates(Templates(old.expand(20, -1), block, block, block), shapes, accepted)
    torch.testing.assert_close(running[[0, 1, 18, 19]], torch.stack([old, old, unit_shape(old + new), old]))


def test_levenberg_marquardt_reaches_scipys_minimum():
    x = torch.linspace(0, 3, 50, dtype=torch.float64)
    y = 2.5 * torch.exp(-1.3 * x) + 0.1 * torch.sin(20 * x)
    params = torch.tensor([1.0, 1.0], dtype=torch.float64, requires_grad=True)
    optimizer = LevenbergMarquardt([params])
    errors = [float(optimizer.step(lambda: params[0] * torch.exp(params[1] * x) - y)) for _ in range(40)]
    expected = least_squares(lambda p: p[0] * np.exp(p[1] * x.numpy()) - y.numpy(), [1, -1], method="lm").x
    assert optimizer.converged
    assert errors == sorted(errors, reverse=True)
    np.testing.assert_allclose(params.detach(), expected, rtol=1e-3)


def test_window_labels():
    marked = MarkedArtifacts(np.array([[7, 8], [7.5, 8.2], [13, 14], [13.5, 14.5]]), np.array([[20.0, 21]]))
    assert marked.window_labels(np.arange(0, 30, 6)).tolist() == [1, -1, 0, -1, 1]


def test_the_rule_marks_where_pulses_stop_following():
    record, beat_s, _ = pt.simulate(60)
    onset_s = beat_s.numpy()[(beat_s < 24) | (beat_s > 35)] + 0.3
    marked = mark_by_rule(
        pt.segment(record.only("ecg")), onset_s, np.full(len(onset_s), 0.3), np.zeros(len(onset_s), bool)
    )
    assert marked.window_labels(np.array([12, 25, 42])).tolist() == [1, 0, 1]


def test_a_line_that_is_flat_but_for_its_last_bit_has_no_pulses():
    flat = 184.3 + 0.01 * (torch.arange(15_000) % 2)
    pulses = pt.assess(pt.Record.from_arrays({"ABP": flat}, fs=250)).pulses
    assert not pulses.onset_s.between(1, 59).any()


def test_one_huge_sample_leaves_the_other_pulses():
    ppg = pt.simulate(120).record["PLETH"].samples
    records = [
        pt.Record.from_arrays({"PLETH": samples}, 250)
        for samples in (ppg, ppg.index_fill(0, torch.tensor(25_000), 999_999))
    ]
    clean, spoilt = (quality.pulses.onset_s.lt(90).sum() for quality in pt.assess(records))
    assert spoilt == clean > 90


def test_the_cpu_cuts_pulses_as_the_tensor_code_does():
    pulses = Pulses.find(pt.Signals.from_records(pt.simulate(16).record.only("ppg"), "cpu"), DETECTORS["robust"]["ppg"])
    for length, lead in ((pulses.length, 0), (9 * pulses.length, 400)):  # the second reaches beyond both ends
        expected = pulses.cut(pulses.smooth.clone().requires_grad_(), length, lead)
        torch.testing.assert_close(pulses.cut(pulses.smooth, length, lead), expected.detach(), atol=1e-4, rtol=0)
