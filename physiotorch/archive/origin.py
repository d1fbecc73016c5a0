"""Where a record is and what it holds, so that a later call can recognize it."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from physiotorch.files import content_digest, digest, real_path
from physiotorch.records.finding import Fingerprint, record_files

SIMULATED = "simulated by physiotorch demo"  # in its receipts, where a record has its path


class Origin(NamedTuple):
    path: str  # with symbolic links resolved
    inputs: Fingerprint
    # A digest of the files' ctimes. Unlike the mtimes in `inputs`, they are not preserved by a copy or an archive.
    stamp: str | None = None  # releases before 0.3.0 stored none
    content: str | None = None  # a digest of every byte, once they have been read

    @classmethod
    def of(cls, path: Path, files: list[Path]) -> "Origin":
        """From the `record_files` of `path`, without reading them."""
        stats = [(file.name, file.stat()) for file in files]
        inputs = [(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats]
        return cls(str(real_path(path)), inputs, digest([stat.st_ctime_ns for _, stat in stats]))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(size for _, size, _ in self.inputs)

    @property
    def is_gone(self) -> bool:
        return not os.path.exists(self.path)  # noqa: PTH110, as Path.exists raises for a folder that is locked

    def with_content(self, path: Path) -> "Origin":
        """Add the content digest, unless it is known. An unreadable record is left to fail when it is opened."""
        if self.content is None and self.inputs:
            with suppress(OSError):
                return self._replace(content=content_digest(record_files(path)))
        return self

    def is_untouched_since(self, earlier: "Origin") -> bool:
        return self.path == earlier.path and self.inputs == earlier.inputs and earlier.stamp in (None, self.stamp)

    def is_same_record(self, earlier: "Origin") -> bool:
        return self.is_untouched_since(earlier) or (self.content is not None and self.content == earlier.content)
