"""Writing that never leaves half a file, by one call at a time."""

import hashlib
import json
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

PARTIAL_SUFFIX = ".physiotorch-partial"
FOLDER = ".physiotorch"  # within an output folder: its lock and its bookkeeping
PLAIN_JSON = json.JSONEncoder(sort_keys=True, default=str)


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Hold a folder for this call, or raise `BlockingIOError` if another call holds it.

    The system frees it when the process ends, even by a kill, and forked workers do not keep it. The ranks of a call
    share the folder, so only the first holds it: `ranks.from_first(lambda: stack.enter_context(holding(folder)))`.
    """
    try:
        held = FileLock(folder / FOLDER / "lock").acquire(blocking=False)
    except Timeout:
        raise BlockingIOError(
            f"another call of physiotorch is writing to {folder}; wait for it to end, or choose another folder"
        ) from None
    with held:
        yield


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` once the block has written it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(folder: Path) -> None:
    """Delete the temporary files that a killed run left behind."""
    for parent, _, names in os.walk(folder):
        for name in names:
            if name.endswith(PARTIAL_SUFFIX) and name.startswith("."):
                Path(parent, name).unlink(missing_ok=True)


def stat_of_file(path: Path | str) -> os.stat_result | None:
    """None if there is no regular file to be reached at this path."""
    try:
        found = os.stat(path)  # noqa: PTH116 - making a `Path` takes longer than the call
    except (OSError, ValueError):
        return None
    return found if stat.S_ISREG(found.st_mode) else None


def digest(*values: object) -> str:
    """A short hash of plain values, the same in every process."""
    return hashlib.sha256(PLAIN_JSON.encode(values).encode()).hexdigest()[:16]


def content_digest(files: Iterable[Path]) -> str:
    """A hash of the files' contents, in order. Their names do not count."""
    whole = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()


def conf_folder() -> Path:
    package = Path(__file__).parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"  # a wheel, or a checkout


def real_path(path: Path) -> Path:
    """Like `Path.resolve`, but a symlink loop does not raise here. Only that file fails, when it is opened."""
    return Path(os.path.realpath(path))


def without_paths(message: str, folders: Iterable[Path]) -> str:
    """The message without the absolute paths of `folders`, which may hold the name of a user or a patient."""
    spellings = {str(spell(folder)) for folder in folders for spell in (Path.absolute, real_path)}
    for spelling in sorted(spellings, key=len, reverse=True):
        message = message.replace(spelling + os.sep, "")
    return message
