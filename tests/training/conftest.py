import pytest
from hydra import compose, initialize_config_dir

from physiotorch.files import conf_folder
from physiotorch.training.run import train


@pytest.fixture
def fit(tmp_path):
    """Train in this process, and return the run's folder."""

    def fit(name, *overrides, run_id="test"):
        quiet = [f"data.cache={tmp_path / 'cache'}", "trainer=cpu", "trainer.enable_progress_bar=false"]
        with initialize_config_dir(str(conf_folder()), version_base="1.3"):
            train(compose("train", [*quiet, *overrides]), tmp_path / name, run_id)
        return tmp_path / name

    return fit
