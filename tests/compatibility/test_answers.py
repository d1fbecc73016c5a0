"""The programs, models and window cache of earlier releases answer as they did."""

import shutil

import pytest
import torch

from physiotorch import models
from physiotorch.alarms import AlarmNetwork
from physiotorch.beats.rhythm_network import RhythmNetwork
from physiotorch.quality import QualityNetwork
from tests.compatibility import program_0_1, program_0_2
from tests.compatibility.common import RELEASES, STORED, assert_answers, cases, program_of, stored


# Lightning's remarks on a user's own Trainer, of which some depend on the number of cores.
@pytest.mark.filterwarnings("ignore:.*LeafSpec:FutureWarning")
@pytest.mark.filterwarnings("ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning")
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


@pytest.mark.parametrize(("release", "file"), cases("layouts"))
def test_a_layout_reads_its_table_as_before(release, file, tmp_path):
    assert_answers(program_of(release).with_layout(tmp_path, STORED / release / file), stored(release, "layouts")[file])


def test_the_checkpoint_of_a_rhythm_network_holds_the_network_of_its_model_file():
    files = (STORED / "0.3.0/training/beats" / name for name in ("rhythm.ckpt", "model.pt"))
    torch.testing.assert_close(*(models.load_model(RhythmNetwork, file).state_dict() for file in files))


def test_only_the_alarm_models_of_todays_networks_silence_alarms_by_themselves():
    old = (models.load_model(AlarmNetwork, STORED / release / "training/alarms/model.pt") for release in RELEASES)
    assert [model.fits_shipped_networks for model in old] == [False, False, True]
    assert models.load_model(AlarmNetwork, None).fits_shipped_networks


def test_an_old_window_cache_gives_the_same_windows(folder):
    """Whether its files are read or made again is the cache's own affair."""
    shutil.copytree(STORED / "0.2.0/window_cache", folder / "cache")
    assert_answers(program_0_2.from_window_cache(folder / "cache"), stored("0.2.0", "window_cache"))
