"""A data set on a server. A file from it is checked by the published checksum, or else by its content."""

import hashlib
import math
import re
import time
from collections.abc import Callable
from functools import cached_property
from pathlib import Path, PurePosixPath
from urllib.parse import quote

from physiotorch.datasets.transfer import TRIES, AbsentError, TooLargeError, transfer, wait_s

CHECKSUMS_FILE = "SHA256SUMS.txt"
PROJECT_DEPTH = 2  # the checksums lie in project/version, and name each file by its path from there
LARGEST_CHECKSUMS_BYTES = 2**26  # over half a million files; a longer list would cost more than the records do
# PhysioNet puts one space before the name. sha256sum puts two, or a space and a star.
CHECKSUM_LINE = re.compile(r"(?P<checksum>[0-9a-fA-F]{64}) [ *]?(?:\./)?(?P<name>.+)")
# HTML, or a cloud bucket's error in XML. A "<" alone says nothing, since a signal may start with any byte.
WEB_PAGE = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*(?=<)[^\0]*?<(?:!doctype\s+html|html|head|body|title|h1|error)[\s>]", re.IGNORECASE
)
OPENING_BYTES = 4096  # room for a comment or a script before a page's first telling tag

Check = Callable[[Path], object]  # raises a ValueError for a file that is not what it should be


class Server:
    """The folder `folder` under `url`. Files arrive in `staging`, from where a broken transfer can be resumed."""

    def __init__(self, url: str, folder: str, staging: Path, notify: Callable[[str], None]) -> None:
        parts = PurePosixPath(folder).parts
        self._project_url = "/".join([url, *parts[:PROJECT_DEPTH]])
        self._folder_in_project = PurePosixPath(*parts[PROJECT_DEPTH:])
        self._staging = staging
        self._notify = notify

    def checksum(self, file: PurePosixPath) -> str | None:
        return self._checksums.get(str(self._folder_in_project / file))

    def fetch(self, file: PurePosixPath, check_content: Check) -> Path:
        published = self.checksum(file)

        def check(arrived: Path) -> None:
            if published is None:
                check_content(arrived)
            elif sha256(arrived) != published:
                raise ValueError(f"its checksum is not the one in {CHECKSUMS_FILE}")

        return self._fetch_until_sound(self._folder_in_project / file, check)

    @cached_property
    def _checksums(self) -> dict[str, str]:
        """The published checksums, if any. A temporary failure raises, so that a busy server weakens no check."""
        staged = self._staging / CHECKSUMS_FILE
        _discard(staged)  # it may be another mirror's
        try:
            self._fetch_until_sound(PurePosixPath(CHECKSUMS_FILE), _read_checksums, LARGEST_CHECKSUMS_BYTES)
            return _read_checksums(staged)
        except (AbsentError, ValueError) as error:
            self._notify(f"without checksums, files are checked by their content ({error})")
            return {}
        finally:
            _discard(staged)

    def _fetch_until_sound(self, file: PurePosixPath, check: Check, largest_bytes: float = math.inf) -> Path:
        url = f"{self._project_url}/{quote(str(file))}"
        staged = self._staging / file.name
        failures = 0
        while True:
            was_begun = staged.exists()
            try:
                transfer(url, staged, self._notify, largest_bytes)
                if is_web_page(staged):
                    raise ValueError("the server sent a web page in place of the file")
                check(staged)
                return staged
            except TooLargeError:
                raise
            except ValueError as error:
                _discard(staged)  # or the next try would go on from its end
                if was_begun:  # the fault may lie in what an earlier run left
                    continue
                failures += 1
                if failures == TRIES:
                    raise ValueError(f"{url}: {str(error).removeprefix(f'{staged}: ')}") from None
                time.sleep(wait_s(failures))


def sha256(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def is_web_page(file: Path) -> bool:
    with file.open("rb") as opened:
        return bool(WEB_PAGE.match(opened.read(OPENING_BYTES)))


def _read_checksums(file: Path) -> dict[str, str]:
    with file.open(encoding="utf-8-sig", errors="replace") as lines:
        entries = (CHECKSUM_LINE.fullmatch(line.strip()) for line in lines)
        checksums = {entry["name"]: entry["checksum"].lower() for entry in entries if entry}
    if not checksums:
        raise ValueError("it lists no checksums")
    return checksums


def _discard(file: Path) -> None:
    if file.exists():  # on a read-only disk, even unlinking nothing is an error
        file.unlink()
