import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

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
        def do_HEAD(self):
            path, wanted = tmp_path / "mirror" / self.path[1:], re.match(r"bytes=(\d+)-", self.headers["Range"] or "")
            if not path.is_file():
                return self.send_error(404)
            content, first = path.read_bytes(), int(wanted[1]) if wanted else 0
            self.send_response(206 if wanted else 200)
            self.send_header("Content-Range", f"bytes {first}-{len(content) - 1}/{len(content)}")
            self.send_header("Content-Length", str(len(content) - first))
            self.end_headers()
            if self.command == "GET":
                requests.append((path.name, first))
                self.wfile.write(content[first:])
            return None

        do_GET = do_HEAD

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{http.server_port}/", folder, requests
        http.shutdown()


def test_a_download_goes_on_where_it_broke_off(server, tmp_path, capsys):
    url, mirror, requests = server
    call, signals = (
        ("download", "mitdb", "--all", "--out", tmp_path / "out", "--url", url),
        (mirror / "105.dat").read_bytes(),
    )
    (mirror / "105.dat").unlink()
    assert run(*call) == 1
    assert "failed: 105" in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "out").glob("*.hea")] == ["100.hea"]

    (mirror / "105.dat").write_bytes(signals)
    (tmp_path / "out/.download/105.dat").write_bytes(signals[:1000])
    requests.clear()
    assert run(*call) == 0
    assert requests == [("105.dat", 1000), ("105.atr", 0)]
    assert {name.removeprefix(".download/"): own for name, own in contents(tmp_path / "out").items()} == contents(
        mirror
    )
    assert run("evaluate", "beats", tmp_path / "out") == 0


def test_a_listing_cannot_name_files_elsewhere(server, tmp_path):
    url, mirror, _ = server
    (mirror / "RECORDS").write_text("../../100\n")
    assert run("download", "mitdb", "--all", "--out", tmp_path / "out", "--url", url) == 2


def test_the_lists_name_the_records_that_the_docs_use(data, tmp_path):
    assert tuple(download.DATASETS) == NAMES
    for name in NAMES:
        listed = [record.name for record in download.Download(name, tmp_path, None).records(everything=False)]
        assert set(listed) >= {path.stem for path in (data / name).glob("*.hea")}
