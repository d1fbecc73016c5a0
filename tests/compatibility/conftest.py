import logging

import pytest

from tests.compatibility.common import lay_out_records


@pytest.fixture(autouse=True)
def _keep_logging():
    """Hydra points the root logger at the output of the test that ran it, which is closed afterwards."""
    root = logging.getLogger()
    level, handlers = root.level, root.handlers[:]
    yield
    root.setLevel(level)
    root.handlers[:] = handlers


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with the records where the earlier releases had them."""
    lay_out_records(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path.resolve()
