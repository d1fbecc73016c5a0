"""What the commands share in reading their arguments."""

import argparse
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# Exit statuses.
DONE = 0
SOME_FAILED = 1  # some records or alarms failed, and the rest are done
WRONG_CALL = 2  # as argparse uses for bad arguments
OVERRIDE = re.compile(r"[+~]*[A-Za-z_][\w.]*=")


class UsageError(Exception):
    """The call was wrong."""


@contextmanager
def checking_the_call() -> Iterator[None]:
    """Report a refused value as a wrong call."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise UsageError(error) from None


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto (CUDA if there is one), cpu, cuda or cuda:N")


def split_overrides(words: Sequence[str]) -> tuple[list[Path], list[str]]:
    """Paths, and key=value overrides. A word that names something on disk is a path, whatever it looks like."""
    overrides = [word for word in words if OVERRIDE.match(word) and not is_on_disk(word)]
    return [Path(word) for word in words if word not in overrides], overrides


def is_on_disk(path: str | Path) -> bool:
    """A WFDB record may be named without its suffix. A broken link counts, so that its reader tells what is wrong."""
    spelled = os.path.expanduser(path)  # noqa: PTH111, since that of `Path` raises for a word such as ~run.loaders=2
    return os.path.lexists(spelled) or os.path.lexists(f"{spelled}.hea")


def require_inputs(paths: Sequence[Path], has_results: bool = False) -> None:
    """Report missing paths at once. Beside other paths or earlier results, each will fail as a record of its own."""
    missing = [str(path) for path in paths if not is_on_disk(path)]
    if missing:
        more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        message = f"no such file or folder: {missing[0]}{more}"
        if len(missing) == len(paths) and not has_results:
            raise UsageError(message)
        print(f"warning: {message}", file=sys.stderr)


def load_settings(name: str, overrides: list[str]) -> Any:
    from hydra import compose, initialize_config_dir
    from hydra.errors import HydraException
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    from physiotorch.files import conf_folder

    if changed := [word for word in overrides if word[0] in "+~"]:
        raise UsageError(f"settings can be changed but not added or removed, got {changed[0]}")
    with initialize_config_dir(str(conf_folder()), version_base="1.3"):
        try:
            settings = compose(name, overrides)
            OmegaConf.resolve(settings)
        except (HydraException, OmegaConfBaseException) as error:
            allowed = OmegaConf.to_yaml(compose(name)).rstrip()
            raise UsageError(f"{str(error).splitlines()[0]} The settings are:\n{allowed}") from None
        may_name_a_group = any("." not in word.partition("=")[0] for word in overrides)
        defaults = compose(name).items() if may_name_a_group else ()
        for group, members in defaults:
            if OmegaConf.is_dict(members) and not OmegaConf.is_dict(settings[str(group)]):
                raise UsageError(f"{group!s} is a group: set one of {', '.join(f'{group!s}.{key}' for key in members)}")
    return settings
