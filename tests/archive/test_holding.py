"""One call holds a folder at a time."""

import os
import signal
import subprocess
import sys

import pytest

from physiotorch.files import holding

HOLDER = """
import os, sys
from pathlib import Path
from physiotorch.files import holding

with holding(Path(sys.argv[1])):
    if os.fork() == 0:
        print("forked", flush=True)
    sys.stdin.read()
"""


def test_a_folder_is_held_until_the_call_ends(tmp_path):
    with holding(tmp_path / "out"):
        with holding(tmp_path / "other"):
            pass
        with pytest.raises(BlockingIOError, match="wait for it to end"), holding(tmp_path / "out"):
            pass
    with holding(tmp_path / "out"):
        pass


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_killed_call_frees_the_folder_although_its_worker_lives(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], **pipes) as call:
        assert call.stdout.readline() == b"forked\n"
        with pytest.raises(BlockingIOError), holding(tmp_path):
            pass
        call.send_signal(signal.SIGKILL)
        call.wait()
        with holding(tmp_path):
            pass
