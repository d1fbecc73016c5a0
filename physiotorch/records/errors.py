"""The one error that readers raise."""

from pathlib import Path


class RecordError(ValueError):
    """A recording cannot be read. The message names the file and the cause."""


def explain(error: Exception, where: object) -> str:
    """A message that names both the record and the cause."""
    return str(error) if isinstance(error, RecordError) else f"{where}: {type(error).__name__}: {error}"


def require_file(file: Path, role: str) -> None:
    """Refuse anything but a regular file: opening a pipe or a device could block for ever."""
    if not file.is_file():
        raise RecordError(f"{file}: the {role} is missing")
