"""How well a model of windows does: by window, and by subject, since the windows of one patient are not independent."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from physiotorch.evaluation.class_metrics import auroc


def window_scores(table: pd.DataFrame, classes: Sequence[str]) -> dict[str, float]:
    """`table` has `subject`, `label`, `prediction` and `p_<class>`. A score that its rows do not define is left out."""
    scores = {f"window_{name}": score for name, score in _scores(table, classes).items()}
    subjects = subject_table(table, classes)
    metric = "accuracy" if classes else "mae"
    scores[f"mean_{metric}_within_subjects"] = subjects[metric].mean()
    if (table.groupby("subject").label.nunique() == 1).all():
        scores |= {f"subject_{name}": score for name, score in _scores(subjects, classes).items()}
    return {name: float(score) for name, score in scores.items() if np.isfinite(score)}


def subject_table(table: pd.DataFrame, classes: Sequence[str]) -> pd.DataFrame:
    """A row for each subject: its windows' scores, their commonest (or mean) label, and their mean prediction."""
    return pd.DataFrame(
        {"subject": subject, "windows": len(rows)} | _scores(rows, classes) | _pooled(rows, classes)
        for subject, rows in table.groupby("subject")
    )


def _pooled(rows: pd.DataFrame, classes: Sequence[str]) -> dict[str, object]:
    if not classes:
        return {"label": rows.label.mean(), "prediction": rows.prediction.mean()}
    p = rows[[f"p_{name}" for name in classes]].mean()
    return {"label": rows.label.mode()[0], "prediction": classes[p.argmax()]} | p.to_dict()


def _scores(rows: pd.DataFrame, classes: Sequence[str]) -> dict[str, float]:
    if not classes:
        error = rows.prediction - rows.label
        variance = rows.label.var(ddof=0) if rows.label.nunique() > 1 else np.nan
        return {
            "mae": error.abs().mean(),
            "rmse": np.sqrt(error.pow(2).mean()),
            "r2": 1 - error.pow(2).mean() / variance,
        }
    right = rows.prediction == rows.label
    present = rows.label.unique()
    areas = [_auroc(rows[f"p_{name}"], rows.label == name) for name in present] if len(present) > 1 else [np.nan]
    return {
        "accuracy": right.mean(),
        "balanced_accuracy": right.groupby(rows.label).mean().mean(),
        "auroc": float(np.mean(areas)),  # of each class against the rest
    }


def _auroc(p: pd.Series, is_positive: pd.Series) -> float:
    return auroc(torch.tensor(p.to_numpy(float)), torch.tensor(is_positive.to_numpy(float)))
