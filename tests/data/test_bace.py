import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from flowgp.config.data import Bace
from flowgp.data import bace
from flowgp.data.sources import read_source
from flowgp.errors import FlowGPError

ROWS = [f"C{i},BACE_{i},{i % 2},Train,{i / 100},{i % 9},{i}\n" for i in range(bace.MOLECULES)]
CONTENT = "".join(["mol,CID,Class,Model,pIC50,MW,canvasUID\n", *ROWS]).encode()
PAGES = {
    "/bace.csv": CONTENT,
    "/cut": CONTENT,
    "/short": CONTENT[: CONTENT.index(b"C100,")],
    "/login": b"<html>Please sign in</html>",
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        if self.path == "/silent":
            self.rfile.read(1)  # returns when the client gives up
        elif self.path in PAGES:
            self.send_response(200)
            self.send_header("Content-Length", str(len(PAGES[self.path])))
            self.end_headers()
            self.wfile.write(CONTENT[:-2] if self.path == "/cut" else PAGES[self.path])
        else:
            self.send_error(404)

    def log_message(self, *arguments):
        """Keep the test's output clean."""


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "*")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.url = 0, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("first", [b"mol", b"smiles"])
def test_only_descriptors_and_the_target_are_kept(write, first):
    source = read_source(Bace(path=str(write(CONTENT.replace(b"mol", first)))))
    assert list(source.table) == ["pIC50", "MW"]


def test_the_download_happens_once(server, tmp_path):
    settings = Bace(url=f"{server.url}/bace.csv")
    assert read_source(settings).checksum == read_source(settings).checksum
    assert server.requests == 1
    assert [path.read_bytes() for path in (tmp_path / "flowgp").iterdir()] == [CONTENT]


@pytest.mark.parametrize(
    ("page", "message"),
    [
        ("absent", "404"),
        ("cut", "broke off"),
        ("short", "100 molecules"),
        ("login", "not the BACE table"),
        ("silent", "timed out"),
    ],
)
def test_a_failed_download_is_explained_and_not_kept(server, tmp_path, monkeypatch, page, message):
    if page == "silent":
        monkeypatch.setattr(bace, "TIMEOUT", 0.1)
    with pytest.raises(FlowGPError, match=f"{message}.*data.path"):
        read_source(Bace(url=f"{server.url}/{page}"))
    assert not list(tmp_path.rglob("*"))
