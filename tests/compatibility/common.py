"""What the tests share with the script that made `stored/`."""

import functools
import json
import os
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from physiotorch.cli import main

RELEASES = ("0.1.0", "0.2.0", "0.3.0")
STORED = Path(__file__).with_name("stored")  # a folder for each release, and the records that all of them read
PLACEHOLDER = "<FOLDER>"  # in receipts, for the folder that the command ran in
RECORDS_TIME_S = 1_700_000_000
BEAT_TOLERANCE_S = 0.02  # any correct segmenter is this near to another on a clean record
ROUNDING = {"rtol": 1e-4, "atol": 1e-3}
TOLERANCES = {
    "close": ROUNDING,
    "beats": {"rtol": 0, "atol": BEAT_TOLERANCE_S},
}
DOUBT = 0.15  # a probability this near to a half may fall on either side
LONG_RECORD_S = 22_000  # `score` keeps the parts of a record on disk from a little over six hours on


@functools.cache
def stored(release, name):
    return json.loads((STORED / release / f"{name}.json").read_text())


def cases(name):
    """(release, key) for each key of each release's file `name`, if it has one."""
    having = [release for release in RELEASES if (STORED / release / f"{name}.json").exists()]
    return [(release, key) for release in having for key in stored(release, name)]


def run(*words):
    with mock.patch.object(sys, "argv", ["physiotorch"]):  # `train` writes to it
        return main(list(map(str, words)))


def plain(value):
    """As it comes back from a JSON file."""
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def lay_out_records(folder):
    """Receipts know a record by the times of its files too, and git does not keep those."""
    shutil.copytree(STORED / "records", folder / "records")
    for path in (folder / "records").rglob("*.*"):
        os.utime(path, (RECORDS_TIME_S, RECORDS_TIME_S))


def lay_out_long_record(folder):
    """`records/long/stay`: the east bed, and then hours in which every sample is missing."""
    bed = STORED / "records/east/bed"
    first_line, *channel_lines = bed.with_suffix(".hea").read_text().splitlines()
    _, channels, fs, _ = first_line.split()
    length = LONG_RECORD_S * int(fs)
    samples = np.full(length * int(channels), -32768, "<i2")  # WFDB's mark of a missing sample
    beginning = np.fromfile(bed.with_suffix(".dat"), "<i2")
    samples[: len(beginning)] = beginning
    header = "\n".join([f"stay {channels} {fs} {length}", *channel_lines, ""])

    ward = folder / "records/long"
    ward.mkdir()
    samples.tofile(ward / "stay.dat")
    (ward / "stay.hea").write_text(header.replace("bed.dat", "stay.dat"))
    for path in ward.iterdir():
        os.utime(path, (RECORDS_TIME_S, RECORDS_TIME_S))


def load(path):
    return torch.load(path, weights_only=True)


def assert_answers(answers, expected):
    """Compare each answer as the first word of its name says: same, decided, or one of `TOLERANCES`."""
    assert answers.keys() == expected.keys()
    for name, old in expected.items():
        new = plain(answers[name])
        how = name.split()[0]
        if how == "same":
            assert new == old, f"{name}: {new}, but was {old}"
        elif how == "decided":
            assert_decisions(new, old, name)
        else:
            assert np.shape(new) == np.shape(old), f"{name}: shape {np.shape(new)}, but was {np.shape(old)}"
            np.testing.assert_allclose(new, old, **TOLERANCES[how], err_msg=name)


def assert_decisions(new, old, name):
    """Each probability that was beyond doubt is still on its side of a half."""
    new = np.asarray(new)
    old = np.asarray(old)
    assert new.shape == old.shape, f"{name}: shape {new.shape}, but was {old.shape}"
    assert (new[old > 0.5 + DOUBT] >= 0.5).all(), f"{name}: {new}, but was {old}"
    assert (new[old < 0.5 - DOUBT] < 0.5).all(), f"{name}: {new}, but was {old}"


def kept(old, new):
    """Whether all of `old` is in `new`, in the same order."""
    return [item for item in new if item in old] == list(old)
