import re
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import wfdb

import physiotorch as pt
from physiotorch.cli.download import NAMES
from physiotorch.datasets import download
from physiotorch.records import write_beat_annotations
from tests.helpers import contents, run, save_record


@pytest.fixture
def server(tmp_path):
    """A mirror on loopback, which notes each request."""
    folder, requests = tmp_path / "mirror/mitdb/1.0.0", []
    for name in ("100", "105"):
        record, beat_s, _ = pt.simulate(10, seed=int(name))
        save_record(folder, name, record)
        write_beat_annotations(folder / f"{name}.atr", beat_s, 250)
    (folder / "RECORDS").write_text("100\n105\n")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path, wanted = tmp_path / "mirror" / self.path[1:], re.match(r"bytes=(\d+)-", self.headers["Range"] or "")
            if not path.is_file():
                return self.send_error(404)
            content, first = path.read_bytes(), int(wanted[1]) if wanted else 0
            requests.append((path.name, first))
            whole = first >= len(content)
            self.send_response(416 if whole else 206 if wanted else 200)
            self.send_header("Content-Range", f"bytes {'*' if whole else f'{first}-{len(content) - 1}'}/{len(content)}")
            self.send_header("Content-Length", str(len(content) - first))
            self.end_headers()
            limit = path.with_suffix(".limit")  # so many bytes come, and then the server stalls
            if path.suffix == ".dat" and limit.exists():
                self.wfile.write(content[first : int(limit.read_text())])
                return time.sleep(0.5)
            return self.wfile.write(content[first:])

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{http.server_port}/", folder, requests
        http.shutdown()


def test_a_download_goes_on_where_it_broke_off(server, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(download, "TIMEOUT_S", 0.2)
    url, mirror, requests = server
    call = "download", "mitdb", "--all", "--out", tmp_path / "out", "--url", url
    (mirror / "105.limit").write_text("1000")
    assert run(*call) == 1
    assert re.search("failed: 105: .*timed out", capsys.readouterr().err)
    assert [path.name for path in (tmp_path / "out").glob("*.hea")] == ["100.hea"]

    monkeypatch.undo()
    (mirror / "105.limit").unlink()
    requests.clear()
    assert run(*call) == 0
    assert requests[-2:] == [("105.dat", 1000), ("105.atr", 0)]
    assert {name.removeprefix(".download/"): own for name, own in contents(tmp_path / "out").items()} == contents(
        mirror
    )
    assert run("evaluate", "beats", tmp_path / "out") == 0


def test_marks_of_rhythm_become_a_table(server, tmp_path):
    url, mirror, _ = server
    notes = {"symbol": ["+", "+"], "aux_note": ["(N\0", "(VT"], "write_dir": str(mirror)}
    wfdb.wrann("100", "atr", np.array([0, 1000]), **notes)
    wfdb.wrann("105", "atr", np.array([100, 500, 1500]), symbol=["N", "[", "]"], write_dir=str(mirror))
    mirror.parent.rename(mirror.parents[1] / "vfdb")
    for _ in range(2):
        assert run("download", "vfdb", "--all", "--out", tmp_path / "out", "--url", url) == 0
    table = pd.read_csv(tmp_path / "out/rhythms.csv").to_numpy().tolist()
    assert table == [[100, 0, 4, "N"], [100, 4, 10, "VT"], [105, 2, 6, "VF"]]


def test_a_listing_cannot_name_files_elsewhere(server, tmp_path):
    url, mirror, _ = server
    (mirror / "RECORDS").write_text("../../100\n")
    assert run("download", "mitdb", "--all", "--out", tmp_path / "out", "--url", url) == 2


def test_the_lists_name_the_records_that_the_docs_use(data, tmp_path):
    assert tuple(download.DATASETS) == NAMES
    for name in NAMES:
        listed = [record.name for record in download.Download(name, tmp_path, None).records(everything=False)]
        assert set(listed) >= {path.stem for path in (data / name).glob("*.hea")}
