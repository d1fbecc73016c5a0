import os
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_dir
from hypothesis import settings

from physiotorch.files import conf_folder
from physiotorch.training.run import train

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    folder = os.environ.get("PHYSIOTORCH_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set PHYSIOTORCH_DATA to the folder of real recordings")
    return Path(folder).resolve()


@pytest.fixture
def fit(tmp_path):
    """Train in this process, and return the run's folder."""

    def fit(name, *overrides, run_id="test"):
        quiet = [f"data.cache={tmp_path / 'cache'}", "trainer=cpu", "trainer.enable_progress_bar=false"]
        with initialize_config_dir(str(conf_folder()), version_base="1.3"):
            train(compose("train", [*quiet, *overrides]), tmp_path / name, run_id)
        return tmp_path / name

    return fit
