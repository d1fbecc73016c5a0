"""The Hydra application behind `train.py` and `physiotorch train`."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException
from omegaconf import DictConfig, OmegaConf

from physiotorch.files import conf_folder, digest

RANK_VARIABLES = ("RANK", "SLURM_PROCID", "LOCAL_RANK", "NODE_RANK")
WRONG_CALL = 2  # the exit status for bad arguments, as in argparse
INTERRUPTED = 130  # as a shell reports Ctrl-C


def main(arguments: Sequence[str] | None = None) -> None:
    """Run with `arguments`, or with those of the process."""
    OmegaConf.register_new_resolver("run_id", _run_id, replace=True)
    OmegaConf.register_new_resolver("on_rank_zero", _on_rank_zero, replace=True)
    command = sys.argv[:]

    def task(cfg: DictConfig) -> float:
        from physiotorch.training.run import train

        sys.argv[:] = command  # Lightning starts the other ranks by repeating it
        return train(cfg, Path(HydraConfig.get().runtime.output_dir), _run_id(_root_=cfg))

    def explained(cfg: DictConfig) -> float:
        from pytorch_lightning.utilities.exceptions import MisconfigurationException

        from physiotorch.devices import DeviceError

        try:
            return task(cfg)
        except (DeviceError, InstantiationException, MisconfigurationException, OSError, ValueError) as error:
            if os.environ.get("HYDRA_FULL_ERROR"):
                raise
            cause = error.__cause__ if isinstance(error, InstantiationException) else error
            print(f"physiotorch: error: {cause or error}", file=sys.stderr)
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
    for key in ("subjects", "layout"):  # left out when unset, so that runs of earlier releases keep their ids
        if not settings[0].get(key):
            settings[0].pop(key, None)
    init = [str(_root_.init)] if _root_.get("init") else []  # likewise
    return digest(settings, _root_.seed, *init)[:8]


def _on_rank_zero(value: str) -> str | None:
    return None if any(os.environ.get(name, "0") != "0" for name in RANK_VARIABLES) else value
