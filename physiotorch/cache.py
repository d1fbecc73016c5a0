"""A key-value store on disk, used for features, windows and the parts of long records."""

import errno
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from physiotorch.files import atomically

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # a full disk, a spent quota, a limit on the size of files


@dataclass(frozen=True)
class Cache:
    """A folder with a file for each key. A file appears whole or not at all, so processes may share the folder.

    Args:
        suffix: ".json" for plain values, or ".pt" for tensors too.
        types: the extra classes that a ".pt" file may hold. No other class is ever loaded.
    """

    folder: Path
    suffix: str
    types: Sequence[type] = ()

    def path(self, key: str) -> Path:
        return self.folder / f"{key}{self.suffix}"

    def __contains__(self, key: str) -> bool:
        return self.path(key).exists()

    def keys(self, prefix: str = "") -> list[str]:
        return sorted(path.stem for path in self.folder.glob(f"{prefix}*{self.suffix}"))

    def read(self, key: str) -> Any:
        """The stored value. Raises ValueError if the file is damaged."""
        path = self.path(key)
        try:
            if self.suffix == ".json":
                return json.loads(path.read_text())
            with torch.serialization.safe_globals(list(self.types)):
                return torch.load(path, weights_only=True, mmap=True)
        except (FileNotFoundError, PermissionError):
            raise
        except Exception:  # torch raises many kinds of error for a file that it did not write
            raise ValueError(f"{path} is damaged; delete it, and it is computed again") from None

    def get(self, key: str) -> Any:
        """The stored value, or None if the file is missing or damaged."""
        try:
            return self.read(key)
        except (OSError, ValueError):
            return None

    def write(self, key: str, value: Any) -> None:
        with atomically(self.path(key)) as partial, partial.open("wb") as file:
            if self.suffix == ".json":
                file.write(json.dumps(value).encode())
            else:
                torch.save(value, file)
