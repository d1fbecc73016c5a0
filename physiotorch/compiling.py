"""Numba's `njit`, with a cache that also works where the install and the home folder are read-only."""

import functools
import os
import stat
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from physiotorch._version import __version__

NO_CACHE_FOLDER = "no locator available"  # in Numba's message; the error is a plain RuntimeError
PRIVATE = stat.S_IRWXU  # Numba unpickles its cache, so whoever can write there can run code as this user
ROOT_USER = 0  # can change any folder anyway

_changing_numba_config = threading.Lock()


def njit(*, cache: bool = False, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, which every kernel with `cache=True` must get from here.

    Numba's own places come first: `NUMBA_CACHE_DIR`, beside the source, and the user's cache folder. Then comes a
    private temporary folder. Failing that too, each process compiles the kernel again.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = _cached(function, options) if cache else None
        return numba.njit(**options)(function) if kernel is None else kernel

    return decorate


@functools.cache  # so that it registers once
def announce_compiling() -> None:
    """Say on a terminal why the first run is slow. A kernel that comes from the cache says nothing."""
    event.register("numba:compile", _Announcer())


class _Announcer(event.Listener):
    has_spoken = False

    def on_start(self, _: event.Event) -> None:
        if not self.has_spoken and sys.stderr.isatty():
            print("note: compiling the CPU kernels, which takes about half a minute, once", file=sys.stderr)
        self.has_spoken = True

    def on_end(self, _: event.Event) -> None:
        pass


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """The kernel with an on-disk cache, or None if no folder can hold one."""
    with _changing_numba_config:
        kernel = _cached_by_numba(function, options)
        if kernel is not None:
            return kernel
        folder = _temporary_cache()
        if folder is None:
            return None
        # Numba reads the setting as it decorates. It is put back, since other libraries' kernels read it too.
        setting = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder)
        try:
            return _cached_by_numba(function, options)
        finally:
            numba.config.CACHE_DIR = setting


def _cached_by_numba(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError as error:
        if NO_CACHE_FOLDER not in str(error):
            raise
        return None


@functools.cache  # so that it warns once
def _temporary_cache() -> Path | None:
    try:
        # One folder per release, because Numba does not notice changes in other files that a kernel calls.
        return _private_folder() / __version__
    except OSError as error:
        warnings.warn(
            f"The CPU kernels have no cache, so each process compiles them again: {error}. "
            "Set NUMBA_CACHE_DIR to a folder that only you can write to.",
            stacklevel=1,
        )
        return None


def _private_folder() -> Path:
    """The same folder in each run. Anyone can guess its name, so it is used only if nobody else can change it."""
    if not hasattr(os, "geteuid"):
        raise OSError("this system does not tell who owns a temporary folder")
    user = os.geteuid()
    folder = Path(tempfile.gettempdir()).resolve() / f"physiotorch-kernels-{user}"
    for parent in folder.parents:
        if _others_can_rename_in(parent, user):
            raise PermissionError(f"other users can replace what is in {parent}")
    folder.mkdir(mode=PRIVATE, exist_ok=True)
    status = folder.lstat()  # do not follow a link, which could be pointed elsewhere later
    is_open_to_others = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != user or is_open_to_others:
        raise PermissionError(f"{folder} is not a private folder of this user")
    return folder


def _others_can_rename_in(folder: Path, user: int) -> bool:
    status = folder.stat()
    is_shared = bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
    is_sticky = bool(status.st_mode & stat.S_ISVTX)  # as /tmp is: only an entry's owner can rename it
    return status.st_uid not in (user, ROOT_USER) or (is_shared and not is_sticky)
