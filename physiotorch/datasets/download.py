"""Fetching the open data sets from PhysioNet."""

import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from physiotorch.records.wfdb.header import NO_FILE, read_header

PHYSIONET = "https://physionet.org/files/"
PHYSIONET_ARCHIVE = "https://archive.physionet.org/physiobank/database/"
RECORD_LISTS = Path(__file__).with_name("record_lists")
STAGING = ".download"


class Dataset(NamedTuple):
    folder: str
    annotations: tuple[str, ...] = ()
    url: str = PHYSIONET
    listing: str = "RECORDS"


DATASETS = {
    "challenge2014": Dataset("challenge-2014/1.0.0/set-p2", ("atr",)),
    "challenge2014-clean": Dataset("challenge-2014/1.0.0/set-p", ("atr",)),
    "challenge2015": Dataset("challenge-2015/1.0.0/training"),
    "mitdb": Dataset("mitdb/1.0.0", ("atr",)),
    "mimic2-numerics": Dataset("mimic2wdb/matched", url=PHYSIONET_ARCHIVE, listing="RECORDS-numerics"),
}


class Download:
    """Files arrive in a hidden folder, where a broken transfer goes on later, and a record moves out of it whole."""

    def __init__(self, name: str, out: Path, url: str | None) -> None:
        self.name, self.dataset, self.out = name, DATASETS[name], out
        self.url = url or self.dataset.url

    def records(self, everything: bool) -> list[PurePosixPath]:
        """All of the set, or those that the documented figures use."""
        listing = self._fetch(PurePosixPath(self.dataset.listing)) if everything else RECORD_LISTS / f"{self.name}.txt"
        names = listing.read_text().split()
        if strange := [name for name in names if not re.fullmatch(r"[\w-]+(/[\w-]+)*", name)]:
            raise ValueError(f"{listing}: expected the names of records, got {strange[0]!r}")
        return [PurePosixPath(name) for name in names]

    def fetch_record(self, record: PurePosixPath) -> None:
        if (self.out / f"{record.name}.hea").exists():
            return
        header = self._fetch(record.with_name(f"{record.name}.hea"))
        names = dict.fromkeys(signal.file for signal in read_header(header).signals if signal.file != NO_FILE)
        wanted = [*names, *(f"{record.name}.{extension}" for extension in self.dataset.annotations)]
        for file in [*(self._fetch(record.with_name(name)) for name in wanted), header]:  # the header marks it whole
            file.replace(self.out / file.name)

    def _fetch(self, file: PurePosixPath) -> Path:
        from wfdb.io import download

        staging = self.out / STAGING
        staging.mkdir(parents=True, exist_ok=True)
        download.dl_pn_file((file.name, "/".join(file.parts[:-1]), self.dataset.folder, str(staging), False, False))
        return staging / file.name

    @contextlib.contextmanager
    def connected(self) -> Iterator[None]:
        """Point wfdb at the server, and keep its remarks off the screen."""
        from wfdb.io import download

        before = download.config.db_index_url
        download.set_db_index_url(self.url)
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                yield
        finally:
            download.set_db_index_url(before)
