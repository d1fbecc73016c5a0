"""A program and the models of release 0.1.0 answer as they did."""

import pytest
import torch

from physiotorch import models
from physiotorch.quality import QualityNetwork
from tests.compatibility import program
from tests.compatibility.common import STORED, assert_answers, stored

ANSWERS, MODELS = stored("program"), stored("models")


@pytest.mark.parametrize("part", ANSWERS)
def test_the_program_runs(part, tmp_path, monkeypatch):
    """The shipped quality model has been corrected, so its exact probabilities are those of 0.1.0's own file."""
    old, shipped = models.load_model(QualityNetwork, STORED / "shipped/quality.pt"), models._shipped
    if part == "quality":
        found, expected = program.quality(tmp_path), ANSWERS[part]
        assert (found["close p_good"] > 0.5).equal(torch.tensor(expected["close p_good"]) > 0.5)
        monkeypatch.setattr(models, "_shipped", lambda kind: old if kind is QualityNetwork else shipped(kind))
    assert_answers(program.PARTS[part](tmp_path), ANSWERS[part])


@pytest.mark.parametrize("file", MODELS)
def test_a_model_file_or_checkpoint_opens(file):
    assert_answers(program.with_model(MODELS[file]["task"], STORED / file), MODELS[file]["answers"])
