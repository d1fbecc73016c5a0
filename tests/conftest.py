import os
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_dir

from physiotorch.files import conf_folder
from physiotorch.training.run import train

HAS_GPU = torch.cuda.is_available()
# What tests import beside the package's own dependencies.
PEERS = {
    *("dtaidistance", "h5py", "hmmlearn", "hypothesis", "nbclient", "nbformat", "neurokit2", "playwright"),
    *("sklearn", "statsmodels", "vitaldb"),
}

if find_spec("hypothesis"):
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
    settings.load_profile("seeded")

if not HAS_GPU:
    os.environ["TRITON_INTERPRET"] = "1"


class ModuleWithPeers(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            missing = str(getattr(error.__cause__, "name", "")).partition(".")[0]
            if missing not in PEERS:
                raise
            pytest.skip(f"needs {missing}")


def pytest_pycollect_makemodule(module_path, parent):
    return ModuleWithPeers.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Only a test that is marked `cuda` sees the GPU, so that the mark selects all that use one."""
    with pytest.MonkeyPatch.context() as patch:
        if HAS_GPU and not item.get_closest_marker("cuda"):
            patch.setattr(torch.cuda, "is_available", lambda: False)
            patch.setenv("CUDA_VISIBLE_DEVICES", "")  # for the processes that it starts
        return (yield)


def pytest_runtest_setup(item):
    mark = item.get_closest_marker("cuda")
    if mark and not HAS_GPU and not mark.kwargs.get("or_cpu"):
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
