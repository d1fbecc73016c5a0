"""The one error that readers raise."""

from importlib.util import find_spec
from pathlib import Path


class RecordError(ValueError):
    """A recording cannot be read or used. The message names the file and the cause.

    Examples:
        >>> import physiotorch as pt
        >>> pt.read("absent.edf")
        Traceback (most recent call last):
        physiotorch.records.errors.RecordError: absent.edf: the file is missing
    """


def explain(error: Exception, where: object) -> str:
    """A message that names both the record and the cause."""
    return str(error) if isinstance(error, RecordError) else f"{where}: {type(error).__name__}: {error}"


def require_file(file: Path, role: str) -> None:
    """Refuse anything but a regular file: opening a pipe or a device could block forever."""
    if not file.is_file():
        raise RecordError(f"{file}: the {role} is missing")


def require_extra(file: Path, module: str, extra: str) -> None:
    if not find_spec(module):
        raise RecordError(f"{file}: reading it needs the extra `{extra}`: pip install {module}")
