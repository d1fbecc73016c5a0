import numpy as np
import pytest
import wfdb


@pytest.fixture
def write(tmp_path):
    """Store (time, signals) integers with the wfdb package, at 100 units a millivolt, and return the record's path."""

    def write(name="rec", integers=None, names=("II", "V"), fmt="16", folder=tmp_path):
        if integers is None:
            integers = np.random.default_rng(0).integers(-100, 100, (9001, len(names)))
        count = len(names)
        folder.mkdir(parents=True, exist_ok=True)
        wfdb.wrsamp(
            name, 125, ["mV"] * count, list(names), d_signal=np.asarray(integers), fmt=[fmt] * count,
            adc_gain=[100] * count, baseline=[3] * count, comments=["a note"], write_dir=str(folder),
        )  # fmt: skip
        return folder / name

    return write
