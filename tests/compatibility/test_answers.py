"""The programs, models and window cache of earlier releases answer as they did."""

import shutil

import pytest
import torch

from physiotorch import models
from physiotorch.quality import QualityNetwork
from tests.compatibility import program_0_1, program_0_2
from tests.compatibility.common import STORED, assert_answers, cases, program_of, stored


# Lightning's remarks on a user's own Trainer, of which some depend on the number of cores.
@pytest.mark.filterwarnings("ignore:.*LeafSpec:FutureWarning")
@pytest.mark.filterwarnings("ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning")
@pytest.mark.filterwarnings("ignore:the subject of .* is guessed")
@pytest.mark.parametrize(("release", "part"), cases("program"))
def test_the_program_runs(release, part, tmp_path, monkeypatch):
    """The shipped quality model has been corrected, so 0.1.0's exact probabilities are those of its own file."""
    expected = stored(release, "program")[part]
    if (release, part) == ("0.1.0", "quality"):
        found = program_0_1.quality(tmp_path)
        assert (found["close p_good"] > 0.5).equal(torch.tensor(expected["close p_good"]) > 0.5)
        old = models.load_model(QualityNetwork, STORED / release / "shipped/quality.pt")
        shipped = models._shipped
        monkeypatch.setattr(models, "_shipped", lambda kind: old if kind is QualityNetwork else shipped(kind))
    assert_answers(program_of(release).PARTS[part](tmp_path), expected)


@pytest.mark.parametrize(("release", "file"), cases("models"))
def test_a_model_file_or_checkpoint_opens(release, file):
    model = stored(release, "models")[file]
    answers = program_of(release).with_model(model["task"], STORED / release / file)
    assert_answers(answers, model["answers"])


def test_an_old_window_cache_gives_the_same_windows(folder):
    """Whether its files are read or made again is the cache's own affair."""
    shutil.copytree(STORED / "0.2.0/window_cache", folder / "cache")
    assert_answers(program_0_2.from_window_cache(folder / "cache"), stored("0.2.0", "window_cache"))
