"""Fetching the open data sets from PhysioNet."""

import re
from collections.abc import Iterator
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, urlopen

import numpy as np
import pandas as pd

from physiotorch.datasets.labels import RHYTHMS_FILE
from physiotorch.files import atomically
from physiotorch.records import open_record
from physiotorch.records.wfdb.annotations import read_annotations
from physiotorch.records.wfdb.header import read_header

PHYSIONET = "https://physionet.org/files/"
PHYSIONET_ARCHIVE = "https://archive.physionet.org/physiobank/database/"
RECORD_LISTS = Path(__file__).with_name("record_lists")
STAGING = ".download"
TIMEOUT_S, TRIES, CHUNK_BYTES = 30.0, 3, 2**20


class Dataset(NamedTuple):
    folder: str
    annotations: tuple[str, ...] = ()
    url: str = PHYSIONET
    listing: str | None = "RECORDS"
    rhythms: bool = False  # its marks of rhythm are also written as a table


DATASETS = {
    "challenge2014": Dataset("challenge-2014/1.0.0/set-p2", ("atr",)),
    "challenge2014-clean": Dataset("challenge-2014/1.0.0/set-p", ("atr",)),
    "challenge2015": Dataset("challenge-2015/1.0.0/training"),
    "mitdb": Dataset("mitdb/1.0.0", ("atr",)),
    "cudb": Dataset("cudb/1.0.0", ("atr",), rhythms=True),
    "vfdb": Dataset("vfdb/1.0.0", ("atr",), rhythms=True),
    "nstdb-noise": Dataset("nstdb/1.0.0", listing=None),
    "mimic2-numerics": Dataset("mimic2wdb/matched", url=PHYSIONET_ARCHIVE, listing="RECORDS-numerics"),
}


class Download:
    """Files arrive in a hidden folder, where a broken transfer goes on later, and a record moves out of it whole."""

    def __init__(self, name: str, out: Path, url: str | None) -> None:
        self.name, self.dataset, self.out = name, DATASETS[name], out
        self.url = (url or self.dataset.url).rstrip("/")
        if not re.match("https?://", self.url):
            raise ValueError(f"--url must begin with https:// or http://, got {url!r}")

    def records(self, everything: bool) -> list[PurePosixPath]:
        """All of the set, or those that the documented figures use."""
        listing = RECORD_LISTS / f"{self.name}.txt"
        if everything and self.dataset.listing:
            (self.out / STAGING / self.dataset.listing).unlink(missing_ok=True)  # it may have changed since
            listing = self._fetch(PurePosixPath(self.dataset.listing))
        names = listing.read_text().split()
        if strange := [name for name in names if not re.fullmatch(r"[\w-]+(/[\w-]+)*", name)]:
            raise ValueError(f"{listing}: expected the names of records, got {strange[0]!r}")
        return [PurePosixPath(name) for name in names]

    def fetch_record(self, record: PurePosixPath) -> None:
        if (self.out / f"{record.name}.hea").exists():
            return
        header = self._fetch(record.with_name(f"{record.name}.hea"))
        names = dict.fromkeys(signal.file for signal in read_header(header).signals if not signal.is_null)
        wanted = [*names, *(f"{record.name}.{extension}" for extension in self.dataset.annotations)]
        for file in [*(self._fetch(record.with_name(name)) for name in wanted), header]:  # the header marks it whole
            file.replace(self.out / file.name)

    def write_rhythms(self) -> None:
        """For all records that are there. A table that is there already, and may have been edited, is only added to."""
        if not self.dataset.rhythms:
            return
        path = self.out / RHYTHMS_FILE
        tables = [pd.read_csv(path, dtype={"record": str})] if path.exists() else []
        listed = {name for table in tables for name in table["record"]}
        rows = [row for own in sorted(self.out.glob("*.hea")) if own.stem not in listed for row in _rhythms(own)]
        if rows:
            with atomically(path) as partial:
                added = pd.DataFrame(rows, columns=["record", "start_s", "end_s", "rhythm"])
                pd.concat([*tables, added]).to_csv(partial, index=False, float_format="%.3f")

    def _fetch(self, file: PurePosixPath) -> Path:
        """A transfer that breaks off goes on from where it was, for as long as it gains bytes."""
        target, url = self.out / STAGING / file.name, f"{self.url}/{self.dataset.folder}/{quote(str(file))}"
        target.parent.mkdir(parents=True, exist_ok=True)
        tries = TRIES
        while True:
            before = _size(target)
            try:
                _append(url, target)
                return target
            except HTTPError as error:
                error.close()
                raise OSError(f"{url}: {error}") from None
            except (HTTPException, OSError) as error:
                tries = TRIES if _size(target) > before else tries - 1
                if not tries:
                    raise OSError(f"{url}: {str(error) or type(error).__name__}") from None


def _append(url: str, target: Path) -> None:
    have = _size(target)
    try:
        response = urlopen(Request(url, headers={"Range": f"bytes={have}-"} if have else {}), timeout=TIMEOUT_S)
    except HTTPError as error:
        if error.code != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            raise
        with error:
            if error.headers.get("Content-Range", "").endswith(f"/{have}"):
                return
        target.unlink()
        raise OSError("the server's file is shorter than the part that is here") from None
    partial = response.status == HTTPStatus.PARTIAL_CONTENT
    with response, target.open("ab" if partial else "wb") as file:
        if partial and not response.headers.get("Content-Range", "").startswith(f"bytes {have}-"):
            raise OSError("the server sent another range than was asked for")
        while chunk := response.read1(CHUNK_BYTES):
            file.write(chunk)
        if response.length:
            raise OSError(f"the transfer broke off {response.length} bytes before the end")


def _size(file: Path) -> int:
    return file.stat().st_size if file.exists() else 0


def _rhythms(header: Path) -> Iterator[tuple[str, float, float, str]]:
    """Where fibrillation is marked by brackets, those; else each note of a rhythm, which holds until the next."""
    marks, end_s = read_annotations(header), open_record(header).end_s
    if len(marks.beats().time_s):
        yield from ((header.stem, *limits_s, "VF") for limits_s in marks.fibrillation_s(end_s))
        return
    noted = np.char.startswith(marks.notes, "(")
    starts_s = marks.time_s[noted]
    for start_s, stop_s, note in zip(starts_s, np.r_[starts_s, end_s][1:], marks.notes[noted], strict=True):
        yield header.stem, start_s, stop_s, note.strip("(\0")
