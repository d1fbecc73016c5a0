"""What the tests share with the script that made `stored/`."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import torch

STORED = Path(__file__).with_name("stored")
PLACEHOLDER = "<FOLDER>"  # in receipts, for the folder that the command ran in
RECORDS_TIME_S = 1_700_000_000
BEAT_TOLERANCE_S = 0.02  # any correct segmenter is this near to another on a clean record
ROUNDING = {"rtol": 1e-4, "atol": 1e-3}


def stored(name):
    return json.loads((STORED / f"{name}.json").read_text())


def plain(value):
    """As it comes back from a JSON file."""
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def lay_out_records(folder):
    """Receipts and the cache know a record by the times of its files too, and git does not keep those."""
    shutil.copytree(STORED / "records", folder / "records")
    for path in (folder / "records").rglob("*.*"):
        os.utime(path, (RECORDS_TIME_S, RECORDS_TIME_S))


def load(path):
    return torch.load(path, weights_only=True)


def assert_answers(answers, expected):
    """Compare each answer as the first word of its name says."""
    assert answers.keys() == expected.keys()
    for name, old in expected.items():
        new, how = plain(answers[name]), name.split()[0]
        if how == "same":
            assert new == old, f"{name}: {new}, but 0.1.0 gave {old}"
        elif how == "columns":
            assert kept(old, new), f"{name}: {new}, but 0.1.0 gave {old}"
        else:
            tolerance = {"beats": {"rtol": 0, "atol": BEAT_TOLERANCE_S}, "close": ROUNDING}[how]
            assert np.shape(new) == np.shape(old), f"{name}: shape {np.shape(new)}, but 0.1.0 gave {np.shape(old)}"
            np.testing.assert_allclose(new, old, **tolerance, err_msg=name)


def kept(old, new):
    """Whether all of `old` is in `new`, in the same order."""
    return [item for item in new if item in old] == list(old)
