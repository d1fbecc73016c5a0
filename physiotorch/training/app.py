"""The Hydra application behind `train.py` and `physiotorch train`."""

import errno
import os
import re
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException
from omegaconf import DictConfig, OmegaConf

from physiotorch.files import conf_folder, digest

WRONG_CALL = 2  # the exit status for bad arguments, as in argparse
INTERRUPTED = 130  # as a shell reports Ctrl-C


def main(arguments: Sequence[str] | None = None) -> None:
    """Run with `arguments`, or with those of the process."""
    OmegaConf.register_new_resolver("run_id", _run_id, replace=True)
    command = sys.argv[:]

    def task(cfg: DictConfig) -> float:
        from physiotorch.training.run import train

        sys.argv[:] = command  # Lightning starts the other ranks by repeating it
        return train(cfg, Path(HydraConfig.get().runtime.output_dir), _run_id(_root_=cfg))

    def explained(cfg: DictConfig) -> float:
        from pytorch_lightning.utilities.exceptions import MisconfigurationException

        from physiotorch.devices import DeviceError

        threading.excepthook = _report_unless_no_room
        try:
            return task(cfg)
        except Exception as error:
            if os.environ.get("HYDRA_FULL_ERROR"):
                raise
            if cause := _no_room(error):
                folders = " or ".join(filter(None, [HydraConfig.get().runtime.output_dir, cfg.data.get("cache")]))
                message = f"cannot write to {folders}: {cause}. Make room, and the same command resumes"
            elif isinstance(error, InstantiationException):
                message = str(error.__cause__ or error)
            elif isinstance(error, DeviceError | MisconfigurationException | OSError | ValueError):
                message = str(error)
            else:
                raise
            print(f"physiotorch: error: {message}", file=sys.stderr)
            sys.exit(WRONG_CALL)

    if arguments is not None:
        sys.argv[1:] = arguments
    try:
        hydra.main(str(conf_folder()), "train", version_base="1.3")(explained)()
    except SystemExit as end:  # Lightning and Hydra end with 1, which means something else here
        if isinstance(end.__context__, KeyboardInterrupt):
            print("Interrupted. Run the same command again to resume from the last epoch.", file=sys.stderr)
            raise SystemExit(INTERRUPTED) from None
        raise SystemExit(WRONG_CALL if isinstance(end.__context__, HydraException) else end.code) from None


def _run_id(*, _root_: DictConfig) -> str:
    """A digest of the data and model settings, so that every rank and every restart finds the same folder."""
    settings: list[Any] = [OmegaConf.to_container(_root_[group], resolve=True) for group in ("data", "model")]
    return digest(settings, _root_.seed, _root_.get("init"))[:8]


def _no_room(error: BaseException | None) -> str:
    """The cause, if a full disk is behind an error. `torch.save` wraps it in a RuntimeError, and NumPy has no errno."""
    from physiotorch.cache import NO_ROOM

    if error is None:
        return ""
    if isinstance(error, OSError) and error.errno in NO_ROOM:
        return str(error.strerror)
    if isinstance(error, OSError) and re.fullmatch(r"\d+ requested and \d+ written", str(error)):
        return os.strerror(errno.ENOSPC)
    return _no_room(error.__cause__ or error.__context__)


def _report_unless_no_room(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's writer hands its error to the main thread as well, which explains it."""
    if not _no_room(failure.exc_value):
        threading.__excepthook__(failure)
