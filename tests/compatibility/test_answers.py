"""A program and the models of release 0.1.0 answer as they did."""

import pytest

from tests.compatibility import program
from tests.compatibility.common import STORED, assert_answers, stored

ANSWERS, MODELS = stored("program"), stored("models")


@pytest.mark.parametrize("part", ANSWERS)
def test_the_program_runs(part, tmp_path):
    assert_answers(program.PARTS[part](tmp_path), ANSWERS[part])


@pytest.mark.parametrize("file", MODELS)
def test_a_model_file_or_checkpoint_opens(file):
    assert_answers(program.with_model(MODELS[file]["task"], STORED / file), MODELS[file]["answers"])
