import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from physiotorch.datasets.splits import split_subjects, subject_folds
from physiotorch.metrics import auroc, calibration_error, rates


@given(st.integers(0, 1000))
def test_metrics_match_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    p, label = torch.tensor(rng.random(60).round(1)), torch.tensor(rng.permutation(60) < 20).float()
    assert auroc(p, label) == pytest.approx(metrics.roc_auc_score(label, p))
    found = rates(p > 0.5, label)
    assert found["balanced"] == pytest.approx(100 * metrics.balanced_accuracy_score(label, p > 0.5))
    assert found["ppv"] == pytest.approx(100 * metrics.precision_score(label, p > 0.5))


def test_calibration_error():
    assert calibration_error(torch.tensor([0.25] * 4 + [1]), torch.tensor([1.0, 0, 0, 0, 0])) == pytest.approx(0.2)


def test_no_subject_is_on_two_sides():
    subjects = np.random.default_rng(0).integers(20, size=300).astype(str)
    splits = split_subjects(subjects, 0.25, 0.05, seed=1)
    assert [len(set(subjects[chosen])) for chosen in splits.values()] == [14, 5, 1]
    assert (sum(splits.values()) == 1).all()
    assert len(set(zip(subjects, subject_folds(subjects, 5, seed=1), strict=True))) == 20
